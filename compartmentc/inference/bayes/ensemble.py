"""Ensemble MCMC with emcee: start the walkers, warm them up, and run until they converge.

One sampler holds several independent ensembles, so that one batch of solves serves them all. The
moves are differential evolution (ter Braak, 2006), the stretch move (Goodman and Weare, 2010) and
independence proposals from a Student-t mixture. A ridge such as beta - gamma is straight in the
values, and one such as beta * rho in their logarithms, so moves are made on both scales. Only the
proposals from the mixture over modes are on the linear scale alone.
"""

from collections.abc import Callable
from contextlib import closing
from functools import partial

import emcee
import numpy as np
from emcee.moves import DEMove, RedBlueMove, StretchMove
from scipy.special import logsumexp

from compartmentc.diagnostics import fail
from compartmentc.inference.bayes.convergence import Convergence, convergence_of
from compartmentc.parallel.chunks import Progress

ENSEMBLES = 4
_FIRST_STEPS, _MAX_STEPS = 400, 12_800
_MAX_STORED_STEPS = 800
_MIN_WALKERS, _WALKERS_PER_UNKNOWN = 16, 2
_MAX_START_ATTEMPTS = 200
# Heavy tails reach whatever a normal approximation would miss.
_DF = 4
_MIN_EIGENVALUE = 1e-14

# New points and the logarithms of their Hastings factors.
Proposal = tuple[np.ndarray, np.ndarray]
Proposer = Callable[[np.ndarray, np.ndarray, np.random.RandomState], Proposal]


class StudentTMixture:
    """Equally weighted multivariate t distributions, each a centre plus root @ noise.

    It gives the initial states and the independence proposals.
    """

    def __init__(self, centres: np.ndarray, roots: np.ndarray) -> None:
        self.centres, self._roots = centres, roots
        self._inverses = np.linalg.inv(roots)
        self._log_volumes = np.linalg.slogdet(roots)[1]

    @classmethod
    def fitted_to(cls, points: np.ndarray) -> "StudentTMixture":
        covariance = np.atleast_2d(np.cov(points, rowvar=False))
        return cls(points.mean(axis=0)[None], matrix_sqrt(covariance)[None])

    def draw(self, rng: np.random.RandomState, count: int) -> np.ndarray:
        components = rng.randint(len(self.centres), size=count)
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise /= np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        return self.centres[components] + np.einsum("nij,nj->ni", self._roots[components], noise)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        scores = np.einsum("pij,npj->npi", self._inverses, points[:, None] - self.centres)
        power = (_DF + points.shape[1]) / 2
        components = -power * np.log1p(np.sum(scores**2, axis=2) / _DF) - self._log_volumes
        return components[:, 0] if len(self.centres) == 1 else logsumexp(components, axis=1)


