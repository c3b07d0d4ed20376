"""Global minimisation in a box, with inequality constraints (budgets).

The objective may have several local minima, kinks and jumps. A Sobol sample covers the box.
Differential evolution (Storn and Price 1997), which needs no gradient, continues from it. SLSQP
(Kraft 1988) then starts from the best point and a few well-separated good ones, and again after a
scan along each coordinate. Every evaluation is cached and the best of all is returned.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution, minimize
from scipy.stats import qmc

from compartmentc.diagnostics import CompartmentcError
from compartmentc.standalone.quiet import ignoring_warnings

SLICE_GRID = np.linspace(0, 1, 101)
# Losses that agree to this relative tolerance are equal, as far as the ODE solver can tell.
LOSS_RTOL = 1e-10

# A positive range whose ends differ by more than this factor is searched on a log scale.
_LOG_SCALE_RATIO = 100
_MAX_GENERATIONS = 200
_MAX_LOCAL_STARTS = 4
_SNAP_DISTANCE = 1e-6


class _UndefinedError(Exception):
    """SLSQP has reached a point at which the objective is undefined."""


@dataclass(frozen=True)
class SearchBox:
    low: np.ndarray
    high: np.ndarray

    @property
    def is_logarithmic(self) -> np.ndarray:
        return (self.low > 0) & (self.high > _LOG_SCALE_RATIO * self.low)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The parameters at points of the unit cube, whose faces are exactly the bounds."""
        ends = np.array([self.low, self.high])
        low, high = np.log(ends, out=ends.copy(), where=self.is_logarithmic)
        values = low + points * (high - low)
        np.exp(values, out=values, where=self.is_logarithmic)
        inside = np.clip(values, self.low, self.high)
        return np.where(points <= 0, self.low, np.where(points >= 1, self.high, inside))


class CachedObjective:
    """A function on the unit cube: for each point, the loss and then each constrained value."""

    def __init__(
        self,
        measure: Callable[[np.ndarray], tuple[np.ndarray, CompartmentcError | None]],
        size: int,
        limits: np.ndarray,
    ) -> None:
        self._measure, self.size, self.limits = measure, size, limits
        self._seen: dict[bytes, np.ndarray] = {}
        self.first_failure: CompartmentcError | None = None

    def at(self, points: np.ndarray) -> np.ndarray:
        """The results by point. Where any is undefined, all are infinite."""
        points = np.clip(points, 0.0, 1.0).reshape(-1, self.size)
        keys = [point.tobytes() for point in points]
        new = {key: index for index, key in enumerate(keys) if key not in self._seen}
        if new:
            results, failure = self._measure(points[list(new.values())])
            results[~np.isfinite(results).all(axis=1)] = np.inf
            self._seen.update(zip(new, results, strict=True))
            self.first_failure = self.first_failure or failure
        return np.array([self._seen[key] for key in keys]).reshape(-1, 1 + len(self.limits))

    @property
    def points(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._seen)).reshape(-1, self.size)

    @property
    def results(self) -> np.ndarray:
        return np.array(list(self._seen.values()))

    def violation(self, results: np.ndarray) -> np.ndarray:
        """The sum of the relative constraint violations of each result."""
        excess = (results[:, 1:] - self.limits) / np.where(self.limits, np.abs(self.limits), 1.0)
        # A budget that is met exactly, as on a bound, must not be lost to round-off.
        return np.where(excess > 1e-14, excess, 0.0).sum(axis=1)

    def ranked(self) -> np.ndarray:
        """The points tried, best first: the feasible by loss, then the rest by violation."""
        results = self.results
        return self.points[np.lexsort((results[:, 0], self.violation(results)))]


def global_minimum(objective: CachedObjective) -> np.ndarray:
    """The best point found. It is infeasible or undefined only if every point tried was."""
    sample = _initial_sample(objective.size)
    results = objective.at(sample)
    defined = results[np.isfinite(results[:, 0])]
    if not len(defined):
        return sample[0]
    scales = np.subtract(*np.percentile(defined, [75, 25], axis=0))
    scales = np.where(scales > 0, scales, np.ptp(defined, axis=0))
    scales[scales == 0] = 1.0

    # Choose starts in separate basins before the population converges to one of them.
    starts = _separated_starts(objective.ranked())
    # SciPy warns of infinite values and on steps that it clips, and copes with both.
    with ignoring_warnings(module="scipy"), np.errstate(invalid="ignore", over="ignore"):
        _run_differential_evolution(objective, sample, scales[0])
        for start in (objective.ranked()[0], *starts):
            _run_slsqp(objective, start, scales)
        objective.at(slices_through(objective.ranked()[0]))
        _run_slsqp(objective, objective.ranked()[0], scales)
    return _snap_to_bounds(objective, objective.ranked()[0])


