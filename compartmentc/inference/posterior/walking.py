"""Run emcee: start the walkers, warm them up, and go on until they agree."""

from collections.abc import Callable
from contextlib import closing

import emcee
import numpy as np

from compartmentc.diagnostics import fail
from compartmentc.inference.posterior.clouds import Cloud
from compartmentc.inference.posterior.convergence import Convergence, judge
from compartmentc.inference.posterior.moves import ENSEMBLES, choose_moves
from compartmentc.parallel.progress import Progress

_FIRST_STEPS, _MOST_STEPS = 400, 12_800
_MOST_KEPT_STEPS = 800
_FEWEST_WALKERS, _WALKERS_FOR_EACH_UNKNOWN = 16, 2
_TRIES_TO_START = 200


class Walk:
    """After `run`, `chain` is [step, ensemble, walker, unknown], thinned from `steps` steps."""

    chain: np.ndarray
    steps: int
    convergence: list[Convergence]

    def __init__(
        self,
        log_density: Callable[[np.ndarray], np.ndarray],
        modes: Cloud,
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
