"""Get runs solved: by the compiled loop, by NumPy until that is worth compiling, or implicitly."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.diagnostics import CompartmentcError, refuse
from compartmentc.engine.batch import (
    FIRST_SUMMARY,
    LEAST_ATOL,
    NEXT_EVENT,
    STATUS,
    STEPS,
    TROUGH,
    Batch,
    Failures,
    OutputGrid,
    Request,
    RowLayout,
    new_job,
    split_summaries,
    take_request,
    take_runs,
)
from compartmentc.engine.failures import deepest_of_each_kind, trough_remarks
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.engine.native.compiled_loop import PackedWorkspace, compiled_loop
from compartmentc.engine.overrides import Slots
from compartmentc.engine.stepper import workspace
from compartmentc.engine.stepper.loop import work_through
from compartmentc.engine.stepper.workspace import DONE, OdeWorkspace
from compartmentc.engine.threads import for_each
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Parameter
from compartmentc.symbolic.lowering import lower_model
from compartmentc.symbolic.program import Probe

# In elements of scratch memory. A larger model's lanes would not fit the processor's cache.
_LARGEST_FOR_LANES = 6000
_FEWEST_FOR_LANES = 3

# Compiling the loop takes some 15 seconds, once. Until then a few runs are left to NumPy.
_MOST_NUMPY_RUNS = 16
_NUMPY_SECONDS = 3.0

# Steps times states between two looks at whether to stop.
_PATIENCE = 2_000_000


def _agree(first: np.ndarray, second: np.ndarray, lost: float) -> np.ndarray:
    """For each line, whether all its numbers agree to four digits."""
    is_close = np.isclose(first, second, rtol=1e-4, atol=lost, equal_nan=True)
    return np.asarray(is_close.all(axis=tuple(range(1, first.ndim))))


class Dispatcher:
    """One program, with its kernels and a stock of jobs. Any number of threads may use it."""

    numpy_seconds = 0.0

    def __init__(
        self, spec: Spec, outputs: bool, probes: tuple[Probe, ...], varied: frozenset[str] | None
    ) -> None:
        self.spec, self._reported = spec, (outputs, probes)
        self.program = lower_model(spec, outputs=outputs, probes=probes, varied=varied)
        self.own_states = sum(spec.size(state.dimensions) for state in spec.states)
        self.alone = Kernels(self.program, 1)
        self.memory = self.alone.memory
        self.layout = RowLayout(self.memory, self.own_states)
        self._spare_jobs: dict[Kernels, list[OdeWorkspace]] = defaultdict(list)

    @cached_property
    def _in_lanes(self) -> Kernels:
        return Kernels(self.program, LANES)

    @cached_property
    def _tangents(self) -> Kernels:
        outputs, probes = self._reported
        return Kernels(lower_model(self.spec, outputs=outputs, probes=probes, varied=()), 1)

    def kernels_for(self, count: int) -> Kernels | None:
        """The kernels for the compiled loop, or None to use NumPy."""
        is_early = Dispatcher.numpy_seconds < _NUMPY_SECONDS and count <= _MOST_NUMPY_RUNS
        if not (compiled_loop.is_ready() if is_early else compiled_loop.compile()):
            return None
        scratch = self.memory.work_size + 14 * self.memory.state_count * self.memory.block_count
        fits = 0 < scratch <= _LARGEST_FOR_LANES
        return self._in_lanes if fits and count >= _FEWEST_FOR_LANES else self.alone

    def solve(
        self,
        kernels: Kernels | None,
        request: Request,
        grid: OutputGrid,
        runs: tuple[np.ndarray, np.ndarray, np.ndarray],
        cancel: threading.Event | None = None,
    ) -> np.ndarray:
        """Fill the rows and results of `runs` from its inputs. Says which runs were stiff."""
        _, rows, results = runs
        job = self._job(kernels, request)
        stiff = self._solve_states(job, request, runs, cancel)
        if stiff is None:
            return self.solve(self.alone, request, grid, runs, cancel)
        troughs = results[:, TROUGH]
        if np.count_nonzero(troughs) and (hidden := troughs == workspace.HIDDEN).any():
            self._solve_deeper(request, runs, np.flatnonzero(hidden), cancel)

        if self.program.reported:
            grid.sum_incidence(rows)
            job.first_run, job.reporting = 0, True
            self._drive(job, cancel)
        if kernels and isinstance(job, PackedWorkspace):
            job.let_go_of_runs()
            self._spare_jobs[kernels].append(job)
        return stiff

    def _solve_states(
        self,
        job: OdeWorkspace,
        request: Request,
        runs: Sequence[np.ndarray],
        cancel: threading.Event | None,
    ) -> np.ndarray | None:
        """Says which runs were stiff, or gives None if NumPy has run out of time."""
        take_runs(job, *runs)
        if not self._drive(job, cancel):
            return None
        stiff = runs[2][:, STATUS] == workspace.STIFF
        for line in stiff.nonzero()[0].tolist():
            if not (cancel and cancel.is_set()):
                self.solve_stiff(request, tuple(part[line : line + 1] for part in runs))
        return stiff

    def _solve_deeper(
        self,
        request: Request,
        runs: Sequence[np.ndarray],
        lines: np.ndarray,
        cancel: threading.Event | None,
    ) -> None:
        """Solve again the lines whose trough `atol` hid. One that now fails stays as it was."""
        accuracy, lost = replace(request.accuracy, atol=LEAST_ATOL), request.accuracy.lost
        request = replace(request, accuracy=accuracy, is_deep=True)
        _, rows, results = again = [part[lines] for part in runs]
        stiff = None
        while stiff is None:
            job = self._job(self.kernels_for(len(lines)), request)
            stiff = self._solve_states(job, request, again, cancel)
        results[:, STEPS] += runs[2][lines, STEPS]
        results[results[:, TROUGH] == workspace.FOLLOWED, TROUGH] = workspace.RECOVERED
        # What is the same from two such different depths owes nothing to either.
        states, summaries = np.s_[:, :, : self.own_states], np.s_[:, FIRST_SUMMARY:TROUGH]
        is_same = _agree(rows[states], runs[1][lines][states], lost)
        is_same &= _agree(results[summaries], runs[2][lines][summaries], lost)
        results[is_same & (results[:, TROUGH] == workspace.HIDDEN), TROUGH] = workspace.NO_TROUGH
        is_done = results[:, STATUS] == workspace.DONE
        runs[1][lines[is_done]], runs[2][lines[is_done]] = rows[is_done], results[is_done]

    def solve_stiff(self, request: Request, run: tuple[np.ndarray, ...]) -> OdeWorkspace:
        from compartmentc.engine.implicit import solve_stiff

        job = self._job(None, request)
        take_runs(job, *run)
        given = request.given.copy()
        given[list(request.slots)] = run[0][0, : len(request.slots)]
        with np.errstate(all="ignore"):
            solve_stiff(job, KernelRunner(self._tangents, given))
        return job

    def replay(self, request: Request, inputs: np.ndarray) -> OdeWorkspace:
        """Solve one line again, and give its job as it stood at the end."""
        job = self._job(self.alone if compiled_loop.is_ready() else None, request)
        rows = np.empty((1, len(request.times), self.layout.width))
        run = inputs[None].copy(), rows, np.empty((1, job.result_width))
        take_runs(job, *run)
        if not self._drive(job, None):
            return self.replay(request, inputs)
        return self.solve_stiff(request, run) if job.status == workspace.STIFF else job

    def _job(self, kernels: Kernels | None, request: Request) -> OdeWorkspace:
        try:
            job = self._spare_jobs[kernels].pop() if kernels else self._new_job(None)
        except IndexError:
            job = self._new_job(kernels)
        take_request(job, kernels or self.alone, request)
        return job

    def _new_job(self, kernels: Kernels | None) -> OdeWorkspace:
        job = new_job(kernels or self.alone, self.own_states, compiled=kernels is not None)
        job.patience = max(100, _PATIENCE // (job.y.size + 500)) if kernels else 100
        return job

    def _drive(self, job: OdeWorkspace, cancel: threading.Event | None) -> bool:
        """False if NumPy has run out of time, in which case the loop is now compiled."""
        while job.first_run < job.run_count and not (cancel and cancel.is_set()):
            if isinstance(job, PackedWorkspace):
                compiled_loop.run(job.address)
            elif (
                Dispatcher.numpy_seconds > _NUMPY_SECONDS
                and not job.reporting
                and compiled_loop.compile()
            ):
                return False
            else:
                started = time.perf_counter()
                with np.errstate(all="ignore"):
                    work_through(job)
                Dispatcher.numpy_seconds += time.perf_counter() - started
        return True


# MERGED
# Sensitivities: each varied value gets a run of its own, which carries the tangent for it.


class Directions:
    """A direction is as long as its value, so that tangents are of the size of their states."""

    def __init__(self, slots: Slots, varied: Sequence[int] | np.ndarray) -> None:
        self.slots = tuple(np.asarray(varied, dtype=int).ravel().tolist())
        self._pattern = np.equal.outer(self.slots, self.slots)
        owners = [slots.owner(slot) for slot in self.slots]
        self.names = frozenset(owner.name for owner in owners) or None
        self._places = [
            (owner, slot - slots.slices[owner.name].start)
            for owner, slot in zip(owners, self.slots, strict=True)
        ]
        self._remembered: tuple[bytes, np.ndarray] | None = None
        self._last_lines: tuple[object, tuple[np.ndarray, np.ndarray]] | None = None

    def base_scales(self, kernels: Kernels, request: Request) -> np.ndarray:
        """The varied values as they are when no run sets them."""
        if not self._places:
            return np.empty(0)
        key, remembered = request.given.tobytes(), self._remembered
        if remembered is None or remembered[0] != key:
            runner = KernelRunner(kernels, request.given)
            values = [
                runner.array(owner.name).flat[position]
                / (owner.scale if isinstance(owner, Parameter) else 1)
                for owner, position in self._places
            ]
            remembered = self._remembered = key, np.array(values)
        return remembered[1]

    def lines(
        self, values: np.ndarray, slots: tuple[int, ...], base: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solver's inputs for these runs, and the length of each run's directions."""
        if values.size:
            return self._lay_out(values, slots, base)
        key, remembered = (len(values), base.tobytes()), self._last_lines
        if remembered is None or remembered[0] != key:
            remembered = self._last_lines = key, self._lay_out(values, slots, base)
        return remembered[1]

    def _lay_out(
        self, values: np.ndarray, slots: tuple[int, ...], base: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        runs, ways = len(values), len(self.slots)
        sizes = np.empty((runs, ways))
        sizes[:] = base
        for way, slot in enumerate(self.slots):
            if slot in slots:
                sizes[:, way] = values[:, slots.index(slot)]
        # Scaling by a power of two loses nothing.
        scales = np.ldexp(1.0, np.maximum(np.frexp(sizes)[1], -100))

        inputs = np.empty((runs, ways, len(slots) + ways))
        inputs[:, :, : len(slots)] = values[:, None]
        inputs[:, :, len(slots) :] = scales[:, :, None] * self._pattern
        return inputs.reshape(runs * ways, -1), scales


# MERGED
# Cut a call's runs into chunks, and gather what was asked for from each.

MOST_NUMBERS = 1_000_000_000

# Chunks are what threads share out, and they bound the scratch memory.
_CHUNK_NUMBERS = 500_000
_MOST_CHUNK_RUNS = 4096
# In states times runs. Below it, starting a thread costs more than it saves.
_LEAST_WORK_FOR_THREADS = 2000


class Collector:
    """The solver takes one line for each run, or with sensitivities for each run and direction."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        directions: Directions,
        request: Request,
        grid: OutputGrid,
        values: np.ndarray,
        columns: Sequence[int] | np.ndarray | None,
    ) -> None:
        self._dispatcher, self._directions = dispatcher, directions
        self._request, self._grid, self._values = request, grid, values
        layout, memory = dispatcher.layout, dispatcher.memory
        runs, self._ways = len(values), len(request.varied)
        self._lines = max(1, self._ways)
        self._columns = slice(layout.visible) if columns is None else np.asarray(columns, dtype=int)
        self._is_whole = columns is None and layout.width == layout.visible

        times = len(grid.times if grid.requested is None else grid.requested)
        shape = (times, layout.visible if columns is None else len(columns))
        check_result_size(runs * (1 + self._ways) * shape[0] * shape[1])
        check_result_size(self._lines * len(grid.times) * layout.width)
        self._rows = np.empty((runs, *shape))
        self._derivatives = np.empty((runs, self._ways, *shape)) if self._ways else None
        result_width = FIRST_SUMMARY + 2 * len(memory.watched) + len(memory.captured)
        self._results = np.empty((runs, self._lines, result_width))
        self._troughs: list[list[float]] = []
        self._stiff = np.zeros(runs, dtype=bool)
        self._failed = np.zeros(runs, dtype=bool)
        self._scales = directions.base_scales(dispatcher.alone, request)

    def solve_all(self, threads: int) -> None:
        runs, dispatcher = len(self._values), self._dispatcher
        kernels = dispatcher.kernels_for(runs * self._lines)
        size = _CHUNK_NUMBERS // (self._lines * len(self._grid.times) * dispatcher.layout.width + 1)
        if kernels is None or runs * self._lines * dispatcher.own_states < _LEAST_WORK_FOR_THREADS:
            threads = 1
        if threads > 1:
            size = min(size, runs // (4 * threads))
        unit = LANES if kernels and kernels.lanes > 1 and self._lines < LANES else 1
        size = max(unit, min(size, _MOST_CHUNK_RUNS) // unit * unit)

        def solve_chunk(first: int, cancel: threading.Event | None) -> None:
            chunk = slice(first, first + size)
            inputs, scales = self._inputs(chunk)
            shape = (len(inputs), len(self._grid.times), dispatcher.layout.width)
            rows = self._rows[chunk] if self._is_whole else np.empty(shape)
            results = np.empty((len(inputs), self._results.shape[2] - TROUGH))
            stiff = dispatcher.solve(
                kernels, self._request, self._grid, (inputs, rows, results), cancel
            )
            self._results[chunk].reshape(len(inputs), -1)[:] = results[:, :TROUGH]
            if np.count_nonzero(results[:, TROUGH]):
                self._troughs += deepest_of_each_kind(results[results[:, STATUS] == DONE, TROUGH:])
            for flags, lines in ((self._stiff, stiff), (self._failed, results[:, STATUS] != DONE)):
                if np.count_nonzero(lines):
                    flags[chunk] = lines.reshape(-1, self._lines).any(axis=1)
            if not self._is_whole:
                self._keep(chunk, rows, scales)

        for_each(range(0, runs, size), solve_chunk, threads)

    def failed_line(self, run: int) -> np.ndarray:
        inputs, _ = self._inputs(slice(run, run + 1))
        return inputs[np.argmax(self._results[run, :, STATUS] != DONE)]

    def batch(self, times: np.ndarray, explain: Callable[[int], CompartmentcError]) -> Batch:
        failed, results = self._failed, self._results[:, 0]
        if np.count_nonzero(failed):
            self._rows[failed] = results[failed, FIRST_SUMMARY:] = np.nan
            if self._derivatives is not None:
                self._derivatives[failed] = np.nan

        summaries, peak_times = split_summaries(self._dispatcher.memory, results[:, FIRST_SUMMARY:])
        return Batch(
            times=times,
            values=self._rows,
            derivatives=self._derivatives,
            summaries=summaries,
            peak_times=peak_times,
            steps=results[:, STEPS].astype(int),
            next_tstops=results[:, NEXT_EVENT],
            stiff=self._stiff,
            failed=failed,
            failures=Failures(failed, explain),
            diagnostics=trough_remarks(
                self._dispatcher.spec, self._troughs, self._request.accuracy
            ),
        )

    def _inputs(self, chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        values = self._values[chunk]
        if not self._ways:
            return np.ascontiguousarray(values), self._scales
        return self._directions.lines(values, self._request.slots, self._scales)

    def _keep(self, chunk: slice, rows: np.ndarray, scales: np.ndarray) -> None:
        rows = rows.reshape(-1, self._lines, *rows.shape[1:])
        if self._grid.requested is not None:
            rows = rows[:, :, self._grid.requested]
        self._rows[chunk] = rows[:, 0][..., self._columns]
        if self._derivatives is not None:
            tangents = rows[..., self._dispatcher.layout.tangent_offset :][..., self._columns]
            # The rows of a failed run hold whatever the memory did.
            with np.errstate(all="ignore"):
                np.multiply(tangents, 1 / scales[:, :, None, None], out=self._derivatives[chunk])


def check_result_size(count: int) -> None:
    if count > MOST_NUMBERS:
        message = f"the result would hold {count:.3g} numbers; the limit is {MOST_NUMBERS:,}"
        raise refuse("E613", message, hint="Ask for fewer times, runs or columns.")
