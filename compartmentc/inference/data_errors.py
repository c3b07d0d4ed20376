"""Data sets that might have been recorded instead of the one in hand."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.diagnostics import InputError, listing, refuse, suggest
from compartmentc.inference.data import Dataset
from compartmentc.inference.noise import draw_observations, omits_sd, residual_sd


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Draws from each `observe` line at the estimates. Each field has an entry for each series."""

    families: list[str]
    arguments: list[np.ndarray]
    sds: list[np.ndarray | None]

    def draw(self, rng: np.random.Generator, runs: int) -> list[np.ndarray]:
        return [
            draw_observations(family, list(arguments), rng, runs, sd=sd)
            for family, arguments, sd in zip(self.families, self.arguments, self.sds, strict=True)
        ]

    def described(self) -> str:
        return "data drawn from the fitted model (a parametric bootstrap)"

    def facts(self) -> dict[str, Any]:
        return {"method": "bootstrap"}


@dataclass(frozen=True, eq=False)
class Misreporting:
    """Each value times its own even draw from the range of its series, if that has one."""

    observed: dict[str, np.ndarray]
    ranges: dict[str, tuple[float, float]]

    def draw(self, rng: np.random.Generator, runs: int) -> list[np.ndarray]:
        return [
            values * rng.uniform(*self.ranges.get(name, (1, 1)), (runs, len(values)))
            for name, values in self.observed.items()
        ]

    def described(self) -> str:
        names: dict[tuple[float, float], list[str]] = {}
        for name, ends in self.ranges.items():
            names.setdefault(ends, []).append(name)
        parts = (f"{listing(x)} times a draw from {a:g} to {b:g}" for (a, b), x in names.items())
        return f"the data with each value of {', and of '.join(parts)}"

    def facts(self) -> dict[str, Any]:
        return {"method": "factor", "factor": {x: list(ends) for x, ends in self.ranges.items()}}


def bootstrap_of(data: Dataset, arguments: list[np.ndarray], estimated: int) -> Bootstrap:
    """`arguments` are [argument, row]. An omitted sd is corrected as the standard errors are."""
    families: list[str] = [series.observation.family for series in data.series]
    sds: list[np.ndarray | None] = []
    for series, family, its_own in zip(data.series, families, arguments, strict=True):
        freedom = len(series.values) * (1 - estimated / data.points)
        if not omits_sd(family, list(its_own)):
            sds.append(None)
        elif freedom > 0:
            sds.append(residual_sd(family, series.values, its_own[0], freedom))
        else:
            message = f"no values are left over to estimate the sd of {series.name}"
            raise refuse("E469", message, hint="Give the sd in the observe line, or add data.")
    return Bootstrap(families, arguments, sds)


def misreporting_of(data: Dataset, factor: Any) -> Misreporting:
    """`factor` is a range for all series, or a range for each observation or stratum named."""
    observed = {series.name: series.values for series in data.series}
    if not isinstance(factor, Mapping):
        return Misreporting(observed, dict.fromkeys(observed, _range_of(factor)))
    if not factor:
        raise _wrong_factor(factor)

    wholes = {series.name: series.observation.name for series in data.series}
    for name in factor:
        if name not in (known := [*dict.fromkeys([*wholes.values(), *wholes])]):
            hint = suggest(str(name), known, f"The data have {listing(known)}.")
            raise refuse("E468", f"the factor is for '{name}', which is not observed", hint=hint)
    given = {name: _range_of(ends) for name, ends in factor.items()}
    found = {name: given.get(name) or given.get(whole) for name, whole in wholes.items()}
    return Misreporting(observed, {name: ends for name, ends in found.items() if ends})


def _range_of(given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, given.split(":") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        raise _wrong_factor(given) from None
    if not 0 < low <= high < np.inf:
        raise _wrong_factor(given)
    return low, high


def _wrong_factor(given: Any) -> InputError:
    hint = "Give a low and a high end above 0, as in 1:1.33, or (1, 1.33) in Python."
    return refuse("E468", f"the factor cannot be {given!r:.80}", hint=hint)
