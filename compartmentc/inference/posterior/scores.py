"""How well a forecast foresaw the values that were kept from it."""

import numpy as np
from scipy.special import ndtri

from compartmentc.inference.data import ObservedSeries

_NAIVE_DRAWS = 4000


def score(draws: np.ndarray, observed: np.ndarray) -> dict[str, float]:
    """Averages over the points, from draws as [draw, point]. NaN draws are left out."""
    rows = [_score_one(x[~np.isnan(x)], y) for x, y in zip(draws.T, observed, strict=True)]
    error, squared, crps, within_50, within_95 = np.mean(rows, axis=0).tolist()
    return {
        "points": len(observed),
        "mae": error,
        "rmse": squared**0.5,
        "crps": crps,
        "coverage_50": within_50,
        "coverage_95": within_95,
    }


def naive_draws(known: ObservedSeries, times: np.ndarray) -> np.ndarray:
    """A random walk from the last value, with steps as large as the data's so far."""
    steps = np.diff(known.values) ** 2 / np.diff(known.times)
    sd = np.sqrt(steps.sum() / max(len(steps), 1) * (times - known.times[-1]))
    draws = known.values[-1] + np.outer(ndtri((np.arange(_NAIVE_DRAWS) + 0.5) / _NAIVE_DRAWS), sd)
    if known.observation.family in ("poisson", "negbin", "binomial"):
        draws = np.round(draws)
    return np.maximum(draws, 0) if (known.values >= 0).all() else draws


def _score_one(draws: np.ndarray, observed: float) -> tuple[float, ...]:
    if not len(draws):
        return (np.nan,) * 5
    draws, count = np.sort(draws), len(draws)
    # Half the mean distance between two draws.
    spread = draws @ (2 * np.arange(count) + 1 - count) / count**2
    lowest, low, median, high, highest = np.quantile(
        draws, [0.025, 0.25, 0.5, 0.75, 0.975], method="inverted_cdf"
    )
    return (
        abs(median - observed),
        (median - observed) ** 2,
        np.abs(draws - observed).mean() - spread,
        low <= observed <= high,
        lowest <= observed <= highest,
    )
