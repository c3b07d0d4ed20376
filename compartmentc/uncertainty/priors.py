"""What is believed of a parameter before any data: its prior, cut to its bounds."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from compartmentc.diagnostics import refuse
from compartmentc.model.statements import Parameter, Prior

_FAMILIES: dict[str, Callable[..., Any]] = {
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "normal": lambda mean, sd: stats.norm(mean, sd),
    "lognormal": lambda median, sdlog: stats.lognorm(sdlog, scale=median),
    "gamma": lambda shape, rate: stats.gamma(shape, scale=1 / rate),
    "beta": lambda a, b: stats.beta(a, b),
    "exponential": lambda rate: stats.expon(scale=1 / rate),
}
# Shares of exactly 0 and 1 would be infinite values.
_EDGE = 2.0**-53


class TruncatedPrior:
    """A distribution in the parameter's declared unit. `mass` is the share within the bounds."""

    def __init__(self, prior: Prior, bounds: tuple[float, float]) -> None:
        self.prior, self._whole = prior, _FAMILIES[prior.family](*prior.arguments)
        least, most = map(float, self._whole.support())
        self.low, self.high = max(bounds[0], least), min(bounds[1], most)
        self._is_cut = (self.low, self.high) != (least, most)
        # Far out in the upper tail, the distribution function rounds to 1.
        self._from_above = self._whole.cdf(self.low) > 0.5
        share = self._whole.sf if self._from_above else self._whole.cdf
        self._shares = float(share(self.low)), float(share(self.high))
        self.mass = abs(self._shares[1] - self._shares[0]) if self.low < self.high else 0.0

    def quantile(self, shares: ArrayLike) -> np.ndarray:
        first, last = self._shares
        within = first + (last - first) * np.clip(shares, _EDGE, 1 - _EDGE)
        within = np.clip(within, np.finfo(float).tiny, 1 - _EDGE)
        inverse = self._whole.isf if self._from_above else self._whole.ppf
        return np.clip(inverse(within), self.low, self.high)

    def log_density(self, values: ArrayLike) -> np.ndarray:
        """It integrates to 1 within the bounds, and is -inf outside them."""
        values = np.asarray(values, dtype=float)
        is_inside = (self.low <= values) & (values <= self.high)
        with np.errstate(all="ignore"):
            return np.where(is_inside, self._whole.logpdf(values) - math.log(self.mass), -np.inf)

    def __str__(self) -> str:
        if self.prior.family == "uniform":
            return f"uniform({self.low:g}, {self.high:g})"
        text = f"{self.prior.family}({', '.join(f'{x:g}' for x in self.prior.arguments)})"
        return f"{text} cut to {self.low:g} to {self.high:g}" if self._is_cut else text


def has_distribution(parameter: Parameter) -> bool:
    low, high = parameter.bounds
    return parameter.prior is not None or 0 < high - low < math.inf


def truncated_prior(parameter: Parameter) -> TruncatedPrior:
    """The parameter's prior, or with none a uniform one between its bounds."""
    name = parameter.name
    if not has_distribution(parameter):
        hint = f"Add 'in LOW to HIGH', or a prior such as '~ lognormal(1, 0.5)', to param {name}."
        raise refuse("E687", f"{name} has no prior and no finite range", parameter.place, hint)
    belief = TruncatedPrior(parameter.prior or Prior("uniform", parameter.bounds), parameter.bounds)
    if not belief.mass > 1e-300:
        message = f"the prior of {name} gives no weight to any value within its bounds"
        raise refuse("E687", message, parameter.place, "Change the prior or the bounds.")
    return belief
