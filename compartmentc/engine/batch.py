"""Prepare the solver's job: its scratch memory once, and then each request."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from compartmentc.codegen.kernels.memory import (
    LANES,
    MemoryLayout,
    Register,
    aligned_zeros,
    pad_to_lanes,
)
from compartmentc.diagnostics import CompartmentcError, Diagnostic, refuse
from compartmentc.engine.kernels import Kernels
from compartmentc.engine.native.compiled_loop import PackedWorkspace
from compartmentc.engine.stepper.output import KEPT
from compartmentc.engine.stepper.workspace import OdeWorkspace
from compartmentc.model.spec import Spec
from compartmentc.symbolic.instants import TIME_RTOL

# MERGED
# How closely a run is solved.

# The plain types come first, since they are far quicker to test for.
_NUMBERS = (float, int, Real)
DEFAULT_ATOL, LEAST_ATOL = 1e-30, 1e-300
_RANGES = {
    "rtol": (1e-13, 0.1),
    "atol": (LEAST_ATOL, 1e300),
    "max_step": (1e-300, math.inf),
    "max_steps": (1, 1e15),
}


@dataclass(frozen=True)
class Accuracy:
    """Each step's error in each state is kept below atol + rtol * |state|.

    The tiny `atol` makes control relative, so people and shares get the same digits. A run in
    which a count falls below it and grows again is solved once more, with the least `atol`.
    """

    rtol: float = 1e-8
    atol: float = DEFAULT_ATOL
    max_step: float | None = None
    max_steps: int = 10_000_000

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is None and name == "max_step":
                continue
            if not (isinstance(value, _NUMBERS) and low <= float(value) <= high):
                hint = f"Give a number from {low:g} to {high:g}."
                raise refuse("E614", f"{name} cannot be {value!r}", hint=hint)

    @property
    def lost(self) -> float:
        """Below this a count has fewer than 6 digits, or fewer than 2 under a generous `atol`."""
        return float(min(1e6 * self.atol, max(100 * self.atol, 1e6 * DEFAULT_ATOL)))


# MERGED
# The table that the solver fills: a line for each run and direction, and a row for each time.
#
# A row holds the user's states, then what is reported, then the integrals behind `cumulative` and
# `incidence`. With a tangent, the same columns follow again for the derivatives.


def links(elements: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Pair elements with columns, in stretches over which both count up by one."""
    is_first = np.ones(len(elements), dtype=bool)
    is_first[1:] = (np.diff(elements) != 1) | (np.diff(columns) != 1)
    firsts = np.flatnonzero(is_first)
    stretches = [elements[firsts], columns[firsts], np.diff(firsts, append=len(elements))]
    return np.append(len(firsts), np.transpose(stretches)).astype(np.int64)


def column_spans(spec: Spec, memory: MemoryLayout) -> dict[str, slice]:
    """The columns of each of the user's states, and of each array that is reported."""
    spans, end = dict(spec.state_slices), sum(spec.size(x.dimensions) for x in spec.states)
    for name in memory.program.reported:
        spans[name] = slice(end, end := end + memory.size(name))
    return spans


class RowLayout:
    """The last `left_out` states are not recorded."""

    def __init__(self, memory: MemoryLayout, own_states: int, left_out: int = 0) -> None:
        self.visible = own_states + len(memory.reported)
        self.tangent_offset = memory.state_count - left_out + len(memory.reported)
        self.width = self.tangent_offset * memory.block_count

        states = np.arange(memory.state_count - left_out)
        columns = np.where(states < own_states, states, states + len(memory.reported))
        reported = np.array([*memory.reported, *memory.reported_tangents], dtype=int)

        def in_each_half(positions: np.ndarray, tangent_offset: int) -> np.ndarray:
            return np.concatenate(
                [positions + k * tangent_offset for k in range(memory.block_count)]
            )

        self.state_map = links(
            in_each_half(states, memory.tangent_offset), in_each_half(columns, self.tangent_offset)
        )
        beside = np.arange(own_states, self.visible)
        self.report_map = links(reported, in_each_half(beside, self.tangent_offset))
        self.tallies = [
            (width, in_each_half(columns[memory.span(name)], self.tangent_offset))
            for name, width in memory.program.incidence_accumulators.items()
        ]


