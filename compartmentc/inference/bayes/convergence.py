"""Rank-normalised split R-hat and bulk and tail ESS (Vehtari et al., 2021), for ensembles.

A chain is shaped [step, ensemble, walker]. Ensembles are independent, and their walkers are not.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

MAX_RHAT = 1.01
MIN_ESS = 400


class Convergence(NamedTuple):
    rhat: float
    ess_bulk: float
    ess_tail: float

    @property
    def is_good(self) -> bool:
        return self.rhat <= MAX_RHAT and min(self.ess_bulk, self.ess_tail) >= MIN_ESS


def convergence_of(chain: np.ndarray) -> Convergence:
    half = len(chain) // 2
    halves = np.concatenate([chain[:half], chain[-half:]], axis=1)
    scores, folded = _rank_normalise(halves), _rank_normalise(np.abs(halves - np.median(halves)))
    tails = (_ess(halves <= edge) for edge in np.quantile(halves, [0.05, 0.95]))
    return Convergence(max(_rhat(scores), _rhat(folded)), _ess(scores), min(tails))


def _rank_normalise(values: np.ndarray) -> np.ndarray:
    """Normal scores, with Blom's offset of 3/8."""
    return ndtri((rankdata(values).reshape(values.shape) - 0.375) / (values.size + 0.25))


def _rhat(halves: np.ndarray) -> float:
    """Every walker's path has to cover what all the ensembles cover together.

    Pooling an ensemble's walkers would hide those that stay where they began.
    """
    within = halves.var(axis=0).mean()
    return float(np.sqrt(halves.var() / within)) if within > 1e-20 else np.inf


def _ess(halves: np.ndarray) -> float:
    """From each ensemble's average over its walkers, which carries their correlations."""
    averages = halves.mean(axis=2)
    steps = len(averages)
    spectrum = np.fft.rfft(averages - averages.mean(axis=0), 2 * steps, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:steps].mean(axis=1) / steps
    # Ensembles that disagree add a correlation that never dies away.
    covariances += averages.mean(axis=0).var(ddof=1)
    if not covariances[0] > 1e-20:
        return 0.0

    # Geyer's (1992) initial monotone sequence: pairs of lags, while positive and never rising.
    pairs = covariances[: steps // 2 * 2].reshape(-1, 2).sum(axis=1)
    asymptotic_variance = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - covariances[0]
    size = averages.size * halves.var() / max(asymptotic_variance, covariances[0])
    return float(min(size, halves.size))
