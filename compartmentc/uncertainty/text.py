"""What the cells of a summary of many runs stand for, and the tables that show them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.engine.overrides import Slots
from compartmentc.measures.plan import MeasureColumns
from compartmentc.results.table import Column, OutputTable, dates_of, number_text, text_table
from compartmentc.simulation.trajectories import Columns, Trajectories
from compartmentc.uncertainty.designs import DESIGNS, Varied
from compartmentc.uncertainty.indices import LEVEL, SensitivityIndices
from compartmentc.uncertainty.summaries import Statistics


@dataclass(frozen=True)
class SummaryLayout:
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


def measures_sheet(layout: SummaryLayout, statistics: Statistics) -> OutputTable:
    named = statistics_by_name(statistics)
    return OutputTable(["measure", *named], [layout.measure_names, *named.values()])


def bands_sheet(layout: SummaryLayout, statistics: Statistics) -> OutputTable:
    """A row for each quantity and time."""
    names, clock = layout.series_names, layout.columns.spec.clock
    keys: dict[str, Column] = {"quantity": [name for name in names for _ in layout.times]}
    keys["t"] = np.tile(layout.times, len(names))
    if clock.origin is not None:
        keys["date"] = np.tile(dates_of(clock, layout.times), len(names))
    named = {name: cells.T.ravel() for name, cells in statistics_by_name(statistics).items()}
    return OutputTable([*keys, *named], [*keys.values(), *named.values()], keys=len(keys))


# MERGED
# The distributions of measures, for a person to read.


def distributions_text(names: list[str], statistics: Statistics, runs: int) -> str:
    """Each measure has a row of estimates, and under it a row of their errors."""
    headers = ["measure", "mean", *(f"{percent(level)}%" for level in statistics.levels)]
    columns: list[Column] = [[text for name in names for text in (name, "  error")]]
    estimates = statistics.mean, *statistics.quantiles
    errors = statistics.mean_error, *statistics.quantile_errors
    for values, margins in zip(estimates, errors, strict=True):
        cells = [text for pair in zip(values, margins, strict=True) for text in _rounded(*pair)]
        columns.append(cells)
    if (statistics.count < runs).any():
        headers.append("runs")
        columns.append([text for count in statistics.count for text in (f"{count:,}", "")])

    for place in range(1, len(headers)):
        width = max(map(len, [headers[place], *columns[place]]))
        headers[place] = headers[place].rjust(width)
        columns[place] = [cell.rjust(width) for cell in columns[place]]
    note = "Each error is the Monte Carlo standard error of the number above it."
    return f"{text_table(OutputTable(headers, columns))}\n\n{note}"


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The value to as many digits as its error leaves meaning to."""
    if error == 0:
        return number_text(value, 6), "0"
    digits = 4
    if 0 < error < math.inf and 0 < abs(value) < math.inf:
        known = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        digits = min(max(known + 2, 1), 7)
    is_whole = value.is_integer() and abs(value) < 1e12
    shown = f"{value + 0.0:.0f}" if is_whole else _plain(value, digits, "undefined")
    return shown, _plain(error, 2, "unknown")


def _plain(value: float, digits: int, blank: str) -> str:
    if 1e-4 <= abs(value) < 1e12:
        return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    return number_text(value, digits, blank)


# MERGED
# Which parameters matter, as a table and for a person to read.

TITLES = {"prcc": "rank correlation", "first_order": "first order", "total": "total"}
_MEANINGS = {
    "prcc": "Rank correlation: from -1 to 1, with the other parameters allowed for (PRCC).",
    "first_order": "First order: the share of the variance that the parameter explains alone.",
    "total": "Total: its share with all its interactions.",
}


def drawn_lines(varied: Varied) -> list[str]:
    return [f"  {name} ~ {belief}" for name, belief in varied.described().items()]


def named_arrays(found: SensitivityIndices) -> dict[str, np.ndarray]:
    return {
        name + ending: array
        for name, estimate in found.estimates.items()
        for ending, array in zip(("", "_low", "_high"), estimate, strict=True)
    }


def by_importance(found: SensitivityIndices, row: int) -> list[int]:
    """By the total index if there is one, and else by the size of the correlation."""
    keys = [-np.abs(np.nan_to_num(each.value[row])) for each in found.estimates.values()]
    return np.lexsort(keys).tolist()


def influences_sheet(found: SensitivityIndices) -> OutputTable:
    measures, names, arrays = found.study.measures, found.study.varied.names, named_arrays(found)
    keys = [measure for measure in measures for _ in names], list(names) * len(measures)
    numbers = (array.ravel() for array in arrays.values())
    return OutputTable(["measure", "parameter", *arrays], [*keys, *numbers], keys=2)


def influences_text(found: SensitivityIndices) -> str:
    study = found.study
    heading = f"{study.samples:,} samples from {DESIGNS[study.design]}"
    heading += f" ({found.failures.runs:,} runs), with seed {study.seed}"
    blocks = ["\n".join([heading, *drawn_lines(study.varied)])]
    for row, measure in enumerate(study.measures):
        order = by_importance(found, row)
        columns: list[Column] = [[f"  {study.varied.names[place]}" for place in order]]
        for estimate in found.estimates.values():
            columns.append([_cell(*(array[row, place] for array in estimate)) for place in order])
        headers = [measure, *(f" {TITLES[name]}" for name in found.estimates)]
        blocks.append(text_table(OutputTable(headers, columns)))
    key = [_MEANINGS[name] for name in found.estimates]
    key.append(f"In brackets are {LEVEL:.0%} intervals for the error of sampling.")
    return "\n\n".join([*blocks, "\n".join(key)])


def _cell(value: float, low: float, high: float) -> str:
    if math.isnan(value):
        return " undefined"
    interval = "unknown" if math.isnan(low) else f"{low:z.3f} to {high:z.3f}"
    return f"{value: z.3f} ({interval})"
