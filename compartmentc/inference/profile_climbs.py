"""Find the best fit with one quantity held, for many quantities and values at once.

An unknown is simply kept still. A measure is pulled towards its aim by a penalty. Wherever that
climb ends, no other point with the same measure fits better, so it is on the profile.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compartmentc.inference.derived import Derived
from compartmentc.inference.objective import Objective
from compartmentc.inference.problem import Problem
from compartmentc.inference.profile_sides import Spot
from compartmentc.inference.window_search import WindowSearch
from compartmentc.standalone.likelihoods import Score
from compartmentc.standalone.optimiser import SAME_FIT, Optima
from compartmentc.standalone.switch_search import settle

_ROUNDS = 100
_MOST_RIVALS, _RIVAL_MARGIN = 4, 4.0
_RUN_OFF, _MODEST_SIZE = 1e4, 100.0


class Trial(NamedTuple):
    """Hold a target at `aim`, climbing from a spot that is known. `top` is the best fit."""

    target: int
    aim: float
    origin: Spot
    top: Spot


class Climber:
    """Targets are numbered: first the unknowns, and then each group's measures."""

    def __init__(
        self, objective: Objective, problem: Problem, groups: Sequence[Derived], optima: Optima
    ) -> None:
        unknowns = problem.unknowns
        self._objective, self._unknowns = objective, unknowns
        self._windows = WindowSearch(problem, objective)
        self._loglik = optima.score.loglik[0]
        # No climb takes a switch past a row of the data, so climbs also begin at the next best.
        falls = self._loglik - optima.score.loglik
        is_rival = optima.converged & (falls < _RIVAL_MARGIN) & unknowns.is_switch.any()
        is_rival &= np.diff(falls, prepend=0) > SAME_FIT
        self._rivals = optima.points[is_rival][:_MOST_RIVALS]
        self.names = list(unknowns.names)
        self._groups: dict[Derived, int] = {}
        for group in groups:
            self._groups[group] = len(self.names)
            self.names += group.names

    def values(self, points: np.ndarray) -> np.ndarray:
        """Every target, by point."""
        return np.hstack([points, *(group(points) for group in self._groups)])

    def climb(self, trials: Sequence[Trial]) -> tuple[list[Spot], np.ndarray]:
        """A spot for each trial, and the values of every target there."""
        lanes = [(k, start) for k, trial in enumerate(trials) for start in self._starts(trial)]
        owners = np.array([k for k, _ in lanes])
        targets = np.array([trials[k].target for k in owners])
        aims = np.array([trials[k].aim for k in owners])
        slack = np.array([_slack(trials[k]) for k in owners])

        def scorer(points: np.ndarray, rows: np.ndarray) -> Score:
            return self._score(points, targets[rows], aims[rows], slack[rows])

        starts, unknowns = np.array([start for _, start in lanes]), self._unknowns
        held = targets[:, None] == np.arange(starts.shape[1])
        with np.errstate(all="ignore"):
            bounds = unknowns.low, unknowns.high
            found = settle(scorer, starts, *bounds, unknowns.is_switch, rounds=_ROUNDS, held=held)
        best = [
            max(np.flatnonzero(owners == k), key=found.score.loglik.__getitem__)
            for k in range(len(trials))
        ]
        points = found.points[best]
        falls = self._loglik - self._objective(points).loglik
        table = self.values(points)
        values = table[np.arange(len(points)), targets[best]]

        has_failed = ~np.isfinite(found.score.loglik[best] + values)
        values, falls = (
            np.where(has_failed, aims[best], values),
            np.where(has_failed, np.inf, falls),
        )
        return list(
            map(Spot, values.tolist(), falls.tolist(), points, found.converged[best])
        ), table

    def _starts(self, trial: Trial) -> list[np.ndarray]:
        """The known spot and, for an unknown, the line through it from the top."""
        target, aim, origin, top = trial
        starts = [origin.point.copy()]
        if np.delete(self._unknowns.is_switch, [target] * (target < len(top.point))).any():
            starts += list(self._rivals.copy())
        # A negbin size that has run off feels no pull back, though a worse curve may need one.
        if (has_run_off := self._unknowns.is_spread & (origin.point > _RUN_OFF)).any():
            starts.append(np.where(has_run_off, _MODEST_SIZE, origin.point))
        if target >= len(origin.point):
            return starts
        if origin.value != top.value:
            share = (aim - top.value) / (origin.value - top.value)
            starts.append(top.point + share * (origin.point - top.point))
        for point in top.point, *self._rivals:
            starts += self._windows.with_same_rows(point, target, aim)
        for start in starts:
            start[target] = aim
        return starts

    def _score(
        self, points: np.ndarray, targets: np.ndarray, aims: np.ndarray, slack: np.ndarray
    ) -> Score:
        loglik, gradient, information = map(np.array, self._objective(points))
        for group, first in self._groups.items():
            is_its = (first <= targets) & (targets < first + len(group.names))
            if not len(rows := np.flatnonzero(is_its & np.isfinite(loglik))):
                continue
            values, slopes = group.with_slopes(points[rows])
            each, column = np.arange(len(rows)), targets[rows] - first
            miss = (values[each, column] - aims[rows]) / slack[rows]
            pull = slopes[each, :, column] / slack[rows, None]
            loglik[rows] = np.where(np.isfinite(miss), loglik[rows] - miss**2 / 2, -np.inf)
            gradient[rows] -= miss[:, None] * pull
            information[rows] += pull[:, :, None] * pull[:, None, :]
        return Score(loglik, gradient, information)


def _slack(trial: Trial) -> float:
    """Tight enough that staying put costs more than any fit inside the interval could lose."""
    from_top, from_origin = abs(trial.aim - trial.top.value), abs(trial.aim - trial.origin.value)
    return max(min(from_top / 100, from_origin / 10), 1e-14 * abs(trial.aim), 1e-300)
