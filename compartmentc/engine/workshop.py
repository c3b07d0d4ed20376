"""Get runs solved: by the compiled loop, by NumPy until that is worth compiling, or implicitly."""

import threading
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.accuracy import LEAST_ATOL
from compartmentc.engine.jobs import (
    FIRST_SUMMARY,
    STATUS,
    STEPS,
    TROUGH,
    Request,
    new_job,
    take_request,
    take_runs,
)
from compartmentc.engine.kernels import Kernels
from compartmentc.engine.machine import Machine
from compartmentc.engine.native.compiled_loop import compiled_loop
from compartmentc.engine.native.packed_job import PackedJob
from compartmentc.engine.rows import Grid, RowLayout
from compartmentc.engine.stepper import limits
from compartmentc.engine.stepper.job import Job
from compartmentc.engine.stepper.loop import work_through
from compartmentc.model.spec import Spec
from compartmentc.symbolic.derivation import derive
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


class Workshop:
    """One program, with its kernels and a stock of jobs. Any number of threads may use it."""

    numpy_seconds = 0.0

    def __init__(
        self, spec: Spec, outputs: bool, probes: tuple[Probe, ...], varied: frozenset[str] | None
    ) -> None:
        self.spec, self._reported = spec, (outputs, probes)
        self.program = derive(spec, outputs=outputs, probes=probes, varied=varied)
        self.own_states = sum(spec.size(state.dimensions) for state in spec.states)
        self.alone = Kernels(self.program, 1)
        self.memory = self.alone.memory
        self.layout = RowLayout(self.memory, self.own_states)
        self._spare_jobs: dict[Kernels, list[Job]] = defaultdict(list)

    @cached_property
    def _in_lanes(self) -> Kernels:
        return Kernels(self.program, LANES)

    @cached_property
    def _tangents(self) -> Kernels:
        outputs, probes = self._reported
        return Kernels(derive(self.spec, outputs=outputs, probes=probes, varied=()), 1)

    def kernels_for(self, count: int) -> Kernels | None:
        """The kernels for the compiled loop, or None to use NumPy."""
        is_early = Workshop.numpy_seconds < _NUMPY_SECONDS and count <= _MOST_NUMPY_RUNS
        if not (compiled_loop.is_ready() if is_early else compiled_loop()):
            return None
        scratch = self.memory.work_size + 14 * self.memory.state_count * self.memory.halves
        fits = 0 < scratch <= _LARGEST_FOR_LANES
        return self._in_lanes if fits and count >= _FEWEST_FOR_LANES else self.alone

    def solve(
        self,
        kernels: Kernels | None,
        request: Request,
        grid: Grid,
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
        if np.count_nonzero(troughs) and (hidden := troughs == limits.HIDDEN).any():
            self._solve_deeper(request, runs, np.flatnonzero(hidden), cancel)

        if self.program.reported:
            grid.add_up_tallies(rows)
            job.first_run, job.reporting = 0, True
            self._drive(job, cancel)
        if kernels and isinstance(job, PackedJob):
            job.let_go_of_runs()
            self._spare_jobs[kernels].append(job)
        return stiff

    def _solve_states(
        self, job: Job, request: Request, runs: Sequence[np.ndarray], cancel: threading.Event | None
    ) -> np.ndarray | None:
        """Says which runs were stiff, or gives None if NumPy has run out of time."""
        take_runs(job, *runs)
        if not self._drive(job, cancel):
            return None
        stiff = runs[2][:, STATUS] == limits.STIFF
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
        results[results[:, TROUGH] == limits.FOLLOWED, TROUGH] = limits.RECOVERED
        # What is the same from two such different depths owes nothing to either.
        states, summaries = np.s_[:, :, : self.own_states], np.s_[:, FIRST_SUMMARY:TROUGH]
        is_same = _agree(rows[states], runs[1][lines][states], lost)
        is_same &= _agree(results[summaries], runs[2][lines][summaries], lost)
        results[is_same & (results[:, TROUGH] == limits.HIDDEN), TROUGH] = limits.NO_TROUGH
        is_done = results[:, STATUS] == limits.DONE
        runs[1][lines[is_done]], runs[2][lines[is_done]] = rows[is_done], results[is_done]

    def solve_stiff(self, request: Request, run: tuple[np.ndarray, ...]) -> Job:
        from compartmentc.engine.implicit import solve_stiff

        job = self._job(None, request)
        take_runs(job, *run)
        given = request.given.copy()
        given[list(request.slots)] = run[0][0, : len(request.slots)]
        with np.errstate(all="ignore"):
            solve_stiff(job, Machine(self._tangents, given))
        return job

    def replay(self, request: Request, inputs: np.ndarray) -> Job:
        """Solve one line again, and give its job as it stood at the end."""
        job = self._job(self.alone if compiled_loop.is_ready() else None, request)
        rows = np.empty((1, len(request.times), self.layout.width))
        run = inputs[None].copy(), rows, np.empty((1, job.result_width))
        take_runs(job, *run)
        if not self._drive(job, None):
            return self.replay(request, inputs)
        return self.solve_stiff(request, run) if job.status == limits.STIFF else job

    def _job(self, kernels: Kernels | None, request: Request) -> Job:
        try:
            job = self._spare_jobs[kernels].pop() if kernels else self._new_job(None)
        except IndexError:
            job = self._new_job(kernels)
        take_request(job, kernels or self.alone, request)
        return job

    def _new_job(self, kernels: Kernels | None) -> Job:
        job = new_job(kernels or self.alone, self.own_states, compiled=kernels is not None)
        job.patience = max(100, _PATIENCE // (job.y.size + 500)) if kernels else 100
        return job

    def _drive(self, job: Job, cancel: threading.Event | None) -> bool:
        """False if NumPy has run out of time, in which case the loop is now compiled."""
        while job.first_run < job.run_count and not (cancel and cancel.is_set()):
            if isinstance(job, PackedJob):
                compiled_loop.run(job.address)
            elif Workshop.numpy_seconds > _NUMPY_SECONDS and not job.reporting and compiled_loop():
                return False
            else:
                started = time.perf_counter()
                with np.errstate(all="ignore"):
                    work_through(job)
                Workshop.numpy_seconds += time.perf_counter() - started
        return True
