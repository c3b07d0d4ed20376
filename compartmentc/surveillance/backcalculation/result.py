"""What `backcalc` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.results.base import Block, SurveillanceResult
from compartmentc.results.table import OutputTable, number_text, python_values
from compartmentc.surveillance.backcalculation.delays import is_discrete
from compartmentc.surveillance.backcalculation.problem import Deconvolution, Estimates, Problem

if TYPE_CHECKING:
    import pandas

Interval = tuple[float, float]
_MAX_ROWS_SHOWN = 40


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BackCalculation(SurveillanceResult):
    """A back-calculation: infections in each period, and the cases still to come from them.

    `infections` and `projected` each have `.value`, `.low` and `.high`, at `times` and
    `projected_times`. `fitted` holds the expected new cases in each row of the data.
    Intervals are 95%. The table has a row for each period, past and projected.
    """

    method: str
    times: np.ndarray
    infections: Estimates
    total: float
    total_interval: Interval
    fitted: np.ndarray
    projected_times: np.ndarray
    projected: Estimates
    to_come: float
    to_come_interval: Interval
    _problem: Problem
    _solution: Deconvolution

    @property
    def estimates(self) -> dict[str, float]:
        """The parameters of a curve, and of a delay that was estimated."""
        return {name: row[0] for name, row in self._solution.parameters.items()}

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each of `estimates`, by the delta method."""
        return {name: row[1] for name, row in self._solution.parameters.items()}

    @property
    def intervals(self) -> dict[str, Interval]:
        """The 95% Wald interval of each of `estimates`."""
        return {name: (row[2], row[3]) for name, row in self._solution.parameters.items()}

    @property
    def statistics(self) -> dict[str, float]:
        """By method, some of sse, deviance, dispersion, smoothing and effective_parameters."""
        return dict(self._solution.statistics)

    @property
    def delay(self) -> dict[str, float]:
        """The median, mean, scale and shape of the delay that was used, unless tabulated."""
        return self._solution.delay.parameters()

    @property
    def profile(self) -> "pandas.DataFrame | None":
        """The fit at other delays, if the delay was to be estimated but is not identified."""
        return self._solution.profile and self._solution.profile.to_frame()

    def plot(self) -> Any:
        """The infections, and the cases seen, fitted and to come. Returns the two axes."""
        from compartmentc.surveillance.backcalculation.plots import plot_backcalculation

        cases = self._problem.cases
        return plot_backcalculation(
            cases, self.times, self.infections, self.fitted, self.projected_times, self.projected
        )

    def _blocks(self) -> Sequence[Block]:
        cases, solution = self._problem.cases, self._solution
        kind = "running totals" if cases.is_cumulative else "new cases in each period"
        first = cases.time_text(-self._problem.before)
        moment = "middle" if self._problem.is_mid_period else "start"
        unit = "" if is_discrete(solution.delay) else f", in {cases.unit}"
        blocks: list[Block] = [
            f"Cases: '{cases.name}', as {kind}\n"
            f"Delay: {solution.delay}{unit}\n"
            f"Infections: {solution.description}\n"
            f"They date from the {moment} of their period. None before {first} is allowed for."
        ]
        if solution.parameters:
            columns = np.array([*solution.parameters.values()]).T
            headers = ["parameter", "estimate", "std. error", "95% low", "95% high"]
            blocks.append(OutputTable(headers, [[*solution.parameters], *columns], digits=7))
        if solution.statistics:
            text = ", ".join(f"{x} {number_text(y)}" for x, y in solution.statistics.items())
            blocks.append(text.replace("_", " ").replace("sse", "SSE"))

        past = self._infections_table()
        if past.length > _MAX_ROWS_SHOWN:
            caption = f"The last {_MAX_ROWS_SHOWN} of {past.length} periods (-o FILE.csv has all):"
            blocks.append(caption)
        last_rows = [column[-_MAX_ROWS_SHOWN:] for column in past.columns]
        blocks.append(OutputTable(past.headers, last_rows, blank=""))
        blocks.append(
            f"Infections in all: {_interval_text(self.total, self.total_interval)}\n"
            f"Cases still to come from them: {_interval_text(self.to_come, self.to_come_interval)}"
        )
        if len(self.projected_times):
            blocks += ["Cases ahead, if no one else is infected:", self._projection_table()]
        if solution.profile:
            blocks += ["The best fit at other delays:", solution.profile]
        return blocks

    def _infections_table(self) -> OutputTable:
        problem = self._problem
        blank = np.full(problem.before, np.nan)
        seen = problem.share_seen(self._solution.delay)
        headers = ["infections", "low", "high", "share_seen", "new_cases", "fitted"]
        cases = np.r_[blank, problem.cases.new], np.r_[blank, self.fitted]
        columns = [self.times, *self.infections, seen, *cases]
        return OutputTable([problem.cases.grid.name, *headers], columns)

    def _projection_table(self) -> OutputTable:
        totals = self.fitted.sum() + np.cumsum(self.projected.value)
        headers = [self._problem.cases.grid.name, "projected", "low", "high", "cumulative"]
        return OutputTable(headers, [self.projected_times, *self.projected, totals])

    def _table(self) -> OutputTable:
        past, ahead = self._infections_table(), np.full(len(self.projected_times), np.nan)
        columns = [
            np.concatenate([self.times, self.projected_times]),
            *(np.r_[column, ahead] for column in past.columns[1:]),
            *(np.r_[np.full(past.length, np.nan), column] for column in self.projected),
        ]
        headers = [*past.headers, "projected", "projected_low", "projected_high"]
        return OutputTable(headers, columns, blank="")

    def _fields(self) -> dict[str, Any]:
        cases, solution = self._problem.cases, self._solution

        def by_time(table: OutputTable) -> dict[str, Any]:
            names = ["time", *table.headers[1:]]
            return dict(zip(names, map(python_values, table.columns), strict=True))

        return {
            "method": self.method,
            "counts": "cumulative" if cases.is_cumulative else "per-period",
            "delay": {"family": solution.delay.family, **self.delay, "unit": cases.unit},
            "total": self.total,
            "total_interval": self.total_interval,
            "to_come": self.to_come,
            "to_come_interval": self.to_come_interval,
            "estimates": self.estimates,
            "standard_errors": self.standard_errors,
            "intervals": self.intervals,
            **solution.statistics,
            "periods": by_time(self._infections_table()),
            "projection": by_time(self._projection_table()),
            "profile": solution.profile and solution.profile.to_dict(),
        }


def _interval_text(value: float, interval: Interval) -> str:
    low, high = (number_text(end, 6) for end in interval)
    return f"{number_text(value, 6)} (95% interval {low} to {high})"
