"""The prior of each unknown: the model's own, or an even one that stands in for none."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.engine.solver import Accuracy, Batch
from compartmentc.inference.data import ObservedSeries
from compartmentc.inference.likelihood import solvers_for
from compartmentc.inference.parameters import Unknowns
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.result import FitResult
from compartmentc.model.statements import Parameter
from compartmentc.uncertainty.priors import TruncatedPrior, has_distribution, truncated_prior

# In standard errors: how far an estimate with no bound is followed.
_REACH = 100
# An sd is followed this many times above and below its estimate, and a size from its inverse up.
_FACTOR = 1e9
_MOST_FAR_OUT = 0.02


@dataclass(frozen=True)
class FlatPrior:
    """Even in x to the given power, or for a power of 0 in its logarithm. Not normalised."""

    low: float
    high: float
    power: float = 1

    def quantile(self, shares: ArrayLike) -> np.ndarray:
        shares = np.asarray(shares)
        if self.power == 0:
            return self.low * (self.high / self.low) ** shares
        first, last = self.low**self.power, self.high**self.power
        return (first + (last - first) * shares) ** (1 / self.power)

    def log_density(self, values: ArrayLike) -> np.ndarray:
        values = np.asarray(values)
        with np.errstate(all="ignore"):
            density = 0.0 if self.power == 1 else (self.power - 1) * np.log(values)
        return np.where((self.low <= values) & (values <= self.high), density, -np.inf)


Beliefs: TypeAlias = Sequence[TruncatedPrior | FlatPrior]


def stated_beliefs(unknowns: Unknowns) -> list[TruncatedPrior]:
    """A flat prior with no end may leave no posterior, and no run of a sampler would show it."""
    beliefs = []
    for name, owner in zip(unknowns.names, unknowns.owners, strict=True):
        if not isinstance(owner, Parameter):
            hint = f"Write 'init {name} = first' and 'param first in 0 to 100', and estimate first."
            raise refuse("E480", f"the initial value {name} has no prior", owner.place, hint)
        if not has_distribution(owner):
            message = f"{name} has no prior and no finite range, so its prior would be improper"
            hint = "Add 'in LOW to HIGH', or a prior such as '~ lognormal(1, 0.5)'."
            raise refuse("E480", message, owner.place, hint)
        beliefs.append(truncated_prior(owner))
    return beliefs


def has_prior(unknowns: Unknowns) -> np.ndarray:
    return np.array([isinstance(x, Parameter) and x.prior is not None for x in unknowns.owners])


def even_beliefs(problem: FitProblem, fit: FitResult) -> list[FlatPrior]:
    """Priors that leave the likelihood to speak. `check_limited` tests the ends made up here."""
    unknowns, beliefs = fit._problem.unknowns, []
    size_names = {name for each in problem.spec.observations for name in each.shape_names}
    for k, name in enumerate(unknowns.names):
        low, high = float(unknowns.low[k]), float(unknowns.high[k])
        best, reach = fit.estimates[name], _REACH * fit.standard_errors[name]
        if low == high:
            message = f"{name} is to be estimated, but its bounds leave it no room"
            raise refuse("E480", message, unknowns.owners[k].place, "Leave it out of the fit.")
        if unknowns.owners[k].name in size_names:
            # Every large size fits alike, so a prior even in the size would drown the rest.
            belief = FlatPrior(max(low, 1 / _FACTOR), min(high, max(_FACTOR, 2 * best)), -0.5)
        elif unknowns.is_spread[k] and best > 0:
            belief = FlatPrior(max(low, best / _FACTOR), min(high, best * _FACTOR), 0)
        else:
            belief = FlatPrior(
                low if np.isfinite(low) else best - reach,
                high if np.isfinite(high) else best + reach,
            )
        beliefs.append(belief)
    if endless := [
        x for x, y in zip(unknowns.names, beliefs, strict=True) if np.isinf(y.high - y.low)
    ]:
        raise _unlimited(endless)
    return beliefs


def check_limited(fit: FitResult, points: np.ndarray) -> None:
    """Refuse draws that only a made-up end of their range has held in."""
    unknowns = fit._problem.unknowns
    best = np.array(list(fit.estimates.values()))
    halfway = _REACH / 2 * np.array(list(fit.standard_errors.values()))
    is_far = (points > best + halfway) & np.isinf(unknowns.high)
    is_far |= (points < best - halfway) & np.isinf(unknowns.low)
    is_loose = (is_far.mean(axis=0) > _MOST_FAR_OUT) & ~unknowns.is_spread
    if is_loose.any():
        raise _unlimited(np.array(unknowns.names)[is_loose].tolist())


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


def _unlimited(names: list[str]) -> Exception:
    message = f"neither the data nor bounds limit {listing(names)}, so no band can be given"
    hint = "Add 'in LOW to HIGH' from other evidence, or fix the value."
    return refuse("E490", message, hint=hint)


# MERGED
# The likelihood without gradients, and the distributions of the observations at any times.

_ACCURACY = Accuracy(max_steps=1_000_000)
# Residuals below this share of the data are the solver's error, or the search's.
_EXACT = 1e-6


class Likelihood:
    """An omitted sd takes its best value. Up to a constant, that is also the likelihood
    integrated over the sd with the prior 1/sd.
    """

    def __init__(self, problem: FitProblem) -> None:
        self._given, self._slots = problem.given, problem.unknowns.slots
        solvers = solvers_for(problem.spec, tuple(self._slots.tolist()))
        self._solver = solvers.plain
        self.series = problem.dataset.series
        self.times = np.unique(np.concatenate([each.times for each in self.series]))
        self._moments = {each: np.searchsorted(self.times, each.times) for each in self.series}

        self.columns: list[int] = []
        self._kept: dict[ObservedSeries, slice] = {}
        for each in self.series:
            starts = solvers.first_columns(each.observation)
            self._kept[each] = slice(len(self.columns), len(self.columns) + len(starts))
            self.columns += [start + each.turn for start in starts]

        self.tried = self.failed = 0
        self.first_failure: Diagnostic | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        batch = self.solve(points, self.times)
        self.tried += len(points)
        self.failed += len(batch.failures)
        if batch.failures and self.first_failure is None:
            self.first_failure = batch.failures[next(iter(batch.failures))]

        total = np.zeros(len(points))
        for each, arguments in self._at_rows(batch).items():
            densities = each.family.log_density(each.values, arguments)
            with np.errstate(all="ignore"):
                total += densities.sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def solve(self, points: np.ndarray, times: np.ndarray) -> Batch:
        return self._solver.solve(
            times, self._given, self._slots, points, accuracy=_ACCURACY, columns=self.columns
        )

    def arguments(self, batch: Batch) -> dict[ObservedSeries, np.ndarray]:
        """Those of each series' distribution, as [argument, run, time]."""
        by_column = np.moveaxis(batch.values, 2, 0)
        return {each: by_column[kept] for each, kept in self._kept.items()}

    def arguments_at_rows(self, points: np.ndarray) -> dict[ObservedSeries, np.ndarray]:
        return self._at_rows(self.solve(points, self.times))

    def omitted_sds(self, points: np.ndarray) -> dict[ObservedSeries, np.ndarray]:
        """The best value of each, as [run, 1]. An exact fit would have all the posterior."""
        sds = {}
        for each, arguments in self.arguments_at_rows(points).items():
            if each.omits_sd:
                sds[each] = each.family.residual_sd(each.values, arguments)
                size = each.family.magnitude(each.values)
                if (sds[each] <= _EXACT * size).any():
                    message = f"the model can fit {each.name} exactly, so its sd has no posterior"
                    hint = "Give the observation an sd: a number, or a parameter with a prior."
                    raise refuse("E481", message, each.observation.place, hint)
        return sds

    def _at_rows(self, batch: Batch) -> dict[ObservedSeries, np.ndarray]:
        return {x: y[:, :, self._moments[x]] for x, y in self.arguments(batch).items()}
