"""Maximum likelihood, stage by stage: search, intervals and checks, and profiles of switches."""

from dataclasses import replace

from compartmentc.diagnostics import refuse
from compartmentc.inference.grid_search import search_grid
from compartmentc.inference.intervals import mle_at, mle_with_switch_profiles
from compartmentc.inference.likelihood import Likelihood
from compartmentc.inference.mle import Mle
from compartmentc.inference.multistart import DEFAULT_MULTISTART, Multistart, find_optima
from compartmentc.inference.problem import FitProblem


def maximum_likelihood(problem: FitProblem, starts: Multistart = DEFAULT_MULTISTART) -> Mle:
    count, points = len(problem.unknowns.names), problem.dataset.points
    if points < count:
        message = f"{count} values cannot be estimated from {points} in the data"
        raise refuse("E432", message, hint="Estimate fewer parameters, or add data.")

    likelihood = Likelihood(problem)
    if problem.grid is None:
        optima, problem = find_optima(problem, likelihood, starts)
        return mle_with_switch_profiles(problem, likelihood, optima)

    if starts != DEFAULT_MULTISTART:
        hint = "Leave out --starts and --scheduler, or --grid."
        raise refuse("E454", "a grid search tries every node, and has no starts", hint=hint)
    optima, diagnostics = search_grid(likelihood, problem.dataset, problem.unknowns, problem.grid)
    problem = replace(problem, diagnostics=(*problem.diagnostics, *diagnostics))
    return mle_at(problem, likelihood, optima)
