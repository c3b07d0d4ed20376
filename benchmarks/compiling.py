"""From the text of a model that was never seen before to its first result."""

import itertools
import os
import tempfile

import jax
import numpy as np

import compartmentc as cc
from benchmarks import peers
from benchmarks.regional_seir import BETA, TIMES, ByHand, model_text
from benchmarks.timing import US, Table, best_times, duration

TOLERANCE = 1e-6
_LENGTHS = itertools.count(2)


def first_result(regions: int) -> None:
    # A new value would compile nothing. A sum of a new length makes it a new model.
    spare = f"index spare = 1 to {next(_LENGTHS)}\nparam nothing[spare] = 0"
    text = model_text(regions, onset="(0.25 + sum(nothing))") + spare
    cc.parse(text).simulate(rtol=TOLERANCE, atol=TOLERANCE)


def compile_diffrax(regions: int) -> None:
    by_hand = ByHand(regions)
    solve = jax.jit(peers.diffrax_tsit5(by_hand.slopes, by_hand.start, TIMES))
    solve.lower(np.array([BETA]), TOLERANCE).compile()


def run() -> list[Table]:
    small, large = f"{US}, 64 states", f"{US}, 6,400 states"
    peer = "diffrax, 6,400 states, compiling alone"
    # Compiles the stepper, which happens once for an installation.
    cc.load("sir").ensemble({"beta": np.linspace(0.2, 0.5, 100)})
    calls = {
        small: lambda: first_result(1),
        large: lambda: first_result(100),
        peer: lambda: compile_diffrax(100),
    }
    with tempfile.TemporaryDirectory() as empty:
        os.environ["COMPARTMENTC_CACHE"] = empty
        times = best_times(calls, seconds=2)
    table = Table("New model text to first result", ["Work", "Time"])
    table.rows += [[name, duration(seconds)] for name, seconds in times.items()]
    table.judge("Ours against diffrax's compile time", times[large] / times[peer], most=1)
    table.judge("6,400 states against 64", times[large] / times[small], most=2)
    return [table]
