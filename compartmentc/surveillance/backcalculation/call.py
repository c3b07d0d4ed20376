"""`backcalc`: read the cases and the delay, solve, and project."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from compartmentc.api.arguments import Names, name_list
from compartmentc.api.remarks import announce
from compartmentc.diagnostics import Diagnostic, listing, refuse, suggest
from compartmentc.surveillance.backcalculation import delays, projection
from compartmentc.surveillance.backcalculation.arguments import one_of, periods, positive, unused
from compartmentc.surveillance.backcalculation.cases import read_cases
from compartmentc.surveillance.backcalculation.curve_fits import Curve
from compartmentc.surveillance.backcalculation.curves import solve_curve
from compartmentc.surveillance.backcalculation.delay_tables import tabulated
from compartmentc.surveillance.backcalculation.direct import solve_directly
from compartmentc.surveillance.backcalculation.doubts import check_explicable, doubts
from compartmentc.surveillance.backcalculation.problem import Problem, Solution
from compartmentc.surveillance.backcalculation.result import BackCalculation
from compartmentc.surveillance.backcalculation.smooth import solve_smoothly
from compartmentc.surveillance.inputs import Data, table_of

_DEGREES = {"weights": 0, "exponential": 1, "quadratic": 2}
_NAMED_DELAYS = (*delays.FAMILIES, "none")


def backcalc(
    data: Data,
    *,
    counts: str | None = None,
    delay: "Data | Sequence[float] | None" = None,
    median: float | None = None,
    mean: float | None = None,
    scale: float | None = None,
    shape: float | None = None,
    unit: str | None = None,
    method: str | None = None,
    weights: str | None = None,
    free: Names | None = None,
    least_squares: bool = False,
    smoothing: float | None = None,
    before: int = 0,
    horizon: int = 5,
    mid_period: bool = False,
    column: str | None = None,
    time_column: str | None = None,
    **reading: str | None,
) -> BackCalculation:
    """Estimate past infections from later cases, and project the cases still to come.

    `counts` must say whether the cases are "cumulative" or "per-period". `delay` is "exponential",
    "weibull" or "gamma", with one of `median`, `mean` and `scale`, and a `shape`; or "none", a
    table, or the probabilities of a lag of 0, 1, 2... periods. It is in the units of the times, or
    in `unit` if they are dates.

    `method` is "smooth" (the default), "direct", or a curve: "exponential", "quadratic", or
    "weights", a multiple of the column `weights`. A curve can estimate the `free` values of the
    delay too, and be fitted by `least_squares` in place of Poisson likelihood. Infections start
    `before` periods before the first row. `reading` holds the options of `read_data`.
    """
    method = ("smooth" if weights is None else "weights") if method is None else method
    one_of("method", method, ["smooth", "direct", *_DEGREES])
    why = f"with --method {method}"
    if method not in _DEGREES:
        unused(f"{why}; it needs a curve", free=free, least_squares=least_squares)
    if method != "smooth":
        unused(why, smoothing=smoothing)
    if method in ("direct", "weights"):
        unused(why, before=before or None)
    if method != "weights":
        unused(why, weights=weights)
    elif weights is None:
        raise refuse("E930", "--method weights needs --weights COLUMN")

    table = table_of(data, reading)
    cases = read_cases(table, column, counts, time_column, unit, weights)
    values = {"shape": shape, "median": median, "mean": mean, "scale": scale}
    given, said = _delay(delay, values, cases.periods.length, reading)
    if given.family in ("none", "lags"):
        unused("with a delay in whole periods", mid_period=mid_period)
    before, horizon = periods("before", before, 500), periods("horizon", horizon, 1000)
    problem = Problem(cases, given, before, horizon, bool(mid_period))

    if method == "direct":
        solution = solve_directly(problem)
    else:
        check_explicable(problem, least_squares)
        if method == "smooth":
            penalty = None if smoothing is None else positive("smoothing", smoothing, 1e-4, 1e8)
            solution = solve_smoothly(problem, penalty)
        else:
            curve = Curve(problem, _DEGREES[method], _free(free, given), bool(least_squares))
            solution = solve_curve(curve)

    found = (*cases.warnings, *said, *solution.warnings, *doubts(problem, solution, method))
    announce(found)
    return _result(method, problem, solution, found)


def _delay(
    delay: Any, values: Mapping[str, Any], period: float, reading: Mapping[str, Any]
) -> tuple[delays.Delay, list[Diagnostic]]:
    choices = f"Give --delay {listing(_NAMED_DELAYS)}, or the path of a table."
    if delay is None:
        raise refuse("E933", "the delay from infection to case is not given", hint=choices)
    name = delay.lower() if isinstance(delay, str) else None
    if name in delays.FAMILIES:
        return delays.parametric(name, **values), []
    if name not in (None, "none") and not os.path.exists(delay):
        hint = suggest(delay, _NAMED_DELAYS, choices)
        raise refuse("E933", f"'{delay}' is neither a kind of delay nor a file", hint=hint)
    unused("with this delay", **values)
    return (delays.NO_DELAY, []) if name == "none" else tabulated(delay, period, reading)


def _free(free: Names | None, delay: delays.Delay) -> tuple[str, ...]:
    names = () if free is None else name_list("free", free)
    stated = list(delay.values) if isinstance(delay, delays.Parametric) else []
    for name in names:
        if name not in stated:
            hint = f"Name values that you gave, as first guesses: {listing(stated) or 'none here'}."
            raise refuse("E933", f"cannot estimate '{name}' of this delay", hint=hint)
    return tuple(name for name in stated if name in names)


def _result(
    method: str, problem: Problem, solution: Solution, found: tuple[Diagnostic, ...]
) -> BackCalculation:
    rows, calendar = len(problem.cases.new), problem.cases.periods
    total, low, high = (float(each[0]) for each in projection.total_of(solution))
    coming = projection.cases_to_come(problem, solution)
    return BackCalculation(
        method=method,
        times=calendar.times(-problem.before, rows),
        infections=projection.infections_of(solution),
        total=total,
        total_interval=(low, high),
        fitted=problem.expected(solution.infections, solution.delay),
        projected_times=calendar.times(rows, rows + problem.ahead),
        projected=projection.Estimates(*(each[:-1] for each in coming)),
        to_come=float(coming.value[-1]),
        to_come_interval=(float(coming.low[-1]), float(coming.high[-1])),
        warnings=found,
        _problem=problem,
        _solution=solution,
    )