class OutputGrid:
    """The times to record: those asked for, and the start of each incidence's period."""

    def __init__(self, times: np.ndarray, layout: RowLayout) -> None:
        self.times = times
        # The rows that were asked for, or None for all.
        self.requested: np.ndarray | None = None
        self._windows: list[tuple[np.ndarray, np.ndarray]] = []
        if not layout.tallies:
            return

        widths = {width for width, _ in layout.tallies}
        slack = 10 * TIME_RTOL * max(abs(times[0]), abs(times[-1]), *widths)
        for width in sorted(widths):
            starts = times - width
            nearest = self.times[np.searchsorted(self.times, starts - slack)]
            self.times = np.union1d(self.times, starts[nearest > starts + slack])
        self.requested = np.searchsorted(self.times, times)
        for width, columns in layout.tallies:
            lengths = self.requested - np.searchsorted(self.times, times - width - slack)
            if (lengths != 1).any():
                self._windows.append((columns, lengths))

    def sum_incidence(self, rows: np.ndarray) -> None:
        """The solver records what came since the row before. Make it the sum over the period."""
        for columns, lengths in self._windows:
            assert self.requested is not None
            pieces = rows[:, :, columns]
            totals = np.zeros((len(rows), len(self.requested), len(columns)))
            for back in range(lengths.max()):
                within = back < lengths
                # The rows of a failed run hold whatever the memory did.
                with np.errstate(all="ignore"):
                    totals[:, within] += pieces[:, self.requested[within] - back]
            rows[:, self.requested[:, None], columns] = totals


# MERGED

_SCRATCH = (
    *("y", "y_new", "sample", "floor", "is_count", "is_tally"),
    *("k1", "k2", "k3", "k4", "k5", "k6", "k7", "c1"),
    *("numbers", "trough_level", "lowest", "lowest_time"),
)

# A line of results: these three, then peaks, their times and captured values, then the trough.
STATUS, STEPS, NEXT_EVENT, FIRST_SUMMARY = range(4)
_OF_THE_TROUGH = (
    Register.TROUGH_KIND,
    Register.TROUGH_DEPTH,
    Register.TROUGH_TIME,
    Register.TROUGH_STATE,
)
TROUGH = -len(_OF_THE_TROUGH)


@dataclass(frozen=True)
class Request:
    """What all runs of a call share. A line of inputs sets `slots`, then the `varied` direction."""

    times: np.ndarray
    given: np.ndarray
    slots: tuple[int, ...]
    varied: tuple[int, ...]
    accuracy: Accuracy
    # Whether this is the second attempt at runs that had a trough below `atol`.
    is_deep: bool = False


def new_job(kernels: Kernels, own_states: int, compiled: bool) -> OdeWorkspace:
    memory, lanes, program = kernels.memory, kernels.lanes, kernels.program
    job = PackedWorkspace() if compiled else OdeWorkspace()
    for name, stage in kernels.stages.items():
        setattr(job, name, stage)
    job.data, job.lane_count, job.stop_count = kernels.data, lanes, 0
    job.work = aligned_zeros(memory.work_size * lanes)
    job.watch_samples = aligned_zeros(pad_to_lanes(len(memory.watched) * KEPT * lanes))

    # NumPy takes a whole half as one vector.
    job.state_vectors = memory.tangent_offset * lanes // LANES if compiled else 1
    job.vectors = job.state_vectors * memory.block_count
    size = memory.tangent_offset * memory.block_count * lanes
    # The gap keeps arrays of a round size from all falling on the same cache lines.
    scratch = aligned_zeros(len(_SCRATCH) * (size + LANES)).reshape(len(_SCRATCH), -1)
    for name, numbers in zip(_SCRATCH, scratch, strict=True):
        setattr(job, name, numbers[:size].reshape(memory.block_count, -1))
    # These stages are spent once the step's polynomial is fitted. Sharing spares the cache.
    job.c2, job.c3, job.c4 = job.k3, job.k4, job.k5
    job.is_count[0, : memory.size(*program.compartments) * lanes] = 1
    first_tally = memory.state_count - memory.size(*program.incidence_accumulators)
    job.is_tally[:, first_tally * lanes : memory.state_count * lanes] = 1
    job.numbers[0, : own_states * lanes] = np.arange(1, own_states + 1).repeat(lanes)

    job.looks_ahead = bool(program.stages["look_ahead"])
    job.has_guards, job.has_tallies = (
        bool(program.stages["guards"]),
        bool(program.incidence_accumulators),
    )
    job.watch_count, job.watched_at = len(memory.watched), memory.watched.start
    job.peaks_at, job.peak_times_at = memory.peaks.start, memory.peak_times.start
    results = [Register.STATUS, Register.STEPS, Register.NEXT_EVENT]
    results += [*memory.peaks, *memory.peak_times, *memory.captured, *_OF_THE_TROUGH]
    job.result_links = links(np.array(results), np.arange(len(results)))
    job.result_width = len(results)

    layout = RowLayout(memory, own_states)
    job.state_map, job.report_map = layout.state_map, layout.report_map
    job.row_width = layout.width
    return job


