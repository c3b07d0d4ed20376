"""Log-likelihoods with exact gradients, for many parameter sets at once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma, gammaln, xlog1py, xlogy, zeta

# A solver leaves a count that is truly zero this far below it at most.
_ROUNDING_OF_COUNTS = 1e-9
# The least sd, as a share of the data, so that an exact fit has a finite likelihood.
_SMALLEST_RELATIVE_SD = 1e-8


class Score(NamedTuple):
    """Shaped [run], [run, parameter] and [run, parameter, parameter].

    `information` is Fisher's, so it is never indefinite. `loglik` is -inf for a run
    under which the data are impossible, and the rest of that run means nothing.
    """

    loglik: np.ndarray
    gradient: np.ndarray
    information: np.ndarray


class _Terms(NamedTuple):
    """By point: the log density, and its slope and information in each argument."""

    density: np.ndarray
    slopes: tuple[np.ndarray, ...]
    weights: tuple[np.ndarray, ...]
    cross_weight: np.ndarray | None = None


def score_series(
    family: str,
    observed: np.ndarray,
    arguments: Sequence[np.ndarray],
    derivatives: Sequence[np.ndarray],
) -> Score:
    """Score one series with no missing values. An omitted sd takes its best value.

    `observed` is [point] or [run, point], each argument of the distribution
    [run, point], and each argument's derivatives [run, parameter, point].
    """
    with np.errstate(all="ignore"):
        terms = _FAMILIES[family](observed, *arguments)
        gradient = sum(
            np.einsum("rkn,rn->rk", derivative, slope)
            for derivative, slope in zip(derivatives, terms.slopes, strict=False)
        )
        information = sum(
            _weighted_product(derivative, weight, derivative)
            for derivative, weight in zip(derivatives, terms.weights, strict=False)
        )
        if terms.cross_weight is not None:
            cross = _weighted_product(
                derivatives[0],
                terms.cross_weight,
                derivatives[1],
            )
            information = information + cross + cross.swapaxes(1, 2)

        loglik = terms.density.sum(axis=-1)
        usable = np.isfinite(
            loglik + np.sum(gradient, axis=1) + np.sum(information, axis=(1, 2)),
        )
    return Score(
        np.where(usable, loglik, -np.inf),
        np.asarray(gradient),
        np.asarray(information),
    )


def total_score(scores: Sequence[Score]) -> Score:
    """The score of independent series together."""
    with np.errstate(all="ignore"):
        return Score(*(np.sum(parts, axis=0) for parts in zip(*scores, strict=True)))


def log_densities(
    family: str,
    observed: np.ndarray,
    arguments: Sequence[np.ndarray],
) -> np.ndarray:
    """Each point's share of the log-likelihood: -inf or NaN where it is impossible."""
    with np.errstate(all="ignore"):
        return _FAMILIES[family](observed, *arguments).density


def expected_values(family: str, arguments: Sequence[np.ndarray]) -> np.ndarray:
    """The curve to draw through the data: the mean, or the median of a lognormal."""
    return arguments[0] * arguments[1] if family == "binomial" else arguments[0]


def _weighted_product(
    left: np.ndarray,
    weight: np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    return (left * weight[:, None, :]) @ right.swapaxes(1, 2)


def _over(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    """0 where a mean or a chance is 0, since only a count of 0 is possible there."""
    return np.where(below > 1e-300, above / below, 0.0)


def _count_mean(mean: np.ndarray) -> np.ndarray:
    return np.where(mean < -_ROUNDING_OF_COUNTS, np.nan, np.maximum(mean, 0.0))


def _gaussian(
    residual: np.ndarray,
    sd: np.ndarray | None,
    magnitude: np.ndarray | float,
) -> _Terms:
    if sd is None:
        floor = (_SMALLEST_RELATIVE_SD * magnitude) ** 2 + 1e-200
        variance = np.maximum(np.mean(residual**2, axis=-1, keepdims=True), floor)
        sd = np.broadcast_to(np.sqrt(variance), residual.shape)
    z = residual / sd
    density = -0.5 * (z * z + np.log(2 * np.pi)) - np.log(sd)
    return _Terms(density, (z / sd, (z * z - 1) / sd), (1 / sd**2, 2 / sd**2))


def _normal(y: np.ndarray, mean: np.ndarray, sd: np.ndarray | None = None) -> _Terms:
    return _gaussian(y - mean, sd, np.abs(y).max(axis=-1, keepdims=True))


def _lognormal(
    y: np.ndarray,
    median: np.ndarray,
    sdlog: np.ndarray | None = None,
) -> _Terms:
    density, slopes, weights, _ = _gaussian(np.log(y / median), sdlog, 1.0)
    return _Terms(
        density - np.log(y),
        (slopes[0] / median, slopes[1]),
        (weights[0] / median**2, weights[1]),
    )


def _poisson(y: np.ndarray, mean: np.ndarray) -> _Terms:
    mean = _count_mean(mean)
    return _Terms(
        xlogy(y, mean) - mean - gammaln(y + 1),
        (_over(y, mean) - 1,),
        (_over(1, mean),),
    )


def _negbin(y: np.ndarray, mean: np.ndarray, size: np.ndarray) -> _Terms:
    """The variance is mean + mean^2/size."""
    mean, size = _count_mean(mean), np.where(size > 0, size, np.nan)
    total, shrinkage = mean + size, np.log1p(mean / size)
    log_ways = -betaln(size, y + 1) - np.log(y + size)
    density = log_ways + xlogy(y, mean / total) - size * shrinkage
    by_mean = _over(y, mean) - (y + size) / total
    by_size = digamma(y + size) - digamma(size) - shrinkage + (mean - y) / total

    # The expected information on the size is an infinite sum. This positive
    # approximation is scaled so that its total is the observed information.
    trigamma = zeta(2, size)
    rough = np.maximum(trigamma - 1 / size, 0.5 / size**2) * (mean / total) ** 2
    seen = trigamma - zeta(2, y + size) - mean / (size * total) + (mean - y) / total**2
    factor = _over(
        np.abs(seen.sum(axis=-1, keepdims=True)),
        rough.sum(axis=-1, keepdims=True),
    )
    return _Terms(
        density,
        (by_mean, by_size),
        (_over(size / total, mean), factor * rough),
    )


def _binomial(y: np.ndarray, n: np.ndarray, p: np.ndarray) -> _Terms:
    """n may be a compartment, so it need not be whole."""
    misses = _count_mean(n - y)
    p, q = _count_mean(p), _count_mean(1 - p)
    log_ways = -betaln(y + 1, misses + 1) - np.log1p(n)
    density = log_ways + xlogy(y, p) + xlog1py(misses, -np.minimum(p, 1))
    by_n = digamma(n + 1) - digamma(misses + 1) + np.log(np.where(q > 0, q, 1.0))
    by_p = _over(y, p) - _over(misses, q)
    # By the normal approximation, n is known through the mean and the variance.
    on_n = _over(p, n * q) + _over(0.5 * p * p, n * n + 1)
    return _Terms(
        density,
        (by_n, by_p),
        (on_n, _over(n, p * q)),
        _over(p > 0, q),
    )


_FAMILIES: dict[str, Callable[..., _Terms]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "poisson": _poisson,
    "negbin": _negbin,
    "binomial": _binomial,
}
