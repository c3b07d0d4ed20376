"""How the time and the memory of an ensemble grow with the number of runs."""

import tracemalloc
from functools import partial

import numpy as np

import compartmentc as cc
from benchmarks.timing import Table, best_times, duration

SIZES = (3_000, 30_000, 300_000)


def run() -> list[Table]:
    model = cc.load("sir")
    calls = {
        f"{runs:,}": partial(
            model.ensemble, {"beta": np.linspace(0.2, 0.8, runs)}, columns="I", threads=1
        )
        for runs in SIZES
    }
    times = best_times(calls)

    table = Table("SIR ensembles that keep one column", ["Runs", "Time", "Result", "Other memory"])
    for name, call in calls.items():
        # NumPy reports its arrays to tracemalloc, and the engine allocates nothing else.
        tracemalloc.start()
        result = call()["I"].nbytes
        other = tracemalloc.get_traced_memory()[1] - result
        tracemalloc.stop()
        table.rows.append(
            [name, duration(times[name]), *(f"{x / 1e6:.1f} MB" for x in (result, other))]
        )
    *_, fewer, more = times.values()
    table.remarks.append(f"Ten times the runs takes {more / fewer:.3g} times as long")
    return [table]
