"""Prepare the solver's job: its scratch memory once, and then each request."""

import functools
from dataclasses import dataclass

import numpy as np

from compartmentc.codegen.kernels.memory import LANES, Slot, whole_vectors
from compartmentc.engine.accuracy import Accuracy
from compartmentc.engine.kernels import Kernels, aligned_zeros
from compartmentc.engine.native.packed_job import PackedJob
from compartmentc.engine.rows import RowLayout, links
from compartmentc.engine.stepper.job import Job
from compartmentc.engine.stepper.peaks import KEPT

_SCRATCH = (
    *("y", "y_new", "sample", "floor", "is_count", "is_tally"),
    *("k1", "k2", "k3", "k4", "k5", "k6", "k7", "c1"),
    *("numbers", "trough_level", "lowest", "lowest_time"),
)

# A line of results: these three, then peaks, their times and captured values, then the trough.
STATUS, STEPS, NEXT_STOP, FIRST_SUMMARY = range(4)
_OF_THE_TROUGH = (Slot.TROUGH_KIND, Slot.TROUGH_DEPTH, Slot.TROUGH_TIME, Slot.TROUGH_STATE)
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


def new_job(kernels: Kernels, own_states: int, compiled: bool) -> Job:
    memory, lanes, program = kernels.memory, kernels.lanes, kernels.program
    job = PackedJob() if compiled else Job()
    for name, stage in kernels.stages.items():
        setattr(job, name, stage)
    job.data, job.lane_count, job.stop_count = kernels.data, lanes, 0
    job.work = aligned_zeros(memory.work_size * lanes)
    job.watch_samples = aligned_zeros(whole_vectors(len(memory.watched) * KEPT * lanes))

    # NumPy takes a whole half as one vector.
    job.state_vectors = memory.half * lanes // LANES if compiled else 1
    job.vectors = job.state_vectors * memory.halves
    size = memory.half * memory.halves * lanes
    # The gap keeps arrays of a round size from all falling on the same cache lines.
    scratch = aligned_zeros(len(_SCRATCH) * (size + LANES)).reshape(len(_SCRATCH), -1)
    for name, numbers in zip(_SCRATCH, scratch, strict=True):
        setattr(job, name, numbers[:size].reshape(memory.halves, -1))
    # These stages are spent once the step's polynomial is fitted. Sharing spares the cache.
    job.c2, job.c3, job.c4 = job.k3, job.k4, job.k5
    job.is_count[0, : memory.size(*program.compartments) * lanes] = 1
    first_tally = memory.state_count - memory.size(*program.tallies)
    job.is_tally[:, first_tally * lanes : memory.state_count * lanes] = 1
    job.numbers[0, : own_states * lanes] = np.arange(1, own_states + 1).repeat(lanes)

    job.looks_ahead = bool(program.stages["look_ahead"])
    job.has_guards, job.has_tallies = bool(program.stages["guards"]), bool(program.tallies)
    job.watch_count, job.watched_at = len(memory.watched), memory.watched.start
    job.peaks_at, job.peak_times_at = memory.peaks.start, memory.peak_times.start
    results = [Slot.STATUS, Slot.STEPS, Slot.NEXT_STOP]
    results += [*memory.peaks, *memory.peak_times, *memory.captured, *_OF_THE_TROUGH]
    job.result_links = links(np.array(results), np.arange(len(results)))
    job.result_width = len(results)

    layout = RowLayout(memory, own_states)
    job.state_links, job.report_links = layout.state_links, layout.report_links
    job.row_width = layout.width
    return job


def take_request(job: Job, kernels: Kernels, request: Request) -> None:
    memory = kernels.memory
    work = job.work.reshape(-1, kernels.lanes)
    work[memory.given.start : memory.given.stop] = request.given[:, None]
    job.input_links = _input_links(request.slots, request.varied, memory.given, memory.direction)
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


def take_runs(job: Job, inputs: np.ndarray, rows: np.ndarray, results: np.ndarray) -> None:
    job.inputs, job.rows, job.results, job.run_count = inputs, rows, results, len(inputs)
    job.first_run = job.attempts = job.reporting = 0
