"""What `simulate` and `ensemble` give back."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from compartmentc.arguments import wrong_type
from compartmentc.diagnostics import (
    Diagnostic,
    InputError,
    listing,
    only_warnings,
    refuse,
    with_context,
)
from compartmentc.diagnostics.emit import announce
from compartmentc.results.base import ShownAsTable
from compartmentc.results.table import OutputTable, dates_of
from compartmentc.simulation.trajectories import Trajectories

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

    from compartmentc.engine.batch import Batch
    from compartmentc.measures.evaluate import MeasureValues
    from compartmentc.simulation.runner import RunRequest
    from compartmentc.simulation.stochastic_runs import StochasticRequest


class Peak(NamedTuple):
    """Each is a number, or an array with an entry for each run and stratum."""

    time: Any
    height: Any


class _Result(ShownAsTable):
    __slots__ = ("_job", "_remarks", "_trajectories")

    def __init__(
        self,
        job: "RunRequest | StochasticRequest",
        trajectories: Trajectories,
        remarks: tuple[Diagnostic, ...] = (),
    ) -> None:
        self._job, self._trajectories, self._remarks = job, trajectories, remarks

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Why the numbers may be wrong, if they may be."""
        return only_warnings(self._remarks)

    @property
    def t(self) -> np.ndarray:
        """The reporting times."""
        return self._trajectories.times

    @property
    def dates(self) -> np.ndarray | None:
        """The reporting times as dates, or None if the model has no dates."""
        clock = self._job.runner.spec.clock
        return None if clock.origin is None else dates_of(clock, self.t)

    @property
    def columns(self) -> list[str]:
        """The name of every element of the states, the outputs and their derivatives."""
        return self._trajectories.names()

    @property
    def seed(self) -> int | None:
        """The seed of stochastic runs, also if it was drawn. None for the equations."""
        return self._job.seed

    def measures(self) -> "pandas.DataFrame":
        """A row for each stochastic run, with the measures that `simulate` was asked for."""
        return measures_sheet_of(self).to_frame()

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __contains__(self, name: str) -> bool:
        try:
            self._select(name)
        except InputError:
            return False
        return True

    def to_frame(self) -> "pandas.DataFrame":
        """The table that the command line prints."""
        return sheet_of(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        """The same table by column, ready for JSON."""
        return sheet_of(self).to_dict()

    def plot(self, *names: str, ax: "Axes | None" = None) -> Any:
        """Draw these quantities, or all. Returns the Axes, or an array of them if several."""
        from compartmentc.simulation.plots import plot_trajectories

        for name in names:
            self._select(name)
        if not self.columns:
            raise refuse("E511", "no columns were kept, so there is nothing to draw")
        if self.seed is not None:
            from compartmentc.simulation.plots import plot_paths

            return plot_paths(self._trajectories, names, ax, self.seed)
        return plot_trajectories(self._trajectories, names, ax)

    def _blocks(self) -> list[str | OutputTable]:
        """For Jupyter. The table of a whole ensemble might not fit in memory."""
        found = self._trajectories
        if len(found.values) == 1 or not self.columns:
            return [repr(self), sheet_of(self)]
        slopes = None if found.derivatives is None else found.derivatives[:1]
        first = replace(found, values=found.values[:1], derivatives=slopes)
        return [f"{self!r}\nThe first run; to_frame() has all.", first.sheet(numbered=True)]

    def _select(self, name: str) -> np.ndarray:
        return self._trajectories.select(_text(name))

    def _describe(self) -> str:
        if not self.columns:
            return f"{self._job.runner.spec.name}, with measures alone"
        span = f"{len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}"
        return f"{self._job.runner.spec.name} at {span}: {listing(self.columns)}"


class Run(_Result):
    """One solution of a model. `run["I"]` has the shape (time, *strata)."""

    __slots__ = ()

    def __getitem__(self, name: str) -> np.ndarray:
        return self.t if name == "t" else self._select(name)[0]

    def peak(self, name: str) -> Peak:
        """When a compartment or output is highest, and how high, in continuous time."""
        batch, times, heights = self._job.peaks(_text(name))
        if batch is not None:
            batch.check()
        if times.ndim == 1:
            return Peak(float(times[0]), float(heights[0]))
        return Peak(times[0], heights[0])

    def __repr__(self) -> str:
        return f"<Run of {self._describe()}>"


class Ensemble(_Result):
    """Many runs, by parameter set or by chance. `ensemble["I"]` is (run, time, *strata)."""

    __slots__ = ("_failures",)

    def __init__(
        self,
        job: "RunRequest | StochasticRequest",
        trajectories: Trajectories,
        failures: Mapping[int, Diagnostic],
        remarks: tuple[Diagnostic, ...] = (),
    ) -> None:
        super().__init__(job, trajectories, remarks)
        self._failures = failures

    def __reduce__(self) -> tuple[Any, ...]:
        # Failures are worded on demand by compiled code, which cannot go to another process.
        return Ensemble, (self._job, self._trajectories, dict(self._failures), self._remarks)

    def __len__(self) -> int:
        return len(self._trajectories.values)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.t if name == "t" else self._select(name)

    @property
    def failed(self) -> np.ndarray:
        """For each run, whether it failed. All the values of a failed run are NaN."""
        return np.isin(np.arange(len(self)), list(self._failures))

    @property
    def failures(self) -> Mapping[int, Diagnostic]:
        """Why each failed run failed, by its number."""
        return self._failures

    def peak(self, name: str) -> Peak:
        """For each run, when a compartment or output is highest and how high."""
        batch, times, heights = self._job.peaks(_text(name))
        failed = self.failed
        if batch is not None and (batch.failed & ~failed).any():
            report_failures(batch)
        times[failed] = heights[failed] = np.nan
        return Peak(times, heights)

    def __repr__(self) -> str:
        failed = f" ({count} failed)" if (count := len(self._failures)) else ""
        return f"<Ensemble of {len(self)} runs{failed} of {self._describe()}>"


def sheet_of(result: _Result) -> OutputTable:
    if not result.columns:
        return measures_sheet_of(result)
    return result._trajectories.sheet(numbered=isinstance(result, Ensemble))


def measures_sheet_of(result: _Result) -> OutputTable:
    sheet = result._job.measures_sheet()
    if sheet is None:
        hint = "Pass measures=[...] to a stochastic simulate. For the equations, call measure."
        raise refuse("E511", "no measures were taken of these runs", hint=hint)
    return sheet


def announce_runs(batch: "Batch | MeasureValues") -> tuple[Diagnostic, ...]:
    """Announce the failures and the remarks of many runs. Gives the remarks."""
    report_failures(batch)
    announce(remarks := with_context("at least one run", batch.diagnostics))
    return remarks


def report_failures(batch: "Batch | MeasureValues") -> None:
    failed = np.flatnonzero(batch.failed)
    if not len(failed):
        return
    first = batch.failures[int(failed[0])]
    message = (
        f"{len(failed)} of {len(batch.failed)} runs failed, and their values are NaN. "
        f"Run {failed[0]}: {first.message} ({first.code})"
    )
    announce([Diagnostic("W510", message, first.place, "The result's .failures has every reason.")])


def _text(name: object) -> str:
    if not isinstance(name, str):
        raise wrong_type("a column's name", name, 'text such as "I"')
    return name
