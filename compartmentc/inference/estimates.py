"""The maximum-likelihood estimate at an optimum: Wald intervals, residuals and warnings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from compartmentc.diagnostics import Diagnostic, only_warnings
from compartmentc.engine.evaluator import Evaluator
from compartmentc.inference import checks
from compartmentc.inference.delta import MeasureEstimate, QuadraticApproximation, delta_method
from compartmentc.inference.likelihood import Likelihood
from compartmentc.inference.parameters import Unknowns
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.profile_likelihood import Profile
from compartmentc.inference.residuals import FittedSeries, fitted_series
from compartmentc.standalone.optimiser import Optima
from compartmentc.standalone.wald import standard_errors, wald_intervals

_CURVE_POINTS = 400
# An interval is notably wider than Wald's if an end moves by this fraction of the half-width.
_MAX_WIDENING = 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class Mle:
    """The numerics of a fit, on which profiles, refits and sampling build. `Fit` presents it.

    `errors` and `intervals` are by unknown, and `curves` by series at `curve_times`.
    """

    # With the bounds that the search found the model to need.
    problem: FitProblem
    optima: Optima
    quadratic: QuadraticApproximation
    errors: np.ndarray
    intervals: np.ndarray
    series: tuple[FittedSeries, ...]
    curve_times: np.ndarray
    curves: tuple[np.ndarray, ...]
    warnings: tuple[Diagnostic, ...]
    notes: tuple[Diagnostic, ...]
    profiles: dict[str, Profile]
    # Switches have profiles whether or not any were asked for.
    has_requested_profiles: bool = False

    @property
    def point(self) -> np.ndarray:
        return self.optima.points[0]

    @property
    def loglik(self) -> float:
        return float(self.optima.score.loglik[0])

    @property
    def estimates(self) -> dict[str, float]:
        return dict(zip(self.problem.unknowns.names, self.point.tolist(), strict=True))

    @property
    def is_stepwise(self) -> np.ndarray:
        return self.problem.unknowns.is_stepwise(self.optima.score.information[0])

    @cached_property
    def measures(self) -> dict[str, MeasureEstimate]:
        """R0 and the model's measures, with intervals by profile or else by the delta method."""
        measures = delta_method(self.problem, self.quadratic)
        for name in measures.keys() & self.profiles.keys():
            profile = self.profiles[name]
            measures[name] = replace(
                measures[name], interval=profile.interval, remark=profile.remark
            )
        return measures


def mle_at(
    problem: FitProblem,
    likelihood: Likelihood,
    optima: Optima,
    profiles: Mapping[str, Profile] | None = None,
) -> Mle:
    """At the first of the optima. `profiles` are those of the switches."""
    dataset, unknowns, best = problem.dataset, problem.unknowns, optima.points[0]
    df = dataset.points - len(best) if any(x.omits_sd for x in dataset.series) else None
    quadratic = QuadraticApproximation(best, optima.score.information[0], df, {})
    if profiles:
        quadratic, errors, ends = _with_switch_profiles(unknowns, optima, quadratic, profiles)
    else:
        errors = standard_errors(quadratic.information, df)
        ends = _wald(unknowns, df, best, errors)

    times = likelihood.times
    times = np.union1d(np.linspace(times[0], times[-1], _CURVE_POINTS), times)
    batch = likelihood.solve_checked(best, times)
    dense = {series: x[:, 0] for series, x in likelihood.arguments(batch).items()}
    at_rows = {series: x[:, np.searchsorted(times, series.times)] for series, x in dense.items()}
    fitted = tuple(fitted_series(at_rows, len(best)))

    diagnostics = [*problem.diagnostics, *batch.diagnostics]
    ridges, on_ridge = checks.ridge_warnings(unknowns, likelihood, optima, errors, ends)
    caveats = quadratic.caveats | checks.wald_caveats(unknowns, optima, errors, ends, on_ridge)
    if likelihood.allow_stiff:
        message = "the model is stiff or slow to solve, so the search began at the guess alone"
        hint = "Try other first guesses, with --set."
        diagnostics.append(Diagnostic("W449", message, hint=hint))
    diagnostics += [
        *checks.search_warnings(unknowns, optima),
        *ridges,
        *checks.undetermined_warnings(unknowns, optima, errors, ends, on_ridge, bool(profiles)),
        *checks.rival_warnings(unknowns.names, optima, ends),
        *checks.dispersion_warnings(at_rows, len(best)),
        *checks.autocorrelation_warnings(fitted),
        *_rows_before_start(problem, best),
    ]
    return Mle(
        problem=problem,
        optima=optima,
        quadratic=replace(quadratic, caveats=caveats),
        errors=errors,
        intervals=ends,
        series=fitted,
        curve_times=times,
        curves=tuple(series.family.curve(x) for series, x in dense.items()),
        warnings=only_warnings(diagnostics),
        notes=tuple(x for x in diagnostics if x.severity == "note"),
        profiles=dict(profiles or {}),
    )


