"""How the data scatter around a fit, and whether that is how their distribution says they do."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from compartmentc.inference.data import ObservedSeries

# Fewer values than this show no pattern that chance would not.
_FEWEST_FOR_A_PATTERN = 8
# In standard errors. A fit has several series and several checks, and most should pass them all.
_BEYOND_CHANCE, _SUSPECT = 3.0, 2.0
_CHANCE_OF_A_FALSE_OUTLIER = 0.01
# Less than this hardly changes an interval, however many values prove it.
_NOTABLE_CORRELATION, _NOTABLE_DISPERSION = 0.3, 1.5
_EXACT = 1e-7


@dataclass(frozen=True, eq=False)
class Residuals:
    """`quantile` residuals are standard normal if the model is right (Dunn and Smyth, 1996).

    `dispersion` is Pearson's, and NaN where it is 1 by construction. `autocorrelation` is between
    neighbouring rows. Both are NaN for an exact fit.
    """

    pearson: np.ndarray
    quantile: np.ndarray
    freedom: float
    dispersion: float
    autocorrelation: float

    @property
    def runs_in_streaks(self) -> bool:
        return self._is_correlated(_BEYOND_CHANCE)

    @property
    def show_gross_misfit(self) -> bool:
        """A wrong model leaves such residuals, and so does a search that ended too soon."""
        is_wide = self.dispersion > 1 and bool(self._scatter())
        return self.runs_in_streaks or is_wide or len(self.outliers) > 0

    @property
    def outliers(self) -> np.ndarray:
        limit = -ndtri(_CHANCE_OF_A_FALSE_OUTLIER / 2 / len(self.quantile))
        return np.flatnonzero(np.abs(self.quantile) > limit)

    def findings(self) -> list[str]:
        findings = [self._scatter()]
        if self.runs_in_streaks:
            findings.append("they run in streaks above and below the curve")
        elif self._is_correlated(_SUSPECT):
            findings.append("they may run in streaks")
        if count := len(self.outliers):
            findings.append(f"{count} {'is' if count == 1 else 'are'} far from the curve")
        return list(filter(None, findings))

    def verdict(self) -> str:
        if not self.pearson.any():
            return "the fit is exact"
        is_short = len(self.quantile) < _FEWEST_FOR_A_PATTERN
        return "; ".join(self.findings()) or (
            "too few to judge" if is_short else "no clear pattern"
        )

    def _is_correlated(self, errors: float) -> bool:
        chance = errors / math.sqrt(len(self.quantile))
        return self.autocorrelation > max(_NOTABLE_CORRELATION, chance)

    def _scatter(self) -> str:
        if math.isnan(self.dispersion):
            return ""
        # The cube root of a chi-squared is nearly normal (Wilson and Hilferty).
        variance = 2 / (9 * self.freedom)
        z = (self.dispersion ** (1 / 3) - 1 + variance) / math.sqrt(variance)
        if z > _BEYOND_CHANCE and self.dispersion > _NOTABLE_DISPERSION:
            return "they scatter more than the distribution allows"
        if z < -_BEYOND_CHANCE and self.dispersion < 1 / _NOTABLE_DISPERSION:
            return "they scatter less than the distribution expects"
        return ""


def residuals_of(
    series: ObservedSeries, arguments: np.ndarray, free_share: float, random: np.random.Generator
) -> Residuals:
    """`free_share` is the share of all the data that the estimates have not used up."""
    family, observed = series.family, series.values
    if family.support == "counts":
        pearson = standardised = family.pearson_residuals(observed, arguments)
        quantile = family.quantile_residuals(observed, arguments, random)
        # Where hardly any case is expected, a single one would decide.
        telling = family.variance(arguments) >= 0.5
    else:
        pearson, quantile = _continuous_residuals(series, arguments)
        standardised, telling = quantile, np.full(len(observed), not series.omits_sd)

    freedom = float(telling.sum() * free_share)
    has_dispersion = freedom >= 1 and pearson.any()
    dispersion = float(np.sum(standardised[telling] ** 2) / freedom) if has_dispersion else math.nan
    return Residuals(pearson, quantile, freedom, dispersion, _autocorrelation(quantile))


def _continuous_residuals(
    series: ObservedSeries, arguments: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    family, y = series.family, series.values
    # What is left of an exact fit is the solver's error, which is smooth and means nothing.
    if np.abs(family.errors(y, arguments)).max() <= _EXACT * family.magnitude(y):
        return np.zeros(len(y)), np.zeros(len(y))
    full = [*arguments, family.residual_sd(y, arguments)] if series.omits_sd else list(arguments)
    return family.pearson_residuals(y, full), family.quantile_residuals(y, full)


def _autocorrelation(values: np.ndarray) -> float:
    centred = values - values.mean()
    if len(values) < _FEWEST_FOR_A_PATTERN or not centred.any():
        return math.nan
    return float(centred[1:] @ centred[:-1] / (centred @ centred))
