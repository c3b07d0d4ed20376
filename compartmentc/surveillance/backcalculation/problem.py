"""The link from infections to cases, and what each method finds."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import solve_triangular, toeplitz

from compartmentc.arguments import wrong_type
from compartmentc.diagnostics import Diagnostic, Place, fail, listing, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.results.table import OutputTable
from compartmentc.standalone.data_reading import like_running_total
from compartmentc.surveillance.backcalculation.arguments import one_of, unused
from compartmentc.surveillance.backcalculation.delays import Delay
from compartmentc.surveillance.time_grid import TimeGrid, time_grid
from compartmentc.tables import Table, Times
from compartmentc.tables.cells import is_number
from compartmentc.tables.time_choice import choose_times_without_model, ordered_times

# MERGED
# The series of cases, read from a table.

MOST_PERIODS = 2000
_LARGEST_COUNT = 1e12
# Fewer counts than this may well rise by chance.
_SUSPICIOUS_RISE = 8


@dataclass(frozen=True, eq=False)
class Cases:
    name: str
    grid: TimeGrid
    step: float  # the length of a period, in the `unit` of the delay
    unit: str
    new: np.ndarray
    is_cumulative: bool
    weights: np.ndarray | None
    warnings: tuple[Diagnostic, ...]

    def times(self, start: int, stop: int) -> np.ndarray:
        """Of a range of rows, where 0 is the first row of the data."""
        times = self.grid.times(np.arange(start, stop))
        return times if self.grid.is_dated else np.round(times, 9)


def read_cases(
    table: Table,
    column: str | None,
    counts: str | None,
    time_column: str | None,
    unit: str | None,
    weights: str | None,
) -> Cases:
    for argument, name in {
        "column": column,
        "time_column": time_column,
        "weights": weights,
    }.items():
        if not isinstance(name, str | None):
            raise wrong_type(argument, name, "a column's name")
    if not 3 <= len(table) <= MOST_PERIODS:
        message = f"back-calculation takes 3 to {MOST_PERIODS} periods, not {len(table)}"
        raise refuse("E931", message, Place(table.name))

    found: list[Diagnostic] = []
    column, time_column = _columns(table, column, time_column, weights)
    table, grid, step, unit = _periods(table, time_column, unit, found)
    values = _counts(table, column)
    falls = np.diff(values) < 0
    if counts is None:
        seen = like_running_total(values) or ("falls at times" if falls.any() else "never falls")
        hint = f"Add --counts cumulative or --counts per-period. The column {seen}."
        raise refuse("E934", f"say whether '{column}' holds running totals", hint=hint)
    is_cumulative = one_of("counts", counts, ["cumulative", "per-period"]) == "cumulative"
    if is_cumulative and falls.any():
        hint = "Correct the row, or use --counts per-period if these are new cases."
        place = table.place(int(np.argmax(falls)) + 1)
        raise refuse("E931", f"the running total '{column}' falls", place, hint)

    likeness = like_running_total(values)
    if not is_cumulative and likeness and len(set(values)) >= _SUSPICIOUS_RISE:
        message = f"'{column}' {likeness}, but is read as new cases in each period"
        found.append(Diagnostic("W935", message, hint="For totals, use --counts cumulative."))
    new = np.diff(values, prepend=0) if is_cumulative else values
    shape = None if weights is None else _counts(table, table.column(weights))
    return Cases(column, grid, step, unit, new, is_cumulative, shape, tuple(found))


def _periods(
    table: Table, column: str | None, unit: str | None, warnings: list[Diagnostic]
) -> tuple[Table, TimeGrid, float, str]:
    """The table in order of time, its grid, and the length of a period with its unit."""
    if column is None:
        unused("without a column of dates", unit=unit)
        return table, TimeGrid("period"), 1.0, "rows"

    times = ordered_times(table, column, warnings)
    if times.kind == "number":
        unused(f"where times are plain numbers: the delay is in the units of '{column}'", unit=unit)
    elif unit is None:
        message = f"'{column}' holds dates, so the delay needs a unit"
        raise refuse("E933", message, hint="Add --unit day, week, month or year.")
    else:
        singular = unit.removesuffix("s") if isinstance(unit, str) else unit
        unit = one_of("unit", singular, ["day", "week", "month", "year"])

    order = np.argsort(times.values, kind="stable")
    table = table.select(order.tolist())
    grid = time_grid(table, column, Times(times.kind, times.values[order]), "E932")
    if grid.is_dated and unit:
        return table, grid, grid.step_in(unit), f"{unit}s"
    # The mean step is the grid's own but for rounding, which would show in the last digits.
    step = float(np.diff(times.values[order]).mean())
    return table, replace(grid, step=step), step, f"units of '{column}'"


def _columns(
    table: Table, column: str | None, time_column: str | None, weights: str | None
) -> tuple[str, str | None]:
    taken = {table.column(name) for name in (column, weights) if name is not None}
    others = [header for header in table.columns if header not in taken]
    choice = choose_times_without_model(table, time_column, taken)
    if choice.best and (time_column is not None or len(others) > (column is None)):
        time_column = choice.column
        announce(choice.notes)
    if column is not None:
        return table.column(column), time_column

    times = {table.find(x) for x in [time_column, *time_column.split("+")]} if time_column else ()
    others = [x for x in others if x not in times and any(map(is_number, table.labels(x)))]
    others = [x for x in others if x not in choice.related] or others
    if len(others) != 1:
        message = f"the cases could be in any of the columns {listing(others)}"
        message = message if others else "the data have no column of cases"
        raise refuse("E931", message, Place(table.name), "Name it with --column NAME.")
    return others[0], time_column


def _counts(table: Table, column: str) -> np.ndarray:
    values = table.numbers(column)
    for is_wrong, complaint in [
        (np.isnan(values), "is missing; write 0 if there were none"),
        (values < 0, "is negative"),
        (values > _LARGEST_COUNT, f"is over {_LARGEST_COUNT:g}"),
    ]:
        if is_wrong.any():
            place = table.place(int(np.argmax(is_wrong)))
            raise refuse("E931", f"a value of '{column}' {complaint}", place)
    if not values.any():
        raise refuse("E931", f"'{column}' is 0 in every row", Place(table.name))
    return values


# MERGED

NORMAL_QUANTILE = float(stats.norm.ppf(0.975))


@dataclass(frozen=True, eq=False)
class Problem:
    """Infections start `before` periods before the first row of cases."""

    cases: Cases
    delay: Delay
    before: int
    ahead: int
    is_mid_period: bool

    @property
    def size(self) -> int:
        return self.before + len(self.cases.new)

    def shares(self, delay: Delay) -> np.ndarray:
        """The share who are cases by the end of the period of infection, of the next, and so on."""
        ages = np.arange(1, self.size + self.ahead + 1) - self.is_mid_period / 2
        return delay.shares(ages * self.cases.step)

    def matrix(self) -> np.ndarray:
        """New cases in each row for one infection in each period."""
        chances = np.diff(self.shares(self.delay), prepend=0)[: self.size]
        return self._as_rows(toeplitz(chances, np.zeros(self.size)))

    def expected(self, infections: np.ndarray, delay: Delay) -> np.ndarray:
        """New cases in each row."""
        chances = np.diff(self.shares(delay), prepend=0)[: self.size]
        return self._as_rows(np.convolve(infections, chances)[: self.size])

    def _as_rows(self, by_period: np.ndarray) -> np.ndarray:
        rows = by_period[self.before :]
        if self.cases.is_cumulative:
            # The first total holds all earlier cases too.
            rows[0] += by_period[: self.before].sum(axis=0)
        return rows


@dataclass(frozen=True, eq=False)
class Solution:
    """Each column of `errors` is what one independent standard error does to the infections.

    If the delay was estimated, `share_errors` holds the same for `Problem.shares`.
    """

    description: str
    infections: np.ndarray
    errors: np.ndarray
    delay: Delay
    share_errors: np.ndarray | None = None
    quantile: float = NORMAL_QUANTILE
    on_log_scale: bool = True
    dispersion: float = 1.0
    ceiling: np.ndarray | float = np.inf
    parameters: dict[str, tuple[float, float, float, float]] = field(default_factory=dict)
    statistics: dict[str, float] = field(default_factory=dict)
    profile: OutputTable | None = None
    warnings: tuple[Diagnostic, ...] = ()


def limits(
    values: np.ndarray, errors: np.ndarray, quantile: float, on_log_scale: bool
) -> tuple[np.ndarray, np.ndarray]:
    if not on_log_scale:
        return values - quantile * errors, values + quantile * errors
    relative = np.divide(errors, values, out=np.zeros_like(errors), where=values > 0)
    with np.errstate(over="ignore"):
        return values * np.exp(-quantile * relative), values * np.exp(quantile * relative)


# MERGED
# The infections that give exactly the cases seen, from a triangular system.

_HINT = "The direct solution magnifies noise and rounding. Use --method smooth."
_MOST_MAGNIFIED = 1e10


def solve_directly(problem: Problem) -> Solution:
    matrix, cases = problem.matrix(), problem.cases.new
    if matrix[0, 0] == 0:
        message = "there is no direct solution: no one is a case in the period of infection"
        raise fail("E938", message, hint="Use --method smooth.")
    inverse = solve_triangular(matrix, np.eye(len(cases)), lower=True)
    if not (abs(inverse) < _MOST_MAGNIFIED).all():
        message = f"with this delay, one more case would mean over {_MOST_MAGNIFIED:g} infections"
        raise fail("E938", message, hint=_HINT)

    infections = solve_triangular(matrix, cases, lower=True)
    found = []
    if negative := int((infections < -1e-9 * cases.max()).sum()):
        message = (
            f"the infections are negative in {negative} of {len(cases)} periods, "
            f"down to {infections.min():.6g}"
        )
        found.append(Diagnostic("W939", message, hint=_HINT))
    return Solution(
        "the direct solution, with intervals for Poisson counts",
        infections,
        # A count of 0 does not show that its variance is 0.
        inverse * np.sqrt(np.maximum(cases, 1)),
        problem.delay,
        on_log_scale=False,
        warnings=tuple(found),
    )


# MERGED
# Infections and the cases still to come from them, with intervals.


class Estimates(NamedTuple):
    """Values and their 95% limits."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def infections_of(solution: Solution) -> Estimates:
    value, low, high = _estimates(solution, solution.infections, solution.errors)
    # Near 0, an interval that is symmetric in the logarithm reaches absurdly high.
    ceiling = np.where(solution.ceiling > value, solution.ceiling, np.inf)
    return Estimates(value, low, np.minimum(high, ceiling))


