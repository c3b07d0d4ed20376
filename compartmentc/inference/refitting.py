"""Fit many made-up data sets at once, on a thread here or on a worker elsewhere."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compartmentc.inference.data_errors import Bootstrap, Misreporting
from compartmentc.inference.grid import Grid
from compartmentc.inference.grid_search import SolvedGrid
from compartmentc.inference.objective import Objective
from compartmentc.inference.problem import Problem
from compartmentc.inference.result import FitResult
from compartmentc.inference.search import find_optima
from compartmentc.inference.starts import USUAL_STARTS
from compartmentc.parallel import spans
from compartmentc.standalone.likelihoods import Score
from compartmentc.standalone.switch_search import settle

# A round of the climb has a fixed cost, which large chunks share out. Small ones use more cores.
_CHUNKS, _FEWEST_IN_CHUNK, _MOST_IN_CHUNK = 8, 64, 2048
_NUMBERS_IN_CHUNK = 1_000_000
# An optimum this far behind in log-likelihood may be the best for other data.
_RIVAL_MARGIN = 10.0
_MOST_STARTS, _MOST_ALONG_A_SWITCH = 4, 12


class Refitted(NamedTuple):
    """By data set. `loglik` is -inf if it is impossible wherever the search began."""

    points: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True, eq=False)
class Refitter:
    """It takes the best node of `grid`, or else climbs from each of `starts`."""

    problem: Problem
    errors: Bootstrap | Misreporting
    seed: int
    grid: Grid | None
    starts: np.ndarray
    is_patient: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepared, tuple(getattr(self, field.name) for field in fields(self))

    def prepare(self) -> None:
        """Compile before threads start: one that is compiling cannot be interrupted."""
        self._objective.prepare()
        _ = self.solved_grid

    def chunks(self, runs: int) -> list[range]:
        """They depend on the problem alone, since each has its own random numbers."""
        numbers = self.problem.dataset.points * (1 + len(self.problem.unknowns.names))
        size = min(runs // _CHUNKS, _MOST_IN_CHUNK, _NUMBERS_IN_CHUNK // numbers)
        return spans(runs, max(size, _FEWEST_IN_CHUNK))

    def data_sets(self, chunk: range) -> list[np.ndarray]:
        """For each series [data set, row]."""
        stream = np.random.SeedSequence(self.seed, spawn_key=(chunk.start,))
        return self.errors.draw(np.random.default_rng(stream), len(chunk))

    def __call__(self, chunk: range) -> Refitted:
        observed = self.data_sets(chunk)
        if self.solved_grid is not None:
            points, loglik = self.solved_grid.best(observed)
            return Refitted(points, loglik, np.isfinite(loglik))

        count, unknowns = len(chunk), self.problem.unknowns

        def score(points: np.ndarray, rows: np.ndarray) -> Score:
            return self._objective.against([each[rows % count] for each in observed], points)

        starts = np.repeat(self.starts, count, axis=0)
        optima = settle(score, starts, unknowns.low, unknowns.high, unknowns.is_switch)
        # Among equals, the earliest start that converged.
        loglik, converged = (x.reshape(-1, count) for x in (optima.score.loglik, optima.converged))
        is_top = converged & (loglik >= loglik.max(axis=0) - 1e-3)
        rows = np.where(is_top, np.inf, loglik).argmax(axis=0) * count + np.arange(count)
        return Refitted(optima.points[rows], optima.score.loglik[rows], optima.converged[rows])

    @cached_property
    def solved_grid(self) -> SolvedGrid | None:
        if self.grid is None:
            return None
        return SolvedGrid(self._objective, self.problem.dataset, self.grid)

    @cached_property
    def _objective(self) -> Objective:
        objective = self.problem.objective()
        objective.is_patient, objective.threads = self.is_patient, 1
        return objective


def starts_of(problem: Problem, objective: Objective, best: np.ndarray) -> np.ndarray:
    """The estimates, then rival optima. It makes the objective patient if the model needs that."""
    at_best = objective(best[None])
    if np.isinf(at_best.loglik[0]):
        objective.is_patient = True
        return best[None]

    optima, _ = find_optima(problem, objective, USUAL_STARTS)
    loglik = optima.score.loglik
    starts, information = [best], at_best.information[0]
    for point in optima.points[optima.converged & (loglik > loglik[0] - _RIVAL_MARGIN)]:
        gaps = point - np.array(starts)
        # Within a standard error of a start, it is the same optimum.
        if (np.einsum("sj,jk,sk->s", gaps, information, gaps) > 1).all():
            starts.append(point)
    return np.array(starts[:_MOST_STARTS])


def starts_along_switches(fit: FitResult, times: np.ndarray) -> np.ndarray:
    """No climb takes a switch past a row, so each other stretch of its profile gives a start."""
    unknowns, best = fit._problem.unknowns, fit._optima.points[0]
    is_stepwise = unknowns.stepwise(fit._optima.score.information[0])
    starts = [np.empty((0, len(best)))]
    for k in np.flatnonzero(unknowns.is_time | is_stepwise):
        if (profile := fit.profiles.get(unknowns.names[k])) is None:
            continue
        stretches, own = profile.falls.round(2), 0.0
        if unknowns.is_time[k]:
            stretches, own = np.searchsorted(times, profile.values), np.sum(times < best[k])
        order = np.argsort(profile.falls, kind="stable")
        others = order[np.unique(stretches[order], return_index=True)[1]]
        others = np.sort(others[stretches[others] != own])
        starts.append(profile._points[others[:: len(others) // _MOST_ALONG_A_SWITCH + 1]])
    return np.vstack(starts)


def _prepared(*parts: Any) -> Refitter:
    refitter = Refitter(*parts)
    refitter.prepare()
    return refitter
