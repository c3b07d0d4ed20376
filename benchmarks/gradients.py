"""The ZBB model: infections over 20 years, with their gradient by 10 parameters."""

from typing import Any

import diffrax
import jax
import numpy as np
import sympy

import compartmentc as cc
from benchmarks import peers
from benchmarks.timing import US, Table, lead_over, race, race_table
from benchmarks.zbb_by_hand import NAMES, START, VALUES, slopes

TIMES = np.array([0.0, 20.0])


def run() -> list[Table]:
    model = cc.load("zbb")

    def ours(tolerance: float) -> list[float]:
        solved = model.simulate(times=TIMES, sensitivities=NAMES, rtol=tolerance, atol=tolerance)
        return [solved[f"dinfections/d{name}"][-1] for name in NAMES]

    def differentiated(derivative: Any, **options: Any) -> Any:
        solve = peers.diffrax_tsit5(slopes, START, TIMES, **options)
        gradient = jax.jit(derivative(lambda p, tolerance: solve(p, tolerance)[-1, -1]))
        return lambda tolerance: gradient(VALUES, tolerance).block_until_ready()

    forward = differentiated(jax.jacfwd, adjoint=diffrax.ForwardMode())
    exact = np.array(forward(1e-13))
    contenders = {
        US: ours,
        "diffrax, forward mode": forward,
        "diffrax, reverse mode": differentiated(jax.grad),
        "libRoadRunner, differences": _by_differences(
            peers.road_runner(_antimony(), [f"y{len(START) - 1}"], _symbols("p", VALUES), TIMES)
        ),
        "SciPy odeint, differences": _by_differences(peers.odeint(slopes, START, TIMES)),
    }
    timings = race(contenders, lambda found: float(np.abs(np.array(found) / exact - 1).max()))
    table = race_table("ZBB, one solve with the gradient by 10 parameters", timings)
    table.judge("Against the fastest peer", lead_over(timings), least=3)
    return [table]


def _by_differences(peer: peers.Peer) -> Any:
    """Central differences reach the wanted error at a far looser tolerance than one-sided ones."""
    steps = np.diag(VALUES * 5e-4)

    def gradient(tolerance: float) -> np.ndarray:
        above, below = ([peer(p, tolerance)[-1, -1] for p in VALUES + x] for x in (steps, -steps))
        return np.subtract(above, below) / (2 * steps.diagonal())

    return gradient


def _symbols(letter: str, values: np.ndarray) -> list[str]:
    return [f"{letter}{place}" for place in range(len(values))]


def _antimony() -> str:
    """The hand-written equations, traced with symbols and with shared terms named."""
    y, p = (np.array(sympy.symbols(_symbols(*each))) for each in (("y", START), ("p", VALUES)))
    shared, rates = sympy.cse(list(slopes(np, y, p)))
    lines = [f"{name} = {value}" for name, value in zip([*y, *p], [*START, *VALUES], strict=True)]
    lines += [f"{name} := {value}" for name, value in shared]
    lines += [f"{name}' = {rate}" for name, rate in zip(y, rates, strict=True)]
    return "\n".join(lines).replace("**", "^")