def total_of(solution: Solution) -> Estimates:
    total = solution.infections.sum(keepdims=True)
    return _estimates(solution, total, solution.errors.sum(axis=0, keepdims=True))


def cases_to_come(problem: Problem, solution: Solution) -> Estimates:
    """New cases in each period ahead among those infected so far, and lastly in all the future."""
    ages = np.arange(problem.size)[::-1] + np.arange(problem.ahead + 1)[:, None]

    def chances(shares: np.ndarray, eventual: float) -> np.ndarray:
        return np.vstack([np.diff(shares[ages], axis=0), eventual - shares[ages[0]]])

    matrix = chances(problem.shares(solution.delay), solution.delay.eventual)
    errors = matrix @ solution.errors
    if solution.share_errors is not None:
        moves = [chances(each, 0) @ solution.infections for each in solution.share_errors.T]
        errors += np.column_stack(moves)

    # The counts will scatter about their expected values too. The two widths add in squares.
    value, low, high = _estimates(solution, matrix @ solution.infections, errors)
    fewest, most = _scatter(np.maximum(value, 0), solution.dispersion)
    low = value - np.hypot(value - low, np.maximum(value - fewest, 0))
    high = value + np.hypot(high - value, np.maximum(most - value, 0))
    return Estimates(value, np.maximum(low, np.minimum(value, 0)), high)


def _scatter(mean: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
    """The central 95% of a count whose variance is `dispersion` times its mean."""
    events = mean / dispersion
    is_small = events < 1e6
    exact = stats.poisson.ppf([[0.025], [0.975]], np.where(is_small, events, 0))
    normal = events + stats.norm.ppf([[0.025], [0.975]]) * np.sqrt(events)
    fewest, most = dispersion * np.where(is_small, exact, normal)
    return fewest, most


def _estimates(solution: Solution, values: np.ndarray, errors: np.ndarray) -> Estimates:
    spread = np.hypot.reduce(errors, axis=1, initial=0.0)
    return Estimates(values, *limits(values, spread, solution.quantile, solution.on_log_scale))
