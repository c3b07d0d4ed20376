"""Rough pictures of a posterior, from which walkers start and to which they leap."""

import numpy as np
from scipy.special import logsumexp

# Student's tails reach whatever a normal approximation would miss.
_FREEDOM = 4
_FLATTEST = 1e-14


class Cloud:
    """An even mixture of multivariate t distributions: each a centre plus root @ noise."""

    def __init__(self, centres: np.ndarray, roots: np.ndarray) -> None:
        self.centres, self._roots = centres, roots
        self._inverses = np.linalg.inv(roots)
        self._log_volumes = np.linalg.slogdet(roots)[1]

    @classmethod
    def around(cls, points: np.ndarray) -> "Cloud":
        covariance = np.atleast_2d(np.cov(points, rowvar=False))
        return cls(points.mean(axis=0)[None], root_of(covariance)[None])

    def draw(self, random: np.random.RandomState, count: int) -> np.ndarray:
        parts = random.randint(len(self.centres), size=count)
        noise = random.standard_normal((count, self.centres.shape[1]))
        noise /= np.sqrt(random.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.centres[parts] + np.einsum("nij,nj->ni", self._roots[parts], noise)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        scores = np.einsum("pij,npj->npi", self._inverses, points[:, None] - self.centres)
        power = (_FREEDOM + points.shape[1]) / 2
        parts = -power * np.log1p(np.sum(scores**2, axis=2) / _FREEDOM) - self._log_volumes
        return parts[:, 0] if len(self.centres) == 1 else logsumexp(parts, axis=1)


def root_of(matrix: np.ndarray, power: float = 1) -> np.ndarray:
    """R with R @ R.T equal to the matrix, or to its inverse for a power of -1. Never singular."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-200))
    values, vectors = np.linalg.eigh(matrix / scale[:, None] / scale)
    return scale[:, None] ** power * vectors * np.maximum(values, _FLATTEST) ** (power / 2)
