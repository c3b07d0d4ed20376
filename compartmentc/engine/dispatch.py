"""Choose the loop for a chunk of runs, prepare its workspace, and solve again where necessary.

Runs go to the compiled loop, or to its NumPy form until compiling pays. Stiff runs are then solved
by Radau, and runs with an unresolved trough are retried with the least `atol`.
"""

import functools
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.codegen.kernels.memory import LANES, aligned_zeros, pad_to_lanes
from compartmentc.engine.batch import (
    FIRST_SUMMARY,
    MIN_ATOL,
    STATUS,
    STEPS,
    TROUGH,
    Accuracy,
    OutputGrid,
    RowLayout,
    column_map,
    result_elements,
)
from compartmentc.engine.dense import new_step_log, read_step_log
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.engine.native.compiled_loop import PackedWorkspace, compiled_loop
from compartmentc.engine.stepper import tsit5
from compartmentc.engine.stepper.loop import integrate
from compartmentc.engine.stepper.method import Method
from compartmentc.engine.stepper.output import PEAK_STRIDE
from compartmentc.engine.stepper.workspace import (
    DONE,
    NO_TROUGH,
    RESOLVED,
    RESOLVED_ON_RETRY,
    STIFF,
    UNRESOLVED,
    OdeWorkspace,
)
from compartmentc.model.spec import Spec
from compartmentc.symbolic.lowering import lower_model
from compartmentc.symbolic.program import Probe

# In elements of scratch memory. A larger model's lanes would not fit the processor's cache.
_MAX_SIZE_FOR_LANES = 6000
_MIN_RUNS_FOR_LANES = 3

# Compiling the loop takes some 15 seconds, once. Until then a few runs are left to NumPy.
_MAX_NUMPY_RUNS, _MAX_NUMPY_SECONDS = 16, 3.0

# Between two checks for cancellation: steps times states, but at least this many steps.
_WORK_PER_CALL, _MIN_STEPS_PER_CALL = 2_000_000, 100

# The workspace's arrays that have the size of y.
_ARRAYS = (
    *("y", "y_new", "y_tmp", "floor", "is_compartment", "is_incidence"),
    *("f", "f_tmp", "c2", "c3", "c4", "f_tmp2", "f_new", "c1"),
    *("state_number", "trough_level", "trough_depth", "trough_time"),
)


@dataclass(frozen=True)
class OdeRequest:
    """What all runs of a call share."""

    times: np.ndarray
    overrides: np.ndarray
    # A run's inputs are the values of `slots`, then its direction in `varied` or its t0 and y0.
    slots: tuple[int, ...]
    varied: tuple[int, ...]
    accuracy: Accuracy
    is_restart: bool = False
    keeps_final: bool = False
    # Whether this is the second solve of runs that had a trough below `atol`.
    is_retry: bool = False

    def overrides_for(self, inputs: np.ndarray) -> np.ndarray:
        overrides = self.overrides.copy()
        overrides[list(self.slots)] = inputs[: len(self.slots)]
        return overrides


@dataclass(slots=True)
class Chunk:
    """The loop's arrays for some runs, with the run as their first axis."""

    inputs: np.ndarray
    rows: np.ndarray
    results: np.ndarray
    # For dense solutions, an array of objects: for each run a list of arrays from `read_step_log`.
    pieces: np.ndarray | None = None

    def __getitem__(self, runs: slice | np.ndarray) -> "Chunk":
        pieces = None if self.pieces is None else self.pieces[runs]
        return Chunk(self.inputs[runs], self.rows[runs], self.results[runs], pieces)

    def __setitem__(self, runs: np.ndarray, other: "Chunk") -> None:
        self.rows[runs], self.results[runs] = other.rows, other.results
        if self.pieces is not None:
            self.pieces[runs] = other.pieces


