"""Find every point at which a function reaches a target: grid bracketing, then Brent's method.

The function is NaN where it is undefined. A root is missed if neither a change of sign nor one of
the deepest local minima of |f - target| on the grid points to it.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from compartmentc.thresholds.problem import LINEAR_STEPS, ParameterRange

_MAX_BISECTIONS, _MAX_BISECTIONS_AT_NAN = 60, 14
_MAX_LOCAL_MINIMA = 6
# Across a step this small, a continuous function changes far less than across one this large.
_SMALL_STEP, _LARGE_STEP = 1e-9, 1e-5
_GRID_POINTS = 21
# At the very end of a range a rate is often 0, and R0 infinite.
_INSET = 1e-9


@dataclass(frozen=True)
class Crossing:
    value: float
    # Where the function is just before and just after: -1 below the target, 0 on it, 1 above.
    before: int
    after: int
    is_jump: bool


@dataclass(frozen=True)
class Scan:
    """The function's `results` at the sorted `values` of a parameter, and its crossings."""

    values: np.ndarray
    results: np.ndarray
    crossings: list[Crossing]

    @property
    def only_root(self) -> float | None:
        return self.crossings[0].value if len(self.crossings) == 1 else None


@dataclass(frozen=True)
class Boundary:
    """A function on a grid of two parameters, and the points of its contour at the target."""

    axes: tuple[np.ndarray, np.ndarray]
    results: np.ndarray
    # The root on each edge that the contour cuts, keyed by the sum of its two nodes' indices.
    points: dict[tuple[int, int], tuple[float, float]]


class _Undefined(Exception):
    pass


def find_crossings(
    function: Callable[[float], float], target: float, parameter: ParameterRange
) -> Scan:
    """The range may be vast, so it is scanned again, more finely, around the crossings."""
    function, grid = cache(function), parameter.grid()
    first = _scan(function, target, grid)
    bounds = parameter.window([crossing.value for crossing in first.crossings])
    if bounds == (parameter.low, parameter.high):
        return first
    return _scan(function, target, np.union1d(grid, np.linspace(*bounds, LINEAR_STEPS + 1)))


def find_boundary(
    function: Callable[[np.ndarray], float], target: float, parameters: list[ParameterRange]
) -> Boundary:
    """Evaluate a grid, and apply Brent's method along each edge whose ends bracket the target."""

    def root_on_edge(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        def along(s: float) -> np.ndarray:
            return np.where(start == end, start, (1 - s) * start + s * end)

        return along(_brent(lambda s: function(along(s)) - target, 0, 1))

    steps = np.clip(np.linspace(0, 1, _GRID_POINTS), _INSET, 1 - _INSET)
    xs, ys = (parameter.low + (parameter.high - parameter.low) * steps for parameter in parameters)
    nodes = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=-1)
    results = np.array([[function(node) for node in row] for row in nodes])

    points = {}
    for (i, j), (di, dj) in itertools.product(np.ndindex(results.shape), ((1, 0), (0, 1))):
        if max(i + di, j + dj) < _GRID_POINTS:
            ends = results[i, j], results[i + di, j + dj]
            if np.min(ends) < target <= np.max(ends):
                x, y = root_on_edge(nodes[i, j], nodes[i + di, j + dj])
                if not np.isnan(x + y):
                    points[2 * i + di, 2 * j + dj] = float(x), float(y)
    return Boundary((xs, ys), results, points)


def _scan(function: Callable[[float], float], target: float, grid: np.ndarray) -> Scan:
    finder = _RootFinder(function, target)
    for i in _local_minima(np.array([finder(x) for x in grid]), target):
        finder.minimise(grid[i - 1], grid[i + 1])
    for low, high in itertools.pairwise(sorted(finder.samples)):
        finder.bracket(low, high)

    values = np.array(sorted(finder.samples))
    results = np.array([finder.samples[x] for x in values]) + target
    return Scan(values, results, finder.crossings())


def _brent(residual: Callable[[float], float], low: float, high: float) -> float:
    """NaN if the search runs into values at which `residual` is undefined."""

    def defined(x: float) -> float:
        if math.isnan(value := residual(x)):
            raise _Undefined
        return float(np.clip(value, -1e150, 1e150))

    try:
        return brentq(defined, low, high, xtol=1e-15 * (high - low), rtol=1e-12, maxiter=300)
    except _Undefined:
        return math.nan


