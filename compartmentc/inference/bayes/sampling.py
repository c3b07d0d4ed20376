"""Sample a posterior, stage by stage: priors, modes, walkers, and a verdict on them."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from compartmentc.diagnostics import (
    CompartmentcError,
    Diagnostic,
    listing,
    refuse,
    unique_by_code,
    with_context,
)
from compartmentc.inference.bayes import target
from compartmentc.inference.bayes.convergence import HIGHEST_RHAT, LOWEST_ESS, Convergence
from compartmentc.inference.bayes.ensemble import EnsembleRun, StudentTMixture, root_of
from compartmentc.inference.bayes.target import Beliefs, FlatPrior, Likelihood
from compartmentc.inference.checks import residual_warnings, streak_warnings
from compartmentc.inference.mle import fit
from compartmentc.inference.multistart import DEFAULT_MULTISTART, find_optima
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.residuals import residuals_of
from compartmentc.inference.result import FitResult, FittedSeries
from compartmentc.measures.evaluate import MeasureEvaluator
from compartmentc.measures.plan import MeasureColumns
from compartmentc.parallel.chunks import Progress
from compartmentc.standalone.likelihoods import Score
from compartmentc.standalone.optimiser import Optima, maximise
from compartmentc.uncertainty.priors import TruncatedPrior

# MERGED
# Where the posterior lies. A sampler that began at a poor guess might never find out.

_STARTS_FROM_THE_PRIOR = 32
_MOST_MODES = 8
# Modes with less than exp(-10) of the weight of the heaviest are left out.
_NEGLIGIBLE = 10
# In standard deviations.
_SAME_MODE = 3


def find_modes(
    problem: FitProblem, beliefs: Beliefs, random: np.random.RandomState
) -> StudentTMixture:
    """Climb from the optima of the likelihood, and from draws of the prior."""
    low, high = np.array([(each.low, each.high) for each in beliefs]).T
    first, middle, last = np.array([each.quantile([1e-3, 0.5, 1 - 1e-3]) for each in beliefs]).T
    guess = problem.unknowns.guess
    guess = np.where((low <= guess) & (guess <= high), guess, middle)
    unknowns = replace(problem.unknowns, guess=guess, low=low, high=high)
    objective = problem.objective()
    optima, _ = find_optima(replace(problem, unknowns=unknowns), objective, DEFAULT_MULTISTART)

    count = 0 if objective.is_patient else _STARTS_FROM_THE_PRIOR
    drawn = np.column_stack([each.quantile(random.rand(count)) for each in beliefs])
    starts = np.vstack([optima.points, guess, drawn])
    starts = np.where(starts <= low, first, np.where(starts >= high, last, starts))

    def scorer(points: np.ndarray, rows: np.ndarray) -> Score:
        score = objective(points)
        terms = [_prior_terms(*each) for each in zip(beliefs, points.T, last - first, strict=True)]
        heights, slopes, bends = np.transpose(terms, (1, 2, 0))
        is_inside = np.isfinite([heights, slopes, bends]).all(axis=(0, 2))
        with np.errstate(all="ignore"):
            return Score(
                np.where(is_inside, score.loglik + heights.sum(axis=1), -np.inf),
                score.gradient + slopes,
                score.information + bends[:, :, None] * np.eye(len(beliefs)),
            )

    tops = maximise(scorer, starts, low, high, competing=True)
    if not np.isfinite(tops.score.loglik).any():
        raise objective.why_impossible(starts[0])
    return _distinct(tops)


def _prior_terms(
    belief: TruncatedPrior | FlatPrior, values: np.ndarray, width: float
) -> np.ndarray:
    """The log prior, its slope and its curvature, by differences.

    Distances from the ends are multiplied in, which keeps each mode strictly between them.
    """
    ends = [end for end in (belief.low, belief.high) if np.isfinite(end)]
    room = np.min([np.full(len(values), width), *(np.abs(values - end) for end in ends)], axis=0)
    step = 1e-3 * room
    near = values + np.outer([-1, 0, 1], step)
    with np.errstate(all="ignore"):
        below, here, above = belief.log_density(near) + sum(np.log(abs(near - x)) for x in ends)
        bend = np.abs(above - 2 * here + below) / step**2
        return np.array([here, (above - below) / (2 * step), np.maximum(bend, width**-2)])


def _distinct(tops: Optima) -> StudentTMixture:
    found = np.flatnonzero(np.isfinite(tops.score.loglik))
    found = found[np.argsort(-tops.score.loglik[found], kind="stable")]
    roots: dict[int, np.ndarray] = {}
    for top in found.tolist():
        offsets = (np.linalg.solve(x, tops.points[top] - tops.points[k]) for k, x in roots.items())
        if all(np.linalg.norm(offset) > _SAME_MODE for offset in offsets):
            roots[top] = root_of(tops.score.information[top], -1)

    centres, shapes = tops.points[list(roots)], np.array(list(roots.values()))
    weights = tops.score.loglik[list(roots)] + np.linalg.slogdet(shapes)[1]
    heaviest = np.argsort(-weights, kind="stable")[:_MOST_MODES]
    kept = heaviest[weights[heaviest] > weights.max() - _NEGLIGIBLE]
    return StudentTMixture(centres[kept], shapes[kept])


# MERGED

MOST_SAMPLED = 40
_MOST_FAILED = 0.01
# Of a fit's warnings, these are about its Wald intervals or its one best point.
_NOT_ABOUT_DRAWS = ("W442", "W443", "W444", "W450")


@dataclass(frozen=True, eq=False)
class Sample:
    problem: FitProblem
    beliefs: target.Beliefs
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


def sample_posterior(problem: FitProblem, seed: int, steps: int | None) -> Sample:
    unknowns = problem.unknowns
    _check_size(problem)
    sample = _sample(problem, target.stated_beliefs(unknowns), seed, steps)
    remarks = (
        *problem.remarks,
        *_assumptions(sample),
        *(each for each in _misfits(sample) if each.code not in _NOT_ABOUT_DRAWS),
        *target.bound_warnings(unknowns, sample.points, ~target.has_prior(unknowns)),
        *sample.remarks,
    )
    return replace(sample, remarks=remarks)


def sample_likelihood(
    problem: FitProblem, seed: int, steps: int | None, found: FitResult | None = None
) -> Sample:
    """Draws in proportion to the likelihood. They follow a ridge, and stop at a bound."""
    _check_size(problem)
    if found is None or problem.grid is not None:
        found = fit(problem := replace(problem, grid=None))
    unknowns = replace(found._problem.unknowns, guess=np.array(list(found.estimates.values())))
    problem = replace(problem, unknowns=unknowns)
    Likelihood(problem).omitted_sds(unknowns.guess[None])
    sample = _sample(problem, target.even_beliefs(problem, found), seed, steps)
    target.check_limited(found, sample.points)

    remarks = [*found.notes, *(x for x in found.warnings if x.code not in _NOT_ABOUT_DRAWS)]
    if (ignored := np.array(unknowns.names)[target.has_prior(unknowns)]).size:
        hint = "To use priors, pass --priors, or predict from model.sample(data)."
        remarks.append(
            Diagnostic("N491", f"a fit ignores the prior of {listing(ignored)}", hint=hint)
        )
    remarks += target.bound_warnings(unknowns, sample.points, ~unknowns.is_spread)
    return replace(sample, remarks=(*remarks, *sample.remarks))


def _check_size(problem: FitProblem) -> None:
    if (count := len(problem.unknowns.names)) > MOST_SAMPLED:
        message = f"{count} values are to be sampled; the limit is {MOST_SAMPLED}"
        raise refuse("E482", message, hint="Free single labels, or let strata share a parameter.")


def _sample(problem: FitProblem, beliefs: target.Beliefs, seed: int, steps: int | None) -> Sample:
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
    walk = EnsembleRun(log_density, modes, is_positive, random)
    walk.run(steps)
    likelihood.omitted_sds(walk.chain[-1].reshape(-1, len(beliefs)))
    remarks = (*_failures(likelihood), *_disagreement(problem.unknowns.names, walk))
    return Sample(problem, beliefs, seed, walk.steps, walk.chain, walk.convergence, remarks)


def _assumptions(sample: Sample) -> Iterator[Diagnostic]:
    unknowns = sample.problem.unknowns
    every = zip(unknowns.names, sample.beliefs, target.has_prior(unknowns), strict=True)
    assumed = [f"{name} ~ {belief}" for name, belief, is_stated in every if not is_stated]
    omitted = [each.name for each in sample.problem.dataset.series if each.omits_sd]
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
            curve = each.family.curve(arguments)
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


def _disagreement(names: tuple[str, ...], walk: EnsembleRun) -> Iterator[Diagnostic]:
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


# MERGED
# R0 and the measures at each draw.

_FIRST_TRIED, _AT_ONCE = 16, 256


class Derived:
    """Names are checked at once, before any sampling. With none, all that the model has."""

    def __init__(self, problem: FitProblem, wanted: Sequence[str] | None) -> None:
        self._problem, self._is_asked = problem, wanted is not None
        own = [each.name for each in problem.written.measures]
        self._has_own_r0 = "R0" in own
        wanted = list(dict.fromkeys(["R0", *own])) if wanted is None else wanted
        # R0 goes alone, so that a draw without one keeps its other measures.
        groups = [x for x in wanted if x == "R0"], [x for x in wanted if x != "R0"]
        self._groups = [MeasureColumns(problem.written, group) for group in groups if group]

    def at(self, points: np.ndarray) -> tuple[dict[str, np.ndarray], list[Diagnostic]]:
        values: dict[str, np.ndarray] = {}
        remarks: list[Diagnostic] = []
        for columns in self._groups:
            # Not every model has an R0, and its lack is no news unless it was asked for.
            is_optional = columns.names == ("R0",) and not (self._is_asked or self._has_own_r0)
            try:
                values |= self._measure(columns, points, remarks)
            except CompartmentcError as error:
                if not is_optional:
                    cause = error.diagnostics[0]
                    message = f"no values for {listing(columns.names)}: {cause.message}"
                    remarks.append(Diagnostic("W488", message, cause.place, cause.hint))
        return values, remarks

    def _measure(
        self, columns: MeasureColumns, points: np.ndarray, remarks: list[Diagnostic]
    ) -> dict[str, np.ndarray]:
        problem = self._problem
        measurer = MeasureEvaluator(
            problem.written, columns.measures, problem.scenario, is_paired=True
        )
        measure = partial(
            measurer.measure, problem.given, problem.unknowns.slots, accuracy=measurer.accuracy()
        )
        # A failure takes long to word, so a model with no R0 is found out on a few draws.
        if (first := measure(points[:_FIRST_TRIED])).failed.all():
            first.check()

        parts = []
        heard: tuple[Diagnostic, ...] = ()
        with closing(Progress("Measures", len(points))) as progress:
            for part in np.split(points, range(_AT_ONCE, len(points), _AT_ONCE)):
                measured = measure(part)
                parts.append(columns.table(measured.values))
                heard = unique_by_code(heard, measured.diagnostics)
                progress.advance(len(part))
        remarks += with_context("at least one run", heard)
        names = [f"{x} (derived)" if x in problem.unknowns.names else x for x in columns.names]
        values = dict(zip(names, np.vstack(parts).T, strict=True))

        counts = {name: np.count_nonzero(~np.isfinite(x)) for name, x in values.items()}
        if lost := [f"{name} in {count:,}" for name, count in counts.items() if count]:
            message = f"of {len(points):,} draws, there is no value for {listing(lost)}"
            hint = "The run failed, or the measure is undefined. Summaries are of the other draws."
            remarks.append(Diagnostic("W488", message, hint=hint))
        return values
