"""Stiff runs: SciPy's Radau IIA takes the steps, and our loop does the rest as for any run."""

import contextlib
from typing import Any

import numpy as np
import scipy.sparse
from scipy.integrate import Radau
from scipy.sparse.linalg import splu

from compartmentc.engine.kernels import KernelRunner
from compartmentc.engine.stepper import workspace
from compartmentc.engine.stepper.basics import end_runs, evaluate
from compartmentc.engine.stepper.loop import begin, finish_step, hand_in, load_block
from compartmentc.engine.stepper.step_control import resolved_step
from compartmentc.engine.stepper.troughs import lost_level
from compartmentc.engine.stepper.workspace import OdeWorkspace
from compartmentc.symbolic.instants import TIME_RTOL

_LARGEST_DENSE_JACOBIAN = 200
_MOST_STEPS = 200_000

# Radau's interpolant is a cubic, so its values at three shares of the step give its coefficients.
_SHARES = np.array([1 / 3, 2 / 3, 1])
_TO_COEFFICIENTS = np.linalg.inv(_SHARES[:, None] ** np.arange(1, 4))


def solve_stiff(job: OdeWorkspace, tangents: KernelRunner) -> None:
    """Solve the one run of a NumPy job. `tangents` gives the exact Jacobian."""
    begin(job, load_block(job))
    job.max_steps = min(job.max_steps, _MOST_STEPS)
    system = _System(job, tangents)
    while job.status == workspace.RUNNING:
        _solve_to_next_stop(job, system)
    hand_in(job)


class _System:
    """The job's states, without the padding that fills their last vector."""

    def __init__(self, job: OdeWorkspace, tangents: KernelRunner) -> None:
        self._job, self._tangents = job, tangents
        self.count = tangents.memory.state_count

    def packed(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[:, : self.count].flatten()

    def unpack(self, values: np.ndarray, vectors: np.ndarray) -> None:
        vectors[:, : self.count] = values.reshape(-1, self.count)

    def dydt(self, time: float, state: np.ndarray) -> np.ndarray:
        job = self._job
        self.unpack(state, job.k2)
        evaluate(job, job.rates, time, job.k2, job.k6)
        return self.packed(job.k6)

    def jacobian(self, time: float, state: np.ndarray) -> Any:
        """Newton's iteration needs no coupling of tangents to states: it only runs one way."""
        runner, states = self._tangents, np.arange(self.count)
        runner.evaluate_at(time, state[: self.count])
        block = runner.derivatives(runner.dydt, runner.memory.tangent_offset + states, states)
        block.data[~np.isfinite(block.data)] = 0
        whole = scipy.sparse.block_diag([block] * self._job.vectors, format="csc")
        return whole if len(state) > _LARGEST_DENSE_JACOBIAN else whole.toarray()

    def atol(self, step: float) -> np.ndarray:
        """The explicit solver's floors. Radau scales by the step's start, so add what it gains."""
        job = self._job
        usual = workspace.LEAST_MAGNITUDE * job.size
        # Under that floor, growth from a minute inflow would go unseen.
        is_seeded = (job.k1[0] > 0) & (job.k1[0] * job.duration < workspace.LEAST_MAGNITUDE * usual)
        least = np.where((job.y[0] == 0) & ~is_seeded, usual, job.floor[0])
        # The step may yet be cut far shorter, so a count that falls gets no such allowance.
        gains = np.where((job.is_count != 0) & (job.k1 < 0), 0, step * np.abs(job.k1))
        sizes = np.maximum(least, gains)
        sizes[1:] = np.maximum(sizes[1:], np.abs(job.y[0]))
        # t itself is rounded, so what a state gains in an instant cannot be told.
        blur = TIME_RTOL * abs(job.t) * np.abs(job.k1)
        return self.packed(job.atol + job.rtol * sizes + blur)

    def longest_step(self, wanted: float) -> float:
        job = self._job
        step = self._within_growth(min(wanted, job.max_step))
        return float(resolved_step(job, np.float64(step))) if job.looks_ahead else step

    def _within_growth(self, step: float) -> float:
        """A long implicit step damps growth, and below `atol` error control would not notice.

        With J the Jacobian of those states, they grow less than e-fold if (I - step J) x = 1 has a
        positive solution.
        """
        job, runner = self._job, self._tangents
        states = np.flatnonzero((job.lowest[0] < np.inf) & (job.y[0] < lost_level(job, 0)))
        if not len(states):
            return step
        runner.evaluate_at(float(job.t), job.y[0, : self.count])
        block = runner.derivatives(runner.dydt, runner.memory.tangent_offset + states, states)
        block.data = np.where(np.isfinite(block.data), block.data, 0)
        identity = scipy.sparse.identity(len(states), format="csc")
        with contextlib.suppress(RuntimeError):
            while (splu(identity - step * block).solve(np.ones(len(states))) < 0).any():
                step /= 2
        return step


def _solve_to_next_stop(job: OdeWorkspace, system: _System) -> None:
    limit = float(min(job.next_stop, job.end))
    step = float(min(max(job.h_next, 100 * np.spacing(abs(job.t))), limit - job.t, job.max_step))
    radau = Radau(
        system.dydt,
        float(job.t),
        system.packed(job.y),
        limit,
        max_step=job.max_step,
        rtol=max(job.rtol, 1e-12),
        atol=system.atol(step),
        jac=system.jacobian,
        first_step=step,
    )
    stops = job.stop_count
    while job.status == workspace.RUNNING and job.stop_count == stops and job.t == radau.t:
        radau.y, radau.atol = system.packed(job.y), system.atol(min(step, radau.h_abs))
        wanted = min(radau.h_abs, limit - radau.t)
        radau.max_step = system.longest_step(wanted)
        if radau.max_step < wanted:
            # SciPy would keep the factors that belong to the longer step.
            radau.LU_real = radau.LU_complex = None
        else:
            radau.max_step = job.max_step
        try:
            radau.step()
        except (ValueError, RuntimeError):
            # The linear algebra refuses numbers that are not finite, and singular matrices.
            radau.status = "failed"
        job.steps = job.steps + 1
        end_runs(job, np.bool_(radau.status == "failed"), workspace.STALLED)
        end_runs(job, job.steps > job.max_steps, workspace.TOO_LONG)
        if job.status == workspace.RUNNING:
            step = radau.step_size
            _adopt_step(job, system, radau)
            finish_step(job, np.True_)


def _adopt_step(job: OdeWorkspace, system: _System, radau: Radau) -> None:
    job.t_new = np.float64(radau.t)
    job.h = job.h_next = job.t_new - job.t
    system.unpack(radau.y, job.y_new)
    system.unpack(radau.f, job.k7)
    rises = radau.dense_output()(job.t + _SHARES * job.h).T - system.packed(job.y)
    for values, vectors in zip(_TO_COEFFICIENTS @ rises, (job.c1, job.c2, job.c3), strict=True):
        system.unpack(values, vectors)
    job.c4[:] = 0
