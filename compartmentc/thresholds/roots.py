"""Every place in a range where a function of one number reaches a target."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from compartmentc.thresholds.problem import EVEN_STEPS, ParameterRange

_HALVINGS, _HALVINGS_TO_UNDEFINED = 60, 14
_MOST_DIPS = 6
# Across a step this small, a continuous function changes far less than across one this large.
_NEAR, _FAR = 1e-9, 1e-5


@dataclass(frozen=True)
class Crossing:
    value: float
    # Where the function is just before and just after: -1 below the target, 0 on it, 1 above.
    before: int
    after: int
    is_jump: bool


@dataclass(frozen=True)
class Scan:
    values: np.ndarray
    results: np.ndarray
    crossings: list[Crossing]


class _Undefined(Exception):
    pass


def scan(function: Callable[[float], float], target: float, dial: ParameterRange) -> Scan:
    """`function` gives NaN where it is undefined. The range may be vast, so look twice."""
    function, grid = cache(function), dial.grid()
    first = _scan(function, target, grid)
    ends = dial.window([each.value for each in first.crossings])
    if ends == (dial.low, dial.high):
        return first
    return _scan(function, target, np.union1d(grid, np.linspace(*ends, EVEN_STEPS + 1)))


def _scan(function: Callable[[float], float], target: float, grid: np.ndarray) -> Scan:
    gaps = _Gaps(function, target)
    for place in _dips(np.array([gaps(x) for x in grid]), target):
        gaps.look_into(grid[place - 1], grid[place + 1])
    for low, high in itertools.pairwise(sorted(gaps.known)):
        gaps.narrow(low, high)

    values = np.array(sorted(gaps.known))
    results = np.array([gaps.known[x] for x in values]) + target
    return Scan(values, results, gaps.crossings())


def root_between(gap: Callable[[float], float], low: float, high: float) -> float:
    """NaN if the search runs into values at which `gap` is undefined."""

    def defined(x: float) -> float:
        if math.isnan(value := gap(x)):
            raise _Undefined
        return float(np.clip(value, -1e150, 1e150))

    try:
        return brentq(defined, low, high, xtol=1e-15 * (high - low), rtol=1e-12, maxiter=300)
    except _Undefined:
        return math.nan


def _dips(gaps: np.ndarray, target: float) -> list[int]:
    """Where the function turns back short of the target. It may cross twice between the points."""
    sizes, sides = abs(gaps), np.sign(gaps)
    middle = sizes[1:-1]
    is_dip = (middle <= sizes[:-2]) & (middle <= sizes[2:]) & (middle > 0)
    is_dip &= (sides[:-2] == sides[1:-1]) & (sides[2:] == sides[1:-1])
    is_dip &= np.maximum(sizes[:-2], sizes[2:]) > middle + 1e-6 * abs(gaps[1:-1] + target)
    return sorted((np.flatnonzero(is_dip) + 1).tolist(), key=lambda place: sizes[place])[
        :_MOST_DIPS
    ]


class _Gaps:
    """The function less its target, with every value kept."""

    def __init__(self, function: Callable[[float], float], target: float) -> None:
        self._function, self._target = function, target
        self.known: dict[float, float] = {}
        self._roots: list[tuple[float, float, float]] = []

    def __call__(self, x: float) -> float:
        if x not in self.known:
            self.known[x] = self._gap(x)
        return self.known[x]

    def _gap(self, x: float) -> float:
        gap = self._function(x) - self._target
        return 0.0 if abs(gap) <= 1e-14 * abs(self._target) else gap

    def _side(self, x: float) -> int | None:
        return None if math.isnan(self(x)) else int(np.sign(self(x)))

    def look_into(self, low: float, high: float) -> None:
        side, options = np.sign(self(low)), {"xatol": 1e-7 * (high - low)}
        with contextlib.suppress(FloatingPointError), np.errstate(invalid="raise"):
            nearest = minimize_scalar(
                lambda x: side * self._gap(x), bounds=(low, high), options=options
            )
            self(float(nearest.x))

    def narrow(self, low: float, high: float, depth: int = 0) -> None:
        sides = self._side(low), self._side(high)
        if sides[0] == sides[1] or (None in sides and depth >= _HALVINGS_TO_UNDEFINED):
            return
        if set(sides) == {-1, 1}:
            root = root_between(self._gap, low, high)
            if not math.isnan(root) and not self._is_on_a_plateau(root, high - low):
                self._roots.append((root, low, high))
                return
        if depth < _HALVINGS and high - low > 1e-12 * abs(high):
            self.narrow(low, (low + high) / 2, depth + 1)
            self.narrow((low + high) / 2, high, depth + 1)
        elif None not in sides:
            self._roots.append((low if sides[0] == 0 else high, low, high))

    def _is_on_a_plateau(self, x: float, width: float) -> bool:
        step = _FAR * max(abs(x), width)
        return self._gap(x) == 0 and 0 in (self._gap(x - step), self._gap(x + step))

    def crossings(self) -> list[Crossing]:
        found: list[Crossing] = []
        ends = min(self.known), max(self.known)
        for root, low, high in sorted(self._roots):
            before, after = int(np.sign(self(low))), int(np.sign(self(high)))
            size = abs(root) or _FAR * (ends[1] - ends[0])
            # Reaching the target and leaving it at once is a single crossing.
            if found and before == 0 and root - found[-1].value < _NEAR * size:
                earlier = found.pop()
                root, before = (root + earlier.value) / 2, earlier.before
            near, far = (
                np.ptp([self._gap(x) for x in np.clip([root - h * size, root + h * size], *ends)])
                for h in (_NEAR, _FAR)
            )
            is_jump = near > 0.5 * far and near > 1e-5 * abs(self._target)
            found.append(Crossing(float(root), before, after, bool(is_jump)))
        return found
