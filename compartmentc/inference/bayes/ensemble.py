"""Run emcee: start the walkers, warm them up, and go on until they agree."""

from collections.abc import Callable
from contextlib import closing
from functools import partial

import emcee
import numpy as np
from emcee.moves import DEMove, RedBlueMove, StretchMove
from scipy.special import logsumexp

from compartmentc.diagnostics import fail
from compartmentc.inference.bayes.convergence import Convergence, judge
from compartmentc.parallel.chunks import Progress

# MERGED
# Rough pictures of a posterior, from which walkers start and to which they leap.

# Student's tails reach whatever a normal approximation would miss.
_FREEDOM = 4
_FLATTEST = 1e-14


class StudentTMixture:
    """An even mixture of multivariate t distributions: each a centre plus root @ noise."""

    def __init__(self, centres: np.ndarray, roots: np.ndarray) -> None:
        self.centres, self._roots = centres, roots
        self._inverses = np.linalg.inv(roots)
        self._log_volumes = np.linalg.slogdet(roots)[1]

    @classmethod
    def around(cls, points: np.ndarray) -> "StudentTMixture":
        covariance = np.atleast_2d(np.cov(points, rowvar=False))
        return cls(points.mean(axis=0)[None], root_of(covariance)[None])

    def draw(self, random: np.random.RandomState, count: int) -> np.ndarray:
        parts = random.randint(len(self.centres), size=count)
        noise = random.standard_normal((count, self.centres.shape[1]))
        noise /= np.sqrt(random.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.centres[parts] + np.einsum("nij,nj->ni", self._roots[parts], noise)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        scores = np.einsum("pij,npj->npi", self._inverses, points[:, None] - self.centres)
        power = (_FREEDOM + points.shape[1]) / 2
        parts = -power * np.log1p(np.sum(scores**2, axis=2) / _FREEDOM) - self._log_volumes
        return parts[:, 0] if len(self.centres) == 1 else logsumexp(parts, axis=1)


def root_of(matrix: np.ndarray, power: float = 1) -> np.ndarray:
    """R with R @ R.T equal to the matrix, or to its inverse for a power of -1. Never singular."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    values, vectors = np.linalg.eigh(matrix / scale[:, None] / scale)
    return scale[:, None] ** power * vectors * np.maximum(values, _FLATTEST) ** (power / 2)


# MERGED
# Moves for several independent ensembles held by one sampler, so that one solve serves them all.
#
# A ridge such as beta - gamma is straight in the values, and one such as beta * rho in their
# logarithms. So each kind of move is made in both.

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
    modes: StudentTMixture, is_positive: np.ndarray, history: np.ndarray | None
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
            cloud = StudentTMixture.around(_logarithms(history, logged))
            moves.append((_Move(partial(_leap, cloud), logged), 2.5))
    return moves


def _within_ensembles(
    move: RedBlueMove, walkers: np.ndarray, others: np.ndarray, random: np.random.RandomState
) -> Proposal:
    halves = zip(np.split(walkers, ENSEMBLES), np.split(others, ENSEMBLES), strict=True)
    points, factors = zip(*(move.get_proposal(x, [y], random) for x, y in halves), strict=True)
    return np.concatenate(points), np.concatenate(factors)


def _leap(
    cloud: StudentTMixture, walkers: np.ndarray, _: np.ndarray, random: np.random.RandomState
) -> Proposal:
    points = cloud.draw(random, len(walkers))
    return points, cloud.log_density(walkers) - cloud.log_density(points)


def _logarithms(points: np.ndarray, logged: np.ndarray) -> np.ndarray:
    points = points.copy()
    points[:, logged] = np.log(points[:, logged])
    return points


# MERGED

_FIRST_STEPS, _MOST_STEPS = 400, 12_800
_MOST_KEPT_STEPS = 800
_FEWEST_WALKERS, _WALKERS_FOR_EACH_UNKNOWN = 16, 2
_TRIES_TO_START = 200


class EnsembleRun:
    """After `run`, `chain` is [step, ensemble, walker, unknown], thinned from `steps` steps."""

    chain: np.ndarray
    steps: int
    convergence: list[Convergence]

    def __init__(
        self,
        log_density: Callable[[np.ndarray], np.ndarray],
        modes: StudentTMixture,
        is_positive: np.ndarray,
        random: np.random.RandomState,
    ) -> None:
        self._log_density, self._modes, self._is_positive = log_density, modes, is_positive
        self._size = len(is_positive)
        self._walkers = ENSEMBLES * max(_FEWEST_WALKERS, _WALKERS_FOR_EACH_UNKNOWN * self._size)
        self._history: np.ndarray | None = None
        self._state = self._start(random)

    def run(self, steps: int | None) -> None:
        """Without `steps`, a round that has not converged is warm-up for one twice as long."""
        self.steps = steps or _FIRST_STEPS
        for _ in range(2):
            self._advance(self.steps // 4, "Warm-up")
            self._gather_stragglers()
        self._advance(self.steps // 4, "Warm-up")
        while True:
            self.chain = self._advance(self.steps, f"{self.steps:,} steps")
            self.convergence = [judge(self.chain[..., k]) for k in range(self._size)]
            if steps or self.steps >= _MOST_STEPS or all(x.is_good for x in self.convergence):
                return
            self.steps *= 2

    def _start(self, random: np.random.RandomState) -> emcee.State:
        points, heights = np.empty((0, self._size)), np.empty(0)
        for _ in range(_TRIES_TO_START):
            drawn = self._modes.draw(random, self._walkers)
            found = self._log_density(drawn)
            points = np.vstack([points, drawn[np.isfinite(found)]])[: self._walkers]
            heights = np.append(heights, found[np.isfinite(found)])[: self._walkers]
            if len(points) == self._walkers:
                return emcee.State(points, heights, random_state=random.get_state())
        message = "the data are impossible at nearly all values near the best ones"
        hint = "Give bounds with 'in' that keep the model valid, or estimate fewer parameters."
        raise fail("E483", message, hint=hint)

    def _advance(self, steps: int, label: str) -> np.ndarray:
        moves = choose_moves(self._modes, self._is_positive, self._history)
        sampler = emcee.EnsembleSampler(
            self._walkers, self._size, self._log_density, moves=moves, vectorize=True
        )
        states = sampler.sample(
            self._state, iterations=steps, store=False, skip_initial_state_check=True
        )
        gap, kept = -(-steps // _MOST_KEPT_STEPS), []
        with closing(Progress(label, steps)) as progress:
            for step, self._state in enumerate(states):
                if step % gap == 0:
                    kept.append(self._state.coords.copy())
                progress.advance(1)
        chain = np.array(kept)
        self._history = chain[len(chain) // 2 :].reshape(-1, self._size)
        return chain.reshape(len(chain), ENSEMBLES, -1, self._size)

    def _gather_stragglers(self) -> None:
        """In warm-up, a walker stranded far below its ensemble takes the place of another."""
        points, heights = self._state.coords, self._state.log_prob
        for walkers in np.split(np.arange(self._walkers), ENSEMBLES):
            is_lost = heights[walkers] < np.median(heights[walkers]) - 10 - self._size
            lost, others = walkers[is_lost], walkers[~is_lost][: is_lost.sum()]
            points[lost], heights[lost] = points[others], heights[others]
