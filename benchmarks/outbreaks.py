"""How the time and the memory of a summary of stochastic runs grow with their number."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import compartmentc as cc
from benchmarks.timing import Table, duration

SIZES = (100_000, 1_000_000)


def summarise(runs: int) -> tuple[float, float]:
    """The seconds taken, and the most bytes that the whole process has held."""
    started = time.perf_counter()
    cc.load("hospital_outbreak").chance(runs=runs, seed=1, probability="size > 10", threads=1)
    seconds = time.perf_counter() - started
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def run() -> list[Table]:
    # Each size has a fresh process. The first one fills the cache of compiled code.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        _, *results = pool.map(summarise, (2, *SIZES))

    title = "Hospital outbreaks: bands, measures and probabilities of exact runs"
    table = Table(title, ["Runs", "Time", "Peak memory of the process"])
    for runs, (seconds, peak) in zip(SIZES, results, strict=True):
        table.rows.append([f"{runs:,}", duration(seconds), f"{peak / 1e6:.0f} MB"])
    (_, fewer), (_, more) = results
    table.judge("Memory for ten times the runs", more / fewer, most=1.1)
    return [table]
