"""How the commands' time grows when their input is ten times as large."""

import contextlib
import io
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.timing import Table, duration
from compartmentc.cli.main import main

# A quadratic stage would show as 100.
MOST_GROWTH = 15


def flat_model(lines: int) -> str:
    """A ring of SEIR towns with no subscripts, as a script or an SBML file would give it."""
    towns = lines // 10
    return "time 0 to 100\n" + "".join(
        f"""compartment S{n}, E{n}, I{n}, R{n}
        param beta{n} = {0.3 + n % 7 / 100}
        param gamma{n} = 0.1
        let N{n} = S{n} + E{n} + I{n} + R{n}
        let force{n} = beta{n}*(I{n} + 0.01*I{(n + 1) % towns})/N{n}
        init S{n} = 990
        init I{n} = 10
        S{n} -> E{n} : force{n}*S{n}
        E{n} -> I{n} : 0.25*E{n}
        I{n} -> R{n} : gamma{n}*I{n}
        """
        for n in range(towns)
    )


def stratified_model(states: int) -> str:
    """Regions meet in one pool, so that the job itself is linear in their number."""
    return f"""
    time 0 to 100 step 10
    index age = 1 to 16
    index region = 1 to {states // 64}
    compartment S[age, region], E[age, region], I[age, region], R[age, region]
    let C[a, b] = 2*exp(-abs(a - b)/3) for a in age for b in age
    let pool = sum(I)/sum(S + E + I + R)
    let force[age, region] = 0.08*sum(C[age, b]*I[b, region]/10000 for b in age) + 0.01*pool
    init S[age, region] = 10000
    init I[age, 1] = 10
    S[age, region] -> E[age, region] : force[age, region]*S[age, region]
    E[age, region] -> I[age, region] : 0.25*E[age, region]
    I[age, region] -> R[age, region] : 0.2*I[age, region]
    """


def case_counts(rows: int) -> str:
    days = (np.datetime64("2020-01-01") + np.arange(1000)).astype(str).tolist()
    counts = np.random.default_rng(1).poisson(50, rows).tolist()
    lines = (f"{days[n % 1000]},area {n // 1000},{count}\n" for n, count in enumerate(counts))
    return "date,region,cases\n" + "".join(lines)


_JOBS: list[tuple[str, Callable[[int], str], int, str]] = [
    ("lines of a flat model", flat_model, 500, "check equations simulate"),
    ("states", stratified_model, 6_400, "check equations simulate"),
    ("rows of data", case_counts, 100_000, "data"),
]


def processor_time(command: str, text: str) -> float:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as said:
        file = Path(folder, "input")
        file.write_text(text, "utf-8")
        output = [] if command == "check" else ["-o", os.path.join(folder, "output")]
        started = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()):
            if main([command, str(file), *output]):
                raise RuntimeError(said.getvalue())
        return time.process_time() - started


def run() -> list[Table]:
    import compartmentc as cc

    # Compiles the stepper, which happens once for an installation.
    cc.load("sir").ensemble({"beta": np.linspace(0.2, 0.5, 100)})
    table = Table("Ten times the input", ["Command", "Input", "Usual", "Ten times", "Growth"])
    growths = []
    with tempfile.TemporaryDirectory() as empty:
        os.environ["COMPARTMENTC_CACHE"] = empty
        for what, make, size, commands in _JOBS:
            for command in commands.split():
                # The smallest input only pays for the imports.
                _, usual, large = (
                    processor_time(command, make(n)) for n in (size // 10, size, size * 10)
                )
                growths.append(large / usual)
                sizes = f"{size:,} and {size * 10:,} {what}"
                times = duration(usual), duration(large)
                table.rows.append([f"`{command}`", sizes, *times, f"{large / usual:.1f}x"])
    table.judge("The largest growth", max(growths), most=MOST_GROWTH)
    return [table]
