"""Pearson and quantile residuals, with tests of dispersion, autocorrelation and outliers."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from compartmentc.inference.data import ObservedSeries

# Fewer values than this show no pattern that chance would not.
_MIN_ROWS = 8
# In standard errors. A fit has several series and several tests, and most should pass them all.
_Z_SIGNIFICANT, _Z_SUSPECT = 3.0, 2.0
# The probability of any false outlier in a series, by Bonferroni's correction.
_OUTLIER_ALPHA = 0.01
# Less than this hardly changes an interval, however significant it is.
_MIN_AUTOCORRELATION, _MIN_DISPERSION = 0.3, 1.5
_EXACT_FIT_RTOL = 1e-7


@dataclass(frozen=True, eq=False)
class Residuals:
    """`quantile` residuals are standard normal if the model is right (Dunn and Smyth, 1996).

    `dispersion` is a sum of squares over `df`: of Pearson residuals for counts, and otherwise of
    quantile residuals, which need no variance. It is NaN where it is 1 by construction.
    `autocorrelation` is at lag 1. Both are NaN for an exact fit.
    """

    pearson: np.ndarray
    quantile: np.ndarray
    df: float
    dispersion: float
    autocorrelation: float

    @property
    def are_autocorrelated(self) -> bool:
        return self._autocorrelation_exceeds(_Z_SIGNIFICANT)

    @property
    def show_gross_misfit(self) -> bool:
        """A wrong model leaves such residuals, and so does a search that ended too soon."""
        is_overdispersed = self.dispersion > 1 and bool(self._dispersion_problem())
        return self.are_autocorrelated or is_overdispersed or len(self.outliers) > 0

    @property
    def outliers(self) -> np.ndarray:
        limit = -ndtri(_OUTLIER_ALPHA / 2 / len(self.quantile))
        return np.flatnonzero(np.abs(self.quantile) > limit)

    def problems(self) -> list[str]:
        problems = [self._dispersion_problem()]
        if self.are_autocorrelated:
            problems.append("they are autocorrelated (long runs on one side of the curve)")
        elif self._autocorrelation_exceeds(_Z_SUSPECT):
            problems.append("they may be autocorrelated")
        if count := len(self.outliers):
            problems.append(f"{count} {'is' if count == 1 else 'are'} far from the curve")
        return list(filter(None, problems))

    def verdict(self) -> str:
        if not self.pearson.any():
            return "the fit is exact"
        otherwise = "too few to judge" if len(self.quantile) < _MIN_ROWS else "no clear pattern"
        return "; ".join(self.problems()) or otherwise

    def _autocorrelation_exceeds(self, z: float) -> bool:
        return self.autocorrelation > max(_MIN_AUTOCORRELATION, z / math.sqrt(len(self.quantile)))

    def _dispersion_problem(self) -> str:
        if math.isnan(self.dispersion):
            return ""
        # The cube root of a chi-squared is nearly normal (Wilson and Hilferty, 1931).
        variance = 2 / (9 * self.df)
        z = (self.dispersion ** (1 / 3) - 1 + variance) / math.sqrt(variance)
        if z > _Z_SIGNIFICANT and self.dispersion > _MIN_DISPERSION:
            return "they are overdispersed (more variable than the distribution allows)"
        if z < -_Z_SIGNIFICANT and self.dispersion < 1 / _MIN_DISPERSION:
            return "they are underdispersed (less variable than the distribution expects)"
        return ""


@dataclass(frozen=True, eq=False)
class FittedSeries:
    """One observed series with the model's values at its times."""

    name: str
    times: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    residuals: Residuals


def fitted_series(
    by_series: Mapping[ObservedSeries, np.ndarray], estimated: int
) -> Iterator[FittedSeries]:
    """`by_series` are [argument, row]. Each series loses its share of `estimated` df."""
    df_per_row = 1 - estimated / sum(len(series.values) for series in by_series)
    rng = np.random.default_rng(0)
    for series, arguments in by_series.items():
        fitted, residuals = (
            series.family.curve(arguments),
            _residuals(series, arguments, df_per_row, rng),
        )
        yield FittedSeries(series.name, series.times, series.values, fitted, residuals)


def _residuals(
    series: ObservedSeries, arguments: np.ndarray, df_per_row: float, rng: np.random.Generator
) -> Residuals:
    family, y = series.family, series.values
    is_counted = np.full(len(y), not series.omits_sd)
    if family.support == "counts":
        pearson = standardised = family.pearson_residuals(y, arguments)
        quantile = family.quantile_residuals(y, arguments, rng)
        # Where hardly any case is expected, a single one would decide.
        is_counted = family.variance(arguments) >= 0.5
    elif np.abs(family.errors(y, arguments)).max() <= _EXACT_FIT_RTOL * family.magnitude(y):
        # What is left of an exact fit is the solver's error, which is smooth and means nothing.
        pearson = quantile = standardised = np.zeros(len(y))
    else:
        complete = [*arguments, family.residual_sd(y, arguments)] if series.omits_sd else arguments
        pearson = family.pearson_residuals(y, complete)
        quantile = standardised = family.quantile_residuals(y, complete)

    df = float(is_counted.sum() * df_per_row)
    has_dispersion = df >= 1 and pearson.any()
    dispersion = float(np.sum(standardised[is_counted] ** 2) / df) if has_dispersion else math.nan
    return Residuals(pearson, quantile, df, dispersion, _autocorrelation(quantile))


def _autocorrelation(values: np.ndarray) -> float:
    centred = values - values.mean()
    if len(values) < _MIN_ROWS or not centred.any():
        return math.nan
    return float(centred[1:] @ centred[:-1] / (centred @ centred))
