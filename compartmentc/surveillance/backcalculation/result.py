"""What `backcalc` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.results.base import SurveillanceResult
from compartmentc.results.table import OutputTable, number_text, python_values
from compartmentc.surveillance.backcalculation.problem import Estimates, Problem, Solution

if TYPE_CHECKING:
    import pandas

Interval = tuple[float, float]
_SHOWN = 40


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BackCalculation(SurveillanceResult):
    """Infections in each period, and the cases still to come from them. Intervals are 95%.

    `infections` and `projected` each have `.value`, `.low` and `.high`, at `times` and
    `projected_times`. `fitted` holds the expected new cases in each row of the data.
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
    _solution: Solution

    @property
    def estimates(self) -> dict[str, float]:
        """The parameters of a curve, and of a delay that was estimated."""
        return {name: row[0] for name, row in self._solution.parameters.items()}

    @property
    def standard_errors(self) -> dict[str, float]:
        return {name: row[1] for name, row in self._solution.parameters.items()}

    @property
    def intervals(self) -> dict[str, Interval]:
        return {name: (row[2], row[3]) for name, row in self._solution.parameters.items()}

    @property
    def statistics(self) -> dict[str, float]:
        """Those that the method has of sse, deviance, dispersion, smoothing and the like."""
        return dict(self._solution.statistics)

    @property
    def delay(self) -> dict[str, float]:
        """The median, mean, scale and shape of the delay that was used, unless tabulated."""
        return self._solution.delay.properties()

    @property
    def profile(self) -> "pandas.DataFrame | None":
        """The fit at other delays, if the delay was to be estimated but is not identified."""
        return self._solution.profile and self._solution.profile.to_frame()

    def plot(self) -> Any:
        """The infections, and the cases seen, fitted and to come. Returns the two axes."""
        from compartmentc.surveillance.backcalculation.plots import draw

        cases = self._problem.cases
        return draw(
            cases, self.times, self.infections, self.fitted, self.projected_times, self.projected
        )

    def _blocks(self) -> Sequence[str | OutputTable]:
        cases, solution = self._problem.cases, self._solution
        kind = "running totals" if cases.is_cumulative else "new cases in each period"
        first = str(self.times[0]).removesuffix(".0")
        moment = "middle" if self._problem.is_mid_period else "start"
        unit = f", in {cases.unit}" if solution.delay.family not in ("none", "lags") else ""
        blocks: list[str | OutputTable] = [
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
            said = (
                f"{x.replace('_', ' ')} {number_text(y)}" for x, y in solution.statistics.items()
            )
            blocks.append(", ".join(said).replace("sse", "SSE"))

        past = self._past()
        if past.length > _SHOWN:
            blocks.append(f"The last {_SHOWN} of {past.length} periods (-o FILE.csv has all):")
        blocks.append(OutputTable(past.headers, [x[-_SHOWN:] for x in past.columns], blank=""))
        blocks.append(
            f"Infections in all: {_with_interval(self.total, self.total_interval)}\n"
            f"Cases still to come from them: {_with_interval(self.to_come, self.to_come_interval)}"
        )
        if len(self.projected_times):
            blocks += ["Cases ahead, if no one else is infected:", self._future()]
        if solution.profile:
            blocks += ["The best fit at other delays:", solution.profile]
        return blocks

    def _past(self) -> OutputTable:
        problem = self._problem
        blank = np.full(problem.before, np.nan)
        seen = problem.shares(self._solution.delay)[: problem.size][::-1]
        headers = ["infections", "low", "high", "share_seen", "new_cases", "fitted"]
        columns = [
            *self.infections,
            seen,
            np.r_[blank, problem.cases.new],
            np.r_[blank, self.fitted],
        ]
        return OutputTable([problem.cases.grid.name, *headers], [self.times, *columns])

    def _future(self) -> OutputTable:
        totals = self.fitted.sum() + np.cumsum(self.projected.value)
        headers = [self._problem.cases.grid.name, "projected", "low", "high", "cumulative"]
        return OutputTable(headers, [self.projected_times, *self.projected, totals])

    def _table(self) -> OutputTable:
        past, ahead = self._past(), np.full(len(self.projected_times), np.nan)
        columns = [
            np.concatenate([self.times, self.projected_times]),
            *(np.r_[column, ahead] for column in past.columns[1:]),
            *(np.r_[np.full(past.length, np.nan), column] for column in self.projected),
        ]
        headers = [*past.headers, "projected", "projected_low", "projected_high"]
        return OutputTable(headers, columns, blank="")

    def _fields(self) -> dict[str, Any]:
        cases, solution = self._problem.cases, self._solution

        def by_time(sheet: OutputTable) -> dict[str, Any]:
            names = ["time", *sheet.headers[1:]]
            return dict(zip(names, map(python_values, sheet.columns), strict=True))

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
            "periods": by_time(self._past()),
            "projection": by_time(self._future()),
            "profile": solution.profile and solution.profile.to_dict(),
        }


def _with_interval(value: float, interval: Interval) -> str:
    low, high = (number_text(end, 6) for end in interval)
    return f"{number_text(value, 6)} (95% interval {low} to {high})"
