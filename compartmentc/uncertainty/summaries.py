"""Means and quantiles of any number of runs, with their Monte Carlo errors, in bounded memory.

A cell is one number of each run: a measure, or a column at one time. Means and variances are merged
chunk by chunk (Chan, Golub and LeVeque 1979). Quantiles are exact while the runs fit in memory.
After that, those runs fix the bin edges of a histogram for each cell, and only its exact cumulative
counts are kept. So the first runs must be typical.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from compartmentc.diagnostics import (
    ComputationError,
    Diagnostic,
    listing,
    only_warnings,
    refuse,
    unique_by_code,
    with_context,
)
from compartmentc.measures.plan import MeasureColumns
from compartmentc.parallel import runs_per_chunk
from compartmentc.simulation.trajectories import Columns, Trajectories

# Enough chunks to balance the load and move a progress bar, whatever the machine.
_CHUNKS, _MIN_CHUNK_SIZE = 64, 32
# The runs that may be buffered at once, however many cells they have, and the numbers in them.
_BUFFERED_RUNS, _MAX_BUFFERED = 2048, 100_000_000
_HISTOGRAM_SAMPLES = 1000
# In numbers.
_MAX_STORED = 8_000_000
# In runs: how many are stored before the bin edges are fixed, and then binned at a time.
_MIN_STORED_RUNS, _MAX_STORED_RUNS, _MIN_BINNED_RUNS = 1024, 16_384, 1024
# Closer together in the tails, in step with the sampling error of a quantile.
_EDGE_LEVELS = np.sin(np.linspace(0, np.pi / 2, 384)) ** 2
_Z = 1.96


@dataclass(frozen=True, eq=False)
class Statistics:
    """Summary statistics over the `count` runs in which a value is defined.

    Errors are Monte Carlo standard errors. Quantiles have an extra first axis, by `levels`.
    """

    levels: tuple[float, ...]
    count: np.ndarray
    mean: np.ndarray
    mean_error: np.ndarray
    sd: np.ndarray
    min: np.ndarray
    max: np.ndarray
    quantiles: np.ndarray
    quantile_errors: np.ndarray

    def quantile(self, level: float) -> Any:
        """One of the quantiles that were asked for."""
        if level not in self.levels:
            hint = f"Ask for it with quantiles=[...]. These are here: {listing(self.levels)}."
            raise refuse("E691", f"the quantile {level!r} was not worked out", hint=hint)
        return self.quantiles[self.levels.index(level)]


def select_columns(statistics: Statistics, positions: np.ndarray) -> Statistics:
    """The statistics at these positions along the last axis. A single cell's are plain numbers."""
    names = [field.name for field in fields(statistics) if field.name != "levels"]
    picked = {name: getattr(statistics, name)[..., positions] for name in names}
    return replace(statistics, **{k: v if v.ndim else v.item() for k, v in picked.items()})