def matrix_sqrt(matrix: np.ndarray, power: float = 1) -> np.ndarray:
    """R with R @ R.T equal to the matrix, or to its inverse for a power of -1. Never singular."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    values, vectors = np.linalg.eigh(matrix / scale[:, None] / scale)
    return scale[:, None] ** power * vectors * np.maximum(values, _MIN_EIGENVALUE) ** (power / 2)


class _Move(RedBlueMove):
    """The even walkers move, then the odd ones, so each half keeps the ensembles in order."""

    def __init__(self, propose: Proposer, is_log: np.ndarray) -> None:
        super().__init__(randomize_split=False)
        self._propose, self._is_log = propose, is_log

    def get_proposal(
        self, sample: np.ndarray, complement: list[np.ndarray], rng: np.random.RandomState
    ) -> Proposal:
        is_log = self._is_log
        old = _to_log_scale(sample, is_log)
        new, factors = self._propose(old, _to_log_scale(complement[0], is_log), rng)
        factors = factors + (new - old)[:, is_log].sum(axis=1)
        with np.errstate(over="ignore"):
            new[:, is_log] = np.exp(new[:, is_log])
        is_usable = (np.isfinite(new) & ~(is_log & (new == 0))).all(axis=1)
        return np.where(is_usable[:, None], new, sample), np.where(is_usable, factors, -np.inf)


def _choose_moves(
    modes: StudentTMixture, is_positive: np.ndarray, history: np.ndarray | None
) -> list[tuple[RedBlueMove, float]]:
    """Moves and their weights. `history` has earlier points, none of which count as draws."""
    linear = np.zeros_like(is_positive)
    differences = DEMove(sigma=0.2, gamma0=2.38 / np.sqrt(2 * len(linear)))
    differences.setup(None)
    # Without this, an ensemble whose last walker had left a mode could never return to it.
    moves = [(_Move(partial(_independence_move, modes), linear), 1.0)]
    for is_log in (linear, is_positive):
        moves.append((_Move(partial(_within_ensembles, differences), is_log), 1.5))
        moves.append((_Move(partial(_within_ensembles, StretchMove()), is_log), 0.5))
        if history is not None:
            mixture = StudentTMixture.fitted_to(_to_log_scale(history, is_log))
            moves.append((_Move(partial(_independence_move, mixture), is_log), 2.5))
    return moves


def _within_ensembles(
    move: RedBlueMove, walkers: np.ndarray, others: np.ndarray, rng: np.random.RandomState
) -> Proposal:
    halves = zip(np.split(walkers, ENSEMBLES), np.split(others, ENSEMBLES), strict=True)
    points, factors = zip(*(move.get_proposal(x, [y], rng) for x, y in halves), strict=True)
    return np.concatenate(points), np.concatenate(factors)


def _independence_move(
    mixture: StudentTMixture, walkers: np.ndarray, _: np.ndarray, rng: np.random.RandomState
) -> Proposal:
    points = mixture.draw(rng, len(walkers))
    return points, mixture.log_density(walkers) - mixture.log_density(points)


def _to_log_scale(points: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    points = points.copy()
    points[:, is_log] = np.log(points[:, is_log])
    return points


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
        rng: np.random.RandomState,
    ) -> None:
        self._log_density, self._modes, self._is_positive = log_density, modes, is_positive
        self._size = len(is_positive)
        self._walkers = ENSEMBLES * max(_MIN_WALKERS, _WALKERS_PER_UNKNOWN * self._size)
        self._history: np.ndarray | None = None
        self._state = self._start(rng)

    def run(self, steps: int | None) -> None:
        """Without `steps`, a round that has not converged is warm-up for one twice as long."""
        self.steps = steps or _FIRST_STEPS
        for _ in range(2):
            self._advance(self.steps // 4, "Warm-up")
            self._replace_stuck_walkers()
        self._advance(self.steps // 4, "Warm-up")
        while True:
            self.chain = self._advance(self.steps, f"{self.steps:,} steps")
            self.convergence = [convergence_of(self.chain[..., k]) for k in range(self._size)]
            if steps or self.steps >= _MAX_STEPS or all(x.is_good for x in self.convergence):
                return
            self.steps *= 2

    def _start(self, rng: np.random.RandomState) -> emcee.State:
        points, log_prob = np.empty((0, self._size)), np.empty(0)
        for _ in range(_MAX_START_ATTEMPTS):
            drawn = self._modes.draw(rng, self._walkers)
            densities = self._log_density(drawn)
            points = np.vstack([points, drawn[np.isfinite(densities)]])[: self._walkers]
            log_prob = np.append(log_prob, densities[np.isfinite(densities)])[: self._walkers]
            if len(points) == self._walkers:
                return emcee.State(points, log_prob, random_state=rng.get_state())
        message = "the data are impossible at nearly all values near the best ones"
        hint = "Give bounds with 'in' that keep the model valid, or estimate fewer parameters."
        raise fail("E483", message, hint=hint)

    def _advance(self, steps: int, label: str) -> np.ndarray:
        moves = _choose_moves(self._modes, self._is_positive, self._history)
        sampler = emcee.EnsembleSampler(
            self._walkers, self._size, self._log_density, moves=moves, vectorize=True
        )
        states = sampler.sample(
            self._state, iterations=steps, store=False, skip_initial_state_check=True
        )
        thin, stored = -(-steps // _MAX_STORED_STEPS), []
        with closing(Progress(label, steps)) as progress:
            for step, self._state in enumerate(states):
                if step % thin == 0:
                    stored.append(self._state.coords.copy())
                progress.advance(1)
        chain = np.array(stored)
        self._history = chain[len(chain) // 2 :].reshape(-1, self._size)
        return chain.reshape(len(chain), ENSEMBLES, -1, self._size)

    def _replace_stuck_walkers(self) -> None:
        """In warm-up, a walker far below its ensemble's median is replaced by a copy of another."""
        points, log_prob = self._state.coords, self._state.log_prob
        for walkers in np.split(np.arange(self._walkers), ENSEMBLES):
            is_stuck = log_prob[walkers] < np.median(log_prob[walkers]) - 10 - self._size
            stuck, others = walkers[is_stuck], walkers[~is_stuck][: is_stuck.sum()]
            points[stuck], log_prob[stuck] = points[others], log_prob[others]
