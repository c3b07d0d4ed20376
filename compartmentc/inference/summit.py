"""The shape of the likelihood at its top, from which intervals are measured."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from compartmentc.standalone.uncertainty import SINGULAR_EIGENVALUE, principal_directions


@dataclass(frozen=True, eq=False)
class Summit:
    """`freedom` is None unless an sd was left out.

    `doubts` says, by an estimate's place, why the likelihood is far from a bell along it.
    """

    point: np.ndarray
    information: np.ndarray
    freedom: int | None
    doubts: dict[int, str]

    @property
    def points(self) -> int | None:
        """How many values were fitted, if an sd was left out."""
        return None if self.freedom is None else self.freedom + len(self.point)

    @property
    def quantile(self) -> float:
        if self.freedom is None:
            return float(ndtri(0.975))
        return float(stdtrit(self.freedom, 0.975)) if self.freedom > 0 else math.inf

    @property
    def cutoff(self) -> float:
        """The fall in log-likelihood at the ends of a 95% profile interval: chi-squared, or F."""
        if not self.freedom:
            return self.quantile**2 / 2
        return (self.freedom + len(self.point)) / 2 * math.log1p(self.quantile**2 / self.freedom)

    @property
    def stepwise_cutoff(self) -> float:
        """The same for a change point, where the fall at the truth is the larger of two
        exponential variables, one for each side: (1 - exp(-c))^2 = 0.95 (Siegmund, 1988).
        """
        return self.cutoff * -2 * math.log(1 - math.sqrt(0.95)) / float(ndtri(0.975)) ** 2

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """That of what is determined, and the directions that are not, as columns."""
        scale, values, vectors = principal_directions(self.information)
        vectors = np.where(np.abs(vectors) > 1e-9, vectors, 0.0) / scale[:, None]
        flat = values < SINGULAR_EIGENVALUE
        inflation = 1 + len(self.point) / self.freedom if self.freedom else 1.0
        return inflation * (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T, vectors[
            :, flat
        ]
