"""Make up observations as an `observe` line describes them, for many runs at once."""

from collections.abc import Callable, Sequence

import numpy as np

# NumPy refuses counts near the largest integer. Long before, they are normal to every digit.
_LARGEST_COUNT = 1e15


def omits_sd(family: str, arguments: Sequence[object]) -> bool:
    return family in ("normal", "lognormal") and len(arguments) == 1


def residual_sd(
    family: str, observed: np.ndarray, centre: np.ndarray, freedom: float | None = None
) -> np.ndarray:
    """An omitted sd or sdlog, as [..., 1], from the data and their mean or median, [..., point].

    The sum of squares is divided by `freedom`, or by the number of points as the likelihood does.
    """
    with np.errstate(all="ignore"):
        residuals = np.log(observed / centre) if family == "lognormal" else observed - centre
        squares = np.sum(residuals**2, axis=-1, keepdims=True)
    return np.sqrt(squares / (residuals.shape[-1] if freedom is None else freedom))


def draw_observations(
    family: str,
    arguments: Sequence[np.ndarray],
    rng: np.random.Generator,
    runs: int | None = None,
    *,
    sd: np.ndarray | float | None = None,
) -> np.ndarray:
    """One draw for each element of the broadcast arguments, or `runs` of each on a new first axis.

    `sd` stands in for an omitted one. A draw is NaN where its arguments are not valid.
    """
    if omits_sd(family, arguments):
        if sd is None:
            raise ValueError(f"{family} with no second argument needs sd")
        arguments = [arguments[0], np.asarray(sd)]
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    shape = shape if runs is None else (runs, *shape)
    full = [np.broadcast_to(np.asarray(each, dtype=float), shape) for each in arguments]

    is_allowed, draw = _FAMILIES[family]
    is_valid = np.isfinite(full).all(axis=0) & is_allowed(*full)
    with np.errstate(over="ignore"):
        drawn = draw(rng, *(np.where(is_valid, each, 1.0) for each in full))
    return np.where(is_valid, drawn, np.nan)


def _is_count(mean: np.ndarray) -> np.ndarray:
    """A solver leaves a true zero a little below it."""
    return mean >= -1e-9


def _poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    counts = rng.poisson(np.clip(mean, 0, _LARGEST_COUNT))
    return np.where(mean > _LARGEST_COUNT, mean, counts)


def _negbin(rng: np.random.Generator, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
    return _poisson(rng, mean * (rng.standard_gamma(size) / size))


def _binomial(rng: np.random.Generator, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """n is rounded down, since more positives than n would be impossible under the model."""
    tested = np.floor(np.clip(n, 0, _LARGEST_COUNT) + 1e-9).astype(np.int64)
    return np.where(n > _LARGEST_COUNT, n * p, rng.binomial(tested, np.clip(p, 0, 1)))


_FAMILIES: dict[str, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
    "normal": (lambda _, sd: sd >= 0, lambda rng, mean, sd: rng.normal(mean, sd)),
    "lognormal": (
        lambda median, sdlog: _is_count(median) & (sdlog >= 0),
        lambda rng, median, sdlog: np.maximum(median, 0) * rng.lognormal(0, sdlog),
    ),
    "poisson": (_is_count, _poisson),
    "negbin": (lambda mean, size: _is_count(mean) & (size > 0), _negbin),
    "binomial": (lambda n, p: _is_count(n) & _is_count(p) & _is_count(1 - p), _binomial),
}
