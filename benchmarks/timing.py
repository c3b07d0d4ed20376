"""Time contenders at matched accuracy, and lay the results out."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

US = "compartmentc"
WANTED_ERROR = 1e-5
TOLERANCES = [10 ** (-half / 2) for half in range(6, 25)]

# Takes a tolerance, and gives the numbers that are compared with the exact ones.
Solve = Callable[[float], Any]


@dataclass
class Table:
    title: str
    headers: Sequence[str]
    rows: list[Sequence[str]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def judge(self, what: str, ratio: float, *, least: float = 0, most: float = np.inf) -> None:
        """Note a ratio beside its target."""
        target = f"at least {least:g}x" if least else f"at most {most:g}x"
        verdict = "met" if least <= ratio <= most else "MISSED"
        self.remarks.append(f"{what}: {ratio:.3g}x (target {target}, {verdict})")

    def markdown(self) -> str:
        rows = [self.headers, ["---"] * len(self.headers), *self.rows]
        lines = [f"| {' | '.join(row)} |" for row in rows]
        return "\n".join(
            [f"### {self.title}", "", *lines, "", *(f"- {x}" for x in self.remarks), ""]
        )


@dataclass(frozen=True)
class Timing:
    seconds: float
    error: float
    tolerance: float


def best_times(calls: Mapping[str, Callable[[], Any]], seconds: float = 1.0) -> dict[str, float]:
    """Each call's shortest time. They take turns, so a busy spell of the machine hits them all."""
    best = dict.fromkeys(calls, np.inf)
    turns = 5
    for _ in range(turns):
        for name, call in calls.items():
            ended, deadline = 0.0, time.perf_counter() + seconds / turns
            while ended < deadline:
                started = time.perf_counter()
                call()
                ended = time.perf_counter()
                best[name] = min(best[name], ended - started)
    return best


def race(contenders: Mapping[str, Solve], error_of: Callable[[Any], float]) -> dict[str, Timing]:
    """Time each at the loosest tolerance at which it reaches the wanted error."""
    settings = {name: _loosest(solve, error_of) for name, solve in contenders.items()}
    calls = {name: _bound(contenders[name], tolerance) for name, (tolerance, _) in settings.items()}
    times = best_times(calls)
    return {name: Timing(times[name], error, tol) for name, (tol, error) in settings.items()}


def _bound(solve: Solve, tolerance: float) -> Callable[[], Any]:
    return lambda: solve(tolerance)


def _loosest(solve: Solve, error_of: Callable[[Any], float]) -> tuple[float, float]:
    for tolerance in TOLERANCES:
        error = error_of(solve(tolerance))
        if error <= WANTED_ERROR:
            break
    return tolerance, error


def curve_error(found: np.ndarray, exact: np.ndarray, time_axis: int = 0) -> float:
    """The largest error of any curve, as a share of that curve's largest value."""
    size = np.abs(exact).max(axis=time_axis)
    return float((np.abs(found - exact).max(axis=time_axis) / size).max())


def race_table(title: str, timings: Mapping[str, Timing]) -> Table:
    table = Table(title, ["Solver", "Time", "Times ours", "Error", "Tolerance"])
    for name, each in sorted(timings.items(), key=lambda item: item[1].seconds):
        ratio = each.seconds / timings[US].seconds
        numbers = f"{ratio:,.1f}", f"{each.error:.1e}", f"{each.tolerance:.0e}"
        table.rows.append([name, duration(each.seconds), *numbers])
    return table


def lead_over(timings: Mapping[str, Timing], peers: Iterable[str] | None = None) -> float:
    """How many times faster we are than the fastest of these peers, or of all."""
    return min(timings[name].seconds for name in peers or set(timings) - {US}) / timings[US].seconds


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"
