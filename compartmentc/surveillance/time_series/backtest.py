"""Rolling origins: how forecasts made from the earlier rows alone would have fared."""

import math

import numpy as np

from compartmentc.diagnostics import CompartmentcError, Diagnostic
from compartmentc.surveillance.time_series.checks import Row
from compartmentc.surveillance.time_series.estimation import Estimate, estimate


def naive_period(final: Estimate) -> int:
    """The naive forecast repeats the last season for a seasonal model, and else the last value."""
    order = final.order
    return order.period if order.P or order.D or order.Q else 1


def backtest(
    final: Estimate, ahead: int, count: int, z: float, found: list[Diagnostic]
) -> tuple[list[int], list[Row]]:
    """The origins used, each as the number of rows before it, and the errors at each step."""
    history, order, period = final.history, final.order, naive_period(final)
    rows = len(history)
    earliest = max(order.rows_needed(len(history.names), len(history.inputs)), rows // 2)
    first = max(earliest, rows - ahead - count + 1)
    wanted = range(first, min(first + count, rows))

    origins, outcomes = [], []
    for origin in wanted:
        try:
            fit = estimate(history.until(origin), order)
        except CompartmentcError:
            continue
        steps = min(ahead, rows - origin)
        expected = fit.expected(fit.history.regressors(steps))
        later = slice(origin, origin + steps)
        actual = history.values[later]
        outcome = np.full((4, ahead, len(history.names)), np.nan)
        outcome[:, :steps] = (
            actual,
            history.natural(expected) - actual,
            history.values[origin - period + np.arange(steps) % period] - actual,
            np.abs(history.modelled[later] - expected) <= z * fit.standard_errors(steps),
        )
        origins.append(origin)
        outcomes.append(outcome)

    if count and not wanted:
        message = "the series is too short to try the model on its own past"
        found.append(Diagnostic("W964", message, hint="Nothing shows how well it forecasts."))
    elif failed := len(wanted) - len(origins):
        message = f"the model could not be fitted at {failed} of {len(wanted)} rolling origins"
        found.append(Diagnostic("W964", message, hint="The errors leave those out."))
    if not origins:
        return [], []

    stack, errors = np.stack(outcomes, axis=1), []
    for column, name in enumerate(history.names):
        for step in range(min(ahead, rows - origins[0])):
            errors.append(
                {"series": name, "step": str(step + 1), **_scores(stack[:, :, step, column])}
            )
        errors.append({"series": name, "step": "all", **_scores(stack[..., column])})
    return origins, errors


def _scores(outcomes: np.ndarray) -> Row:
    actual, error, naive, covered = outcomes[:, ~np.isnan(outcomes[0])]
    mae, naive_mae = float(np.abs(error).mean()), float(np.abs(naive).mean())
    return {
        "count": len(actual),
        "mae": mae,
        "naive_mae": naive_mae,
        "ratio": mae / naive_mae if naive_mae else math.nan,
        "rmse": math.hypot(*error) / math.sqrt(len(error)),
        "naive_rmse": math.hypot(*naive) / math.sqrt(len(naive)),
        "mape": float(100 * np.abs(error / actual).mean()) if actual.all() else math.nan,
        "coverage": float(covered.mean()),
    }
