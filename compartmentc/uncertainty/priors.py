"""A parameter's prior, truncated to its bounds."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from compartmentc.diagnostics import refuse
from compartmentc.model.priors import PRIOR_FAMILIES
from compartmentc.model.statements import Parameter, Prior

# Probabilities of exactly 0 and 1 would have infinite quantiles.
_MIN_TAIL = 2.0**-53


class TruncatedPrior:
    """In the parameter's declared unit. `mass` is the untruncated probability within the bounds."""

    def __init__(self, prior: Prior, bounds: tuple[float, float]) -> None:
        self.prior = prior
        self._frozen = PRIOR_FAMILIES[prior.family].frozen(stats, *prior.arguments)
        support = tuple(map(float, self._frozen.support()))
        self.low, self.high = max(bounds[0], support[0]), min(bounds[1], support[1])
        self._is_truncated = (self.low, self.high) != support
        # Far out in the upper tail the CDF rounds to 1, so the survival function is used there.
        self._uses_sf = self._frozen.cdf(self.low) > 0.5
        tail = self._frozen.sf if self._uses_sf else self._frozen.cdf
        self._tails = float(tail(self.low)), float(tail(self.high))
        self.mass = abs(self._tails[1] - self._tails[0]) if self.low < self.high else 0.0

    def quantile(self, probabilities: ArrayLike) -> np.ndarray:
        first, last = self._tails
        tails = first + (last - first) * np.clip(probabilities, _MIN_TAIL, 1 - _MIN_TAIL)
        tails = np.clip(tails, np.finfo(float).tiny, 1 - _MIN_TAIL)
        inverse = self._frozen.isf if self._uses_sf else self._frozen.ppf
        return np.clip(inverse(tails), self.low, self.high)

    def log_density(self, values: ArrayLike) -> np.ndarray:
        """Normalised within the bounds, and -inf outside them."""
        values = np.asarray(values, dtype=float)
        is_inside = (self.low <= values) & (values <= self.high)
        with np.errstate(all="ignore"):
            return np.where(is_inside, self._frozen.logpdf(values) - math.log(self.mass), -np.inf)

    def __str__(self) -> str:
        name = self.prior.family
        if PRIOR_FAMILIES[name].is_range:
            return f"{name}({self.low:g}, {self.high:g})"
        text = f"{name}({', '.join(f'{x:g}' for x in self.prior.arguments)})"
        return f"{text} cut to {self.low:g} to {self.high:g}" if self._is_truncated else text


def has_distribution(parameter: Parameter) -> bool:
    low, high = parameter.bounds
    return parameter.prior is not None or 0 < high - low < math.inf


def truncated_prior(parameter: Parameter) -> TruncatedPrior:
    """The parameter's prior, or with none a uniform one between its bounds."""
    name = parameter.name
    if not has_distribution(parameter):
        hint = f"Add 'in LOW to HIGH', or a prior such as '~ lognormal(1, 0.5)', to param {name}."
        raise refuse("E687", f"{name} has no prior and no finite range", parameter.place, hint)
    prior = TruncatedPrior(parameter.prior or Prior("uniform", parameter.bounds), parameter.bounds)
    if not prior.mass > 1e-300:
        message = f"the prior of {name} gives no weight to any value within its bounds"
        raise refuse("E687", message, parameter.place, "Change the prior or the bounds.")
    return prior
