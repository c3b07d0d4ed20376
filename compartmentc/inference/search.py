"""Find the best fit, also where the model gives no bounds."""

from dataclasses import replace

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.inference.objective import Objective
from compartmentc.inference.problem import Problem
from compartmentc.inference.starts import Search, Starts, climb_from_starts, doubt, switch_search
from compartmentc.inference.window_search import WindowSearch
from compartmentc.standalone.multistart import STARTS
from compartmentc.standalone.optimiser import Optima
from compartmentc.standalone.switch_search import settle


def find_optima(problem: Problem, objective: Objective, starts: Starts) -> tuple[Optima, Problem]:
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
    is_thorough = len(found.ends.points) >= STARTS and optima.converged[0]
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


def climb_from(problem: Problem, objective: Objective, point: np.ndarray) -> Optima:
    unknowns = problem.unknowns
    return settle(objective, point[None], unknowns.low, unknowns.high, unknowns.is_switch)


def _kept_positive(problem: Problem, which: np.ndarray) -> Problem:
    unknowns = problem.unknowns
    return replace(problem, unknowns=replace(unknowns, low=np.where(which, 0.0, unknowns.low)))


def _search(problem: Problem, objective: Objective, starts: Starts) -> Search:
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
