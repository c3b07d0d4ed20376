"""Give a fit profile intervals, and move it to a better optimum if they come upon one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing, refuse, suggest
from compartmentc.inference.delta import derived_at, natural_scale
from compartmentc.inference.estimates import judge
from compartmentc.inference.likelihood import Objective
from compartmentc.inference.multistart import climb_from, pooled
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.profile import (
    BetterFit,
    Profile,
    ProfileOptimiser,
    ProfilePoint,
    Profiler,
)
from compartmentc.inference.result import FitResult
from compartmentc.standalone.optimiser import Optima

_MOST_PROFILES = 60
_MOST_MOVES = 5


def with_profiles(first: FitResult, names: Sequence[str] | None = None) -> FitResult:
    """Profiles of the named estimates and measures, or else of all of them."""
    problem = first._problem
    if problem.grid is not None:
        hint = "Fit without --grid, and give its ranges as bounds."
        raise refuse("E454", "the best node of a grid has no profile", hint=hint)
    if math.isinf(first._summit.cutoff):
        message = "no data are left over to estimate the sd, so there is no profile"
        raise refuse("E453", message, hint="Give the observation an sd, or estimate fewer values.")
    objective = problem.objective()
    objective.is_patient = any(each.code == "W449" for each in first.warnings)
    result, profiles = _from_the_top(first, objective, _wanted(first, names), judge_with_profiles)

    profiles = result.profiles | profiles
    intervals = {name: profiles[name].interval for name in result.estimates if name in profiles}
    kept = [each for each in result.warnings if each.code not in ("W455", "W456")]
    warnings = (*kept, *_moved(first, result), *_loose_ends(profiles))
    return replace(
        result,
        profiles=profiles,
        intervals=result.intervals | intervals,
        warnings=warnings,
        _has_chosen_profiles=True,
    )


def judge_with_profiles(problem: FitProblem, objective: Objective, optima: Optima) -> FitResult:
    """`judge`, with profiles of the switches, for which a Wald interval will not do."""
    unknowns, result = problem.unknowns, judge(problem, objective, optima)
    names = list(compress(unknowns.names, unknowns.is_switch))
    if not names or objective.is_patient or math.isinf(result._summit.cutoff):
        return result
    result, profiles = _from_the_top(result, objective, names, judge)
    result = judge(problem, objective, result._optima, profiles)
    return replace(result, warnings=(*result.warnings, *_loose_ends(profiles)))


def _from_the_top(
    result: FitResult,
    objective: Objective,
    names: list[str],
    judged: Callable[[FitProblem, Objective, Optima], FitResult],
) -> tuple[FitResult, dict[str, Profile]]:
    """The profiles, and the fit that they belong to: a better one, if they come upon it."""
    for _ in range(_MOST_MOVES):
        try:
            return result, _profiles(result, objective, names, stops_if_better=True)
        except BetterFit as better:
            climbed = climb_from(result._problem, objective, better.point)
            result = judged(result._problem, objective, pooled([climbed, result._optima]))
    return result, _profiles(result, objective, names, stops_if_better=False)


def _profiles(
    result: FitResult, objective: Objective, names: list[str], stops_if_better: bool
) -> dict[str, Profile]:
    problem, summit, unknowns = result._problem, result._summit, result._problem.unknowns
    groups = []
    if not set(names) <= set(unknowns.names):
        groups = derived_at(problem, summit.point, summit.information)[0]
    groups = [group for group in groups if set(group.names) & set(names)]
    climber = ProfileOptimiser(objective, problem, groups, result._optima)

    # After a move to a better fit, a measure may have no value.
    names = [x for x in names if x in result.estimates or x in _defined_measures(result)]
    steps = {climber.names.index(name): _first_step(result, name) for name in names}
    points, score, _ = result._optima
    stepwise = np.flatnonzero(unknowns.stepwise(score.information[0])).tolist()
    profiler = Profiler(climber, unknowns, summit, steps, stepwise)
    profiler.stops_if_better = stops_if_better
    falls = (result.loglik - score.loglik).tolist()
    others = (ProfilePoint(math.nan, fall, x, True) for fall, x in zip(falls, points, strict=True))
    return profiler.profiles([spot for spot in others if spot.fall <= summit.stepwise_cutoff])


def _defined_measures(result: FitResult) -> list[str]:
    return [name for name, each in result.measures.items() if math.isfinite(each.estimate)]


def _wanted(result: FitResult, names: Sequence[str] | None) -> list[str]:
    known = list(result.estimates)
    if names is None or not set(names) <= set(known):
        known += _defined_measures(result)
    wanted = known if names is None else []
    for name in names or ():
        text = name.replace(", ", ",")
        if not (its := [each for each in known if text in (each, each.partition("[")[0])]):
            hint = suggest(name, known, f"Choose from {listing(known)}.")
            raise refuse("E451", f"'{name}' is no estimate, nor a measure with a value", hint=hint)
        wanted += its
    wanted = list(dict.fromkeys(wanted))
    if not 0 < len(wanted) <= _MOST_PROFILES:
        message = f"{len(wanted):,} profiles were asked for; from 1 to {_MOST_PROFILES} can be made"
        raise refuse("E452", message, hint="Name those that matter, with --profile-of.")
    return wanted


def _first_step(result: FitResult, name: str) -> float:
    """Wald's half-width, if that is within reason."""
    summit = result._summit
    if name in result.estimates:
        scales = natural_scale(summit.point, summit.information, result._problem.unknowns.is_time)
        size, error = scales[list(result.estimates).index(name)], result.standard_errors[name]
        return float(min(summit.quantile * error, 10 * size))
    measure = result.measures[name]
    size = abs(measure.estimate) or 1.0
    return summit.quantile * measure.se if measure.se else 0.2 * size


def _moved(first: FitResult, result: FitResult) -> Iterator[Diagnostic]:
    if result is first:
        yield from (each for each in first.warnings if each.code == "W455")
        return
    before = listing(f"{name} = {value:.4g}" for name, value in first.estimates.items())
    message = (
        f"profiling found a better fit than the search, which ended at {before} "
        f"(log-likelihood {first.loglik:.2f}, now {result.loglik:.2f})"
    )
    hint = "The result is for the better one. There may be more: try --starts 1000."
    yield Diagnostic("W455", message, hint=hint)


def _loose_ends(profiles: dict[str, Profile]) -> Iterator[Diagnostic]:
    loose = [
        f"{name} {side}"
        for name, profile in profiles.items()
        for side, end in (("from below", profile._low), ("from above", profile._high))
        if end.kind in ("open", "unsure") and profile._low.value < profile._high.value
    ]
    if loose:
        message = f"profiling found no sure limit to {listing(loose)}"
        hint = "Report such an interval as one-sided, or add evidence."
        yield Diagnostic("W456", message, hint=hint)
