"""The prior of each unknown: the model's own, or a flat one for sampling the likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.inference.mle import Mle
from compartmentc.inference.parameters import Unknowns
from compartmentc.model.statements import Parameter
from compartmentc.uncertainty.priors import TruncatedPrior, has_distribution, truncated_prior

# Artificial ends of a flat prior. An estimate with no bound gets this many standard errors.
_RANGE_IN_ERRORS = 100
# An sd gets this factor above and below its estimate, and a shape runs from its inverse up to it.
_RANGE_FACTOR = 1e9
# The fraction of draws that may lie beyond half of an artificial range.
_MAX_FAR_FRACTION = 0.02


@dataclass(frozen=True)
class FlatPrior:
    """Uniform in x^power, or for a power of 0 in log(x). Its density is not normalised."""

    low: float
    high: float
    power: float = 1

    def quantile(self, probabilities: ArrayLike) -> np.ndarray:
        probabilities = np.asarray(probabilities)
        if self.power == 0:
            return self.low * (self.high / self.low) ** probabilities
        first, last = self.low**self.power, self.high**self.power
        return (first + (last - first) * probabilities) ** (1 / self.power)

    def log_density(self, values: ArrayLike) -> np.ndarray:
        values = np.asarray(values)
        with np.errstate(all="ignore"):
            density = 0.0 if self.power == 1 else (self.power - 1) * np.log(values)
        return np.where((self.low <= values) & (values <= self.high), density, -np.inf)


Priors: TypeAlias = Sequence[TruncatedPrior | FlatPrior]


def stated_priors(unknowns: Unknowns) -> list[TruncatedPrior]:
    """A flat prior with no end may leave no posterior, and no run of a sampler would show it."""
    priors = []
    for name, owner in zip(unknowns.names, unknowns.owners, strict=True):
        if not isinstance(owner, Parameter):
            hint = f"Write 'init {name} = first' and 'param first in 0 to 100', and estimate first."
            raise refuse("E480", f"the initial value {name} has no prior", owner.place, hint)
        if not has_distribution(owner):
            message = f"{name} has no prior and no finite range, so its prior would be improper"
            hint = "Add 'in LOW to HIGH', or a prior such as '~ lognormal(1, 0.5)'."
            raise refuse("E480", message, owner.place, hint)
        priors.append(truncated_prior(owner))
    return priors


def has_prior(unknowns: Unknowns) -> np.ndarray:
    return np.array([isinstance(x, Parameter) and x.prior is not None for x in unknowns.owners])


def flat_priors(mle: Mle) -> list[FlatPrior]:
    """Non-informative priors. `check_limited` tests the artificial ends that they are given."""
    unknowns, priors = mle.problem.unknowns, []
    shapes = {name for x in mle.problem.spec.observations for name in x.shape_names}
    for k, (name, best) in enumerate(mle.estimates.items()):
        low, high = float(unknowns.low[k]), float(unknowns.high[k])
        radius, factor = _RANGE_IN_ERRORS * float(mle.errors[k]), _RANGE_FACTOR
        if low == high:
            message = f"{name} is to be estimated, but its bounds leave it no room"
            raise refuse("E480", message, unknowns.owners[k].place, "Leave it out of the fit.")
        if unknowns.owners[k].name in shapes:
            # All large shapes fit alike, so a prior flat in the shape would put all its mass there.
            priors.append(FlatPrior(max(low, 1 / factor), min(high, max(factor, 2 * best)), -0.5))
        elif unknowns.is_dispersion[k] and best > 0:
            priors.append(FlatPrior(max(low, best / factor), min(high, best * factor), 0))
        else:
            low = low if np.isfinite(low) else best - radius
            priors.append(FlatPrior(low, high if np.isfinite(high) else best + radius))
    _refuse_unlimited(unknowns, np.isinf([prior.high - prior.low for prior in priors]))
    return priors


def check_limited(mle: Mle, points: np.ndarray) -> None:
    """Refuse draws that only an artificial end of their range has held in."""
    unknowns, halfway = mle.problem.unknowns, _RANGE_IN_ERRORS / 2 * mle.errors
    is_far = (points > mle.point + halfway) & np.isinf(unknowns.high)
    is_far |= (points < mle.point - halfway) & np.isinf(unknowns.low)
    _refuse_unlimited(unknowns, (is_far.mean(axis=0) > _MAX_FAR_FRACTION) & ~unknowns.is_dispersion)


def bound_warnings(unknowns: Unknowns, points: np.ndarray, which: np.ndarray) -> list[Diagnostic]:
    """For those of `which` whose draws fill over half of the room between their bounds."""
    first, last = np.quantile(points, [0.025, 0.975], axis=0)
    is_wide = which & (last - first > 0.5 * (unknowns.high - unknowns.low))
    if not is_wide.any():
        return []
    names = listing(np.array(unknowns.names)[is_wide])
    message = f"the data say little of {names}, so the results rest on the bounds"
    hint = "Values were spread evenly between them. Try other bounds, or sample with a prior."
    return [Diagnostic("W486", message, hint=hint)]


def _refuse_unlimited(unknowns: Unknowns, is_unlimited: np.ndarray) -> None:
    if names := np.array(unknowns.names)[is_unlimited].tolist():
        message = f"neither the data nor bounds limit {listing(names)}, so no band can be given"
        hint = "Add 'in LOW to HIGH' from other evidence, or fix the value."
        raise refuse("E490", message, hint=hint)
