"""The result of every capture-recapture method, and the text and warnings that they share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.results.base import Block, SurveillanceResult
from compartmentc.results.table import OutputTable, number_text
from compartmentc.surveillance.capture.poisson import ProfileLikelihood

# Rounded as in the textbooks, so that their worked intervals come out to the last digit.
Z = 1.96
MIN_RECAPTURES = 7


class EstimateRow(NamedTuple):
    """An estimate with its standard error and 95% interval. NaN is what cannot be estimated."""

    name: str
    value: float
    se: float = math.nan
    low: float = math.nan
    high: float = math.nan


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Recapture(SurveillanceResult):
    """A capture-recapture estimate of the whole `population`, those `seen` included.

    It has a standard error `se` and a 95% `interval`. For Jolly-Seber these are arrays with an
    entry for each period, NaN where there is no estimate. What only some methods give is in
    `details`, under the keys of `to_dict()`.
    """

    method: str
    population: float | np.ndarray
    se: float | np.ndarray
    interval: tuple[float, float] | np.ndarray
    seen: int
    details: Mapping[str, Any]
    _text: Sequence[Block]
    _main_table: OutputTable
    # A profile likelihood, or panels of estimates by the labels of their axes.
    _plotted: ProfileLikelihood | Mapping[tuple[str, str], Sequence[EstimateRow]]

    def plot(self) -> Any:
        """The estimates with their intervals, or the profile likelihood. Returns the axes."""
        from compartmentc.surveillance.capture.plots import plot_estimates, plot_profile

        title = f"Capture-recapture: {self.method}"
        if isinstance(self._plotted, ProfileLikelihood):
            return plot_profile(title, self._plotted)
        return plot_estimates(title, self._plotted)

    def _blocks(self) -> Sequence[Block]:
        return self._text

    def _table(self) -> OutputTable:
        return self._main_table

    def _fields(self) -> dict[str, Any]:
        names = ("method", "population", "se", "interval", "seen")
        return {**{name: getattr(self, name) for name in names}, **self.details}


def wald(name: str, value: float, variance: float) -> EstimateRow:
    """With a Wald interval. A variance of 0 comes of an empty cell, so it counts as unknown."""
    se = math.sqrt(variance) if variance > 0 else math.nan
    return EstimateRow(name, value, se, value - Z * se, value + Z * se)


def estimate_table(estimates: Sequence[EstimateRow]) -> OutputTable:
    names, *numbers = zip(*estimates, strict=True)
    headers = ["quantity", "estimate", "se", "low", "high"]
    return OutputTable(headers, [list(names), *(np.array(x, float) for x in numbers)], blank="-")


def population_text(population: EstimateRow, seen: float, kind: str = "interval") -> str:
    size, se, low, high = (number_text(x) for x in population[1:])
    error = "" if math.isnan(population.se) else f", standard error {se}"
    interval = "" if math.isnan(population.low) else f", 95% {kind} {low} to {high}"
    unseen = number_text(population.value - seen)
    return f"Population {size}{error}{interval}\n{seen:.0f} seen, and an estimated {unseen} unseen"


def warn_few_recaptures(count: float, what: str, hint: str) -> list[Diagnostic]:
    if count >= MIN_RECAPTURES:
        return []
    return [Diagnostic("W912", f"the estimate rests on only {count:.0f} {what}", hint=hint)]


def warn_below_seen(population: EstimateRow, seen: float, hint: str = "") -> list[Diagnostic]:
    if not population.low < seen:
        return []
    low = number_text(population.low)
    message = f"the interval starts at {low}, below the {seen:.0f} who were seen"
    return [Diagnostic("W913", message, hint=hint)]
