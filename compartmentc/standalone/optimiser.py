"""Maximise many likelihoods in lockstep, within bounds.

Fisher scoring with the damping of Levenberg and Marquardt, adjusted by Nielsen's rule.
Progress is measured in log-likelihood, so the units of the data and of the parameters
do not matter.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from compartmentc.standalone.likelihoods import Score

# Takes points [run, parameter], and the row of the starts that each one descends from.
Scorer = Callable[[np.ndarray, np.ndarray], Score]

# Below this difference in log-likelihood, two fits are one.
SAME_OPTIMUM = 0.01
_NEGLIGIBLE_GAIN = 1e-9
# What may be left to gain when the solver's own error stops the climb.
_ACCEPTABLE_GAIN = 1e-3
_LEAST_DAMPING = 1e-12
_LONGEST_STEP = 10.0
_ROUNDS_BETWEEN_CULLS = 15


class Optima(NamedTuple):
    """Where each start ended. One that cannot be scored has a loglik of -inf."""

    points: np.ndarray
    score: Score
    converged: np.ndarray

    def chosen(self, rows: np.ndarray | slice) -> "Optima":
        score = Score(*(part[rows] for part in self.score))
        return Optima(self.points[rows], score, self.converged[rows])


def concatenate_optima(searches: Iterable[Optima]) -> Optima:
    points, scores, converged = zip(*searches, strict=True)
    score = Score(*map(np.concatenate, zip(*scores, strict=True)))
    return Optima(np.concatenate(points), score, np.concatenate(converged))


def best_first(optima: Optima) -> Optima:
    """Among equals, as on a flat ridge, the earliest start that converged leads."""
    loglik = optima.score.loglik
    is_top = optima.converged & (loglik >= loglik.max() - 1e-7)
    return optima.chosen(np.argsort(np.where(is_top, -np.inf, -loglik), kind="stable"))


def is_confirmed(ends: Optima) -> bool:
    """Whether two starts reached the best. An exact fit's likelihood is round-off."""
    points, loglik = ends.points, ends.score.loglik
    is_same = np.isclose(points, points[0], rtol=1e-4, atol=0).all(axis=1)
    return bool((is_same | (loglik >= loglik[0] - SAME_OPTIMUM)).sum() > 1)


def maximise(
    scorer: Scorer,
    starts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    *,
    rounds: int = 400,
    competing: bool = False,
    held: np.ndarray | None = None,
) -> Optima:
    """Climb from each row of `starts`, with one call of `scorer` a round for them all.

    Rows may stand for different data sets. If they are `competing` on the same data,
    those with no prospect of catching up are given up. What is `held`, by parameter or
    by run and parameter, keeps the value that it starts with.
    """
    starts = np.clip(np.array(starts, dtype=float), low, high)
    climb = _Climb(scorer, starts, low, high, held)
    earlier = climb.best.loglik.copy()
    for count in range(1, rounds + 1):
        if not climb.running.any():
            break
        climb.advance()
        if competing and count % _ROUNDS_BETWEEN_CULLS == 0:
            rows, loglik = np.flatnonzero(climb.running), climb.best.loglik
            prospect = loglik[rows] + 10 * (loglik[rows] - earlier[rows])
            climb.running[rows] = prospect > loglik.max() - 5
            earlier = loglik.copy()

    if len(rows := np.flatnonzero(np.isfinite(climb.best.loglik) & ~climb.converged)):
        climb.rescale(rows)
        climb.converged[rows] = climb.is_at_top(rows, _ACCEPTABLE_GAIN)
    return Optima(climb.points, climb.best, climb.converged)


