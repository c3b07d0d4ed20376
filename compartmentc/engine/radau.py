"""The `Method` for stiff runs: SciPy's Radau IIA of order 5, with the model's exact Jacobian.

Hairer and Wanner (1996), Solving Ordinary Differential Equations II, section IV.8. SciPy has no
call for a single trial step, so this method controls its own step size. Events, output and troughs
are left to the loop, in its NumPy form.
"""

import contextlib
from typing import Any

import numpy as np
import scipy.sparse
from scipy.integrate import Radau
from scipy.sparse.linalg import splu

from compartmentc.engine.kernels import KernelRunner
from compartmentc.engine.stepper.basics import end_runs, evaluate
from compartmentc.engine.stepper.step_control import resolved_step
from compartmentc.engine.stepper.troughs import resolution
from compartmentc.engine.stepper.workspace import MIN_MAGNITUDE, STALLED, Lanes, OdeWorkspace
from compartmentc.symbolic.instants import TIME_RTOL

_MAX_DENSE_JACOBIAN = 200
_MAX_STEPS = 200_000

# Radau's interpolant is a cubic, so its values at three thetas give its coefficients.
_THETAS = np.array([1 / 3, 2 / 3, 1])
_INVERSE_VANDERMONDE = np.linalg.inv(_THETAS[:, None] ** np.arange(1, 4))


class RadauIIA:
    """For the one run in `ws`. `tangents` runs the kernels that give the Jacobian."""

    # Of the embedded error estimate.
    ORDER = 4
    CONTROLS_STEP = True

    def __init__(self, ws: OdeWorkspace, tangents: KernelRunner) -> None:
        ws.max_steps = min(ws.max_steps, _MAX_STEPS)
        self._ws, self._tangents, self._size = ws, tangents, tangents.memory.state_count
        self._y, self._dydt = np.zeros_like(ws.y), np.zeros_like(ws.y)
        # The last step size, and the count of events when SciPy was last initialised.
        self._h, self._event_count = 0.0, -1

    def attempt(self, ws: OdeWorkspace) -> Lanes:
        if ws.event_count != self._event_count or ws.t != self._scipy.t:
            self._initialise()
        solver = self._scipy
        solver.y, solver.atol = self._pack(ws.y), self._atol(min(self._h, solver.h_abs))
        h_wanted = min(solver.h_abs, solver.t_bound - solver.t)
        solver.max_step = self._max_step(h_wanted)
        if solver.max_step < h_wanted:
            # SciPy would keep the LU factors that belong to the longer step.
            solver.LU_real = solver.LU_complex = None
        else:
            solver.max_step = ws.max_step
        try:
            solver.step()
        except (ValueError, RuntimeError):
            # The linear algebra refuses numbers that are not finite, and singular matrices.
            solver.status = "failed"
        if solver.status == "failed":
            end_runs(ws, np.True_, STALLED)
            return np.float64(np.inf)

        self._h, ws.t_new = solver.step_size, np.float64(solver.t)
        ws.h = ws.h_next = ws.t_new - ws.t
        self._unpack(solver.y, ws.y_new)
        self._unpack(solver.f, ws.f_new)
        increments = solver.dense_output()(ws.t + _THETAS * ws.h).T - self._pack(ws.y)
        coefficients = _INVERSE_VANDERMONDE @ increments
        for values, vectors in zip(coefficients, (ws.c1, ws.c2, ws.c3), strict=True):
            self._unpack(values, vectors)
        ws.c4[:] = 0
        return np.float64(0)

    def stiffness(self, ws: OdeWorkspace) -> Lanes:
        return np.float64(0)

    def _initialise(self) -> None:
        """Start SciPy afresh: after an event, or after a step that the loop did not keep whole."""
        ws = self._ws
        tstop = float(min(ws.next_event, ws.t_end))
        self._h = float(min(max(ws.h_next, 100 * np.spacing(abs(ws.t))), tstop - ws.t, ws.max_step))
        self._event_count = ws.event_count
        self._scipy: Radau = Radau(
            self._rhs,
            float(ws.t),
            self._pack(ws.y),
            tstop,
            max_step=ws.max_step,
            rtol=max(ws.rtol, 1e-12),
            atol=self._atol(self._h),
            jac=self._jacobian,
            first_step=self._h,
        )

    def _pack(self, vectors: np.ndarray) -> np.ndarray:
        """States and tangents as SciPy's y, without the padding that fills the last vector."""
        return vectors[:, : self._size].flatten()

    def _unpack(self, y: np.ndarray, vectors: np.ndarray) -> None:
        vectors[:, : self._size] = y.reshape(-1, self._size)

    def _rhs(self, t: float, y: np.ndarray) -> np.ndarray:
        self._unpack(y, self._y)
        evaluate(self._ws, self._ws.rates, t, self._y, self._dydt)
        return self._pack(self._dydt)

    def _jacobian(self, t: float, y: np.ndarray) -> Any:
        """Block diagonal. Newton's method converges without the blocks d(J s)/dy below it."""
        block = self._state_jacobian(t, y, np.arange(self._size))
        jacobian = scipy.sparse.block_diag([block] * self._ws.vectors, format="csc")
        return jacobian if len(y) > _MAX_DENSE_JACOBIAN else jacobian.toarray()

    def _state_jacobian(self, t: float, y: np.ndarray, states: np.ndarray) -> Any:
        runner = self._tangents
        runner.evaluate_at(t, y[: self._size])
        jacobian = runner.jacobian(runner.dydt, runner.memory.tangent_offset + states, states)
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        return jacobian

    def _atol(self, h: float) -> np.ndarray:
        """The floors of `method.magnitude`, and h |f|, as SciPy scales by y at the start."""
        ws = self._ws
        zero_floor = MIN_MAGNITUDE * ws.scale
        # Under that floor, growth from a tiny inflow would go unseen.
        has_tiny_inflow = (ws.f[0] > 0) & (ws.f[0] * ws.duration < MIN_MAGNITUDE * zero_floor)
        floor = np.where((ws.y[0] == 0) & ~has_tiny_inflow, zero_floor, ws.floor[0])
        # The step may yet be cut far shorter, so a compartment that falls gets no such allowance.
        increments = np.where((ws.is_compartment != 0) & (ws.f < 0), 0, h * np.abs(ws.f))
        sizes = np.maximum(floor, increments)
        sizes[1:] = np.maximum(sizes[1:], np.abs(ws.y[0]))
        # t itself is rounded, so the change within an instant cannot be resolved.
        round_off = TIME_RTOL * abs(ws.t) * np.abs(ws.f)
        return self._pack(ws.atol + ws.rtol * sizes + round_off)

    def _max_step(self, h: float) -> float:
        ws = self._ws
        h = self._limit_damping(min(h, ws.max_step))
        return float(resolved_step(ws, np.float64(h))) if ws.has_look_ahead else h

    def _limit_damping(self, h: float) -> float:
        """A long implicit step damps growth, and below `atol` error control would not notice.

        With J the Jacobian of those states, they grow less than e-fold if (I - h J) x = 1 has a
        positive solution.
        """
        ws = self._ws
        states = np.flatnonzero((ws.trough_depth[0] < np.inf) & (ws.y[0] < resolution(ws, 0)))
        if not len(states):
            return h
        jacobian = self._state_jacobian(float(ws.t), ws.y[0], states)
        identity = scipy.sparse.identity(len(states), format="csc")
        with contextlib.suppress(RuntimeError):
            while (splu(identity - h * jacobian).solve(np.ones(len(states))) < 0).any():
                h /= 2
        return h
