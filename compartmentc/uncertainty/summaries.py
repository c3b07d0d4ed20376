"""Means and quantiles of any number of runs, with their Monte Carlo errors, in bounded memory.

The first runs are kept whole. Once they fill the room, they fix edges for each cell, and from then
on only the exact count of values up to each edge is kept. So the first runs must be typical.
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

# In numbers.
_ROOM = 8_000_000
_FEWEST_KEPT, _MOST_KEPT = 1024, 16_384
_FEWEST_COUNTED = 1024
# Closer together in the tails, in step with the sampling error of a quantile.
_EDGE_LEVELS = np.sin(np.linspace(0, np.pi / 2, 384)) ** 2
_Z = 1.96


@dataclass(frozen=True, eq=False)
class Statistics:
    """Of the `count` runs in which a value is defined. Errors are Monte Carlo standard errors.

    Quantiles have an extra first axis, with an entry for each of `levels`.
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


def of_columns(statistics: Statistics, places: np.ndarray) -> Statistics:
    """The statistics at these places along the last axis. A single cell's are plain numbers."""
    names = [field.name for field in fields(statistics) if field.name != "levels"]
    picked = {name: getattr(statistics, name)[..., places] for name in names}
    return replace(statistics, **{k: v if v.ndim else v.item() for k, v in picked.items()})


