"""Find the best fit, also where the model gives no bounds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.engine.native.compiled_loop import compiled_loop
from compartmentc.inference.likelihood import Objective
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.residuals import residuals_of
from compartmentc.inference.window_search import WindowSearch
from compartmentc.parallel import run_chunks
from compartmentc.standalone.multistart import DEFAULT_STARTS, multistart_search
from compartmentc.standalone.optimiser import (
    SAME_OPTIMUM,
    Optima,
    best_first,
    concatenate_optima,
    is_confirmed,
)
from compartmentc.standalone.switch_search import Switch, SwitchSearch, maximise_piecewise

# MERGED
# Climb from many starts, in seeded groups that give the same result wherever they run.

MAX_STARTS = 100_000
# Each holds a matrix. The rest are worse than these, and so are no rivals of the best.
_MOST_KEPT = 1024
_EXTRA_GROUPS_IF_GROSS, _MOST_EXTRA_GROUPS = 3, 7
# With more unknowns, a scan along each costs more than many groups of starts.
_MOST_SCANNED = 12
_OFTEN = 0.15


@dataclass(frozen=True)
class Multistart:
    """`scheduler` is a Dask client or an address."""

    count: int = DEFAULT_STARTS
    scheduler: Any = None


DEFAULT_MULTISTART = Multistart()


class Search(NamedTuple):
    """Each is best first. `ends` has one optimum for each start, and `optima` those and others.

    `omission` says what the search had to leave out.
    """

    optima: Optima
    ends: Optima
    omission: str = ""

    @property
    def finds_new_optima(self) -> bool:
        """The share of starts that were alone at their optimum estimates the chance that the next
        start ends at a new one (Good, 1953).
        """
        loglik = self.ends.score.loglik[self.ends.converged]
        is_apart = np.abs(np.diff(loglik, prepend=np.inf, append=-np.inf)) > SAME_OPTIMUM
        return bool((is_apart[:-1] & is_apart[1:]).sum() > _OFTEN * len(self.ends.points))

    def merged(self, other: "Search") -> "Search":
        optima, ends = pooled([self.optima, other.optima]), pooled([self.ends, other.ends])
        return Search(optima, ends, self.omission or other.omission)


def climb_from_starts(problem: FitProblem, objective: Objective, starts: Multistart) -> Search:
    """The first group is the usual search, so that asking for more never gives a worse fit."""
    sizes = (
        min(DEFAULT_STARTS, starts.count - first)
        for first in range(0, starts.count, DEFAULT_STARTS)
    )
    groups = list(enumerate(sizes))
    if len(groups) == 1 and starts.scheduler is None:
        return _climb_group(problem, objective, *groups[0])
    found = run_chunks(_Climber(problem), groups, scheduler=starts.scheduler, label="Starts")
    return reduce(Search.merged, found)


def doubt(problem: FitProblem, objective: Objective, found: Search) -> str:
    """Why a better optimum may have been missed. A switch has one at every row, but is scanned."""
    if not is_confirmed(found.ends):
        return "the best optimum was reached from only one start"
    has_many = not problem.unknowns.is_switch.any() and found.finds_new_optima
    if has_many and _is_gross(problem, objective, found):
        return "the fit is poor and the likelihood has many optima"
    return ""


def pooled(searches: Iterable[Optima]) -> Optima:
    """The optima of several searches together, best first."""
    return best_first(concatenate_optima(searches)).chosen(slice(_MOST_KEPT))


def switch_search(
    problem: FitProblem, objective: Objective, which: np.ndarray, seed: int = 0
) -> SwitchSearch:
    """A search along the unknowns that `which` marks."""
    unknowns, times = problem.unknowns, np.union1d(problem.spec.clock.begin, objective.times)
    switches = [
        Switch(
            k,
            times if unknowns.is_timed[k] else times[:0],
            unknowns.is_time[k],
            not unknowns.is_switch[k],
        )
        for k in np.flatnonzero(which).tolist()
    ]
    return SwitchSearch(objective, objective.roughly, (unknowns.low, unknowns.high), switches, seed)


class _Climber:
    """It is pickled without its compiled code."""

    def __init__(self, problem: FitProblem) -> None:
        self._problem, self._objective = problem, problem.objective()
        # A thread that is compiling cannot be interrupted, so that is done first.
        compiled_loop.compile()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Climber, (self._problem,)

    def __call__(self, group: tuple[int, int]) -> Search:
        return _climb_group(self._problem, self._objective, *group)


def _climb_group(problem: FitProblem, objective: Objective, seed: int, count: int) -> Search:
    """The usual search goes on while its best is in doubt: reached once, or far from the data."""
    unknowns = problem.unknowns
    optima = _climb(problem, objective, seed, count)
    found = Search(optima, optima)
    if np.isinf(optima.score.loglik[0]):
        return found
    windows = WindowSearch(problem, objective)
    if unknowns.is_switch.any() or windows.windows:
        scan = switch_search(problem, objective, unknowns.is_switch, seed)
        found = _scanned(found, scan, windows)
    if (seed, count) != (0, DEFAULT_STARTS):
        return found

    is_gross = _is_gross(problem, objective, found)
    if is_gross and len(unknowns.names) <= _MOST_SCANNED and not unknowns.is_switch.all():
        found = _scanned(found, switch_search(problem, objective, np.ones_like(unknowns.is_switch)))
    for extra in range(_MOST_EXTRA_GROUPS):
        if not (is_gross and extra < _EXTRA_GROUPS_IF_GROSS or doubt(problem, objective, found)):
            break
        # No group that --starts asks for has these seeds.
        optima = _climb(problem, objective, MAX_STARTS + extra, count)
        scan = switch_search(problem, objective, unknowns.is_switch, MAX_STARTS + extra)
        known = found.optima.score.loglik[0]
        found = found.merged(_scanned(Search(optima, optima), scan, windows, known))
    return found


def _scanned(
    found: Search, scan: SwitchSearch, windows: WindowSearch | None = None, known: float = np.inf
) -> Search:
    """The best start goes on by scans, and stops if it reaches the `known` log-likelihood."""
    if not (scan.switches or windows and windows.windows) or np.isinf(found.optima.score.loglik[0]):
        return found
    more = scan.improved(found.optima.points[0], known)
    if windows:
        more = windows.improved(more, scan, known)
    ends = pooled([more.chosen(slice(1)), found.ends.chosen(slice(1, None))])
    return Search(
        pooled([more, found.optima]), ends, windows.omission if windows else found.omission
    )


def _is_gross(problem: FitProblem, objective: Objective, found: Search) -> bool:
    point = found.optima.points[0]
    free_share, random = 1 - len(point) / problem.dataset.points, np.random.default_rng(0)
    for series, arguments in objective.arguments(point, objective.times).items():
        at_rows = arguments[:, np.searchsorted(objective.times, series.times)]
        if residuals_of(series, at_rows, free_share, random).show_gross_misfit:
            return True
    return False


def _climb(problem: FitProblem, objective: Objective, seed: int, count: int) -> Optima:
    """A switch after the last row has no effect, so no start puts one there."""
    unknowns = problem.unknowns
    low, high = unknowns.low, unknowns.high
    first = np.where(np.isinf(low), problem.spec.clock.begin, low)
    last = np.minimum(high, objective.times[-1])
    narrowed = unknowns.is_time & (first < last)
    window = np.where(narrowed, first, low), np.where(narrowed, last, high)
    return multistart_search(
        objective, unknowns.guess, low, high, window, count, seed, objective.roughly
    )


# MERGED


def find_optima(
    problem: FitProblem, objective: Objective, starts: Multistart
) -> tuple[Optima, FitProblem]:
    """The optima, best first, and the problem with a bound of 0 wherever the model needs one.

    Most parameters are rates or sizes, so the search keeps above 0 at first. Then each is let go
    below, if the model runs there.
    """
    unknowns = problem.unknowns
    assumed = np.isinf(unknowns.low) & (unknowns.high > 0) & ~(unknowns.guess < 0)
    assumed &= ~unknowns.is_time
    found = _search(_kept_positive(problem, assumed), objective, starts)
    if assumed.any() and np.isinf(found.optima.score.loglik[0]):
        found, assumed = _search(problem, objective, starts), np.zeros_like(assumed)
    optima = found.optima
    if np.isinf(optima.score.loglik[0]):
        raise objective.why_impossible(unknowns.first_point)
    is_thorough = len(found.ends.points) >= DEFAULT_STARTS and optima.converged[0]
    if reason := found.omission or is_thorough and doubt(problem, objective, found):
        hint = "Search further, as with --starts 1000, or narrow the bounds."
        warning = Diagnostic("W458", f"{reason}, so there may be a better one", hint=hint)
        problem = replace(problem, remarks=(*problem.remarks, warning))

    if assumed.any():
        best = optima.points[0]
        size = np.fmax(best, np.abs(unknowns.guess))
        below_zero = np.where(np.diag(assumed), -0.01 * np.where(size > 0, size, 1.0), best)
        needed = assumed & np.isinf(objective(below_zero).loglik)
        problem = _kept_positive(problem, needed)
        if (assumed & ~needed & (best == 0)).any():
            optima = climb_from(problem, objective, best)
    if unknowns.is_switch.any() and not objective.is_patient:
        optima = WindowSearch(problem, objective).centred(optima)
        optima = switch_search(problem, objective, unknowns.is_switch).centred(optima)
    return optima, problem


def climb_from(problem: FitProblem, objective: Objective, point: np.ndarray) -> Optima:
    unknowns = problem.unknowns
    return maximise_piecewise(
        objective, point[None], unknowns.low, unknowns.high, unknowns.is_switch
    )


def _kept_positive(problem: FitProblem, which: np.ndarray) -> FitProblem:
    unknowns = problem.unknowns
    return replace(problem, unknowns=replace(unknowns, low=np.where(which, 0.0, unknowns.low)))


def _search(problem: FitProblem, objective: Objective, starts: Multistart) -> Search:
    unknowns = problem.unknowns
    found = climb_from_starts(problem, objective, starts)
    optima = found.optima

    # The search passes over runs that are slow to solve. That may be all of them, or the best.
    guess = unknowns.first_point[None]
    is_found = np.isfinite(optima.score.loglik[0])
    if is_found and (np.isnan(unknowns.guess).any() or np.isfinite(objective(guess).loglik[0])):
        return found
    objective.is_patient = True
    at_guess = objective(guess).loglik[0]
    if np.isfinite(at_guess) and (at_guess > optima.score.loglik[0] or not optima.converged[0]):
        climbed = climb_from(problem, objective, guess[0])
        if climbed.score.loglik[0] > optima.score.loglik[0]:
            return Search(climbed, climbed)
    objective.is_patient = False
    return found
