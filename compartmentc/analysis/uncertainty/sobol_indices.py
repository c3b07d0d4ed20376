"""First-order and total Sobol indices, by Saltelli's and Jansen's estimators, from running sums."""

import numpy as np

from compartmentc.analysis.uncertainty.replicates import REPLICATES, Estimate, jackknife


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As [sample, turn, parameter]: the two points, then the first with one value of the second."""
    count = first.shape[1]
    takes_second = np.vstack([np.zeros(count), np.ones(count), np.eye(count)]).astype(bool)
    return np.where(takes_second, second[:, None], first[:, None])


class SobolSums:
    """One undefined value leaves a measure with no indices: the rest would not be independent."""

    def __init__(self, measures: int, parameters: int) -> None:
        self._sums = np.zeros((REPLICATES, 6, measures, parameters))
        self._origin: np.ndarray | None = None

    def add(self, replicate: int, values: np.ndarray) -> None:
        """`values` is [sample, turn, measure], with the turns of `crossed`."""
        values = np.where(np.isfinite(values), values, np.nan)
        if self._origin is None:
            # Sums about a typical value keep their digits.
            self._origin = values[0, 0]
        centred = (values - self._origin).swapaxes(1, 2)
        first, second = centred[..., :1], centred[..., 1:2]
        change = centred[..., 2:] - first
        with np.errstate(over="ignore", invalid="ignore"):
            means = (first + second) / 2, (first**2 + second**2) / 2
            terms = np.ones_like(first), *means, change, second * change, change**2
            for place, term in enumerate(terms):
                self._sums[replicate, place] += term.sum(axis=0)

    def indices(self) -> tuple[Estimate, Estimate]:
        with np.errstate(all="ignore"):
            whole = self._sums.sum(axis=0)
            first, total = _indices(whole)
            firsts, totals = _indices((whole - self._sums).swapaxes(0, 1))
            return jackknife(first, firsts), jackknife(total, totals)


def _indices(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, square, change, product, squared_change = sums[1:] / sums[0]
    variance = np.where(square > mean**2, square - mean**2, np.nan)
    return (product - mean * change) / variance + 0.0, squared_change / 2 / variance
