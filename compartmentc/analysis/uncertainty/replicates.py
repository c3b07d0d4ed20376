"""Intervals from independent repeats of a design, by leaving out one repeat at a time.

The points of one Sobol sequence or Latin hypercube are not independent, so resampling them would
misjudge the error.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

REPLICATES = 16
LEVEL = 0.95


class Estimate(NamedTuple):
    """Each is [measure, parameter]."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def jackknife(value: np.ndarray, without_each: np.ndarray) -> Estimate:
    error = np.sqrt((REPLICATES - 1) * without_each.var(axis=0))
    reach = stats.t.ppf((1 + LEVEL) / 2, REPLICATES - 1) * error
    return Estimate(value, value - reach, value + reach)
