"""Give a fit profile-likelihood intervals, and move it to a better optimum if they find one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing, refuse, suggest
from compartmentc.inference.delta import derived_at, natural_scale
from compartmentc.inference.estimates import Mle, mle_at
from compartmentc.inference.likelihood import Likelihood
from compartmentc.inference.multistart import local_optimum, pool_optima
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.profile_likelihood import (
    BetterOptimum,
    LikelihoodProfiler,
    Profile,
    ProfileOptimiser,
    ProfilePoint,
)
from compartmentc.standalone.optimiser import Optima

_MAX_PROFILES = 60
_MAX_RESTARTS = 5


def with_profiles(first: Mle, names: Sequence[str] | None = None) -> Mle:
    """With profiles of the named estimates and measures, or else of all of them."""
    if first.problem.grid is not None:
        hint = "Fit without --grid, and give its ranges as bounds."
        raise refuse("E454", "the best node of a grid has no profile", hint=hint)
    if math.isinf(first.quadratic.cutoff):
        message = "no data are left over to estimate the sd, so there is no profile"
        raise refuse("E453", message, hint="Give the observation an sd, or estimate fewer values.")
    likelihood = Likelihood(first.problem)
    likelihood.allow_stiff = any(warning.code == "W449" for warning in first.warnings)
    targets = _targets(first, names)
    mle, profiles = _profile_with_restarts(first, likelihood, targets, mle_with_switch_profiles)

    profiles, intervals = mle.profiles | profiles, mle.intervals.copy()
    for k, name in enumerate(mle.problem.unknowns.names):
        if name in profiles:
            intervals[k] = profiles[name].interval
    others = [warning for warning in mle.warnings if warning.code not in ("W455", "W456")]
    warnings = (*others, *_restart_warnings(first, mle), *_open_end_warnings(profiles))
    return replace(
        mle, profiles=profiles, intervals=intervals, warnings=warnings, has_requested_profiles=True
    )


def mle_with_switch_profiles(problem: FitProblem, likelihood: Likelihood, optima: Optima) -> Mle:
    """`mle_at`, with profiles of any switches, for which a Wald interval will not do."""
    unknowns, mle = problem.unknowns, mle_at(problem, likelihood, optima)
    names = list(compress(unknowns.names, unknowns.is_switch))
    if not names or likelihood.allow_stiff or math.isinf(mle.quadratic.cutoff):
        return mle
    mle, profiles = _profile_with_restarts(mle, likelihood, names, mle_at)
    mle = mle_at(problem, likelihood, mle.optima, profiles)
    return replace(mle, warnings=(*mle.warnings, *_open_end_warnings(profiles)))


def _profile_with_restarts(
    mle: Mle,
    likelihood: Likelihood,
    names: list[str],
    rebuild: Callable[[FitProblem, Likelihood, Optima], Mle],
) -> tuple[Mle, dict[str, Profile]]:
    """The profiles, and the fit that they belong to: a better one, if they find it."""
    for _ in range(_MAX_RESTARTS):
        try:
            return mle, _profiles(mle, likelihood, names, stop_if_better=True)
        except BetterOptimum as better:
            optimum = local_optimum(mle.problem, likelihood, better.point)
            mle = rebuild(mle.problem, likelihood, pool_optima(optimum, mle.optima))
    return mle, _profiles(mle, likelihood, names, stop_if_better=False)


def _profiles(
    mle: Mle, likelihood: Likelihood, names: list[str], stop_if_better: bool
) -> dict[str, Profile]:
    problem, quadratic, unknowns = mle.problem, mle.quadratic, mle.problem.unknowns
    groups = []
    if not set(names) <= set(unknowns.names):
        groups = derived_at(problem, mle.point, quadratic.information)[0]
    groups = [group for group in groups if set(group.names) & set(names)]
    optimiser = ProfileOptimiser(likelihood, problem, groups, mle.optima)

    # After a restart from a better optimum, a measure may have no value.
    names = [x for x in names if x in unknowns.names or x in _defined_measures(mle)]
    steps = {optimiser.names.index(name): _first_step(mle, name) for name in names}
    stepwise = np.flatnonzero(mle.is_stepwise).tolist()
    profiler = LikelihoodProfiler(optimiser, unknowns, quadratic, steps, stepwise, stop_if_better)
    optima = zip((mle.loglik - mle.optima.score.loglik).tolist(), mle.optima.points, strict=True)
    cutoff = quadratic.change_point_cutoff
    return profiler.run([ProfilePoint(math.nan, d, x, True) for d, x in optima if d <= cutoff])


def _defined_measures(mle: Mle) -> list[str]:
    return [name for name, measure in mle.measures.items() if math.isfinite(measure.estimate)]


def _targets(mle: Mle, names: Sequence[str] | None) -> list[str]:
    known = list(mle.problem.unknowns.names)
    if names is None or not set(names) <= set(known):
        known += _defined_measures(mle)
    targets = known if names is None else []
    for name in names or ():
        text = name.replace(", ", ",")
        if not (matches := [x for x in known if text in (x, x.partition("[")[0])]):
            hint = suggest(name, known, f"Choose from {listing(known)}.")
            raise refuse("E451", f"'{name}' is no estimate, nor a measure with a value", hint=hint)
        targets += matches
    targets = list(dict.fromkeys(targets))
    if not 0 < len(targets) <= _MAX_PROFILES:
        message = f"{len(targets):,} profiles were asked for; from 1 to {_MAX_PROFILES} can be made"
        raise refuse("E452", message, hint="Name those that matter, with --profile-of.")
    return targets


def _first_step(mle: Mle, name: str) -> float:
    """The half-width of the Wald interval, if that is within reason."""
    quadratic, unknowns = mle.quadratic, mle.problem.unknowns
    if name in unknowns.names:
        k = unknowns.names.index(name)
        size = natural_scale(mle.point, quadratic.information, unknowns.is_time)[k]
        return float(min(quadratic.quantile * mle.errors[k], 10 * size))
    measure = mle.measures[name]
    return quadratic.quantile * measure.se if measure.se else 0.2 * (abs(measure.estimate) or 1.0)


def _restart_warnings(first: Mle, last: Mle) -> Iterator[Diagnostic]:
    if last is first:
        yield from (warning for warning in first.warnings if warning.code == "W455")
        return
    before = listing(f"{name} = {value:.4g}" for name, value in first.estimates.items())
    message = (
        f"profiling found a better fit than the search, which ended at {before} "
        f"(log-likelihood {first.loglik:.2f}, now {last.loglik:.2f})"
    )
    hint = "The result is for the better one. There may be more: try --starts 1000."
    yield Diagnostic("W455", message, hint=hint)


def _open_end_warnings(profiles: dict[str, Profile]) -> Iterator[Diagnostic]:
    ends = [
        f"{name} {side}"
        for name, profile in profiles.items()
        for side, end in (("from below", profile._low), ("from above", profile._high))
        if end.kind in ("open", "unsure") and profile._low.value < profile._high.value
    ]
    if ends:
        message = f"profiling found no sure limit to {listing(ends)}"
        hint = "Report such an interval as one-sided, or add evidence."
        yield Diagnostic("W456", message, hint=hint)
