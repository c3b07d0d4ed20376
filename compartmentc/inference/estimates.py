"""Judge what a search found: the estimates with their uncertainty and their warnings."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from compartmentc.diagnostics import Diagnostic, only_warnings
from compartmentc.engine.evaluator import Evaluator
from compartmentc.inference.checks import (
    doubts_about,
    residual_warnings,
    ridge_warnings,
    rival_warnings,
    search_warnings,
    streak_warnings,
    undetermined_warnings,
)
from compartmentc.inference.data import Dataset, ObservedSeries
from compartmentc.inference.delta import QuadraticApproximation
from compartmentc.inference.likelihood import Objective
from compartmentc.inference.parameters import Unknowns
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.residuals import residuals_of
from compartmentc.inference.result import FitResult, FittedSeries
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Parameter
from compartmentc.standalone.estimation import standard_errors, wald_intervals
from compartmentc.standalone.optimiser import Optima

if TYPE_CHECKING:
    from compartmentc.inference.profile import Profile


# MERGED
# The uncertainty of a fit with switches, whose likelihood is no bell: from their profiles.

# As a share of the half-width of a Wald interval.
_NOTABLY_WIDER = 0.25


def with_switches(
    unknowns: Unknowns,
    optima: Optima,
    summit: QuadraticApproximation,
    profiles: Mapping[str, "Profile"],
) -> tuple[QuadraticApproximation, np.ndarray, np.ndarray]:
    """The summit, standard errors and intervals, given the profiles of the switches.

    A switch with no slope has no Fisher information. It is given the standard error with which a
    Wald interval would just cover its profile interval.
    """
    best, information, doubts = summit.point, summit.information.copy(), {}
    by_place = {unknowns.names.index(name): profile for name, profile in profiles.items()}
    is_stepwise = unknowns.stepwise(information)
    for k, profile in by_place.items():
        reach = np.abs(profile.interval - best[k]).max()
        if is_stepwise[k] and reach > 0 and profile.interval != (unknowns.low[k], unknowns.high[k]):
            information[k, k] = (summit.quantile / reach) ** 2
            doubts[k] = f"the likelihood changes in steps with {unknowns.names[k]}"

    errors = standard_errors(information, summit.points)
    wald = _wald(unknowns, summit, best, errors)
    ends = wald.copy()
    for k, profile in by_place.items():
        points = np.vstack([profile._points, optima.points])
        falls = np.append(profile.falls, optima.score.loglik[0] - optima.score.loglik)
        ends = _widened(ends, unknowns, summit, k, points, falls)
    for k, profile in by_place.items():
        ends[k] = profile.interval

    with np.errstate(invalid="ignore"):
        excess = np.maximum(wald[:, 0] - ends[:, 0], ends[:, 1] - wald[:, 1])
    for k in np.flatnonzero(excess > _NOTABLY_WIDER * summit.quantile * errors).tolist():
        doubts.setdefault(k, f"the likelihood is rough in {unknowns.names[k]}")
    return replace(summit, information=information, doubts=doubts), errors, ends


def _widened(
    ends: np.ndarray,
    unknowns: Unknowns,
    summit: QuadraticApproximation,
    switch: int,
    points: np.ndarray,
    falls: np.ndarray,
) -> np.ndarray:
    """Take in the Wald interval around each good fit, with the switch held where it is there.

    A fit that has used up part of the fall allowed leaves sqrt(1 - fall/cutoff) of the width.
    """
    is_other = np.arange(len(ends)) != switch
    information = summit.information * np.outer(is_other, is_other) + np.diag(~is_other)
    errors = standard_errors(information, summit.points)
    is_good = falls < summit.cutoff
    shares = np.sqrt(1 - np.maximum(falls[is_good], 0) / summit.cutoff)
    around = [
        _wald(unknowns, summit, point, share * errors)
        for point, share in zip(points[is_good], shares, strict=True)
    ]
    every = np.hstack([ends, *around])
    return np.column_stack([every.min(axis=1), every.max(axis=1)])


def _wald(
    unknowns: Unknowns, summit: QuadraticApproximation, point: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    bounds = unknowns.low, unknowns.high
    return wald_intervals(point, errors, *bounds, summit.points, unknowns.is_spread)


# MERGED

_CURVE_POINTS = 400


def judge(
    problem: FitProblem,
    objective: Objective,
    optima: Optima,
    profiles: Mapping[str, "Profile"] | None = None,
) -> FitResult:
    """The result for the first of the optima. `profiles` are those of the switches."""
    spec, dataset, unknowns, given = problem.spec, problem.dataset, problem.unknowns, problem.given
    found, count = list(problem.remarks), len(unknowns.names)
    best, loglik = optima.points[0], float(optima.score.loglik[0])

    profiled = sum(series.omits_sd for series in dataset.series)
    freedom = dataset.points - count if profiled else None
    summit = QuadraticApproximation(best, optima.score.information[0], freedom, {})
    if profiles:
        summit, errors, ends = with_switches(unknowns, optima, summit, profiles)
    else:
        errors = standard_errors(summit.information, summit.points)
        bounds = unknowns.low, unknowns.high
        ends = wald_intervals(best, errors, *bounds, summit.points, unknowns.is_spread)
    series, arguments = _fitted_series(objective, best, 1 - count / dataset.points)
    found += objective.remarks
    ridges, on_a_ridge = ridge_warnings(unknowns, objective, optima, errors, ends)
    doubts = summit.doubts | doubts_about(unknowns, optima, errors, ends, on_a_ridge)

    if objective.is_patient:
        message = "the model is stiff or slow to solve, so the search began at the guess alone"
        found.append(Diagnostic("W449", message, hint="Try other first guesses, with --set."))
    found += search_warnings(unknowns, optima)
    found += ridges
    found += undetermined_warnings(unknowns, optima, errors, ends, on_a_ridge, bool(profiles))
    found += rival_warnings(unknowns.names, optima, ends)
    found += residual_warnings(arguments, count)
    found += streak_warnings(series)
    found += _rows_before_start(spec, dataset, given, unknowns, best)
    return FitResult(
        estimates=dict(zip(unknowns.names, best.tolist(), strict=True)),
        standard_errors=dict(zip(unknowns.names, errors.tolist(), strict=True)),
        intervals=dict(zip(unknowns.names, map(tuple, ends.tolist()), strict=True)),
        loglik=loglik,
        sse=float(sum(np.sum((each.observed - each.fitted) ** 2) for each in series)),
        aic=2 * (count + profiled) - 2 * loglik,
        bic=math.log(dataset.points) * (count + profiled) - 2 * loglik,
        converged=bool(optima.converged[0]),
        warnings=only_warnings(found),
        notes=tuple(each for each in found if each.severity == "note"),
        _series=series,
        _clock=spec.clock,
        profiles=dict(profiles or {}),
        _optima=optima,
        _summit=replace(summit, doubts=doubts),
        _problem=problem,
        _remarks=dict(_remarks(spec, unknowns, best)),
    )


def _fitted_series(
    objective: Objective, best: np.ndarray, free_share: float
) -> tuple[tuple[FittedSeries, ...], dict[ObservedSeries, np.ndarray]]:
    """Each series with its curve; and the arguments of its distribution at its own times."""
    span = np.linspace(objective.times[0], objective.times[-1], _CURVE_POINTS)
    grid = np.union1d(span, objective.times)
    fitted, at_rows, random = [], {}, np.random.default_rng(0)
    for series, arguments in objective.arguments(best, grid).items():
        curve = series.family.curve(arguments)
        moments = np.searchsorted(grid, series.times)
        at_rows[series] = arguments[:, moments]
        residuals = residuals_of(series, at_rows[series], free_share, random)
        rows = series.times, series.values, curve[moments]
        fitted.append(FittedSeries(series.name, *rows, grid, curve, residuals))
    return tuple(fitted), at_rows


def _rows_before_start(
    spec: Spec, data: Dataset, given: np.ndarray, unknowns: Unknowns, best: np.ndarray
) -> Iterator[Diagnostic]:
    if spec.clock.start is None:
        return
    values = given.copy()
    values[unknowns.slots] = best
    start = Evaluator(spec).at(values, check=False).start
    earliest = min(data.series, key=lambda series: series.times[0])
    if earliest.times[0] < start:
        message = f"the data begin before the model starts, at {spec.clock.describe(start)}"
        hint = "Rows before the start were compared with the initial values."
        yield Diagnostic("W448", message, earliest.place(0), hint)


def _remarks(spec: Spec, unknowns: Unknowns, best: np.ndarray) -> Iterator[tuple[str, str]]:
    for k, (name, owner) in enumerate(zip(unknowns.names, unknowns.owners, strict=True)):
        if unknowns.is_time[k] and spec.clock.origin is not None:
            yield name, spec.clock.describe(best[k])
        elif isinstance(owner, Parameter):
            yield name, owner.unit
