"""What a reader of a forecast has to be told."""

from collections.abc import Iterator, Mapping

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.surveillance.time_series.checks import SIGNIFICANT, Row
from compartmentc.surveillance.time_series.coefficients import Doubt, is_on_edge
from compartmentc.surveillance.time_series.estimation import Estimate
from compartmentc.surveillance.time_series.history import History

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
            message = (
                f"'{name}' is held at {known[-1]:g} from {history.timeline.text(len(known))} on"
            )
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
