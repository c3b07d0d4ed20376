"""Find the best fit, also where the model gives no bounds."""

from dataclasses import replace

import numpy as np

from compartmentc.inference.objective import Objective
from compartmentc.inference.problem import Problem
from compartmentc.inference.starts import Starts, climb_from_starts
from compartmentc.inference.unknowns import Unknowns
from compartmentc.standalone.optimiser import Optima, maximise


def find_optima(problem: Problem, objective: Objective, starts: Starts) -> tuple[Optima, Unknowns]:
    """The optima, best first, and the unknowns with a bound of 0 wherever the model needs one.

    Most parameters are rates or sizes, so the search keeps above 0 at first. Then each is let go
    below, if the model runs there.
    """
    unknowns = problem.unknowns
    assumed = np.isinf(unknowns.low) & (unknowns.high > 0) & ~(unknowns.guess < 0)
    assumed &= ~unknowns.is_time
    above_zero = replace(problem, unknowns=_kept_positive(unknowns, assumed))
    optima = _search(above_zero, objective, starts)
    if assumed.any() and np.isinf(optima.score.loglik[0]):
        optima, assumed = _search(problem, objective, starts), np.zeros_like(assumed)
    if np.isinf(optima.score.loglik[0]):
        raise objective.why_impossible(unknowns.first_point)
    if not assumed.any():
        return optima, unknowns

    best = optima.points[0]
    size = np.fmax(best, np.abs(unknowns.guess))
    below_zero = np.where(np.diag(assumed), -0.01 * np.where(size > 0, size, 1.0), best)
    needed = assumed & np.isinf(objective(below_zero).loglik)
    unknowns = _kept_positive(unknowns, needed)
    if (assumed & ~needed & (best == 0)).any():
        return maximise(objective, best[None], unknowns.low, unknowns.high), unknowns
    return optima, unknowns


def _kept_positive(unknowns: Unknowns, which: np.ndarray) -> Unknowns:
    return replace(unknowns, low=np.where(which, 0.0, unknowns.low))


def _search(problem: Problem, objective: Objective, starts: Starts) -> Optima:
    unknowns = problem.unknowns
    optima = climb_from_starts(problem, objective, starts)

    # The search passes over runs that are slow to solve. That may be all of them, or the best.
    guess = unknowns.first_point[None]
    is_found = np.isfinite(optima.score.loglik[0])
    if is_found and (np.isnan(unknowns.guess).any() or np.isfinite(objective(guess).loglik[0])):
        return optima
    objective.is_patient = True
    at_guess = objective(guess).loglik[0]
    if np.isfinite(at_guess) and (at_guess > optima.score.loglik[0] or not optima.converged[0]):
        climbed = maximise(objective, guess, unknowns.low, unknowns.high)
        if climbed.score.loglik[0] > optima.score.loglik[0]:
            return climbed
    objective.is_patient = False
    return optima