@dataclass(frozen=True)
class SortedChunk:
    """One chunk's values as [cell, run], sorted, with the undefined ones last."""

    shape: tuple[int, ...]
    sorted_values: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    # The sum of squared deviations from the mean.
    m2: np.ndarray
    is_integer: np.ndarray

    @staticmethod
    def of(values: np.ndarray) -> "SortedChunk":
        """`values` is [run, *cells]. What is not finite counts as undefined."""
        cells = math.prod(values.shape[1:])
        sorted_values = np.array(values.reshape(len(values), cells).T, dtype=float, order="C")
        is_defined = np.isfinite(sorted_values)
        if not (is_complete := bool(is_defined.all())):
            sorted_values[~is_defined] = np.nan
        sorted_values.sort(axis=1)
        count = np.full(cells, len(values)) if is_complete else is_defined.sum(axis=1)

        # Shifted by one of its own values, a constant cell has a variance of exactly 0.
        middle = np.nan_to_num(_take(sorted_values, count[:, None] // 2)[:, 0])
        offsets = sorted_values - middle[:, None]
        if not is_complete:
            offsets[np.isnan(offsets)] = 0
        with np.errstate(over="ignore", invalid="ignore"):
            shift = offsets.sum(axis=1) / np.maximum(count, 1)
            m2 = np.einsum("ij,ij->i", offsets, offsets) - count * shift**2
        is_integer = middle == np.rint(middle)
        is_integer[is_integer] = ((rest := offsets[is_integer]) == np.rint(rest)).all(axis=1)
        return SortedChunk(values.shape[1:], sorted_values, count, middle + shift, m2, is_integer)


class StreamingStatistics:
    """The same chunks in the same order give the same statistics, to the last digit."""

    def __init__(self) -> None:
        self.runs = 0
        self._buffer: list[np.ndarray] = []
        self._edges: np.ndarray | None = None
        self._unbinned: dict[int, np.ndarray] = {}

    def _allocate(self, chunk: SortedChunk) -> None:
        cells, self._shape = len(chunk.count), chunk.shape
        affordable = _MAX_STORED // max(1, cells)
        self._max_stored_runs = min(max(affordable, _MIN_STORED_RUNS), _MAX_STORED_RUNS)
        self._count, self._is_integer = np.zeros(cells, dtype=int), np.ones(cells, dtype=bool)
        self._mean, self._m2 = np.zeros(cells), np.zeros(cells)
        self._low, self._high = np.full(cells, np.nan), np.full(cells, np.nan)

    def add(self, chunk: SortedChunk) -> None:
        if not self.runs:
            self._allocate(chunk)
        self.runs += chunk.sorted_values.shape[1]
        total = self._count + chunk.count
        delta, fraction = chunk.mean - self._mean, chunk.count / np.maximum(total, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            self._m2 += chunk.m2 + delta * fraction * delta * self._count
        self._mean += delta * fraction
        self._count = total
        self._is_integer &= chunk.is_integer
        self._low = np.fmin(self._low, chunk.sorted_values[:, 0])
        self._high = np.fmax(self._high, _take(chunk.sorted_values, chunk.count[:, None] - 1)[:, 0])

        self._buffer.append(chunk.sorted_values)
        buffered = sum(array.shape[1] for array in self._buffer)
        if buffered >= (self._max_stored_runs + 1 if self._edges is None else _MIN_BINNED_RUNS):
            self._bin_buffer()

    def statistics(self, levels: Sequence[float]) -> Statistics:
        count, p = self._count, np.array(levels, dtype=float)
        # The standard error is (Q(p + z*s) - Q(p - z*s))/(2*z), with s = sqrt(p*(1 - p)/n). These
        # order statistics need no estimate of the density.
        margin = _Z * np.sqrt(p * (1 - p) / np.maximum(count, 1)[:, None])
        bracket = np.hstack([p + 0 * margin, p - margin, p + margin])
        values, binning_error = self._quantiles(np.clip(bracket, 0, 1))
        quantiles, below, above = np.split(values, 3, axis=1)
        errors = np.hypot((above - below) / (2 * _Z), binning_error[:, : len(p)])
        is_bracketed = (p - margin >= 0) & (p + margin <= 1) & (count[:, None] > 1)
        errors = np.where(is_bracketed, errors, np.nan)
        sd = np.sqrt(np.maximum(self._m2, 0) / np.where(count > 1, count - 1, np.nan))
        mean = np.where(count > 0, self._mean, np.nan)
        cells = count, mean, sd / np.sqrt(np.maximum(count, 1)), sd, self._low, self._high
        arrays = [array.reshape(self._shape) for array in cells]
        arrays += [array.T.reshape(len(p), *self._shape) for array in (quantiles, errors)]
        return Statistics(tuple(p.tolist()), *arrays)

    def _sorted_buffer(self) -> np.ndarray:
        if len(self._buffer) > 1:
            self._buffer = [np.hstack(self._buffer)]
            self._buffer[0].sort(axis=1)
        return self._buffer[0]

    def _bin_buffer(self) -> None:
        sorted_values, self._buffer = self._sorted_buffer(), []
        if self._edges is None:
            self._edges = np.zeros((len(sorted_values), len(_EDGE_LEVELS)))
            self._cumulative = np.zeros(self._edges.shape, dtype=int)
            self._unbinned = dict.fromkeys(range(len(sorted_values)), np.empty(0))

        for cell, values in enumerate(sorted_values):
            # A cell that is seldom defined keeps its values until it has enough for edges.
            if cell in self._unbinned:
                values = np.sort(np.append(self._unbinned.pop(cell), values[~np.isnan(values)]))
                if len(values) < _MIN_STORED_RUNS:
                    self._unbinned[cell] = values
                    continue
                self._edges[cell] = _edges_of(values)
            self._cumulative[cell] += values.searchsorted(self._edges[cell], side="right")

    def _quantiles(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the inverse of the empirical CDF at `p`, and its interpolation error."""
        binning_error = np.zeros(p.shape)
        ranks = np.maximum(np.ceil(p * self._count[:, None] - 1e-9), 1).astype(int)
        if self._edges is None:
            return _take(self._sorted_buffer(), ranks - 1), binning_error
        if self._buffer:
            self._bin_buffer()

        values = np.full(p.shape, np.nan)
        for cell, count in enumerate(self._count):
            if cell not in self._unbinned:
                edges = np.r_[self._low[cell], self._edges[cell], self._high[cell]]
                cumulative = np.r_[0, self._cumulative[cell], count]
                values[cell], binning_error[cell] = _interpolate(
                    edges, cumulative, ranks[cell], self._is_integer[cell]
                )
            elif count:
                values[cell] = self._unbinned[cell][ranks[cell] - 1]
        return np.clip(values, self._low[:, None], self._high[:, None]), binning_error


def _take(sorted_values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each cell's order statistics at its own positions, counted from 0."""
    return np.take_along_axis(sorted_values, np.maximum(positions, 0), axis=1)


def _edges_of(sorted_values: np.ndarray) -> np.ndarray:
    edges = sorted_values[np.rint(_EDGE_LEVELS * (len(sorted_values) - 1)).astype(int)]
    # A value that many runs share gets an edge just below it too, so that it is not smeared.
    opens_a_tie = np.r_[True, edges[1:] != edges[:-1]] & np.r_[edges[1:] == edges[:-1], False]
    return np.where(opens_a_tie, np.nextafter(edges, -np.inf), edges)


def _interpolate(
    edges: np.ndarray, cumulative: np.ndarray, ranks: np.ndarray, is_integer: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The order statistics of these ranks, linear within their bins, and their errors."""
    after = cumulative.searchsorted(ranks)
    low, high = edges[after - 1], edges[after]
    within = cumulative[after] - cumulative[after - 1]
    fraction = (ranks - cumulative[after - 1]) / within
    # A straight line fits badly where one bin holds much of a tail: if that is exponential, it
    # misses by an eighth of the bin's width times this fraction. The last bin counts half.
    tail_fraction = within / np.minimum(cumulative[after], cumulative[-1] - cumulative[after - 1])
    relative_error = tail_fraction / (8 - 6 * tail_fraction)
    if is_integer:
        low, high = np.floor(low), np.floor(high)
        error = relative_error * np.maximum(high - low - 1, 0)
        return low + np.ceil(fraction * (high - low)), error
    is_tie = np.nextafter(low, np.inf) >= high
    width = np.where(is_tie, 0, high - low)
    return high - (1 - fraction) * width, relative_error * width


@dataclass(frozen=True)
class FailureCounts:
    """How many runs were made, how many of them failed, and why the first of those did."""

    runs: int = 0
    failed: int = 0
    reason: Diagnostic | None = None
    # Of the runs that did not fail.
    diagnostics: tuple[Diagnostic, ...] = ()

    def __add__(self, later: "FailureCounts") -> "FailureCounts":
        runs, failed = self.runs + later.runs, self.failed + later.failed
        diagnostics = unique_by_code(self.diagnostics, later.diagnostics)
        return FailureCounts(runs, failed, self.reason or later.reason, diagnostics)

    def warnings(self, consequence: str) -> list[Diagnostic]:
        """A warning if some runs failed. If all did, that is an error."""
        warnings = list(with_context("at least one run", only_warnings(self.diagnostics)))
        if self.reason is None:
            return warnings
        if self.failed == self.runs:
            raise ComputationError(self.reason)
        message = (
            f"{self.failed:,} of {self.runs:,} runs failed, {consequence}. "
            f"The first: {self.reason.message} ({self.reason.code})"
        )
        hint = "Runs seldom fail at random. Mend the cause, or narrow the ranges."
        return [Diagnostic("W688", message, self.reason.place, hint), *warnings]


@dataclass(frozen=True)
class ChunkSummary:
    """What a worker returns for one chunk of runs."""

    series: SortedChunk
    measures: SortedChunk
    failures: FailureCounts

    @staticmethod
    def of(
        series: np.ndarray,
        measures: np.ndarray,
        failed: np.ndarray,
        reason: Diagnostic | None,
        diagnostics: tuple[Diagnostic, ...] = (),
    ) -> "ChunkSummary":
        """`series` is [run, time, column] and `measures` is [run, column]."""
        if failed.any():
            series = np.where(failed[:, None, None], np.nan, series)
            measures = np.where(failed[:, None], np.nan, measures)
        failures = FailureCounts(len(failed), int(failed.sum()), reason, diagnostics)
        return ChunkSummary(SortedChunk.of(series), SortedChunk.of(measures), failures)


@dataclass(frozen=True)
class RunSummary:
    """The merged chunks."""

    series: Statistics
    measures: Statistics
    # Evenly spaced quantiles of each measure, as [level, column]: a sample to draw a histogram of.
    histogram_samples: np.ndarray
    failures: FailureCounts
    warnings: tuple[Diagnostic, ...]


@dataclass(frozen=True)
class SummaryLayout:
    """What the cells stand for. `selected` lists the columns that get bands, if not all do.

    `extras` names the numbers for each run that follow the model's own measures.
    """

    columns: Columns
    selected: Sequence[int] | None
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
        """Statistics as [statistic, time, column], in the place of runs, to be named and drawn."""
        return Trajectories(self.columns, self.times, values, self.selected)

    def measure_columns(self, text: str) -> np.ndarray | None:
        """The columns of a measure, or None if this is the name of something else."""
        name, names = text.partition("[")[0].strip(), self.measure_names
        if name in self.columns.slices:
            return None
        if text in names:
            return np.array(names.index(text))
        if self.measures and (name in self.measures.measures or not self.series_names):
            return self.measures.find(text)
        return None


def percent(level: float) -> str:
    return f"{100 * level:.12g}"


def chunk_size(runs: int, cells: int) -> int:
    return min(runs_per_chunk(cells), max(runs // _CHUNKS, _MIN_CHUNK_SIZE))


def check_summary_size(cells: int, runs: int) -> None:
    limit = _MAX_BUFFERED // min(max(runs, 64), _BUFFERED_RUNS)
    if cells > limit:
        message = f"each run has {cells:,} numbers to summarise; the limit is {limit:,}"
        raise refuse("E690", message, hint="Ask for fewer --columns or --times.")


def merge_chunks(
    chunks: Iterable[ChunkSummary], levels: Sequence[float], measure_names: Sequence[str] = ()
) -> RunSummary:
    """A measure that has a name in `measure_names` draws a warning if it is ever undefined."""
    series, measures, failures = StreamingStatistics(), StreamingStatistics(), FailureCounts()
    try:
        for chunk in chunks:
            series.add(chunk.series)
            measures.add(chunk.measures)
            failures += chunk.failures
    finally:
        # After Ctrl-C, this is what stops the chunks that are under way.
        getattr(chunks, "close", lambda: None)()

    warnings = failures.warnings("and are left out")
    over_time, overall = series.statistics(levels), measures.statistics(levels)
    finished = failures.runs - failures.failed
    undefined = dict(zip(measure_names, finished - overall.count, strict=False))
    # What no run has, such as an incidence before the first period is over, biases nothing.
    if (partly := over_time.count[over_time.count > 0]).size:
        undefined["an output, at some times,"] = finished - partly.min()
    warnings += undefined_warnings(undefined, finished, "and is summarised over the others")

    points = min(finished, _HISTOGRAM_SAMPLES)
    samples = measures.statistics(((np.arange(points) + 0.5) / points).tolist()).quantiles
    return RunSummary(over_time, overall, samples, failures, tuple(warnings))


def undefined_warnings(undefined: dict[str, int], runs: int, consequence: str) -> list[Diagnostic]:
    cases = [f"{name} in {count:,}" for name, count in undefined.items() if name and count]
    if not cases:
        return []
    message = f"a value is undefined in some of {runs:,} runs, {consequence}: {listing(cases)}"
    hint = "A condition may never come true, or a ratio may be 0/0. Say what it is to be then."
    return [Diagnostic("W689", message, hint=hint)]
