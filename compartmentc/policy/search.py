"""Look for the lowest point of a landscape, which may have several dips, kinks and jumps.

A survey covers the whole box. Differential evolution, which needs no slopes, carries on from it.
SLSQP then finishes the best few dips, along the edge of a budget if need be. Every stage only adds
to the landscape's memory, so none can lose what another found.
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

# MERGED
# The aim and the budgets as functions on a unit cube, with a memory of every point tried.

# A positive range whose ends are further apart than this factor is searched by its logarithm.
_WIDE = 100


@dataclass(frozen=True)
class Box:
    low: np.ndarray
    high: np.ndarray

    @property
    def is_logarithmic(self) -> np.ndarray:
        return (self.low > 0) & (self.high > _WIDE * self.low)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The parameters at points of the unit cube, whose faces are exactly the bounds."""
        low, high = self._stretched(self.low), self._stretched(self.high)
        values = low + points * (high - low)
        np.exp(values, out=values, where=self.is_logarithmic)
        inside = np.clip(values, self.low, self.high)
        return np.where(points <= 0, self.low, np.where(points >= 1, self.high, inside))

    def _stretched(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.copy(), where=self.is_logarithmic)


class Landscape:
    """`measure` gives a line for each point: the loss, then what is spent of each budget."""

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
        new = {key: place for place, key in enumerate(keys) if key not in self._seen}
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

    def overspent(self, results: np.ndarray) -> np.ndarray:
        """By how much each result breaks the budgets, as a sum of shares of them."""
        excess = (results[:, 1:] - self.limits) / np.where(self.limits, np.abs(self.limits), 1.0)
        # A budget that is met exactly, as on a bound, must not be lost to round-off.
        return np.where(excess > 1e-14, excess, 0.0).sum(axis=1)

    def ranked(self) -> np.ndarray:
        """The points tried, best first: by loss within the budgets, then by overspending."""
        results = self.results
        return self.points[np.lexsort((results[:, 0], self.overspent(results)))]


# MERGED

SLICE = np.linspace(0, 1, 101)
# Losses closer than this share of their size are the same, as far as the solver can tell.
NOISE = 1e-10

_MOST_GENERATIONS = 200
_DIPS = 4
_NEAR_A_BOUND = 1e-6


class _UndefinedError(Exception):
    """A descent has reached a point at which the model gives no number."""


def search(landscape: Landscape) -> np.ndarray:
    """The best point found. It overspends or is undefined only if every point tried did."""
    survey = _survey(landscape.size)
    results = landscape.at(survey)
    defined = results[np.isfinite(results[:, 0])]
    if not len(defined):
        return survey[0]
    spreads = np.subtract(*np.percentile(defined, [75, 25], axis=0))
    spreads = np.where(spreads > 0, spreads, np.ptp(defined, axis=0))
    spreads[spreads == 0] = 1.0

    # Dips are told apart before the evolution crowds into one of them.
    starts = _far_apart(landscape.ranked())
    # SciPy remarks on infinite values and on steps that it clips, and copes with both.
    with ignoring_warnings(module="scipy"), np.errstate(invalid="ignore", over="ignore"):
        _evolve(landscape, survey, spreads[0])
        for start in (landscape.ranked()[0], *starts):
            _descend(landscape, start, spreads)
        landscape.at(slices_through(landscape.ranked()[0]))
        _descend(landscape, landscape.ranked()[0], spreads)
    return _onto_bounds(landscape, landscape.ranked()[0])


def slices_through(point: np.ndarray) -> np.ndarray:
    """For each coordinate, the points from bound to bound with the others held."""
    points = np.tile(point, (len(point), len(SLICE), 1))
    for axis in range(len(point)):
        points[axis, :, axis] = SLICE
    return points


def _survey(size: int) -> np.ndarray:
    even = qmc.Sobol(size, seed=0).random(512 if size == 1 else 2048)
    # A range such as 0 to 1000 often hides a small value.
    small = 10 ** (-8 * even[: len(even) // 8])
    corners = list(itertools.product([0.0, 1.0], repeat=size)) if size <= 8 else []
    return np.vstack([even, small, np.zeros(size), np.ones(size), *corners])


def _far_apart(ranked: np.ndarray) -> list[np.ndarray]:
    chosen: list[np.ndarray] = []
    while len(ranked) and len(chosen) < _DIPS:
        chosen.append(ranked[0])
        ranked = ranked[np.abs(ranked - ranked[0]).max(axis=1) > 0.1]
    return chosen


def _evolve(landscape: Landscape, survey: np.ndarray, spread: float) -> None:
    def overspent(columns: np.ndarray) -> np.ndarray:
        amounts = landscape.overspent(landscape.at(columns.T))
        return amounts[None] if columns.ndim == 2 else amounts

    # Half are the best so far, and half keep the rest of the box in play.
    half = min(8 + 8 * landscape.size, 64)
    differential_evolution(
        lambda columns: landscape.at(columns.T)[:, 0],
        [(0, 1)] * landscape.size,
        init=np.vstack([landscape.ranked()[:half], survey[:half]]),
        constraints=[NonlinearConstraint(overspent, -np.inf, 0)] * bool(len(landscape.limits)),
        maxiter=_MOST_GENERATIONS,
        tol=NOISE,
        atol=1e-9 * spread,
        recombination=0.9,
        seed=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )


def _descend(landscape: Landscape, start: np.ndarray, spreads: np.ndarray) -> None:
    # Aiming just inside the budgets makes the last step land within them.
    limits = landscape.limits - NOISE * (np.abs(landscape.limits) + spreads[1:])
    origin = np.array([landscape.at(start)[0, 0], *limits])

    def scaled(points: np.ndarray) -> np.ndarray:
        results = landscape.at(points)
        if not np.isfinite(results).all():
            raise _UndefinedError
        return (results - origin) / spreads

    def slopes(point: np.ndarray) -> np.ndarray:
        steps = np.diag(1e-5 * np.maximum(point, 1e-3))
        above, below = np.minimum(point + steps, 1), np.maximum(point - steps, 0)
        ahead, behind = np.split(scaled(np.vstack([above, below])), 2)
        return (ahead - behind).T / np.diag(above - below)

    budgets = {"type": "ineq", "fun": lambda x: -scaled(x)[0, 1:], "jac": lambda x: -slopes(x)[1:]}
    with suppress(_UndefinedError):
        minimize(
            lambda point: scaled(point)[0, 0],
            start,
            jac=lambda point: np.ascontiguousarray(slopes(point)[0]),
            method="SLSQP",
            bounds=[(0, 1)] * landscape.size,
            constraints=[budgets] * bool(len(limits)),
            options={"ftol": 1e-13, "maxiter": 60},
        )


def _onto_bounds(landscape: Landscape, point: np.ndarray) -> np.ndarray:
    """A coordinate that is all but on a bound goes onto it, if that is no worse."""
    for axis in np.flatnonzero(np.abs(point - point.round()) < _NEAR_A_BOUND):
        moved = point.copy()
        moved[axis] = point[axis].round()
        results = landscape.at(np.array([point, moved]))
        (before, after), overspent = results[:, 0], landscape.overspent(results)
        if overspent[1] <= overspent[0] and after <= before + NOISE * abs(before):
            point = moved
    return point
