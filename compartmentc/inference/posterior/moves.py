"""Moves for several independent ensembles held by one sampler, so that one solve serves them all.

A ridge such as beta - gamma is straight in the values, and one such as beta * rho in their
logarithms. So each kind of move is made in both.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from emcee.moves import DEMove, RedBlueMove, StretchMove

from compartmentc.inference.posterior.clouds import Cloud

ENSEMBLES = 4

# New points and the logarithms of their Hastings factors.
Proposal = tuple[np.ndarray, np.ndarray]
Proposer = Callable[[np.ndarray, np.ndarray, np.random.RandomState], Proposal]


class _Move(RedBlueMove):
    """The even walkers move, then the odd ones, so each half keeps the ensembles in order."""

    def __init__(self, propose: Proposer, logged: np.ndarray) -> None:
        super().__init__(randomize_split=False)
        self._propose, self._logged = propose, logged

    def get_proposal(
        self, sample: np.ndarray, complement: list[np.ndarray], random: np.random.RandomState
    ) -> Proposal:
        logged = self._logged
        old = _logarithms(sample, logged)
        new, factors = self._propose(old, _logarithms(complement[0], logged), random)
        factors = factors + (new - old)[:, logged].sum(axis=1)
        with np.errstate(over="ignore"):
            new[:, logged] = np.exp(new[:, logged])
        is_usable = (np.isfinite(new) & ~(logged & (new == 0))).all(axis=1)
        return np.where(is_usable[:, None], new, sample), np.where(is_usable, factors, -np.inf)


def choose_moves(
    modes: Cloud, is_positive: np.ndarray, history: np.ndarray | None
) -> list[tuple[RedBlueMove, float]]:
    """Moves and their weights. `history` has earlier points, none of which count as draws."""
    plain = np.zeros_like(is_positive)
    differences = DEMove(sigma=0.2, gamma0=2.38 / np.sqrt(2 * len(plain)))
    differences.setup(None)
    # Without this, an ensemble whose last walker had left a mode could never return to it.
    moves = [(_Move(partial(_leap, modes), plain), 1.0)]
    for logged in (plain, is_positive):
        moves.append((_Move(partial(_within_ensembles, differences), logged), 1.5))
        moves.append((_Move(partial(_within_ensembles, StretchMove()), logged), 0.5))
        if history is not None:
            cloud = Cloud.around(_logarithms(history, logged))
            moves.append((_Move(partial(_leap, cloud), logged), 2.5))
    return moves


def _within_ensembles(
    move: RedBlueMove, walkers: np.ndarray, others: np.ndarray, random: np.random.RandomState
) -> Proposal:
    halves = zip(np.split(walkers, ENSEMBLES), np.split(others, ENSEMBLES), strict=True)
    points, factors = zip(*(move.get_proposal(x, [y], random) for x, y in halves), strict=True)
    return np.concatenate(points), np.concatenate(factors)


def _leap(
    cloud: Cloud, walkers: np.ndarray, _: np.ndarray, random: np.random.RandomState
) -> Proposal:
    points = cloud.draw(random, len(walkers))
    return points, cloud.log_density(walkers) - cloud.log_density(points)


def _logarithms(points: np.ndarray, logged: np.ndarray) -> np.ndarray:
    points = points.copy()
    points[:, logged] = np.log(points[:, logged])
    return points