@dataclass(frozen=True)
class SortedChunk:
    """One chunk's values as [cell, run], sorted, with the undefined ones last."""

    shape: tuple[int, ...]
    ordered: np.ndarray
    count: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    is_whole: np.ndarray

    @staticmethod
    def of(values: np.ndarray) -> "SortedChunk":
        """`values` is [run, *cells]. What is not finite counts as undefined."""
        cells = math.prod(values.shape[1:])
        ordered = np.array(values.reshape(len(values), cells).T, dtype=float, order="C")
        is_defined = np.isfinite(ordered)
        if not (is_complete := bool(is_defined.all())):
            ordered[~is_defined] = np.nan
        ordered.sort(axis=1)
        count = np.full(cells, len(values)) if is_complete else is_defined.sum(axis=1)

        # Measured from a value of its own, a constant cell has no spread at all.
        middle = np.nan_to_num(_at(ordered, count[:, None] // 2)[:, 0])
        offsets = ordered - middle[:, None]
        if not is_complete:
            offsets[np.isnan(offsets)] = 0
        with np.errstate(over="ignore", invalid="ignore"):
            shift = offsets.sum(axis=1) / np.maximum(count, 1)
            squares = np.einsum("ij,ij->i", offsets, offsets) - count * shift**2
        is_whole = middle == np.rint(middle)
        is_whole[is_whole] = ((rest := offsets[is_whole]) == np.rint(rest)).all(axis=1)
        return SortedChunk(values.shape[1:], ordered, count, middle + shift, squares, is_whole)


class StreamingStatistics:
    """The same parts in the same order give the same statistics, to the last digit."""

    _count: np.ndarray
    _mean: np.ndarray
    _squares: np.ndarray
    _low: np.ndarray
    _high: np.ndarray
    _is_whole: np.ndarray

    def __init__(self) -> None:
        self.runs = 0
        self._waiting: list[np.ndarray] = []
        self._edges: np.ndarray | None = None

    def add(self, part: SortedChunk) -> None:
        if not self.runs:
            self._begin(part)
        self.runs += part.ordered.shape[1]
        total = self._count + part.count
        gap, share = part.mean - self._mean, part.count / np.maximum(total, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            self._squares += part.squares + gap * share * gap * self._count
        self._mean += gap * share
        self._count = total
        self._is_whole &= part.is_whole
        self._low = np.fmin(self._low, part.ordered[:, 0])
        self._high = np.fmax(self._high, _at(part.ordered, part.count[:, None] - 1)[:, 0])

        self._waiting.append(part.ordered)
        waiting = sum(each.shape[1] for each in self._waiting)
        if waiting > self._kept if self._edges is None else waiting >= _FEWEST_COUNTED:
            self._count_waiting()

    def statistics(self, levels: Sequence[float]) -> Statistics:
        count, shares = self._count, np.array(levels, dtype=float)
        # The order statistics that bracket a quantile need no estimate of the density.
        reach = _Z * np.sqrt(shares * (1 - shares) / np.maximum(count, 1)[:, None])
        wanted = np.hstack([shares + 0 * reach, shares - reach, shares + reach])
        found, blur = self._quantiles(np.clip(wanted, 0, 1))
        quantiles, below, above = np.split(found, 3, axis=1)
        errors = np.hypot((above - below) / (2 * _Z), blur[:, : len(shares)])
        is_bracketed = (shares - reach >= 0) & (shares + reach <= 1) & (count[:, None] > 1)
        errors = np.where(is_bracketed, errors, np.nan)
        sd = np.sqrt(np.maximum(self._squares, 0) / np.where(count > 1, count - 1, np.nan))
        mean = np.where(count > 0, self._mean, np.nan)
        cells = count, mean, sd / np.sqrt(np.maximum(count, 1)), sd, self._low, self._high
        arrays = [each.reshape(self._shape) for each in cells]
        arrays += [each.T.reshape(len(shares), *self._shape) for each in (quantiles, errors)]
        return Statistics(tuple(shares.tolist()), *arrays)

    def _begin(self, part: SortedChunk) -> None:
        cells, self._shape = len(part.count), part.shape
        self._kept = min(max(_ROOM // max(1, cells), _FEWEST_KEPT), _MOST_KEPT)
        self._count, self._is_whole = np.zeros(cells, dtype=int), np.ones(cells, dtype=bool)
        self._mean, self._squares = np.zeros(cells), np.zeros(cells)
        self._low, self._high = np.full(cells, np.nan), np.full(cells, np.nan)
        self._rare: dict[int, np.ndarray] = {}

    def _ordered(self) -> np.ndarray:
        if len(self._waiting) > 1:
            self._waiting = [np.hstack(self._waiting)]
            self._waiting[0].sort(axis=1)
        return self._waiting[0]

    def _count_waiting(self) -> None:
        ordered, self._waiting = self._ordered(), []
        if self._edges is None:
            self._edges = np.zeros((len(ordered), len(_EDGE_LEVELS)))
            self._up_to = np.zeros(self._edges.shape, dtype=int)
            self._rare = dict.fromkeys(range(len(ordered)), np.empty(0))

        for cell, values in enumerate(ordered):
            # A cell that is seldom defined keeps its values until it has enough for edges.
            if cell in self._rare:
                values = np.sort(np.append(self._rare.pop(cell), values[~np.isnan(values)]))
                if len(values) < _FEWEST_KEPT:
                    self._rare[cell] = values
                    continue
                self._edges[cell] = _edges_of(values)
            self._up_to[cell] += values.searchsorted(self._edges[cell], side="right")

    def _quantiles(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell, the least values that these shares of the runs do not exceed.

        With them comes the error of reading a value off between two edges.
        """
        blur = np.zeros(shares.shape)
        ranks = np.maximum(np.ceil(shares * self._count[:, None] - 1e-9), 1).astype(int)
        if self._edges is None:
            return _at(self._ordered(), ranks - 1), blur
        if self._waiting:
            self._count_waiting()

        found = np.full(shares.shape, np.nan)
        for cell, count in enumerate(self._count):
            if cell not in self._rare:
                edges = np.r_[self._low[cell], self._edges[cell], self._high[cell]]
                up_to = np.r_[0, self._up_to[cell], count]
                found[cell], blur[cell] = _between(edges, up_to, ranks[cell], self._is_whole[cell])
            elif count:
                found[cell] = self._rare[cell][ranks[cell] - 1]
        return np.clip(found, self._low[:, None], self._high[:, None]), blur


def _at(ordered: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.take_along_axis(ordered, np.maximum(places, 0), axis=1)


def _edges_of(ordered: np.ndarray) -> np.ndarray:
    edges = ordered[np.rint(_EDGE_LEVELS * (len(ordered) - 1)).astype(int)]
    # A value that many runs share gets an edge just below it too, so that it is not smeared.
    opens_a_tie = np.r_[True, edges[1:] != edges[:-1]] & np.r_[edges[1:] == edges[:-1], False]
    return np.where(opens_a_tie, np.nextafter(edges, -np.inf), edges)


def _between(
    edges: np.ndarray, up_to: np.ndarray, ranks: np.ndarray, whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    after = up_to.searchsorted(ranks)
    low, high = edges[after - 1], edges[after]
    within = up_to[after] - up_to[after - 1]
    share = (ranks - up_to[after - 1]) / within
    # A straight line fits badly where one gap between edges holds much of a tail: if that is
    # exponential, it misses by an eighth of the gap times this share. The last gap counts half.
    of_tail = within / np.minimum(up_to[after], up_to[-1] - up_to[after - 1])
    bend = of_tail / (8 - 6 * of_tail)
    if whole:
        low, high = np.floor(low), np.floor(high)
        return low + np.ceil(share * (high - low)), bend * np.maximum(high - low - 1, 0)
    is_tie = np.nextafter(low, np.inf) >= high
    width = np.where(is_tie, 0, high - low)
    return high - (1 - share) * width, bend * width


# MERGED
# Summarise many runs chunk by chunk, keeping count of those that failed or gave no number.

# The runs that a tally may hold at once, however many cells they have, and the numbers in them.
_HELD_RUNS, _MOST_HELD = 2048, 100_000_000
_OUTLINE = 1000


@dataclass(frozen=True)
class FailureCounts:
    """How many runs were made, how many of them failed, and why the first of those did."""

    runs: int = 0
    failed: int = 0
    reason: Diagnostic | None = None
    # The remarks on the runs that did not fail.
    heard: tuple[Diagnostic, ...] = ()

    def __add__(self, later: "FailureCounts") -> "FailureCounts":
        reason = self.reason or later.reason
        heard = unique_by_code(self.heard, later.heard)
        return FailureCounts(self.runs + later.runs, self.failed + later.failed, reason, heard)

    def remarks(self, consequence: str) -> list[Diagnostic]:
        """A warning if some runs failed. If all did, that is an error."""
        warnings = list(with_context("at least one run", only_warnings(self.heard)))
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
    """What a chunk sends back."""

    series: SortedChunk
    measures: SortedChunk
    failures: FailureCounts

    @staticmethod
    def of(
        series: np.ndarray,
        measures: np.ndarray,
        failed: np.ndarray,
        reason: Diagnostic | None,
        heard: tuple[Diagnostic, ...] = (),
    ) -> "ChunkSummary":
        """`series` is [run, time, column] and `measures` is [run, column]."""
        if failed.any():
            series = np.where(failed[:, None, None], np.nan, series)
            measures = np.where(failed[:, None], np.nan, measures)
        losses = FailureCounts(len(failed), int(failed.sum()), reason, heard)
        return ChunkSummary(SortedChunk.of(series), SortedChunk.of(measures), losses)


@dataclass(frozen=True)
class RunSummary:
    series: Statistics
    measures: Statistics
    # Evenly spaced quantiles of each measure, as [level, column]: a sample to draw a histogram of.
    histogram_samples: np.ndarray
    failures: FailureCounts
    remarks: tuple[Diagnostic, ...]


def check_summary_size(cells: int, runs: int) -> None:
    most = _MOST_HELD // min(max(runs, 64), _HELD_RUNS)
    if cells > most:
        message = f"each run has {cells:,} numbers to summarise; the limit is {most:,}"
        raise refuse("E690", message, hint="Ask for fewer --columns or --times.")


def merge_chunks(
    portions: Iterable[ChunkSummary], levels: Sequence[float], measure_names: Sequence[str] = ()
) -> RunSummary:
    """A measure that has a name in `measure_names` draws a warning if it is ever undefined."""
    series, measures, losses = StreamingStatistics(), StreamingStatistics(), FailureCounts()
    try:
        for portion in portions:
            series.add(portion.series)
            measures.add(portion.measures)
            losses += portion.failures
    finally:
        # After Ctrl-C, this is what stops the chunks that are under way.
        getattr(portions, "close", lambda: None)()

    remarks = losses.remarks("and are left out")
    over_time, overall = series.statistics(levels), measures.statistics(levels)
    finished = losses.runs - losses.failed
    lacking = dict(zip(measure_names, finished - overall.count, strict=False))
    # What no run has, such as an incidence before the first period is over, biases nothing.
    if (partly := over_time.count[over_time.count > 0]).size:
        lacking["an output, at some times,"] = finished - partly.min()
    remarks += undefined_remarks(lacking, finished, "and is summarised over the others")

    points = min(finished, _OUTLINE)
    outlines = measures.statistics(((np.arange(points) + 0.5) / points).tolist()).quantiles
    return RunSummary(over_time, overall, outlines, losses, tuple(remarks))


def undefined_remarks(lacking: dict[str, int], runs: int, consequence: str) -> list[Diagnostic]:
    cases = [f"{name} in {count:,}" for name, count in lacking.items() if name and count]
    if not cases:
        return []
    message = f"a value is undefined in some of {runs:,} runs, {consequence}: {listing(cases)}"
    hint = "A condition may never come true, or a ratio may be 0/0. Say what it is to be then."
    return [Diagnostic("W689", message, hint=hint)]