def slices_through(point: np.ndarray) -> np.ndarray:
    """For each coordinate, the points from bound to bound with the others held."""
    points = np.tile(point, (len(point), len(SLICE_GRID), 1))
    for axis in range(len(point)):
        points[axis, :, axis] = SLICE_GRID
    return points


def _initial_sample(size: int) -> np.ndarray:
    sobol = qmc.Sobol(size, seed=0).random(512 if size == 1 else 2048)
    # A range such as 0 to 1000 often has its optimum at a small value, so add log-uniform points.
    small = 10 ** (-8 * sobol[: len(sobol) // 8])
    corners = list(itertools.product([0.0, 1.0], repeat=size)) if size <= 8 else []
    return np.vstack([sobol, small, np.zeros(size), np.ones(size), *corners])


def _separated_starts(ranked: np.ndarray) -> list[np.ndarray]:
    chosen: list[np.ndarray] = []
    while len(ranked) and len(chosen) < _MAX_LOCAL_STARTS:
        chosen.append(ranked[0])
        ranked = ranked[np.abs(ranked - ranked[0]).max(axis=1) > 0.1]
    return chosen


def _run_differential_evolution(
    objective: CachedObjective, sample: np.ndarray, scale: float
) -> None:
    def violation(columns: np.ndarray) -> np.ndarray:
        amounts = objective.violation(objective.at(columns.T))
        return amounts[None] if columns.ndim == 2 else amounts

    # Half are the best so far, and half cover the rest of the box.
    half = min(8 + 8 * objective.size, 64)
    differential_evolution(
        lambda columns: objective.at(columns.T)[:, 0],
        [(0, 1)] * objective.size,
        init=np.vstack([objective.ranked()[:half], sample[:half]]),
        constraints=[NonlinearConstraint(violation, -np.inf, 0)] * bool(len(objective.limits)),
        maxiter=_MAX_GENERATIONS,
        tol=LOSS_RTOL,
        atol=1e-9 * scale,
        recombination=0.9,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )


def _run_slsqp(objective: CachedObjective, start: np.ndarray, scales: np.ndarray) -> None:
    # Aiming just inside the budgets makes the last step land within them.
    limits = objective.limits - LOSS_RTOL * (np.abs(objective.limits) + scales[1:])
    origin = np.array([objective.at(start)[0, 0], *limits])

    def scaled(points: np.ndarray) -> np.ndarray:
        results = objective.at(points)
        if not np.isfinite(results).all():
            raise _UndefinedError
        return (results - origin) / scales

    def jacobian(point: np.ndarray) -> np.ndarray:
        """Central differences, one-sided at a bound."""
        steps = np.diag(1e-5 * np.maximum(point, 1e-3))
        above, below = np.minimum(point + steps, 1), np.maximum(point - steps, 0)
        ahead, behind = np.split(scaled(np.vstack([above, below])), 2)
        return (ahead - behind).T / np.diag(above - below)

    budgets = {
        "type": "ineq",
        "fun": lambda x: -scaled(x)[0, 1:],
        "jac": lambda x: -jacobian(x)[1:],
    }
    with suppress(_UndefinedError):
        minimize(
            lambda point: scaled(point)[0, 0],
            start,
            jac=lambda point: np.ascontiguousarray(jacobian(point)[0]),
            method="SLSQP",
            bounds=[(0, 1)] * objective.size,
            constraints=[budgets] * bool(len(limits)),
            options={"ftol": 1e-13, "maxiter": 60},
        )


def _snap_to_bounds(objective: CachedObjective, point: np.ndarray) -> np.ndarray:
    """A coordinate that is very near a bound moves onto it, if that is no worse."""
    for axis in np.flatnonzero(np.abs(point - point.round()) < _SNAP_DISTANCE):
        moved = point.copy()
        moved[axis] = point[axis].round()
        results = objective.at(np.array([point, moved]))
        (before, after), violation = results[:, 0], objective.violation(results)
        if violation[1] <= violation[0] and after <= before + LOSS_RTOL * abs(before):
            point = moved
    return point
