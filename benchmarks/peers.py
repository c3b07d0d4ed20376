"""The other solvers, each used as its documentation recommends.

A peer gets the equations as `slopes(xp, y, p)`, written by hand for NumPy or JAX as `xp`.
Each function here returns `solve(p, tolerance)`, whose result is by time and state.
"""

from collections.abc import Callable, Sequence
from typing import Any

import antimony
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import roadrunner
from scipy import integrate

jax.config.update("jax_enable_x64", True)

Slopes = Callable[[Any, Any, Any], Any]
Peer = Callable[[Any, Any], Any]


def odeint(slopes: Slopes, start: np.ndarray, times: np.ndarray) -> Peer:
    def solve(p: Any, tolerance: float) -> np.ndarray:
        return integrate.odeint(
            lambda y, _: slopes(np, y, p), start, times, rtol=tolerance, atol=tolerance
        )

    return solve


def solve_ivp(slopes: Slopes, start: np.ndarray, times: np.ndarray, method: str = "RK45") -> Peer:
    def solve(p: Any, tolerance: float) -> np.ndarray:
        options = {"t_eval": times, "rtol": tolerance, "atol": tolerance, "method": method}
        span = times[0], times[-1]
        return integrate.solve_ivp(lambda _, y: slopes(np, y, p), span, start, **options).y.T

    return solve


def exact(slopes: Slopes, start: np.ndarray, times: np.ndarray, p: Any) -> np.ndarray:
    return solve_ivp(slopes, start, times, "DOP853")(p, 1e-13)


def diffrax_tsit5(slopes: Slopes, start: np.ndarray, times: np.ndarray, **options: Any) -> Peer:
    """Still to be wrapped in `jax.jit`, outermost."""
    term = diffrax.ODETerm(lambda _, y, p: jnp.asarray(slopes(jnp, y, p)))

    def solve(p: Any, tolerance: Any) -> Any:
        return diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            t0=times[0],
            t1=times[-1],
            dt0=None,
            y0=jnp.asarray(start),
            args=p,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            **options,
        ).ys

    return solve


def runner_of(antimony_text: str) -> Any:
    if antimony.loadAntimonyString(antimony_text) < 0:
        raise ValueError(antimony.getLastError())
    return roadrunner.RoadRunner(antimony.getSBMLString(antimony.getMainModuleName()))


def road_runner(
    antimony_text: str, states: Sequence[str], parameters: Sequence[str], times: np.ndarray
) -> Peer:
    runner = runner_of(antimony_text)
    runner.timeCourseSelections = list(states)
    # Adams' method, which suits equations that are not stiff and is the faster here.
    runner.integrator.stiff = False
    model, in_force = runner.model, None

    def solve(p: Any, tolerance: float) -> np.ndarray:
        nonlocal in_force
        if tolerance != in_force:
            runner.integrator.relative_tolerance = in_force = tolerance
            runner.integrator.absolute_tolerance = tolerance
        runner.reset()
        for name, value in zip(parameters, p, strict=True):
            model[name] = value
        return runner.simulate(times[0], times[-1], len(times))

    return solve
