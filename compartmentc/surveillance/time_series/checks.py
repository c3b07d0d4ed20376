"""Tests of stationarity, of Granger causality, and of what a model leaves in its residuals."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import adfuller, kpss
from statsmodels.tsa.tsatools import lagmat

from compartmentc.diagnostics import CompartmentcError, Diagnostic, listing
from compartmentc.surveillance.quietly import quietly
from compartmentc.surveillance.time_series.data import History, Order
from compartmentc.surveillance.time_series.estimation import Doubt, Estimate, estimate, is_on_edge

Row = dict[str, Any]

SIGNIFICANT = 0.05
KPSS_CRITICAL = 0.463


def _kpss(values: np.ndarray) -> float:
    """Above KPSS_CRITICAL, a steady level is rejected at 5%."""
    if _is_flat(values):
        return math.nan
    with quietly():
        return float(kpss(values, nlags=int(3 * math.sqrt(len(values)) / 13))[0])


def needs_difference(values: np.ndarray) -> bool:
    """By KPSS. Of several series one often fails it by chance, so Dickey-Fuller must agree."""
    failing = [column for column in values.T if _kpss(column) > KPSS_CRITICAL]
    return any(values.shape[1] == 1 or _dickey_fuller(x)[1] >= SIGNIFICANT for x in failing)


def stationarity(history: History, order: Order) -> Iterator[Row]:
    """Of each series as it is, and as the model differences it."""
    stages = {"none": Order()}
    if order.D:
        stages["seasonal"] = replace(order, d=0)
    if order.d:
        stages[f"seasonal and {order.d}" if order.D else str(order.d)] = order
    for name, column in zip(history.modelled_names, history.modelled.T, strict=True):
        for label, stage in stages.items():
            values = stage.differenced(column)
            statistic, p = _dickey_fuller(values)
            level = _kpss(values)
            verdicts = {(True, True): "stationary", (False, False): "not stationary"}
            verdict = verdicts.get((p < SIGNIFICANT, level <= KPSS_CRITICAL), "unclear")
            yield {
                "series": name,
                "differences": label,
                "adf": statistic,
                "adf_p": p,
                "kpss": level,
                "verdict": "unclear" if math.isnan(p + level) else verdict,
            }


def granger(history: History, order: Order, lags: int) -> Iterator[Row]:
    """F tests that the past of one column adds nothing to the autoregression of a series."""
    columns = order.differenced(np.hstack([history.modelled, history.regressors()]))
    spread = columns.std(axis=0)
    columns = ((columns - columns.mean(axis=0)) / np.where(spread > 0, spread, 1)).T
    names = [*history.modelled_names, *history.regressor_names]
    left = columns.shape[1] - 3 * lags - 1
    for effect in range(len(history.names)):
        for cause in range(len(names)):
            if cause != effect:
                f, p = (
                    _f_test(columns[effect], columns[cause], lags) if left > 0 else [math.nan] * 2
                )
                pair = {"cause": names[cause], "effect": names[effect]}
                yield {**pair, "lags": lags, "df": max(left, 0), "F": f, "p": p}


def ljung_box(estimate: Estimate) -> Iterator[Row]:
    order = estimate.order
    season = order.period if order.period > 1 else estimate.history.grid.seasonal_period or 1
    lags = max(min(max(10, 2 * season), estimate.rows // 4), order.terms + 3)
    errors = estimate.fitted.standardized_forecasts_error
    if len(errors) > 1:
        errors = estimate.residuals.T  # Standardising would mix the series.
    for name, values in zip(estimate.history.names, errors, strict=True):
        with quietly():
            test = acorr_ljungbox(values, [lags], model_df=order.terms).iloc[0]
        yield {"series": name, "lags": lags, "Q": float(test.lb_stat), "p": float(test.lb_pvalue)}


def _is_flat(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-12 * np.abs(values).max())


def _dickey_fuller(values: np.ndarray) -> tuple[float, float]:
    if _is_flat(values):
        return math.nan, math.nan
    # The usual number of lags would leave a short series almost no degrees of freedom.
    most = min(int(12 * (len(values) / 100) ** 0.25), len(values) // 6)
    with quietly():
        test = adfuller((values - values.mean()) / values.std(), most)
    return float(test[0]), float(test[1])


def _f_test(effect: np.ndarray, cause: np.ndarray, lags: int) -> tuple[float, float]:
    own = np.column_stack([np.ones(len(effect) - lags), lagmat(effect, lags, trim="both")])
    both = np.hstack([own, lagmat(cause, lags, trim="both")])
    if np.linalg.matrix_rank(np.column_stack([both, effect[lags:]]), 1e-8) <= both.shape[1]:
        return math.nan, math.nan
    f, p, _ = OLS(effect[lags:], both).fit().compare_f_test(OLS(effect[lags:], own).fit())
    return float(f), float(p)


# MERGED
# What a reader of a forecast has to be told.

_SHORT = 30
_VALUES_PER_COEFFICIENT = 5


def about_fit(fit: Estimate, doubt: Doubt) -> Iterator[Diagnostic]:
    history = fit.history
    count = fit.order.coefficients(len(history.names), len(history.inputs))
    if fit.rows < max(_SHORT, _VALUES_PER_COEFFICIENT * count):
        message = f"the series is short: the model rests on {fit.rows} values"
        hint = "The tests have little power, and the prediction intervals are too narrow."
        yield Diagnostic("W960", message, hint=hint)
    if is_on_edge(fit):
        message = "the model is on or past the edge of being stationary or invertible"
        hint = "It may have one difference too few or too many. Its standard errors are unreliable."
        yield Diagnostic("W961", message, hint=hint)
    if np.isnan(doubt.covariance).any():
        message = "the coefficients have no standard errors: the data do not settle them all"
        yield Diagnostic("W961", message, hint="Try a lower order.")


def about_tables(fit: Estimate, tables: Mapping[str, list[Row]]) -> Iterator[Diagnostic]:
    history = fit.history
    if names := [row["series"] for row in tables["residuals"] if row["p"] < SIGNIFICANT]:
        message = f"the residuals of {listing(names)} are still correlated in time"
        hint = (
            "The intervals assume that they are not. Try another order, or a season with --period."
        )
        yield Diagnostic("W962", message, hint=hint)

    totals = [row for row in tables["errors"] if row["step"] == "all"]
    if names := [row["series"] for row in totals if row["mae"] > (1 + 1e-9) * row["naive_mae"]]:
        message = f"at the rolling origins, a naive forecast of {listing(names)} did better"
        yield Diagnostic("W963", message)

    counts = {x for x, y in zip(history.names, history.values.T, strict=True) if y.min() >= 0}
    rows = [*tables["forecast"], *tables["sweep"]]
    if names := [row["series"] for row in rows if row["low"] < 0 and row["series"] in counts]:
        message = (
            f"the forecast of {listing(dict.fromkeys(names))}, or its interval, goes below 0, "
            "which the data never do"
        )
        yield Diagnostic("W965", message, hint="Nothing is clipped. --log keeps a series positive.")

    last = {row["series"]: row["verdict"] for row in tables["stationarity"]}
    if tables["granger"] and (names := [x for x, y in last.items() if y == "not stationary"]):
        message = f"{listing(names)} is not stationary as the model differences it"
        yield Diagnostic(
            "W966", message, hint="The Granger tests can then find links that are not there."
        )


def about_inputs(history: History, ahead: int) -> Iterator[Diagnostic]:
    for column, name in enumerate(history.inputs):
        known = history.known_levels(column)
        if len(known) < len(history) + ahead:
            message = f"'{name}' is held at {known[-1]:g} from {history.grid.label(len(known))} on"
            hint = "To give its future, add rows in which the series is blank."
            yield Diagnostic("N967", message, hint=hint)


def about_sweep(history: History, column: int, levels: np.ndarray) -> Iterator[Diagnostic]:
    seen = history.levels[: len(history), column]
    if levels[0] < seen.min() or levels[-1] > seen.max():
        message = (
            f"the sweep of '{history.inputs[column]}' goes outside the levels in the data, "
            f"{seen.min():g} to {seen.max():g}"
        )
        yield Diagnostic(
            "W968", message, hint="Out there it shows the assumed shape, not evidence."
        )


# MERGED
# Rolling origins: how forecasts made from the earlier rows alone would have fared.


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
