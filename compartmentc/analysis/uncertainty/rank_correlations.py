"""Partial rank correlation coefficients."""

import numpy as np
from scipy.stats import rankdata

from compartmentc.analysis.uncertainty.replicates import REPLICATES, Estimate, jackknife

# Of a sum of squares that is 1 in all. Less than this is rounding.
_NOTHING = 1e-20
_ALMOST_ONE = 1 - 1e-15


def rank_correlations(points: np.ndarray, measures: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """Both are [sample, column], one replicate after another. Undefined samples are left out.

    With them comes the share of the variance of each measure's ranks that the points explain.
    """
    replicate = np.arange(len(points)) * REPLICATES // len(points)
    is_defined = np.isfinite(measures)
    found = np.full((REPLICATES + 1, measures.shape[1], points.shape[1]), np.nan)
    explained = np.full(measures.shape[1], np.nan)

    alike: dict[bytes, list[int]] = {}
    for column, flags in enumerate(is_defined.T):
        alike.setdefault(flags.tobytes(), []).append(column)
    for columns in alike.values():
        # The last turn leaves out nothing.
        for left_out in range(REPLICATES + 1):
            rows = is_defined[:, columns[0]] & (replicate != left_out)
            if rows.sum() > points.shape[1] + 2:
                both = _partial(points[rows], measures[rows][:, columns])
                found[left_out, columns], explained[columns] = both

    # On Fisher's scale the error is nearly normal, and the interval stays within -1 to 1.
    stretched = np.arctanh(np.clip(found, -_ALMOST_ONE, _ALMOST_ONE))
    _, low, high = np.tanh(jackknife(stretched[-1], stretched[:-1]))
    value = found[-1]
    return Estimate(value, np.minimum(low, value), np.maximum(high, value)), explained


def _partial(points: np.ndarray, measures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One regression on all parameters gives each one's correlation with the others held."""
    x, y = _unit_ranks(points), _unit_ranks(measures)
    inverse = np.linalg.pinv(x.T @ x, hermitian=True)
    slopes = inverse @ (x.T @ y)
    unexplained = ((y - x @ slopes) ** 2).sum(axis=0)
    own = slopes / np.sqrt(np.diag(inverse))[:, None]
    # If one parameter settles the ranks, the others have 0/0, and no effect.
    own[own**2 < _NOTHING] = 0
    with np.errstate(invalid="ignore"):
        partial = np.where(own == 0, 0, own / np.sqrt(own**2 + unexplained))
    return partial.T, 1 - unexplained


def _unit_ranks(values: np.ndarray) -> np.ndarray:
    ranks = rankdata(values, axis=0) - (len(values) + 1) / 2
    lengths = np.linalg.norm(ranks, axis=0)
    return ranks / np.where(lengths > 0, lengths, 1)
