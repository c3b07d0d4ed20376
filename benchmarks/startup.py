"""A whole command, with a warm cache, beside the imports that a hand-written script needs."""

import subprocess
import sys
from functools import partial

from benchmarks.timing import Table, best_times, duration

IMPORTS = "import sympy, scipy.integrate, pandas"


def python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def run() -> list[Table]:
    ours, theirs = "`compartmentc simulate sir`", f"`{IMPORTS}`"
    calls = {
        ours: partial(python, "-m", "compartmentc", "simulate", "sir"),
        theirs: partial(python, "-c", IMPORTS),
    }
    times = best_times(calls, seconds=5)
    table = Table("Starting up", ["Process", "Time"])
    table.rows += [[name, duration(seconds)] for name, seconds in times.items()]
    table.judge("Ours against the imports", times[ours] / times[theirs], most=1.5)
    return [table]
