"""The posterior predictive distribution: bands, held-out rows, and scores such as the CRPS."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from compartmentc.diagnostics import Diagnostic, refuse, unique_by_code, with_context
from compartmentc.engine.times import end_of_run, reporting_times
from compartmentc.inference.bayes.sampling import ACCURACY, Sample, omitted_sds
from compartmentc.inference.data import ObservedSeries
from compartmentc.inference.likelihood import Likelihood
from compartmentc.inference.problem import FitProblem

_MAX_BATCH_CELLS = 20_000_000
_MAX_ROWS = 100_000
_ROUNDING = 1e-6
_NAIVE_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Bands:
    """`expected` and `new` are quantiles as [level, time]. NaN where no draw has a value."""

    known: ObservedSeries
    expected: np.ndarray
    new: np.ndarray


class Forecaster:
    def __init__(self, sample: Sample, draws: int) -> None:
        self._seed, self._points = sample.seed, sample.thinned(draws)
        self._likelihood = Likelihood(sample.problem, ACCURACY)
        self._clock = sample.problem.spec.clock
        self.draws = len(self._points)
        self.warnings: list[Diagnostic] = []
        self.run_diagnostics: tuple[Diagnostic, ...] = ()

        # Given the other unknowns, an omitted variance is the sum of squares over a chi-square.
        rng = np.random.default_rng([self._seed, 2])
        self._sds = {
            series: sd * np.sqrt(len(series.values) / rng.chisquare(len(series.values), sd.shape))
            for series, sd in omitted_sds(self._likelihood, self._points).items()
        }

    def bands(self, times: np.ndarray, levels: Sequence[float]) -> list[Bands]:
        rng = np.random.default_rng([self._seed, 3])
        all_series = self._likelihood.series
        quantiles = np.empty((len(all_series), 2, len(levels), len(times)))
        width = max(1, _MAX_BATCH_CELLS // (self.draws * len(self._likelihood.columns)))
        # The last times come first, since a run that fails anywhere fails there.
        for first in reversed(range(0, len(times), width)):
            block = slice(first, first + width)
            for k, (series, arguments) in enumerate(self._arguments(times[block]).items()):
                new = self._draw_new(series, arguments, times[block], rng)
                curves = series.family.curve(arguments)
                quantiles[k, ..., block] = _quantiles(curves, levels), _quantiles(new, levels)
        return [Bands(series, *both) for series, both in zip(all_series, quantiles, strict=True)]

    def scores(self, held: Sequence[ObservedSeries]) -> dict[str, dict[str, dict[str, float]]]:
        """By series, then for the model and for the naive forecast."""
        rng, scores = np.random.default_rng([self._seed, 4]), {}
        for known, unseen in zip(self._likelihood.series, held, strict=True):
            if len(unseen.times):
                new = self._draw_new(known, self._arguments(unseen.times)[known], unseen.times, rng)
                scores[known.name] = {
                    "model": forecast_scores(new, unseen.values),
                    "naive": forecast_scores(_naive_draws(known, unseen.times), unseen.values),
                }
        return scores

    def _arguments(self, times: np.ndarray) -> dict[ObservedSeries, np.ndarray]:
        batch = self._likelihood.solve(self._points, times)
        if batch.failed.all():
            batch.check()
        if batch.failures and not self.warnings:
            cause = next(iter(batch.failures.values()))
            self._warn(f"{len(batch.failures):,} of {self.draws:,} runs failed: {cause.message}")
        self.run_diagnostics = unique_by_code(
            self.run_diagnostics, with_context("at least one run", batch.diagnostics)
        )
        return self._likelihood.arguments(batch)

    def _draw_new(
        self,
        series: ObservedSeries,
        arguments: np.ndarray,
        times: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        complete = [*arguments, self._sds[series]] if series.omits_sd else arguments
        new, family = series.family.draw(rng, complete), series.observation.family
        invalid = np.isnan(new).sum(axis=0)
        if invalid.any() and not self.warnings:
            self._warn(
                f"{invalid.max():,} of {self.draws:,} runs give {series.name} no valid {family} "
                f"distribution at {self._clock.describe(times[np.argmax(invalid)])}"
            )
        return new

    def _warn(self, message: str) -> None:
        hint = "The bands leave these runs out, and so may mislead. Try an earlier --until."
        self.warnings.append(Diagnostic("W494", message, hint=hint))


def _quantiles(draws: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Each is one of the draws, so that those of counts are whole. NaN sorts last."""
    counts = np.count_nonzero(~np.isnan(draws), axis=0)
    ranks = np.maximum(np.ceil(np.outer(levels, counts) - 1e-9).astype(int) - 1, 0)
    return np.take_along_axis(np.sort(draws, axis=0), ranks, axis=0)


