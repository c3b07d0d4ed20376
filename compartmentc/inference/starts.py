"""Climb from many starts, in seeded groups that give the same result wherever they run."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.engine.native.compiled_loop import compiled_loop
from compartmentc.inference.objective import Objective
from compartmentc.inference.problem import Problem
from compartmentc.parallel import run_chunks
from compartmentc.standalone.likelihoods import Score
from compartmentc.standalone.multistart import STARTS, best_first, search_optima
from compartmentc.standalone.optimiser import Optima

MOST_STARTS = 100_000
# Each holds a matrix. The rest are worse than these, and so are no rivals of the best.
_MOST_KEPT = 1024


@dataclass(frozen=True)
class Starts:
    """`scheduler` is a Dask client or an address."""

    count: int = STARTS
    scheduler: Any = None


USUAL_STARTS = Starts()


def climb_from_starts(problem: Problem, objective: Objective, starts: Starts) -> Optima:
    """The first group is the usual search, so that asking for more never gives a worse fit."""
    sizes = (min(STARTS, starts.count - first) for first in range(0, starts.count, STARTS))
    groups = list(enumerate(sizes))
    if len(groups) == 1 and starts.scheduler is None:
        return _climb_group(problem, objective, *groups[0])

    found = run_chunks(_Climber(problem), groups, scheduler=starts.scheduler, label="Starts")
    optima = next(found)
    for more in found:
        optima = pooled([optima, more])
    return optima


def pooled(searches: Iterable[Optima]) -> Optima:
    """The optima of several searches together, best first."""
    points, scores, converged = zip(*searches, strict=True)
    score = Score(*map(np.concatenate, zip(*scores, strict=True)))
    every = best_first(Optima(np.concatenate(points), score, np.concatenate(converged)))
    kept = slice(_MOST_KEPT)
    score = Score(*(part[kept] for part in every.score))
    return Optima(every.points[kept], score, every.converged[kept])


class _Climber:
    """It is pickled without its compiled code."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._objective = problem, problem.objective()
        # A thread that is compiling cannot be interrupted, so that is done first.
        compiled_loop()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Climber, (self._problem,)

    def __call__(self, group: tuple[int, int]) -> Optima:
        return _climb_group(self._problem, self._objective, *group)


def _climb_group(problem: Problem, objective: Objective, seed: int, count: int) -> Optima:
    """A switch after the last row has no effect, so no start puts one there."""
    unknowns = problem.unknowns
    low, high = unknowns.low, unknowns.high
    first = np.where(np.isinf(low), problem.spec.clock.begin, low)
    last = np.minimum(high, objective.times[-1])
    narrowed = unknowns.is_time & (first < last)
    window = np.where(narrowed, first, low), np.where(narrowed, last, high)
    return search_optima(
        objective, unknowns.guess, low, high, window, count, seed, objective.roughly
    )