class Dispatcher:
    """One program, with its kernels and a pool of workspaces. Any number of threads may use it."""

    # The time that this process has spent in the NumPy form of the loop, for lack of the other.
    numpy_seconds = 0.0

    def __init__(
        self,
        spec: Spec,
        outputs: bool,
        probes: tuple[Probe, ...],
        varied: frozenset[str] | None,
        allow_stiff: bool,
        method: Method | None,
    ) -> None:
        self.spec, self._outputs, self._probes = spec, outputs, probes
        self._allow_stiff, self._method = allow_stiff, method
        self.program = lower_model(spec, outputs=outputs, probes=probes, varied=varied)
        self.scalar_kernels = Kernels(self.program, 1)
        self.memory = memory = self.scalar_kernels.memory
        self.model_states = sum(spec.size(state.dimensions) for state in spec.states)
        # The states of a restart and of a dense solution: all but the incidence accumulators.
        self.y0_size = memory.state_count - memory.size(*self.program.incidence_accumulators)
        self.layout = RowLayout(memory, self.model_states)
        self.result_elements = result_elements(memory)
        self._pool: dict[Kernels, list[OdeWorkspace]] = defaultdict(list)

    @functools.cached_property
    def _lane_kernels(self) -> Kernels:
        return Kernels(self.program, LANES)

    @functools.cached_property
    def _jacobian_kernels(self) -> Kernels:
        program = lower_model(self.spec, outputs=self._outputs, probes=self._probes, varied=())
        return Kernels(program, 1)

    def kernels_for(self, count: int) -> Kernels | None:
        """The kernels with which the compiled loop solves so many runs, or None to use NumPy."""
        can_wait = Dispatcher.numpy_seconds < _MAX_NUMPY_SECONDS and count <= _MAX_NUMPY_RUNS
        if self._method or not (compiled_loop.is_ready() if can_wait else compiled_loop.compile()):
            return None
        size = self.memory.work_size + 14 * self.memory.state_count * self.memory.block_count
        uses_lanes = size <= _MAX_SIZE_FOR_LANES and count >= _MIN_RUNS_FOR_LANES
        return self._lane_kernels if uses_lanes else self.scalar_kernels

    def solve(
        self,
        kernels: Kernels | None,
        request: OdeRequest,
        grid: OutputGrid,
        chunk: Chunk,
        cancel: threading.Event | None = None,
    ) -> np.ndarray:
        """Fill the chunk from its inputs, and return which runs were stiff."""
        ws = self._workspace(kernels, request)
        stiff = self._solve_states(ws, request, chunk, cancel)
        if stiff is None:
            return self.solve(self.scalar_kernels, request, grid, chunk, cancel)
        troughs = chunk.results[:, TROUGH]
        if np.count_nonzero(troughs) and (unresolved := troughs == UNRESOLVED).any():
            self._retry(request, chunk, np.flatnonzero(unresolved), cancel)

        if self.program.reported:
            grid.sum_incidence(chunk.rows)
            ws.first_run, ws.is_report_pass = 0, True
            self._integrate(ws, chunk, cancel, self._method)
        if kernels and isinstance(ws, PackedWorkspace):
            ws.release("inputs", "rows", "results", "step_log")
            self._pool[kernels].append(ws)
        return stiff

    def replay(self, request: OdeRequest, inputs: np.ndarray) -> OdeWorkspace:
        """Solve one run again, and return its workspace as it stood at the end."""
        is_compiled = not self._method and compiled_loop.is_ready()
        ws = self._workspace(self.scalar_kernels if is_compiled else None, request)
        rows = np.empty((1, len(request.times), self.layout.width))
        run = Chunk(inputs[None].copy(), rows, np.empty((1, ws.result_width)))
        _load_chunk(ws, run)
        if not self._integrate(ws, run, None, self._method):
            return self.replay(request, inputs)
        is_stiff = self._allow_stiff and ws.status == STIFF
        return self._solve_stiff(request, run, None) if is_stiff else ws

    def _solve_states(
        self, ws: OdeWorkspace, request: OdeRequest, chunk: Chunk, cancel: threading.Event | None
    ) -> np.ndarray | None:
        """Return which runs were stiff, or None if NumPy has run out of time."""
        _load_chunk(ws, chunk)
        if not self._integrate(ws, chunk, cancel, self._method):
            return None
        stiff: np.ndarray = chunk.results[:, STATUS] == STIFF
        for run in stiff.nonzero()[0].tolist():
            if self._allow_stiff and not (cancel and cancel.is_set()):
                self._solve_stiff(request, chunk[run : run + 1], cancel)
        return stiff

    def _solve_stiff(
        self, request: OdeRequest, run: Chunk, cancel: threading.Event | None
    ) -> OdeWorkspace:
        from compartmentc.engine.radau import RadauIIA

        ws = self._workspace(None, request)
        _load_chunk(ws, run)
        runner = KernelRunner(self._jacobian_kernels, request.overrides_for(run.inputs[0]))
        self._integrate(ws, run, cancel, RadauIIA(ws, runner))
        return ws

    def _retry(
        self, request: OdeRequest, chunk: Chunk, runs: np.ndarray, cancel: threading.Event | None
    ) -> None:
        """Solve these runs again with the least `atol`. One that now fails stays as it was."""
        resolution = request.accuracy.resolution
        request = replace(request, accuracy=replace(request.accuracy, atol=MIN_ATOL), is_retry=True)
        retry = chunk[runs]
        stiff = None
        while stiff is None:
            ws = self._workspace(self.kernels_for(len(runs)), request)
            stiff = self._solve_states(ws, request, retry, cancel)
        first, results = chunk[runs], retry.results
        results[:, STEPS] += first.results[:, STEPS]
        results[results[:, TROUGH] == RESOLVED, TROUGH] = RESOLVED_ON_RETRY
        # Results that agree from two such different depths do not depend on the depth.
        states, summaries = np.s_[:, :, : self.model_states], np.s_[:, FIRST_SUMMARY:TROUGH]
        agrees = _agree(retry.rows[states], first.rows[states], resolution)
        agrees &= _agree(results[summaries], first.results[summaries], resolution)
        results[agrees & (results[:, TROUGH] == UNRESOLVED), TROUGH] = NO_TROUGH
        is_done = results[:, STATUS] == DONE
        chunk[runs[is_done]] = retry[is_done]

    def _integrate(
        self, ws: OdeWorkspace, chunk: Chunk, cancel: threading.Event | None, method: Method | None
    ) -> bool:
        """False if NumPy has run out of time for Tsit5, in which case the loop is now compiled."""
        while (first_run := ws.first_run) < ws.run_count and not (cancel and cancel.is_set()):
            if isinstance(ws, PackedWorkspace):
                compiled_loop.run(ws.address)
            else:
                is_late = not method and Dispatcher.numpy_seconds > _MAX_NUMPY_SECONDS
                if is_late and not ws.is_report_pass and compiled_loop.compile():
                    return False
                started = time.perf_counter()
                with np.errstate(all="ignore"):
                    integrate(ws, method or tsit5)
                Dispatcher.numpy_seconds += 0 if method else time.perf_counter() - started
            if chunk.pieces is not None:
                logged = read_step_log(ws, self.y0_size)
                for pieces, new in zip(chunk.pieces[first_run:], logged, strict=False):
                    pieces.append(new)
        return True

    def _workspace(self, kernels: Kernels | None, request: OdeRequest) -> OdeWorkspace:
        try:
            ws = self._pool[kernels].pop() if kernels else self._new_workspace(None)
        except IndexError:
            ws = self._new_workspace(kernels)

        kernels = kernels or self.scalar_kernels
        overrides, direction = kernels.memory.overrides, kernels.memory.direction
        work = ws.work.reshape(-1, kernels.lanes)
        work[overrides.start : overrides.stop] = request.overrides[:, None]
        ws.input_map = _input_map(request.slots, request.varied, overrides, direction)
        ws.t0_column = len(request.slots) if request.is_restart else -1
        ws.times = np.concatenate([request.times, [np.inf]])
        ws.row_count, ws.t_end = len(request.times), float(request.times[-1])
        accuracy = request.accuracy
        ws.rtol, ws.atol = float(accuracy.rtol), float(accuracy.atol)
        ws.max_step, ws.max_steps = float(accuracy.max_step or np.inf), float(accuracy.max_steps)
        ws.resolution, ws.is_retry = accuracy.resolution, request.is_retry
        ws.keeps_final = request.keeps_final
        return ws

    def _new_workspace(self, compiled: Kernels | None) -> OdeWorkspace:
        kernels = compiled or self.scalar_kernels
        memory, lanes, program = kernels.memory, kernels.lanes, kernels.program
        ws = PackedWorkspace() if compiled else OdeWorkspace()
        for name, stage in kernels.stages.items():
            setattr(ws, name, stage)
        ws.data, ws.lane_count, ws.event_count, ws.log_count = kernels.data, lanes, 0, 0
        ws.work = aligned_zeros(memory.work_size * lanes)
        ws.peak_samples = aligned_zeros(pad_to_lanes(len(memory.watched) * PEAK_STRIDE * lanes))

        # NumPy takes all the states as one vector, and all the tangents as another.
        ws.state_vectors = memory.tangent_offset * lanes // LANES if compiled else 1
        ws.vectors = ws.state_vectors * memory.block_count
        size = memory.tangent_offset * memory.block_count * lanes
        # The gap keeps arrays of a round size from all falling on the same cache lines.
        arrays = aligned_zeros(len(_ARRAYS) * (size + LANES)).reshape(len(_ARRAYS), -1)
        for name, array in zip(_ARRAYS, arrays, strict=True):
            setattr(ws, name, array[:size].reshape(memory.block_count, -1))
        ws.is_compartment[0, : memory.size(*program.compartments) * lanes] = 1
        ws.is_incidence[:, self.y0_size * lanes : memory.state_count * lanes] = 1
        numbers = np.arange(1, self.model_states + 1).repeat(lanes)
        ws.state_number[0, : len(numbers)] = numbers
        ws.steps_per_call = max(
            _MIN_STEPS_PER_CALL, _WORK_PER_CALL // (size + 500) if compiled else 0
        )

        ws.has_look_ahead = bool(program.stages["look_ahead"])
        ws.has_guards = bool(program.stages["guards"])
        ws.has_incidence = bool(program.incidence_accumulators)
        ws.watch_count, ws.watched_at = len(memory.watched), memory.watched.start
        ws.peaks_at, ws.peak_times_at = memory.peaks.start, memory.peak_times.start
        ws.result_width = len(self.result_elements)
        ws.result_map = column_map(np.array(self.result_elements), np.arange(ws.result_width))
        ws.y0_map = np.array([1, 0, 0, self.y0_size], dtype=np.int64)
        layout = RowLayout(memory, self.model_states)
        ws.state_map, ws.report_map = layout.state_map, layout.report_map
        ws.row_width = layout.width
        return ws


def _load_chunk(ws: OdeWorkspace, chunk: Chunk) -> None:
    ws.inputs, ws.rows, ws.results = chunk.inputs, chunk.rows, chunk.results
    ws.run_count, ws.input_width = chunk.inputs.shape
    ws.first_run = ws.attempts = ws.is_report_pass = 0
    ws.logs_steps = chunk.pieces is not None
    if chunk.pieces is not None:
        ws.step_log = new_step_log(ws)
        for run in range(len(chunk.pieces)):
            chunk.pieces[run] = []


@functools.lru_cache(maxsize=64)
def _input_map(
    slots: tuple[int, ...], varied: tuple[int, ...], overrides: range, direction: range
) -> np.ndarray:
    elements = [overrides[slot] for slot in slots] + [direction[slot] for slot in varied]
    return column_map(np.array(elements, dtype=int), np.arange(len(elements)))


def _agree(first: np.ndarray, second: np.ndarray, atol: float) -> np.ndarray:
    """For each run, whether all its numbers agree to four digits."""
    is_close = np.isclose(first, second, rtol=1e-4, atol=atol, equal_nan=True)
    return np.asarray(is_close.all(axis=tuple(range(1, first.ndim))))
