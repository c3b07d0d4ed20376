"""SIR for 10,000 parameter sets, with 161 outputs each."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

import compartmentc as cc
from benchmarks import peers
from benchmarks.timing import US, Solve, Table, best_times, curve_error, lead_over, race, race_table

RUNS = 10_000
# Peers that solve one set at a time get this many. The error is taken on them for all.
SAMPLE = 200

START, TIMES = np.array([10_000.0, 1, 0]), np.arange(161.0)
ANTIMONY = """
S -> I; beta*S*I/(S + I + R)
I -> R; gamma_*I
S = 10000; I = 1; R = 0; beta = 0.5; gamma_ = 0.1
"""


def slopes(xp: Any, y: Any, p: Any) -> list[Any]:
    s, i, r = y
    infection, recovery = p[0] * s * i / (s + i + r), p[1] * i
    return [-infection, infection - recovery, recovery]


def run() -> list[Table]:
    sets = np.random.default_rng(1).uniform([0.2, 0.05], [0.8, 0.2], (RUNS, 2))
    model, draws = cc.load("sir"), {"beta": sets[:, 0], "gamma": sets[:, 1]}
    exact = np.array([peers.exact(slopes, START, TIMES, p) for p in sets[:SAMPLE]])

    def ours(tolerance: float, threads: int = 1) -> Any:
        return model.ensemble(draws, rtol=tolerance, atol=tolerance, threads=threads)

    def one_by_one(peer: peers.Peer) -> Solve:
        return lambda tolerance: [peer(p, tolerance) for p in sets[:SAMPLE].tolist()]

    def error_of(found: Any) -> float:
        if isinstance(found, cc.Ensemble):
            found = np.stack([found[name] for name in "SIR"], axis=-1)
        return curve_error(np.array(found[:SAMPLE]), exact, time_axis=1)

    mapped = jax.jit(jax.vmap(peers.diffrax_tsit5(slopes, START, TIMES), (0, None)))

    def in_batches(tolerance: float) -> list[Any]:
        return [
            mapped(part, tolerance).block_until_ready() for part in np.split(sets, RUNS // SAMPLE)
        ][0]

    whole = {
        US: ours,
        "diffrax, one vmap": lambda tolerance: mapped(sets, tolerance).block_until_ready(),
        f"diffrax, vmaps of {SAMPLE}": in_batches,
    }
    sampled = {
        "libRoadRunner": one_by_one(peers.road_runner(ANTIMONY, "SIR", ["beta", "gamma_"], TIMES)),
        "SciPy odeint": one_by_one(peers.odeint(slopes, START, TIMES)),
        "SciPy solve_ivp": one_by_one(peers.solve_ivp(slopes, START, TIMES)),
    }
    timings = {
        name: replace(timing, seconds=timing.seconds / (RUNS if name in whole else SAMPLE))
        for name, timing in race(whole | sampled, error_of).items()
    }

    table = race_table("SIR, 10,000 parameter sets, 161 outputs: time for each solve", timings)
    table.judge("Against the fastest peer", lead_over(timings), least=5)
    table.judge("Against odeint", lead_over(timings, ["SciPy odeint"]), least=50)
    tolerance = timings[US].tolerance
    times = best_times({"1": lambda: ours(tolerance), "2": lambda: ours(tolerance, 2)})
    table.judge("Two cores against one", times["1"] / times["2"], least=1.7)
    return [table]
