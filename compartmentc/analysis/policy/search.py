"""Look for the lowest point of a landscape, which may have several dips, kinks and jumps.

A survey covers the whole box. Differential evolution, which needs no slopes, carries on from it.
SLSQP then finishes the best few dips, along the edge of a budget if need be. Every stage only adds
to the landscape's memory, so none can lose what another found.
"""

import itertools
from contextlib import suppress

import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution, minimize
from scipy.stats import qmc

from compartmentc.analysis.policy.landscape import Landscape
from compartmentc.standalone.quiet import ignoring_warnings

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
