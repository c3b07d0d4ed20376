"""Maximum likelihood, stage by stage: search, judge what was found, and profile the switches."""

from dataclasses import replace

from compartmentc.diagnostics import refuse
from compartmentc.inference.estimates import judge
from compartmentc.inference.grid_search import search_grid
from compartmentc.inference.multistart import DEFAULT_MULTISTART, Multistart, find_optima
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.result import FitResult


def fit(problem: FitProblem, starts: Multistart = DEFAULT_MULTISTART) -> FitResult:
    count, points = len(problem.unknowns.names), problem.dataset.points
    if points < count:
        message = f"{count} values cannot be estimated from {points} in the data"
        raise refuse("E432", message, hint="Estimate fewer parameters, or add data.")

    objective = problem.objective()
    if problem.grid is not None:
        if starts != DEFAULT_MULTISTART:
            hint = "Leave out --starts and --scheduler, or --grid."
            raise refuse("E454", "a grid search tries every node, and has no starts", hint=hint)
        optima, remarks = search_grid(objective, problem.dataset, problem.unknowns, problem.grid)
        return judge(replace(problem, remarks=(*problem.remarks, *remarks)), objective, optima)

    optima, problem = find_optima(problem, objective, starts)
    if not problem.unknowns.is_switch.any():
        return judge(problem, objective, optima)
    from compartmentc.inference.profile_intervals import judge_with_profiles

    return judge_with_profiles(problem, objective, optima)
