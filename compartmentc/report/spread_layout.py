"""What the cells of a summary of many runs stand for, and the tables that show them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.summaries import Statistics
from compartmentc.engine.overrides import Slots
from compartmentc.report.columns import Columns
from compartmentc.report.sheet import Column, Sheet, dates_of
from compartmentc.report.trajectories import Trajectories


@dataclass(frozen=True)
class Layout:
    """`kept` lists the columns that are summarised over time, if not all are.

    `extras` names the numbers for each run that follow the model's own measures.
    """

    columns: Columns
    kept: Sequence[int] | None
    times: np.ndarray
    measures: MeasureColumns | None
    extras: Sequence[str] = ()

    @property
    def measure_names(self) -> list[str]:
        return [*(self.measures.names if self.measures else ()), *self.extras]

    @property
    def series_names(self) -> list[str]:
        return self.as_runs(np.empty(0)).value_names()

    def as_runs(self, values: np.ndarray) -> Trajectories:
        """Statistics as [statistic, time, column], posing as runs so as to be named and drawn."""
        slots = Slots(self.columns.spec)
        return Trajectories(self.columns, slots, self.times, values, kept=self.kept)

    def measure_places(self, text: str) -> np.ndarray | None:
        """Where a measure lies, or None if this is the name of something else."""
        name, names = text.partition("[")[0].strip(), self.measure_names
        if name in self.columns.slices:
            return None
        if text in names:
            return np.array(names.index(text))
        if self.measures and (name in self.measures.measures or not self.series_names):
            return self.measures.find(text)
        return None


def statistics_by_name(statistics: Statistics) -> dict[str, np.ndarray]:
    """Each estimate is followed by its Monte Carlo error."""
    named = {
        "runs": statistics.count,
        "mean": statistics.mean,
        "mean_error": statistics.mean_error,
        "sd": statistics.sd,
        "min": statistics.min,
    }
    rows = zip(statistics.levels, statistics.quantiles, statistics.quantile_errors, strict=True)
    for level, quantile, error in rows:
        named |= {f"q{percent(level)}": quantile, f"q{percent(level)}_error": error}
    return named | {"max": statistics.max}


def percent(level: float) -> str:
    return f"{100 * level:.12g}"


def measures_sheet(layout: Layout, statistics: Statistics) -> Sheet:
    named = statistics_by_name(statistics)
    return Sheet(["measure", *named], [layout.measure_names, *named.values()])


def bands_sheet(layout: Layout, statistics: Statistics) -> Sheet:
    """A row for each quantity and time."""
    names, clock = layout.series_names, layout.columns.spec.clock
    keys: dict[str, Column] = {"quantity": [name for name in names for _ in layout.times]}
    keys["t"] = np.tile(layout.times, len(names))
    if clock.origin is not None:
        keys["date"] = np.tile(dates_of(clock, layout.times), len(names))
    named = {name: cells.T.ravel() for name, cells in statistics_by_name(statistics).items()}
    return Sheet([*keys, *named], [*keys.values(), *named.values()], keys=len(keys))
