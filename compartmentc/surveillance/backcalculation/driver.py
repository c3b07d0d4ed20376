"""`backcalc`: read the cases and the delay, solve, and project."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from compartmentc.arguments import Names, name_list
from compartmentc.diagnostics import Diagnostic, listing, refuse, suggest
from compartmentc.diagnostics.emit import announce
from compartmentc.surveillance.backcalculation import delays
from compartmentc.surveillance.backcalculation import problem as projection
from compartmentc.surveillance.backcalculation.arguments import one_of, periods, positive, unused
from compartmentc.surveillance.backcalculation.delays import tabulated
from compartmentc.surveillance.backcalculation.parametric import Curve, solve_curve
from compartmentc.surveillance.backcalculation.problem import (
    Problem,
    Solution,
    read_cases,
    solve_directly,
)
from compartmentc.surveillance.backcalculation.result import BackCalculation
from compartmentc.surveillance.backcalculation.smooth import solve_smoothly
from compartmentc.surveillance.inputs import Data, table_of

# MERGED
# Signs that the delay, or the assumptions, do not suit the cases.

_BARELY_SEEN = 0.05
_POOR_DISPERSION = 3
_EARLIER = "If the epidemic began before the first row, add --before PERIODS."


def check_explicable(problem: Problem, is_least_squares: bool) -> None:
    """A count has no likelihood if no infection could have led to it."""
    cases = problem.cases
    possible = np.ones(problem.size) if cases.weights is None else cases.weights
    expected = problem.expected(possible / possible.max(), problem.delay)
    is_impossible = (cases.new > 0) & (expected < 1e-30)
    if is_impossible.any() and not (is_least_squares and expected.max() >= 1e-30):
        row = int(np.argmax(is_impossible))
        time = str(cases.times(row, row + 1)[0]).removesuffix(".0")
        message = f"with this delay, no infection is early enough to be a case at {time}"
        hint = _EARLIER if cases.weights is None else "The weights must start before the cases."
        raise refuse("E943", message, hint=hint)


def doubts(problem: Problem, solution: Solution, method: str) -> Iterator[Diagnostic]:
    cases = problem.cases
    if "sse" not in solution.statistics and (abs(cases.new - np.round(cases.new)) > 1e-6).any():
        message = f"'{cases.name}' is not in whole numbers, but the intervals are those of counts"
        yield Diagnostic("W944", message, hint="Give numbers of cases, not rates or thousands.")
    if method == "direct":
        return

    fitted = problem.expected(solution.infections, solution.delay)
    if solution.dispersion > _POOR_DISPERSION:
        message = (
            f"the cases vary about the fit {solution.dispersion:.3g} times as much as Poisson "
            "counts would; the intervals are widened, but the delay or the curve may be wrong"
        )
        is_early = stats.poisson.sf(cases.new[0] - 1, fitted[0]) < 0.01 and method != "weights"
        yield Diagnostic("W945", message, hint=_EARLIER if is_early else "")

    is_unseen = problem.shares(solution.delay)[: problem.size][::-1] < _BARELY_SEEN
    part = solution.infections[is_unseen].sum() / solution.infections.sum()
    if part > 0.25 and method != "weights":
        message = (
            f"{part:.0%} of the infections are in the last {is_unseen.sum()} periods, of which "
            f"under {_BARELY_SEEN:.0%} are cases yet: these are extrapolated, not seen in the data"
        )
        yield Diagnostic("W946", message)


# MERGED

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
    given, said = _delay(delay, values, cases.step, reading)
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
    rows = len(problem.cases.new)
    total, low, high = (float(each[0]) for each in projection.total_of(solution))
    coming = projection.cases_to_come(problem, solution)
    return BackCalculation(
        method=method,
        times=problem.cases.times(-problem.before, rows),
        infections=projection.infections_of(solution),
        total=total,
        total_interval=(low, high),
        fitted=problem.expected(solution.infections, solution.delay),
        projected_times=problem.cases.times(rows, rows + problem.ahead),
        projected=projection.Estimates(*(each[:-1] for each in coming)),
        to_come=float(coming.value[-1]),
        to_come_interval=(float(coming.low[-1]), float(coming.high[-1])),
        warnings=found,
        _problem=problem,
        _solution=solution,
    )
