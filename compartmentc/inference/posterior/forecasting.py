"""Bands for the expected curves and for new observations, from draws of the unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import Diagnostic, found_in, one_of_each
from compartmentc.inference.data import ObservedSeries
from compartmentc.inference.noise import draw_observations
from compartmentc.inference.posterior.likelihood import Likelihood
from compartmentc.inference.posterior.sampling import Sample
from compartmentc.inference.posterior.scores import naive_draws, score
from compartmentc.standalone.likelihoods import expected_values

_MOST_NUMBERS_AT_ONCE = 20_000_000


@dataclass(frozen=True, eq=False)
class Bands:
    """`expected` and `new` are quantiles as [level, time]. NaN where no draw has a value."""

    known: ObservedSeries
    expected: np.ndarray
    new: np.ndarray


class Forecaster:
    def __init__(self, sample: Sample, draws: int) -> None:
        self._seed, self._points = sample.seed, sample.thinned(draws)
        self._likelihood = Likelihood(sample.problem)
        self._clock = sample.problem.spec.clock
        self.draws = len(self._points)
        self.remarks: list[Diagnostic] = []
        self.on_runs: tuple[Diagnostic, ...] = ()

        # Given the other unknowns, an omitted variance is the sum of squares over a chi-square.
        rng = np.random.default_rng([self._seed, 2])
        self._sds = {
            each: sd * np.sqrt(len(each.values) / rng.chisquare(len(each.values), sd.shape))
            for each, sd in self._likelihood.omitted_sds(self._points).items()
        }

    def bands(self, times: np.ndarray, levels: Sequence[float]) -> list[Bands]:
        rng = np.random.default_rng([self._seed, 3])
        series = self._likelihood.series
        quantiles = np.empty((len(series), 2, len(levels), len(times)))
        width = max(1, _MOST_NUMBERS_AT_ONCE // (self.draws * len(self._likelihood.columns)))
        # The last times come first, since a run that fails anywhere fails there.
        for first in reversed(range(0, len(times), width)):
            block = slice(first, first + width)
            for place, (each, arguments) in enumerate(self._arguments(times[block]).items()):
                new = self._observe(each, arguments, times[block], rng)
                curves = expected_values(each.observation.family, list(arguments))
                quantiles[place, ..., block] = _quantiles(curves, levels), _quantiles(new, levels)
        return [Bands(each, *both) for each, both in zip(series, quantiles, strict=True)]

    def scores(self, held: Sequence[ObservedSeries]) -> dict[str, dict[str, dict[str, float]]]:
        """By series, then for the model and for the naive forecast."""
        rng, scores = np.random.default_rng([self._seed, 4]), {}
        for known, unseen in zip(self._likelihood.series, held, strict=True):
            if len(unseen.times):
                new = self._observe(known, self._arguments(unseen.times)[known], unseen.times, rng)
                scores[known.name] = {
                    "model": score(new, unseen.values),
                    "naive": score(naive_draws(known, unseen.times), unseen.values),
                }
        return scores

    def _arguments(self, times: np.ndarray) -> dict[ObservedSeries, np.ndarray]:
        batch = self._likelihood.solve(self._points, times)
        if batch.failed.all():
            batch.check()
        if batch.failures and not self.remarks:
            cause = batch.failures[next(iter(batch.failures))]
            self._warn(f"{len(batch.failures):,} of {self.draws:,} runs failed: {cause.message}")
        self.on_runs = one_of_each(self.on_runs, found_in("at least one run", batch.remarks))
        return self._likelihood.arguments(batch)

    def _observe(
        self,
        series: ObservedSeries,
        arguments: np.ndarray,
        times: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        family = series.observation.family
        new = draw_observations(family, list(arguments), rng, sd=self._sds.get(series))
        lost = np.isnan(new).sum(axis=0)
        if lost.any() and not self.remarks:
            self._warn(
                f"{lost.max():,} of {self.draws:,} runs give {series.name} no valid {family} "
                f"distribution at {self._clock.describe(times[np.argmax(lost)])}"
            )
        return new

    def _warn(self, message: str) -> None:
        hint = "The bands leave these runs out, and so may mislead. Try an earlier --until."
        self.remarks.append(Diagnostic("W494", message, hint=hint))


def _quantiles(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Each is one of the draws, so that those of counts are whole. NaN sorts last."""
    counts = np.count_nonzero(~np.isnan(draws), axis=0)
    ranks = np.maximum(np.ceil(np.outer(levels, counts) - 1e-9).astype(int) - 1, 0)
    return np.take_along_axis(np.sort(draws, axis=0), ranks, axis=0)
