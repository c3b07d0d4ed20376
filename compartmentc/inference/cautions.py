"""What a fit cannot be trusted for, in plain words."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.inference.data import ObservedSeries
from compartmentc.inference.result import FittedSeries
from compartmentc.inference.unknowns import Unknowns
from compartmentc.model.statements import Parameter
from compartmentc.standalone.likelihoods import expected_values
from compartmentc.standalone.optimiser import Optima

# A likelihood ratio of 20.
_RIVAL_MARGIN = 3.0
_OVERDISPERSED = 2.0
_NO_EXTRA_VARIANCE = 1e-3


def search_warnings(unknowns: Unknowns, optima: Optima) -> Iterator[Diagnostic]:
    if not optima.converged[0]:
        message = "the search did not converge, so these may not be the best values"
        hint = "Give bounds with 'in' that keep the model valid, or estimate fewer parameters."
        yield Diagnostic("W443", message, hint=hint)
    yield from _at_the_edge(unknowns, optima.points[0])


def undetermined_warnings(
    unknowns: Unknowns,
    optima: Optima,
    errors: np.ndarray,
    intervals: np.ndarray,
    on_a_ridge: np.ndarray,
    has_profiles: bool,
) -> Iterator[Diagnostic]:
    """That a switch has no slope says nothing of the data: only its profile can tell."""
    names = np.array(unknowns.names)
    is_lost = (intervals[:, 0] <= unknowns.low) & (intervals[:, 1] >= unknowns.high)
    is_lost |= np.isinf(errors) & ~(unknowns.is_switch & has_profiles)
    is_unknown = unknowns.stepwise(optima.score.information[0]) & (not has_profiles)
    if is_unknown.any():
        message = f"the likelihood changes in steps with {listing(names[is_unknown])}"
        hint = "It needs a profile for an interval, and the other intervals take it as known."
        yield Diagnostic("W459", message, hint=hint)
    if (is_lost := is_lost & (unknowns.low < unknowns.high) & ~on_a_ridge & ~is_unknown).any():
        message = f"the data do not determine {listing(names[is_lost])}"
        hint = "Changing it hardly changes the fit. Fix it from other evidence, or add data."
        yield Diagnostic("W444", message, hint=hint)


def doubts_about(
    unknowns: Unknowns,
    optima: Optima,
    errors: np.ndarray,
    intervals: np.ndarray,
    on_a_ridge: np.ndarray,
) -> dict[int, str]:
    """Why a Wald interval is only rough, by the estimate's place."""
    best, doubts = optima.points[0], {}
    for k, name in enumerate(unknowns.names):
        bounds = {unknowns.low[k], unknowns.high[k]}
        if not optima.converged[0]:
            doubts[k] = "the search did not converge"
        elif best[k] in bounds:
            doubts[k] = f"{name} is on its bound"
        elif np.isinf(errors[k]):
            # Its covariances are arbitrary. Whatever follows it is found to be undetermined.
            continue
        elif on_a_ridge[k]:
            doubts[k] = f"{name} is on a ridge"
        elif bounds & set(intervals[k]):
            doubts[k] = f"{name} is near its bound"
    return doubts


def _at_the_edge(unknowns: Unknowns, best: np.ndarray) -> Iterator[Diagnostic]:
    for k, (name, owner) in enumerate(zip(unknowns.names, unknowns.owners, strict=True)):
        low, high = unknowns.low[k], unknowns.high[k]
        if best[k] in (low, high) and low < high:
            side = "lower" if best[k] == low else "upper"
            message = f"{name} sits on its {side} bound, {best[k]:g}"
            hint = "The bound chose this value, not the data, and the intervals are only rough."
            yield Diagnostic("W440", message, owner.place, hint)
        is_unbounded = isinstance(owner, Parameter) and np.isinf(low) and not unknowns.is_time[k]
        if is_unbounded and best[k] < 0 and not unknowns.guess[k] < 0:
            message = f"{name} is estimated below zero, at {best[k]:.4g}"
            hint = "If it cannot be negative, give it bounds, as in 'in 0 to 10'."
            yield Diagnostic("W445", message, owner.place, hint)