def forecast_scores(draws: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """Averages over the points, from draws as [draw, point]. NaN draws are left out."""
    rows = [_row_scores(x[~np.isnan(x)], y) for x, y in zip(draws.T, observed, strict=True)]
    error, squared, crps, within_50, within_95 = np.mean(rows, axis=0).tolist()
    return {
        "points": len(observed),
        "mae": error,
        "rmse": squared**0.5,
        "crps": crps,
        "coverage_50": within_50,
        "coverage_95": within_95,
    }


def _naive_draws(known: ObservedSeries, times: np.ndarray) -> np.ndarray:
    """A random walk from the last value, with steps as large as the data's so far."""
    steps = np.diff(known.values) ** 2 / np.diff(known.times)
    sd = np.sqrt(steps.sum() / max(len(steps), 1) * (times - known.times[-1]))
    draws = known.values[-1] + np.outer(ndtri((np.arange(_NAIVE_DRAWS) + 0.5) / _NAIVE_DRAWS), sd)
    if known.family.support == "counts":
        draws = np.round(draws)
    return np.maximum(draws, 0) if (known.values >= 0).all() else draws


def _row_scores(draws: np.ndarray, observed: float) -> tuple[float, ...]:
    if not len(draws):
        return (np.nan,) * 5
    draws, count = np.sort(draws), len(draws)
    # CRPS = E|X - y| - E|X - X'|/2 (Gneiting and Raftery, 2007). This is the second term.
    half_distance = draws @ (2 * np.arange(count) + 1 - count) / count**2
    lowest, low, median, high, highest = np.quantile(
        draws, [0.025, 0.25, 0.5, 0.75, 0.975], method="inverted_cdf"
    )
    return (
        abs(median - observed),
        (median - observed) ** 2,
        np.abs(draws - observed).mean() - half_distance,
        low <= observed <= high,
        lowest <= observed <= highest,
    )


def hold_out(problem: FitProblem, count: int) -> tuple[FitProblem, list[ObservedSeries]]:
    """The problem without the last `count` times, and what each series has lost."""
    times, all_series = problem.dataset.times, problem.dataset.series
    if count >= len(times):
        message = f"{count} times cannot be held out of the {len(times)} in the data"
        raise refuse("E492", message, hint="Leave some to fit.")
    last = times[-count - 1]
    for series in all_series:
        if series.times[0] > last:
            message = f"holding out {count} times leaves no value of {series.name} to fit"
            raise refuse("E492", message, series.place(0), "Hold out fewer.")
    known = tuple(_select_rows(series, series.times <= last) for series in all_series)
    held = [_select_rows(series, series.times > last) for series in all_series]
    return replace(problem, dataset=replace(problem.dataset, series=known)), held


def forecast_times(problem: FitProblem, until: Any, times: Any, is_scored: bool) -> np.ndarray:
    """The data's times, then more at their spacing, or at the model's step if they have none."""
    spec, seen = problem.spec, problem.dataset.times
    if times is not None:
        wanted = reporting_times(spec, until, times)
        _check_rows(problem, len(wanted))
        if wanted[0] < seen[0]:
            raise _too_early(problem, wanted[0], "begin", seen[0])
        return wanted

    end = seen[-1] if is_scored and until is None else end_of_run(spec, until)
    if end < seen[-1] - _ROUNDING:
        raise _too_early(problem, end, "end", seen[-1])
    gaps = np.diff(seen)
    gap = gaps.min() if len(gaps) else spec.clock.step
    if np.abs(gaps / gap - np.round(gaps / gap)).max(initial=0) > _ROUNDING:
        gap = spec.clock.step
    ahead = np.ceil((end - seen[-1]) / gap - _ROUNDING)
    _check_rows(problem, len(seen) + ahead)
    later = np.round(seen[-1] + gap * np.arange(1, ahead), 10)
    return np.concatenate([seen, later, [end] if ahead > 0 else []])


def _select_rows(series: ObservedSeries, which: np.ndarray) -> ObservedSeries:
    times, values, rows = series.times[which], series.values[which], series.rows[which]
    return replace(series, times=times, values=values, rows=rows)


def _check_rows(problem: FitProblem, times: float) -> None:
    if (rows := times * len(problem.dataset.series)) > _MAX_ROWS:
        message = f"the forecast would have {rows:,.0f} rows; the limit is {_MAX_ROWS:,}"
        raise refuse("E493", message, hint="End it sooner with --until, or choose --times.")


def _too_early(problem: FitProblem, time: float, verb: str, edge: float) -> Exception:
    describe = problem.spec.clock.describe
    message = f"{describe(time)} is before the data {verb}, at {describe(edge)}"
    hint = "Give a later time. To forecast the last rows from the earlier ones, use --holdout."
    return refuse("E493", message, hint=hint)
