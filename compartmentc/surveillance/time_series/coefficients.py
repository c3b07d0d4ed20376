"""The estimates in the user's units, how sure they are, and whether they are well behaved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from compartmentc.surveillance.quietly import quietly
from compartmentc.surveillance.time_series.estimation import Estimate

_EDGE = 0.99


@dataclass(frozen=True, eq=False)
class Doubt:
    """The covariance of the estimates in standard units. It is NaN if they have none."""

    params: np.ndarray
    covariance: np.ndarray

    def standard_errors(self, derive: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Of anything that follows from the estimates, by the delta method."""
        slopes = approx_fprime(self.params, derive, 1e-6).reshape(-1, len(self.params))
        return np.sqrt(np.maximum((slopes @ self.covariance * slopes).sum(axis=1), 0))


def doubt_of(estimate: Estimate) -> Doubt:
    """From the curvature of the likelihood. The default of statsmodels is poor in short series."""
    params = estimate.fitted.params
    with quietly():
        try:
            curvature = -approx_hess(params, estimate.fitted.model.loglike)
            inverse = np.linalg.inv(np.linalg.cholesky(curvature))
        except ValueError:
            inverse = np.full((len(params), len(params)), np.nan)
    return Doubt(params, inverse.T @ inverse)


def coefficients(estimate: Estimate, params: np.ndarray) -> dict[str, float]:
    named = _of_one(estimate, params) if _is_single(estimate) else _of_several(estimate, params)
    return {name: float(value) for name, value in named.items()}


def is_on_edge(estimate: Estimate) -> bool:
    """Whether a root is so near the unit circle that the model barely forgets its past."""
    order, size = estimate.order, len(estimate.history.names)
    if _is_single(estimate):
        values = list(coefficients(estimate, estimate.fitted.params).values())
        *blocks, _ = np.split(values, np.cumsum([order.p, order.q, order.P, order.Q]))
    else:
        blocks = _blocks(estimate, estimate.fitted.params)[1:3]
    for block, sign in zip(blocks, (1, -1, 1, -1), strict=False):
        if block.size:
            companion = np.eye(block.size // size, k=-size)
            companion[:size] = sign * block.reshape(size, -1)
            if np.abs(np.linalg.eigvals(companion)).max() > _EDGE:
                return True
    return False


def _is_single(estimate: Estimate) -> bool:
    return len(estimate.history.names) == 1


def _of_one(estimate: Estimate, params: np.ndarray) -> dict[str, float]:
    order, inputs, (scale,) = estimate.order, estimate.input_units, estimate.units.scale
    constant, slopes, terms = np.split(params[:-1], np.cumsum([order.constant, len(inputs.scale)]))
    slopes = slopes * scale / inputs.scale

    counts = {"ar": order.p, "ma": order.q, "sar": order.P, "sma": order.Q}
    labels = [f"{kind}{lag + 1}" for kind, count in counts.items() for lag in range(count)]
    named = dict(zip(labels, terms, strict=True))
    if order.constant:
        level = estimate.units.centre[0] + scale * constant[0] - slopes @ inputs.centre
        named["drift" if order.lost else "constant"] = level
    for name, slope in zip(estimate.history.regressor_names, slopes, strict=True):
        named[f"input[{name}]"] = slope
    return {**named, "variance": params[-1] * scale**2}


def _blocks(estimate: Estimate, params: np.ndarray) -> list[np.ndarray]:
    order, size = estimate.order, len(estimate.history.names)
    widths = [order.constant, order.p * size, order.q * size, len(estimate.history.inputs)]
    return np.split(params, size * np.cumsum(widths))


def _of_several(estimate: Estimate, params: np.ndarray) -> dict[str, float]:
    """In ar1[a, b], a is the series that is explained, and b the one that explains it."""
    names, units, inputs = estimate.history.names, estimate.units, estimate.input_units
    size, scale = len(names), units.scale
    constant, ar, ma, slopes, root = _blocks(estimate, params)
    ratios = scale[:, None, None] / scale
    ar, ma = (x.reshape(size, x.size // size**2, size) * ratios for x in (ar, ma))
    slopes = slopes.reshape(size, len(inputs.scale)) * scale[:, None] / inputs.scale

    named = {}
    for kind, block in (("ar", ar), ("ma", ma)):
        for (lag, row, column), value in np.ndenumerate(block.swapaxes(0, 1)):
            named[f"{kind}{lag + 1}[{names[row]}, {names[column]}]"] = value
    if estimate.order.constant:
        shift = units.centre - ar.sum(axis=1) @ units.centre - slopes @ inputs.centre
        for name, value in zip(names, constant * scale + shift, strict=True):
            named[f"constant[{name}]"] = value
    for (row, column), value in np.ndenumerate(slopes):
        named[f"input[{names[row]}, {estimate.history.regressor_names[column]}]"] = value

    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = root
    covariance = lower @ lower.T * np.outer(scale, scale)
    for row, column in zip(*np.triu_indices(size), strict=True):
        pair = f"covariance[{names[row]}, {names[column]}]"
        named[f"variance[{names[row]}]" if row == column else pair] = covariance[row, column]
    return named