class _Climb:
    """The best point of each run, and the point that its next step leaves from.

    They differ after a failed step. In a curved valley such a step lands on the wall,
    well ahead, so it is given further steps, back to the floor, before it is judged.
    """

    def __init__(
        self,
        scorer: Scorer,
        starts: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        held: np.ndarray | None,
    ):
        self.scorer, self.low, self.high = scorer, low, high
        self.free = None if held is None else np.broadcast_to(~held, starts.shape)
        self.points, self.origins = starts, starts.copy()
        self.best = Score(*map(np.array, scorer(starts, np.arange(len(starts)))))
        self.local = Score(*map(np.array, self.best))
        width = np.where(np.isfinite(high - low) & (high > low), high - low, 1.0)
        self.typical = np.where(starts == 0, width, np.abs(starts))

        self.running = np.isfinite(self.best.loglik)
        self.converged = np.zeros(len(starts), dtype=bool)
        self.damping = np.full(len(starts), 1e-3)
        self.growth = np.full(len(starts), 4.0)
        self.hope = np.zeros(len(starts))
        self.on_wall = np.zeros(len(starts), dtype=bool)
        self.restarted = np.zeros(len(starts), dtype=bool)

    def advance(self) -> None:
        rows = np.flatnonzero(self.running)
        damping = self.damping[rows]
        damping = np.where(
            self.on_wall[rows],
            30 * damping + 0.01 * np.sqrt(damping),
            damping,
        )
        trials, promised = self._propose(rows, self.origins, self.local, damping)

        stuck = ~self.on_wall[rows] & (
            ~(promised > _NEGLIGIBLE_GAIN) | self._is_near(rows, trials, 1e-11)
        )
        if stuck.any():
            self._stop_or_restart(rows[stuck])
            rows, trials, promised = rows[~stuck], trials[~stuck], promised[~stuck]
        if len(rows):
            self._judge(rows, trials, promised, self.scorer(trials, rows))

    def is_at_top(self, rows: np.ndarray, tolerance: float) -> np.ndarray:
        """With exact data any step promises much, so a short step counts too."""
        trials, promised = self._propose(
            rows,
            self.points,
            self.best,
            np.full(len(rows), 1e-10),
        )
        return (promised < tolerance) | self._is_near(rows, trials, 1e-6)

    def rescale(self, rows: np.ndarray) -> np.ndarray:
        """Forget the size of a start that was far too large. Say which runs had one.

        By that size all steps look short and other parameters look without effect, so
        a slope would pass for a top.
        """
        curvature = np.einsum("rkk->rk", self.best.information[rows])
        with np.errstate(divide="ignore"):
            felt = 1 / np.sqrt(np.abs(curvature))
        size = np.maximum(np.abs(self.points[rows]), felt)
        is_stale = (self.typical[rows] > 100 * size) & (self.points[rows] != 0)
        self.typical[rows] = np.where(is_stale, size, self.typical[rows])
        return is_stale.any(axis=1)

    def _is_near(
        self,
        rows: np.ndarray,
        trials: np.ndarray,
        share: float,
    ) -> np.ndarray:
        points = self.points[rows]
        size = np.maximum(np.abs(points), 1e-3 * self.typical[rows])
        return (np.abs(trials - points) <= share * size).all(axis=1)

    def _stop_or_restart(self, rows: np.ndarray) -> None:
        """Damping hides the slope along a ridge, so try once without it."""
        self.restarted[rows] &= ~self.rescale(rows)
        self.converged[rows] = self.is_at_top(rows, 1e-6)
        self.running[rows] = ~(self.restarted[rows] | self.converged[rows])
        self.restarted[rows] = True
        self.damping[rows], self.growth[rows] = 1e-10, 4.0

    def _judge(
        self,
        rows: np.ndarray,
        trials: np.ndarray,
        hope: np.ndarray,
        new: Score,
    ) -> None:
        gain = new.loglik - self.best.loglik[rows]
        better, was_on_wall = gain > 0, self.on_wall[rows]
        is_closing = gain > 0.1 * (self.local.loglik[rows] - self.best.loglik[rows])
        on_wall = ~better & np.isfinite(gain) & (hope > _ACCEPTABLE_GAIN)
        on_wall &= is_closing | ~was_on_wall
        failed = ~better & ~on_wall

        self.hope[rows] = hope = np.where(was_on_wall, self.hope[rows], hope)
        quality = np.minimum(gain[better], hope[better]) / hope[better]
        self.damping[rows[better]] *= np.maximum(0.1, 1 - (2 * quality - 1) ** 3)
        self.damping[rows[failed]] *= self.growth[rows[failed]]
        np.clip(self.damping, _LEAST_DAMPING, 1e100, out=self.damping)
        self.growth[rows[failed]] *= 2
        self.growth[rows[better]] = 4.0
        self.restarted[rows[gain > _ACCEPTABLE_GAIN]] = False
        self.on_wall[rows] = on_wall

        kept, tried = (self.points, *self.best), (trials, *new)
        for best, local, trial in zip(
            kept,
            (self.origins, *self.local),
            tried,
            strict=True,
        ):
            best[rows[better]] = trial[better]
            local[rows] = trial
            local[rows[failed]] = best[rows[failed]]

    def _propose(
        self,
        rows: np.ndarray,
        origins: np.ndarray,
        score: Score,
        damping: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next points, and the gain that the quadratic model promises there."""
        points, gradient = origins[rows], score.gradient[rows]
        information = score.information[rows]
        if self.free is not None:
            free = self.free[rows]
            gradient = gradient * free
            information = information * (free[:, :, None] & free[:, None, :])
        size = np.maximum(np.abs(points), self.typical[rows])
        low = np.maximum(self.low, points - _LONGEST_STEP * size)
        high = np.minimum(self.high, points + _LONGEST_STEP * size)

        with np.errstate(all="ignore"):
            diagonal = np.einsum("rkk->rk", information)
            # A parameter with little effect here would otherwise leap to a bound.
            floor = 1 + 1e-3 * np.max(diagonal * size**2, axis=1, keepdims=True)
            scale = np.sqrt(diagonal + floor / size**2)
            slope = gradient / scale
            curvature = information / scale[:, :, None] / scale[:, None, :]
            damped = curvature + damping[:, None, None] * np.eye(points.shape[1])
            below, above = (low - points) * scale, (high - points) * scale
            step = _step_within(slope, damped, below, above)
            promised = np.sum(step * (slope - 0.5 * _times(curvature, step)), axis=1)
            trials = np.clip(points + step / scale, low, high)
        return np.where(
            step <= below,
            low,
            np.where(step >= above, high, trials),
        ), promised


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("rjk,rk->rj", matrices, vectors)


def _step_within(
    slope: np.ndarray,
    curvature: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
) -> np.ndarray:
    """Head for the top of each quadratic; on meeting a bound, go on along it."""
    count = slope.shape[1]
    step = np.zeros_like(slope)
    held = ((below >= 0) & (slope <= 0)) | ((above <= 0) & (slope >= 0))
    for _ in range(count):
        system = np.where(held[:, :, None] | held[:, None, :], np.eye(count), curvature)
        pull = np.where(held, 0.0, slope - _times(curvature, step))
        move = np.linalg.solve(system, pull[:, :, None])[:, :, 0]

        wall = np.where(move > 0, above, below)
        room = np.where(move == 0, np.inf, (wall - step) / move)
        share = np.minimum(room.min(axis=1, keepdims=True), 1.0)
        met = room <= share
        step = np.where(met, wall, step + share * move)
        held |= met
        if not met.any():
            break
    return step