def _local_minima(residuals: np.ndarray, target: float) -> list[int]:
    """The grid's deepest local minima of |residual|, each of which may hide two crossings."""
    sizes, signs = abs(residuals), np.sign(residuals)
    middle = sizes[1:-1]
    is_minimum = (middle <= sizes[:-2]) & (middle <= sizes[2:]) & (middle > 0)
    is_minimum &= (signs[:-2] == signs[1:-1]) & (signs[2:] == signs[1:-1])
    is_minimum &= np.maximum(sizes[:-2], sizes[2:]) > middle + 1e-6 * abs(residuals[1:-1] + target)
    indices = (np.flatnonzero(is_minimum) + 1).tolist()
    return sorted(indices, key=lambda i: sizes[i])[:_MAX_LOCAL_MINIMA]


class _RootFinder:
    """The residual f(x) - target, which records its samples and the roots between them."""

    def __init__(self, function: Callable[[float], float], target: float) -> None:
        self._function, self._target = function, target
        self.samples: dict[float, float] = {}
        self._roots: list[tuple[float, float, float]] = []

    def __call__(self, x: float) -> float:
        if x not in self.samples:
            self.samples[x] = self._residual(x)
        return self.samples[x]

    def _residual(self, x: float) -> float:
        residual = self._function(x) - self._target
        return 0.0 if abs(residual) <= 1e-14 * abs(self._target) else residual

    def _sign(self, x: float) -> int | None:
        return None if math.isnan(self(x)) else int(np.sign(self(x)))

    def minimise(self, low: float, high: float) -> None:
        """Add a sample at the minimum of |residual|, by Brent's bounded minimisation."""
        sign, options = np.sign(self(low)), {"xatol": 1e-7 * (high - low)}
        with contextlib.suppress(FloatingPointError), np.errstate(invalid="raise"):
            nearest = minimize_scalar(
                lambda x: sign * self._residual(x), bounds=(low, high), options=options
            )
            self(float(nearest.x))

    def bracket(self, low: float, high: float, depth: int = 0) -> None:
        """Brent's method across a change of sign. Bisection to the edge of a plateau or of NaN."""
        signs = self._sign(low), self._sign(high)
        if signs[0] == signs[1] or (None in signs and depth >= _MAX_BISECTIONS_AT_NAN):
            return
        if set(signs) == {-1, 1}:
            root = _brent(self._residual, low, high)
            if not math.isnan(root) and not self._is_on_plateau(root, high - low):
                self._roots.append((root, low, high))
                return
        if depth < _MAX_BISECTIONS and high - low > 1e-12 * abs(high):
            self.bracket(low, (low + high) / 2, depth + 1)
            self.bracket((low + high) / 2, high, depth + 1)
        elif None not in signs:
            self._roots.append((low if signs[0] == 0 else high, low, high))

    def _is_on_plateau(self, x: float, width: float) -> bool:
        step = _LARGE_STEP * max(abs(x), width)
        return self._residual(x) == 0 and 0 in (self._residual(x - step), self._residual(x + step))

    def _variation(self, x: float, step: float) -> float:
        ends = np.clip([x - step, x + step], min(self.samples), max(self.samples))
        return np.ptp([self._residual(end) for end in ends])

    def crossings(self) -> list[Crossing]:
        crossings: list[Crossing] = []
        bounds = min(self.samples), max(self.samples)
        for root, low, high in sorted(self._roots):
            before, after = int(np.sign(self(low))), int(np.sign(self(high)))
            size = abs(root) or _LARGE_STEP * (bounds[1] - bounds[0])
            # Reaching the target and leaving it at once is a single crossing.
            if crossings and before == 0 and root - crossings[-1].value < _SMALL_STEP * size:
                earlier = crossings.pop()
                root, before = (root + earlier.value) / 2, earlier.before
            near, far = (self._variation(root, h * size) for h in (_SMALL_STEP, _LARGE_STEP))
            is_jump = near > 0.5 * far and near > 1e-5 * abs(self._target)
            crossings.append(Crossing(float(root), before, after, bool(is_jump)))
        return crossings
