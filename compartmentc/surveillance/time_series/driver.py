"""The steps of a forecast, from a table to its result."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from compartmentc.arguments import Names, name_list, wrong_type
from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.surveillance.inputs import Data, table_of
from compartmentc.surveillance.time_series import arguments, checks, sweeps
from compartmentc.surveillance.time_series import checks as cautions
from compartmentc.surveillance.time_series.checks import Row, backtest, naive_period
from compartmentc.surveillance.time_series.data import History, history_of
from compartmentc.surveillance.time_series.estimation import Doubt, Estimate, coefficients, doubt_of
from compartmentc.surveillance.time_series.result import TABLES, Forecast
from compartmentc.surveillance.time_series.selection import Wishes, choose
from compartmentc.tables import Table

_MOST_AHEAD = 1000
_USUAL_AHEAD = 12


def forecast(
    data: Data,
    series: Names = (),
    *,
    horizon: int | None = None,
    order: str | Sequence[int] | None = None,
    seasonal: str | Sequence[int] | None = None,
    period: int | None = None,
    constant: bool | None = None,
    criterion: str = "aicc",
    log: bool = False,
    inputs: Names = (),
    input_shape: Mapping[str, str] | None = None,
    sweep: Mapping[str, str | Iterable[float]] | None = None,
    fade: float | None = None,
    origins: int = 8,
    lags: int | None = None,
    level: float = 0.95,
    table: str = "forecast",
    time_column: str | None = None,
    where: Mapping[str, Any] | None = None,
    **reading: str | None,
) -> Forecast:
    """Forecast one column by ARIMA, or several together by VARMA, `horizon` rows ahead.

    `order` is (p, d, q) and `seasonal` is (P, D, Q) at lag `period`. What is left out is chosen by
    `criterion`, "aicc" or "bic". `log` models the logarithms of the series.

    `inputs` are exogenous columns, and `input_shape` gives one the form "log" or "saturating:K".
    `sweep` maps an input to levels to hold it at. Its effect has faded where one more unit moves
    the forecast by less than `fade`, by default a tenth of what one does now.

    `origins` counts the trial forecasts from earlier rows, and `lags` is for the Granger tests.
    `table` is the one that `to_frame` and `latex` give. `reading` is as for `read_data`.
    """
    wishes = Wishes(
        None if order is None else arguments.triple("order", order, (24, 2, 24)),
        None if seasonal is None else arguments.triple("seasonal", seasonal, (2, 1, 2)),
        None if period is None else arguments.whole("period", period, 1, 366),
        None if constant is None else bool(constant),
        arguments.one_of("criterion", criterion, ("aicc", "bic")),
    )
    z = NormalDist().inv_cdf(0.5 + arguments.between("level", level, 0, 1) / 2)
    origins = arguments.whole("origins", origins, 0, 200)
    table = arguments.one_of("table", table, TABLES)
    horizon = None if horizon is None else arguments.whole("horizon", horizon, 1, _MOST_AHEAD)
    lags = None if lags is None else arguments.whole("lags", lags, 1, 60)
    fade = None if fade is None else arguments.between("fade", fade, 0, math.inf)
    if fade and not sweep:
        raise refuse("E950", "fade belongs to a sweep", hint="Add --sweep INPUT=LOW:HIGH.")
    if not isinstance(time_column, str | None):
        raise wrong_type("time_column", time_column, "a column's name")

    found: list[Diagnostic] = []
    source, where = table_of(data, reading), arguments.mapping("where", where)
    names = _column_names(source, "series", series), _column_names(source, "inputs", inputs)
    forms = arguments.mapping("input_shape", input_shape)
    history = history_of(source, *names, forms, time_column, where, bool(log), found)
    swept = _swept(source, history, arguments.mapping("sweep", sweep))
    ahead = horizon or _usual_horizon(history)

    fit, tried = choose(history, wishes)
    doubt = doubt_of(fit)
    used, errors = backtest(fit, ahead, origins, z, found)
    tables: dict[str, list[Row]] = {
        "forecast": list(_forecasts(fit, ahead, z)),
        "coefficients": list(_coefficients(fit, doubt, z)),
        "orders": tried,
        "stationarity": list(checks.stationarity(history, fit.order)),
        "granger": list(checks.granger(history, fit.order, lags or max(fit.order.p, 1))),
        "residuals": list(checks.ljung_box(fit)),
        "errors": errors,
        "sweep": [],
        "effects": [],
    }
    for column, levels in swept.items():
        rows, effects = sweeps.sweep(fit, doubt, column, levels, ahead, z, fade)
        tables["sweep"] += rows
        tables["effects"] += effects
        found += cautions.about_sweep(history, column, levels)
    found += cautions.about_inputs(history, ahead)
    found += [*cautions.about_fit(fit, doubt), *cautions.about_tables(fit, tables)]

    result = Forecast(
        model=fit.order.text(len(history.names)),
        loglik=fit.loglik,
        aic=fit.criteria["aic"],
        aicc=fit.criteria["aicc"],
        bic=fit.criteria["bic"],
        r_squared=_r_squared(fit),
        horizon=ahead,
        level=level,
        warnings=tuple(found),
        _history=history,
        _order=fit.order,
        _criterion=wishes.criterion,
        _origins=used,
        _naive_period=naive_period(fit),
        _tables=tables,
        _main=table,
    )
    result._check_table(table)
    announce(found)
    return result


def _column_names(table: Table, argument: str, given: Names) -> tuple[str, ...]:
    """A header may itself hold a comma."""
    return (
        (given,)
        if isinstance(given, str) and given and table.find(given)
        else name_list(argument, given)
    )


def _swept(table: Table, history: History, sweep: Mapping[str, Any]) -> dict[int, np.ndarray]:
    swept = {}
    for name, given in sweep.items():
        if table.column(name) not in history.inputs:
            hint = f"Add --inputs {name}. A series that is forecast cannot also be set."
            raise refuse("E951", f"'{name}' is swept, but is not an input", hint=hint)
        column = history.inputs.index(table.column(name))
        swept[column] = levels = arguments.levels_of(name, given)
        if (shape := history.shapes[column]).excludes(levels).any():
            raise refuse("E954", f"the sweep's {levels[0]:g} is too low for {shape.text(name)}")
    return swept


def _usual_horizon(history: History) -> int:
    """As far as the inputs are given, or else a quarter of the series."""
    known = [len(history.known_levels(column)) for column in range(len(history.inputs))]
    given = max(known, default=len(history)) - len(history)
    return min(given, _MOST_AHEAD) or max(1, min(_USUAL_AHEAD, len(history) // 4))


def _forecasts(fit: Estimate, ahead: int, z: float) -> Iterator[Row]:
    history = fit.history
    expected, errors = fit.expected(history.regressors(ahead)), fit.standard_errors(ahead)
    for column, name in enumerate(history.names):
        for mean, error in zip(expected[:, column], errors[:, column], strict=True):
            middle, lower, upper = history.natural(mean + z * error * np.array([0, -1, 1]))
            spread = {"se_log" if history.is_log else "se": error}
            yield {"series": name, "forecast": middle, **spread, "low": lower, "high": upper}


def _coefficients(fit: Estimate, doubt: Doubt, z: float) -> Iterator[Row]:
    errors = doubt.standard_errors(lambda x: np.array(list(coefficients(fit, x).values())))
    for (name, value), error in zip(coefficients(fit, doubt.params).items(), errors, strict=True):
        lower, upper = value - z * error, value + z * error
        if name.startswith("variance"):
            lower, upper = value * np.exp(np.array([-z, z]) * error / value)
        yield {"term": name, "estimate": value, "se": error, "low": lower, "high": upper}


def _r_squared(fit: Estimate) -> dict[str, float]:
    """Of the forecasts one step ahead, on the model's scale."""
    spread = fit.history.modelled[-fit.rows :].var(axis=0)
    unexplained = (fit.residuals**2).mean(axis=0) / np.where(spread > 0, spread, np.nan)
    return dict(zip(fit.history.names, (1 - unexplained).tolist(), strict=True))
