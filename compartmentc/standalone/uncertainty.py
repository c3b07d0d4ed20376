"""Standard errors and Wald intervals from the information matrix."""

import numpy as np
from scipy.special import ndtri, stdtrit

# Below this, an eigenvalue of the scaled information is the solver's error.
SINGULAR_EIGENVALUE = 1e-11


def principal_directions(
    information: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scale that makes the diagonal 1, then the eigenvalues and eigenvectors."""
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(information / scale[:, None] / scale)
    return scale, values, vectors


def standard_errors(information: np.ndarray, points: int | None = None) -> np.ndarray:
    """Infinite for a parameter that the data do not determine.

    If an sd was left out, give the number of data `points`: the variance is then
    divided by the degrees of freedom, as in least squares.
    """
    count = len(information)
    if points is not None and points <= count:
        return np.full(count, np.inf)
    scale, values, vectors = principal_directions(information)
    flat = values < SINGULAR_EIGENVALUE
    variances = (vectors[:, ~flat] ** 2 / values[~flat]).sum(axis=1)
    if points is not None:
        variances *= points / (points - count)
    is_lost = (vectors[:, flat] ** 2).sum(axis=1) > 1e-8
    return np.where(is_lost, np.inf, np.sqrt(variances) / scale)


def wald_intervals(
    estimates: np.ndarray,
    errors: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    points: int | None = None,
    logarithmic: np.ndarray | bool = False,
) -> np.ndarray:
    """95% intervals as [parameter, 2], cut at the bounds; with `points`, Student's.

    `logarithmic` marks those, such as an sd, that are symmetric in the logarithm.
    """
    freedom = None if points is None else max(points - len(estimates), 1)
    quantile = ndtri(0.975) if freedom is None else stdtrit(freedom, 0.975)
    reach = np.outer([-1, 1], quantile * errors)
    with np.errstate(all="ignore"):
        by_ratio = estimates * np.exp(reach / estimates)
    ends = np.where(logarithmic & (estimates > 0), by_ratio, estimates + reach)
    return np.clip(ends, low, high).T
