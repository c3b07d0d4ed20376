"""Where the posterior lies. A sampler that began at a poor guess might never find out."""

from dataclasses import replace

import numpy as np

from compartmentc.analysis.priors import Belief
from compartmentc.inference.posterior.beliefs import Beliefs, Even
from compartmentc.inference.posterior.clouds import Cloud, root_of
from compartmentc.inference.problem import Problem
from compartmentc.inference.search import find_optima
from compartmentc.inference.starts import USUAL_STARTS
from compartmentc.standalone.likelihoods import Score
from compartmentc.standalone.optimiser import Optima, maximise

_STARTS_FROM_THE_PRIOR = 32
_MOST_MODES = 8
# Modes with less than exp(-10) of the weight of the heaviest are left out.
_NEGLIGIBLE = 10
# In standard deviations.
_SAME_MODE = 3


def find_modes(problem: Problem, beliefs: Beliefs, random: np.random.RandomState) -> Cloud:
    """Climb from the optima of the likelihood, and from draws of the prior."""
    low, high = np.array([(each.low, each.high) for each in beliefs]).T
    first, middle, last = np.array([each.quantile([1e-3, 0.5, 1 - 1e-3]) for each in beliefs]).T
    guess = problem.unknowns.guess
    guess = np.where((low <= guess) & (guess <= high), guess, middle)
    unknowns = replace(problem.unknowns, guess=guess, low=low, high=high)
    objective = problem.objective()
    optima, _ = find_optima(replace(problem, unknowns=unknowns), objective, USUAL_STARTS)

    count = 0 if objective.is_patient else _STARTS_FROM_THE_PRIOR
    drawn = np.column_stack([each.quantile(random.rand(count)) for each in beliefs])
    starts = np.vstack([optima.points, guess, drawn])
    starts = np.where(starts <= low, first, np.where(starts >= high, last, starts))

    def scorer(points: np.ndarray, rows: np.ndarray) -> Score:
        score = objective(points)
        terms = [_prior_terms(*each) for each in zip(beliefs, points.T, last - first, strict=True)]
        heights, slopes, bends = np.transpose(terms, (1, 2, 0))
        is_inside = np.isfinite([heights, slopes, bends]).all(axis=(0, 2))
        with np.errstate(all="ignore"):
            return Score(
                np.where(is_inside, score.loglik + heights.sum(axis=1), -np.inf),
                score.gradient + slopes,
                score.information + bends[:, :, None] * np.eye(len(beliefs)),
            )

    tops = maximise(scorer, starts, low, high, competing=True)
    if not np.isfinite(tops.score.loglik).any():
        raise objective.why_impossible(starts[0])
    return _distinct(tops)


def _prior_terms(belief: Belief | Even, values: np.ndarray, width: float) -> np.ndarray:
    """The log prior, its slope and its curvature, by differences.

    Distances from the ends are multiplied in, which keeps each mode strictly between them.
    """
    ends = [end for end in (belief.low, belief.high) if np.isfinite(end)]
    room = np.min([np.full(len(values), width), *(np.abs(values - end) for end in ends)], axis=0)
    step = 1e-3 * room
    near = values + np.outer([-1, 0, 1], step)
    with np.errstate(all="ignore"):
        below, here, above = belief.log_density(near) + sum(np.log(abs(near - x)) for x in ends)
        bend = np.abs(above - 2 * here + below) / step**2
        return np.array([here, (above - below) / (2 * step), np.maximum(bend, width**-2)])


def _distinct(tops: Optima) -> Cloud:
    found = np.flatnonzero(np.isfinite(tops.score.loglik))
    found = found[np.argsort(-tops.score.loglik[found], kind="stable")]
    roots: dict[int, np.ndarray] = {}
    for top in found.tolist():
        offsets = (np.linalg.solve(x, tops.points[top] - tops.points[k]) for k, x in roots.items())
        if all(np.linalg.norm(offset) > _SAME_MODE for offset in offsets):
            roots[top] = root_of(tops.score.information[top], -1)

    centres, shapes = tops.points[list(roots)], np.array(list(roots.values()))
    weights = tops.score.loglik[list(roots)] + np.linalg.slogdet(shapes)[1]
    heaviest = np.argsort(-weights, kind="stable")[:_MOST_MODES]
    kept = heaviest[weights[heaviest] > weights.max() - _NEGLIGIBLE]
    return Cloud(centres[kept], shapes[kept])
