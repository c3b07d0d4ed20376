"""Estimators of global sensitivity: partial rank correlation (PRCC), and Sobol indices.

Their intervals come from the jackknife over independent replicates of the design. The points of one
Sobol sequence or Latin hypercube are not independent, so resampling them would misjudge the error.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

REPLICATES = 16
LEVEL = 0.95
# Relative to a total sum of squares of 1.
_ROUND_OFF = 1e-20
_ALMOST_ONE = 1 - 1e-15


class Estimate(NamedTuple):
    """Each is [measure, parameter]."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _jackknife(value: np.ndarray, leave_one_out: np.ndarray) -> Estimate:
    """A t interval, with the variance (n - 1)/n * sum((x_i - mean(x))^2) over the n replicates."""
    error = np.sqrt((REPLICATES - 1) * leave_one_out.var(axis=0))
    margin = stats.t.ppf((1 + LEVEL) / 2, REPLICATES - 1) * error
    return Estimate(value, value - margin, value + margin)


def prcc(points: np.ndarray, measures: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """Both are [sample, column], one replicate after another. Undefined samples are left out.

    The second result is the R^2 of the regression of each measure's ranks on those of the points.
    """
    replicate = np.arange(len(points)) * REPLICATES // len(points)
    is_defined = np.isfinite(measures)
    estimates = np.full((REPLICATES + 1, measures.shape[1], points.shape[1]), np.nan)
    explained = np.full(measures.shape[1], np.nan)

    by_pattern: dict[bytes, list[int]] = {}
    for column, flags in enumerate(is_defined.T):
        by_pattern.setdefault(flags.tobytes(), []).append(column)
    for columns in by_pattern.values():
        # The last iteration leaves out nothing.
        for left_out in range(REPLICATES + 1):
            rows = is_defined[:, columns[0]] & (replicate != left_out)
            if rows.sum() > points.shape[1] + 2:
                both = _partial_correlations(points[rows], measures[rows][:, columns])
                estimates[left_out, columns], explained[columns] = both

    # On Fisher's z scale the error is nearly normal, and the interval stays within -1 to 1.
    z = np.arctanh(np.clip(estimates, -_ALMOST_ONE, _ALMOST_ONE))
    _, low, high = np.tanh(_jackknife(z[-1], z[:-1]))
    value = estimates[-1]
    return Estimate(value, np.minimum(low, value), np.maximum(high, value)), explained


def _partial_correlations(
    points: np.ndarray, measures: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From one regression of y on X: r_j = e_j/sqrt(e_j^2 + RSS), e_j = b_j/sqrt(inv(X'X)_jj)."""
    x, y = _standardised_ranks(points), _standardised_ranks(measures)
    inverse = np.linalg.pinv(x.T @ x, hermitian=True)
    coefficients = inverse @ (x.T @ y)
    unexplained = ((y - x @ coefficients) ** 2).sum(axis=0)
    effects = coefficients / np.sqrt(np.diag(inverse))[:, None]
    # If one parameter determines the ranks, the others have 0/0, and no effect.
    effects[effects**2 < _ROUND_OFF] = 0
    with np.errstate(invalid="ignore"):
        partial = np.where(effects == 0, 0, effects / np.sqrt(effects**2 + unexplained))
    return partial.T, 1 - unexplained


def _standardised_ranks(values: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(values, axis=0) - (len(values) + 1) / 2
    lengths = np.linalg.norm(ranks, axis=0)
    return ranks / np.where(lengths > 0, lengths, 1)


def saltelli_points(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A, B, then each AB_i, which is A with column i from B, as [sample, point, parameter]."""
    count = a.shape[1]
    takes_b = np.vstack([np.zeros(count), np.ones(count), np.eye(count)]).astype(bool)
    return np.where(takes_b, b[:, None], a[:, None])


class SobolSums:
    """Running sums for Sobol indices. With d_i = f(AB_i) - f(A), and V the variance of f:

    first order   S_i  = mean((f(B) - mean(f))*d_i)/V   (Saltelli et al. 2010)
    total         ST_i = mean(d_i^2)/(2*V)              (Jansen 1999)

    One undefined value leaves a measure with no indices: the rest would not be independent.
    """

    def __init__(self, measures: int, parameters: int) -> None:
        self._sums = np.zeros((REPLICATES, 6, measures, parameters))
        self._origin: np.ndarray | None = None

    def add(self, replicate: int, values: np.ndarray) -> None:
        """`values` is [sample, point, measure], at the `saltelli_points`."""
        values = np.where(np.isfinite(values), values, np.nan)
        if self._origin is None:
            # Sums about a typical value keep their digits.
            self._origin = values[0, 0]
        centred = (values - self._origin).swapaxes(1, 2)
        f_a, f_b = centred[..., :1], centred[..., 1:2]
        change = centred[..., 2:] - f_a
        with np.errstate(over="ignore", invalid="ignore"):
            means = (f_a + f_b) / 2, (f_a**2 + f_b**2) / 2
            terms = np.ones_like(f_a), *means, change, f_b * change, change**2
            for place, term in enumerate(terms):
                self._sums[replicate, place] += term.sum(axis=0)

    def indices(self) -> tuple[Estimate, Estimate]:
        with np.errstate(all="ignore"):
            sums = self._sums.sum(axis=0)
            first, total = _indices(sums)
            firsts, totals = _indices((sums - self._sums).swapaxes(0, 1))
            return _jackknife(first, firsts), _jackknife(total, totals)


def _indices(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, square, change, product, squared_change = sums[1:] / sums[0]
    variance = np.where(square > mean**2, square - mean**2, np.nan)
    # Adding 0.0 turns -0.0 into 0.0.
    return (product - mean * change) / variance + 0.0, squared_change / 2 / variance