def _with_switch_profiles(
    unknowns: Unknowns,
    optima: Optima,
    quadratic: QuadraticApproximation,
    profiles: Mapping[str, Profile],
) -> tuple[QuadraticApproximation, np.ndarray, np.ndarray]:
    """The approximation, standard errors and intervals, given the profiles of the switches.

    A switch with a zero gradient has no Fisher information. It is given the standard error with
    which a Wald interval would just cover its profile interval.
    """
    best, information, caveats = quadratic.point, quadratic.information.copy(), {}
    by_position = {unknowns.names.index(name): profile for name, profile in profiles.items()}
    is_stepwise = unknowns.is_stepwise(information)
    for k, profile in by_position.items():
        radius = np.abs(profile.interval - best[k]).max()
        is_limited = profile.interval != (unknowns.low[k], unknowns.high[k])
        if is_stepwise[k] and radius > 0 and is_limited:
            information[k, k] = (quadratic.quantile / radius) ** 2
            caveats[k] = f"the likelihood changes in steps with {unknowns.names[k]}"

    errors = standard_errors(information, quadratic.df)
    wald = _wald(unknowns, quadratic.df, best, errors)
    ends = wald.copy()
    for k, profile in by_position.items():
        points = np.vstack([profile._points, optima.points])
        deltas = np.append(profile.falls, optima.score.loglik[0] - optima.score.loglik)
        ends = _widened(ends, unknowns, quadratic, k, points, deltas)
    for k, profile in by_position.items():
        ends[k] = profile.interval

    with np.errstate(invalid="ignore"):
        excess = np.maximum(wald[:, 0] - ends[:, 0], ends[:, 1] - wald[:, 1])
    for k in np.flatnonzero(excess > _MAX_WIDENING * quadratic.quantile * errors).tolist():
        caveats.setdefault(k, f"the likelihood is rough in {unknowns.names[k]}")
    return replace(quadratic, information=information, caveats=caveats), errors, ends


def _widened(
    ends: np.ndarray,
    unknowns: Unknowns,
    quadratic: QuadraticApproximation,
    switch: int,
    points: np.ndarray,
    delta_loglik: np.ndarray,
) -> np.ndarray:
    """The union with the Wald interval around each good fit, conditional on its switch.

    Each has sqrt(1 - delta_loglik/cutoff) of the full width.
    """
    is_other = np.arange(len(ends)) != switch
    information = quadratic.information * np.outer(is_other, is_other) + np.diag(~is_other)
    errors = standard_errors(information, quadratic.df)
    is_good = delta_loglik < quadratic.cutoff
    fractions = np.sqrt(1 - np.maximum(delta_loglik[is_good], 0) / quadratic.cutoff)
    conditional = [
        _wald(unknowns, quadratic.df, point, fraction * errors)
        for point, fraction in zip(points[is_good], fractions, strict=True)
    ]
    union = np.hstack([ends, *conditional])
    return np.column_stack([union.min(axis=1), union.max(axis=1)])


def _wald(unknowns: Unknowns, df: int | None, point: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return wald_intervals(point, errors, *unknowns.bounds, df, unknowns.is_dispersion)


def _rows_before_start(problem: FitProblem, best: np.ndarray) -> Iterator[Diagnostic]:
    clock = problem.spec.clock
    if clock.start is None:
        return
    start = Evaluator(problem.spec).at(problem.overrides_at(best), check=False).start
    earliest = min(problem.dataset.series, key=lambda series: series.times[0])
    if earliest.times[0] < start:
        message = f"the data begin before the model starts, at {clock.describe(start)}"
        hint = "Rows before the start were compared with the initial values."
        yield Diagnostic("W448", message, earliest.place(0), hint)
