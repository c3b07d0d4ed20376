"""How the time and the memory of a summary of drawn parameters grow with the number of runs."""

import time
import tracemalloc
from functools import partial

import compartmentc as cc
from benchmarks.timing import Table, duration

SIZES = (100_000, 1_000_000)


def run() -> list[Table]:
    vary = {"beta": (0.2, 0.6), "gamma": (0.05, 0.15)}
    summarise = partial(cc.load("sir").uncertainty, vary=vary, seed=1, threads=1)
    summarise(runs=100)

    table = Table("SIR bands and measures from drawn parameters", ["Runs", "Time", "Peak memory"])
    peaks = []
    for runs in SIZES:
        # NumPy reports its arrays to tracemalloc, and the engine allocates nothing else.
        tracemalloc.start()
        started = time.perf_counter()
        summarise(runs=runs)
        seconds = time.perf_counter() - started
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        table.rows.append([f"{runs:,}", duration(seconds), f"{peaks[-1] / 1e6:.0f} MB"])
    table.remarks.append(f"Ten times the runs takes {peaks[1] / peaks[0]:.2f} times the memory")
    return [table]