def take_request(job: OdeWorkspace, kernels: Kernels, request: Request) -> None:
    memory = kernels.memory
    work = job.work.reshape(-1, kernels.lanes)
    work[memory.overrides.start : memory.overrides.stop] = request.given[:, None]
    job.input_links = _input_links(
        request.slots, request.varied, memory.overrides, memory.direction
    )
    job.input_width = len(request.slots) + len(request.varied)

    job.times = np.concatenate([request.times, [np.inf]])
    job.row_count, job.end = len(request.times), float(request.times[-1])
    accuracy = request.accuracy
    job.rtol, job.atol = float(accuracy.rtol), float(accuracy.atol)
    job.max_step, job.max_steps = float(accuracy.max_step or np.inf), float(accuracy.max_steps)
    job.lost, job.is_deep = accuracy.lost, request.is_deep


@functools.lru_cache(maxsize=64)
def _input_links(
    slots: tuple[int, ...], varied: tuple[int, ...], given: range, direction: range
) -> np.ndarray:
    elements = [given[slot] for slot in slots] + [direction[slot] for slot in varied]
    return links(np.array(elements, dtype=int), np.arange(len(elements)))


def take_runs(job: OdeWorkspace, inputs: np.ndarray, rows: np.ndarray, results: np.ndarray) -> None:
    job.inputs, job.rows, job.results, job.run_count = inputs, rows, results, len(inputs)
    job.first_run = job.attempts = job.reporting = 0


# MERGED
# The results of one call to the solver.


def split_summaries(
    memory: MemoryLayout, numbers: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The summaries and the peaks' times, from each run's peaks, times and captured values."""
    program, end = memory.program, 0

    def take(names: tuple[str, ...]) -> dict[str, np.ndarray]:
        nonlocal end
        taken = {}
        for name in names:
            start, end = end, end + memory.size(name)
            taken[name] = numbers[:, start:end].reshape(len(numbers), *program.shape(name))
        return taken

    peaks, peak_times = take(program.watched), take(program.watched)
    return peaks | take(program.captured), peak_times


class Failures(Mapping[int, Diagnostic]):
    """Why each failed run failed. Finding out means solving it again, so it waits to be asked."""

    def __init__(self, failed: np.ndarray, explain: Callable[[int], CompartmentcError]) -> None:
        self._failed, self._explain = failed, explain
        self._errors: dict[int, CompartmentcError] = {}

    def error(self, run: int) -> CompartmentcError:
        if not (0 <= run < len(self._failed) and self._failed[run]):
            raise KeyError(run)
        if run not in self._errors:
            self._errors[run] = self._explain(run)
        return self._errors[run]

    def raise_first(self) -> None:
        if self:
            raise self.error(next(iter(self)))

    def __getitem__(self, run: int) -> Diagnostic:
        return self.error(run).diagnostics[0]

    def __iter__(self) -> Iterator[int]:
        return iter(np.flatnonzero(self._failed).tolist())

    def __len__(self) -> int:
        return int(np.count_nonzero(self._failed))


@dataclass(frozen=True)
class Batch:
    """Every array has the run as its first axis. A failed run's numbers are all NaN."""

    times: np.ndarray
    # By run, time and column.
    values: np.ndarray
    # By run, varied slot, time and column.
    derivatives: np.ndarray | None
    # For each probe that gives one number for the run.
    summaries: dict[str, np.ndarray]
    peak_times: dict[str, np.ndarray]
    steps: np.ndarray
    # When the first switch or transfer after the end is due.
    next_tstops: np.ndarray
    stiff: np.ndarray
    failed: np.ndarray
    failures: Failures
    # Warnings and notes on the runs that did not fail. Whoever shows the numbers passes them on.
    diagnostics: tuple[Diagnostic, ...] = ()

    def check(self) -> None:
        self.failures.raise_first()