def rival_warnings(
    names: tuple[str, ...], optima: Optima, intervals: np.ndarray
) -> Iterator[Diagnostic]:
    points, loglik = optima.points, optima.score.loglik
    outside = (points < intervals[:, 0]) | (points > intervals[:, 1])
    outside &= ~np.isclose(points, points[0], rtol=1e-3, atol=0)
    rivals = np.flatnonzero(
        outside.any(axis=1) & optima.converged & (loglik > loglik[0] - _RIVAL_MARGIN)
    )
    if len(rivals):
        rival = rivals[0]
        values = listing(f"{n} = {x:.4g}" for n, x in zip(names, points[rival], strict=True))
        message = (
            f"another optimum fits about as well: {values} "
            f"(log-likelihood {loglik[rival]:.2f} against {loglik[0]:.2f})"
        )
        hint = "Wald intervals do not cover it. Rule one out with bounds, or report both."
        yield Diagnostic("W442", message, hint=hint)


def residual_warnings(
    arguments: Mapping[ObservedSeries, np.ndarray], estimated: int
) -> Iterator[Diagnostic]:
    """`arguments` are those of each series' distribution, at its own times."""
    points = sum(len(series.values) for series in arguments)
    scattered, exact, poisson_like = {}, [], []
    for series, its_arguments in arguments.items():
        family = series.observation.family
        mean = expected_values(family, list(its_arguments))
        residuals = series.values - mean
        if is_profiled(series) and np.abs(residuals).max() <= 1e-7 * np.abs(mean).max():
            exact.append(series.name)
        if family == "negbin" and (mean < _NO_EXTRA_VARIANCE * its_arguments[1]).all():
            poisson_like.append(series.name)
        if family != "negbin" and not is_profiled(series) and points > estimated:
            if family == "normal":
                squares = (residuals / its_arguments[1]) ** 2
            elif family == "lognormal":
                squares = (np.log(series.values / mean) / its_arguments[1]) ** 2
            else:
                variance = mean if family == "poisson" else mean * (1 - its_arguments[1])
                # Expected counts below 1 would let a single case decide.
                squares = residuals**2 / np.maximum(variance, 1)
            freedom = len(mean) * (1 - estimated / points)
            ratio = squares.sum() / freedom
            if ratio > max(_OVERDISPERSED, 1 + 4 * np.sqrt(2 / freedom)):
                scattered[f"{series.name} ({ratio:.3g} times)"] = series

    if scattered:
        message = f"the data vary more than their distribution allows: {listing(scattered)}"
        first = next(iter(scattered.values())).observation
        remedy = "Try negbin" if first.family in ("poisson", "binomial") else "Fit the sd"
        hint = f"The intervals are too narrow. {remedy}, or look for what the model leaves out."
        yield Diagnostic("W446", message, first.place, hint)
    if poisson_like:
        message = f"the negbin size for {listing(poisson_like)} is so large that it has no effect"
        hint = "Any large size fits as well, whatever its interval says. Use poisson."
        yield Diagnostic("W450", message, hint=hint)
    if 0 < len(exact) < len(arguments):
        message = f"{listing(exact)} is fitted exactly, so its sd is 0 and it outweighs the rest"
        hint = "Give the observation an sd, such as a fitted parameter that the series share."
        yield Diagnostic("W447", message, hint=hint)


def streak_warnings(series: Iterable[FittedSeries]) -> Iterator[Diagnostic]:
    streaky = [
        f"{each.name} (autocorrelation {each.residuals.autocorrelation:.2f})"
        for each in series
        if each.residuals.runs_in_streaks
    ]
    if streaky:
        message = f"the residuals run in streaks: {listing(streaky)}"
        hint = (
            "The intervals are too narrow. Fit new cases in place of running totals, "
            "or look for what the model leaves out."
        )
        yield Diagnostic("W457", message, hint=hint)


def is_profiled(series: ObservedSeries) -> bool:
    """Whether its sd is left out, and so is estimated from its residuals."""
    observation = series.observation
    return observation.family in ("normal", "lognormal") and len(observation.arguments) == 1
