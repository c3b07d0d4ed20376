"""Where, in the plane of two parameters, R0 or a measure is below a target."""

import itertools
from dataclasses import dataclass

import numpy as np

from compartmentc.analysis.stability.crossings import root_between
from compartmentc.analysis.stability.dials import Dial
from compartmentc.analysis.stability.gauges import Gauge
from compartmentc.analysis.stability.threshold_formulas import gauge_solved
from compartmentc.analysis.stability.thresholds import basis_of, common_values, undefined_remarks
from compartmentc.diagnostics import Diagnostic

_POINTS = 21
# At the very end of a range a rate is often 0, and R0 infinite.
_INSET = 1e-9

Node = tuple[int, int]


@dataclass(frozen=True)
class Region:
    measure: str
    is_r0: bool
    target: float
    dials: tuple[Dial, Dial]
    axes: tuple[np.ndarray, np.ndarray]
    # By the first parameter, then the second.
    results: np.ndarray
    # Where the boundary cuts the line between neighbouring nodes, under the sum of their places.
    boundary: dict[Node, tuple[float, float]]
    formula: str | None
    assumptions: list[str]
    remarks: list[Diagnostic]


def find_region(
    gauge: Gauge, given: np.ndarray, first: Dial, second: Dial, target: float
) -> Region:
    def overrides(place: np.ndarray) -> np.ndarray:
        return second.set_in(first.set_in(given, place[0]), place[1])

    def cut(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        def along(share: float) -> np.ndarray:
            return np.where(start == end, start, (1 - share) * start + share * end)

        return along(root_between(lambda share: gauge(overrides(along(share))) - target, 0, 1))

    steps = np.clip(np.linspace(0, 1, _POINTS), _INSET, 1 - _INSET)
    across, up = (each.low + (each.high - each.low) * steps for each in (first, second))
    nodes = np.stack(np.meshgrid(across, up, indexing="ij"), axis=-1)
    results = np.array([[gauge(overrides(place)) for place in row] for row in nodes])
    unknown = np.isnan(results).sum()
    where = f"at {unknown} of the {results.size} points tried" if unknown else ""
    remarks = undefined_remarks(gauge, results, where)

    boundary = {}
    for (i, j), (di, dj) in itertools.product(np.ndindex(results.shape), ((1, 0), (0, 1))):
        if max(i + di, j + dj) < _POINTS:
            ends = results[i, j], results[i + di, j + dj]
            if np.min(ends) < target <= np.max(ends):
                x, y = cut(nodes[i, j], nodes[i + di, j + dj])
                if not np.isnan(x + y):
                    boundary[2 * i + di, 2 * j + dj] = float(x), float(y)

    places = sorted(boundary.values())
    formula, assumptions = _formula(gauge, given, first, second, target, places)
    defined = nodes[~np.isnan(results)]
    basis, cautions = basis_of(gauge, given, overrides(defined[len(defined) // 3]))
    assumptions = common_values([first, second]) + assumptions + basis
    return Region(
        gauge.name,
        gauge.is_r0,
        target,
        (first, second),
        (across, up),
        results,
        boundary,
        formula,
        assumptions,
        remarks + cautions,
    )


def _formula(
    gauge: Gauge,
    given: np.ndarray,
    first: Dial,
    second: Dial,
    target: float,
    places: list[tuple[float, float]],
) -> tuple[str | None, list[str]]:
    """Only if one formula holds near both ends of the boundary and in its middle."""
    if not places:
        return None, []
    tried = [places[len(places) * tenths // 10] for tenths in (5, 1, 9)]
    for known, sought, order in ((first, second, 1), (second, first, -1)):
        solved = [
            gauge_solved(gauge, known.set_in(given, x), sought, target, y)
            for x, y in (place[::order] for place in tried)
        ]
        if solved[0] and all(each == solved[0] for each in solved):
            return f"{sought.name} = {solved[0].text}", solved[0].assumptions
    return None, []
