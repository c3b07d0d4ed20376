"""Sample a posterior, stage by stage: priors, modes, walkers, and a verdict on them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.inference.cautions import is_profiled, residual_warnings, streak_warnings
from compartmentc.inference.fit import fit
from compartmentc.inference.posterior import beliefs as priors
from compartmentc.inference.posterior.convergence import HIGHEST_RHAT, LOWEST_ESS, Convergence
from compartmentc.inference.posterior.likelihood import Likelihood
from compartmentc.inference.posterior.modes import find_modes
from compartmentc.inference.posterior.walking import Walk
from compartmentc.inference.problem import Problem
from compartmentc.inference.residuals import residuals_of
from compartmentc.inference.result import FitResult, FittedSeries
from compartmentc.standalone.likelihoods import expected_values

MOST_SAMPLED = 40
_MOST_FAILED = 0.01
# Of a fit's warnings, these are about its Wald intervals or its one best point.
_NOT_ABOUT_DRAWS = ("W442", "W443", "W444", "W450")


@dataclass(frozen=True, eq=False)
class Sample:
    problem: Problem
    beliefs: priors.Beliefs
    seed: int
    steps: int
    # By kept step, ensemble, walker and unknown.
    chain: np.ndarray
    convergence: list[Convergence]
    remarks: tuple[Diagnostic, ...]

    @property
    def points(self) -> np.ndarray:
        return self.chain.reshape(-1, self.chain.shape[-1])

    def thinned(self, count: int) -> np.ndarray:
        """Up to `count` points in random order, so that the first rows are a fair sample too."""
        return self.points[
            np.random.default_rng([self.seed, 1]).permutation(len(self.points))[:count]
        ]


def sample_posterior(problem: Problem, seed: int, steps: int | None) -> Sample:
    unknowns = problem.unknowns
    _check_size(problem)
    sample = _sample(problem, priors.stated_beliefs(unknowns), seed, steps)
    remarks = (
        *problem.remarks,
        *_assumptions(sample),
        *(each for each in _misfits(sample) if each.code not in _NOT_ABOUT_DRAWS),
        *priors.bound_warnings(unknowns, sample.points, ~priors.has_prior(unknowns)),
        *sample.remarks,
    )
    return replace(sample, remarks=remarks)


def sample_likelihood(
    problem: Problem, seed: int, steps: int | None, found: FitResult | None = None
) -> Sample:
    """Draws in proportion to the likelihood. They follow a ridge, and stop at a bound."""
    _check_size(problem)
    if found is None or problem.grid is not None:
        found = fit(problem := replace(problem, grid=None))
    unknowns = replace(found._problem.unknowns, guess=np.array(list(found.estimates.values())))
    problem = replace(problem, unknowns=unknowns)
    Likelihood(problem).omitted_sds(unknowns.guess[None])
    sample = _sample(problem, priors.even_beliefs(problem, found), seed, steps)
    priors.check_limited(found, sample.points)

    remarks = [*found.notes, *(x for x in found.warnings if x.code not in _NOT_ABOUT_DRAWS)]
    if (ignored := np.array(unknowns.names)[priors.has_prior(unknowns)]).size:
        hint = "To use priors, pass --priors, or predict from model.sample(data)."
        remarks.append(
            Diagnostic("N491", f"a fit ignores the prior of {listing(ignored)}", hint=hint)
        )
    remarks += priors.bound_warnings(unknowns, sample.points, ~unknowns.is_spread)
    return replace(sample, remarks=(*remarks, *sample.remarks))


def _check_size(problem: Problem) -> None:
    if (count := len(problem.unknowns.names)) > MOST_SAMPLED:
        message = f"{count} values are to be sampled; the limit is {MOST_SAMPLED}"
        raise refuse("E482", message, hint="Free single labels, or let strata share a parameter.")


def _sample(problem: Problem, beliefs: priors.Beliefs, seed: int, steps: int | None) -> Sample:
    # emcee takes only NumPy's older kind of generator.
    random = np.random.RandomState(np.random.MT19937(seed))
    likelihood = Likelihood(problem)
    is_positive = np.array([each.low >= 0 for each in beliefs])

    def log_density(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            total = sum(x.log_density(values) for x, values in zip(beliefs, points.T, strict=True))
        is_allowed = np.isfinite(total) & (points[:, is_positive] > 0).all(axis=1)
        total = np.where(is_allowed, total, -np.inf)
        if is_allowed.any():
            total[is_allowed] += likelihood(points[is_allowed])
        return total

    modes = find_modes(problem, beliefs, random)
    likelihood.omitted_sds(modes.centres)
    walk = Walk(log_density, modes, is_positive, random)
    walk.run(steps)
    likelihood.omitted_sds(walk.chain[-1].reshape(-1, len(beliefs)))
    remarks = (*_failures(likelihood), *_disagreement(problem.unknowns.names, walk))
    return Sample(problem, beliefs, seed, walk.steps, walk.chain, walk.convergence, remarks)


def _assumptions(sample: Sample) -> Iterator[Diagnostic]:
    unknowns = sample.problem.unknowns
    every = zip(unknowns.names, sample.beliefs, priors.has_prior(unknowns), strict=True)
    assumed = [f"{name} ~ {belief}" for name, belief, is_stated in every if not is_stated]
    omitted = [each.name for each in sample.problem.dataset.series if is_profiled(each)]
    assumed += [f"1/sd for the omitted sd of {listing(omitted)}"] if omitted else []
    if assumed:
        hint = "State a prior with '~' on the param line."
        yield Diagnostic("N484", f"these priors are assumed: {listing(assumed)}", hint=hint)


def _misfits(sample: Sample) -> Iterator[Diagnostic]:
    """A fit's checks of its residuals, at the likeliest of some draws."""
    likelihood, points = Likelihood(sample.problem), sample.thinned(256)
    best, count = points[[np.argmax(likelihood(points))]], points.shape[1]
    at_rows = {each: x[:, 0] for each, x in likelihood.arguments_at_rows(best).items()}
    yield from residual_warnings(at_rows, count)

    free_share = 1 - count / sample.problem.dataset.points
    if free_share > 0:
        fitted, random = [], np.random.default_rng(0)
        for each, arguments in at_rows.items():
            curve = expected_values(each.observation.family, list(arguments))
            residuals = residuals_of(each, arguments, free_share, random)
            rows = each.times, each.values, curve
            fitted.append(FittedSeries(each.name, *rows, each.times, curve, residuals))
        yield from streak_warnings(fitted)


def _failures(likelihood: Likelihood) -> Iterator[Diagnostic]:
    share = likelihood.failed / likelihood.tried
    if share > _MOST_FAILED and likelihood.first_failure:
        message = (
            f"the model failed at {share:.0%} of the values tried, which were taken as "
            f"impossible. At the first, {likelihood.first_failure.message}"
        )
        hint = "If such values are impossible, say so with bounds. If not, the draws miss them."
        yield Diagnostic("W487", message, likelihood.first_failure.place, hint)


def _disagreement(names: tuple[str, ...], walk: Walk) -> Iterator[Diagnostic]:
    poor = [
        f"{name} (R-hat {x.rhat:.3f}, effective size {min(x.ess_bulk, x.ess_tail):.0f})"
        for name, x in zip(names, walk.convergence, strict=True)
        if not x.is_good
    ]
    if poor:
        message = f"the sampler has not converged, so do not rely on these results: {listing(poor)}"
        hint = (
            f"R-hat should be at most {HIGHEST_RHAT}, and the size at least {LOWEST_ESS}. "
            f"Pass --steps {4 * walk.steps}, narrow the priors or bounds, or estimate fewer values."
        )
        yield Diagnostic("W485", message, hint=hint)
