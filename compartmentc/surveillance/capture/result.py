"""What every capture-recapture method gives."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.results.base import SurveillanceResult
from compartmentc.results.table import OutputTable, number_text

# Rounded as in the textbooks, so that their worked intervals come out to the last digit.
Z = 1.96
FEW_RECAPTURES = 7
OUT_OF_RANGE = "Chance can do that. Such values are not cut off, which would bias their average."


class Row(NamedTuple):
    """An estimate with its 95% interval. NaN is what cannot be estimated."""

    name: str
    value: float
    se: float = math.nan
    low: float = math.nan
    high: float = math.nan


@dataclass(frozen=True)
class Points:
    """A panel of estimates with their intervals."""

    across: str
    up: str
    rows: Sequence[Row]


@dataclass(frozen=True)
class Curve:
    """A panel with the profile likelihood, as the fall from its top."""

    sizes: np.ndarray
    falls: np.ndarray
    interval: tuple[float, float]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Recapture(SurveillanceResult):
    """The whole `population`, those `seen` included, with its `se` and its 95% `interval`.

    For Jolly-Seber these are arrays with an entry for each period, NaN where there is no estimate.
    What only some methods give is in `details`, under the keys of `to_dict()`.
    """

    method: str
    population: float | np.ndarray
    se: float | np.ndarray
    interval: tuple[float, float] | np.ndarray
    seen: int
    details: Mapping[str, Any]
    _text: Sequence[str | OutputTable]
    _main: OutputTable
    _panels: Callable[[], Sequence[Points | Curve]] = field(compare=False)

    def plot(self) -> Any:
        """The estimates with their intervals, or the profile likelihood. Returns the axes."""
        from compartmentc.surveillance.capture.plots import draw

        return draw(f"Capture-recapture: {self.method}", self._panels())

    def _blocks(self) -> Sequence[str | OutputTable]:
        return self._text

    def _table(self) -> OutputTable:
        return self._main

    def _fields(self) -> dict[str, Any]:
        names = ("method", "population", "se", "interval", "seen")
        return {**{name: getattr(self, name) for name in names}, **self.details}


def wald(name: str, value: float, variance: float) -> Row:
    """A variance of 0 comes of an empty cell, and is no sign of certainty."""
    se = math.sqrt(variance) if variance > 0 else math.nan
    return Row(name, value, se, value - Z * se, value + Z * se)


def sheet_of_rows(rows: Sequence[Row]) -> OutputTable:
    names, *numbers = zip(*rows, strict=True)
    headers = ["quantity", "estimate", "se", "low", "high"]
    return OutputTable(headers, [list(names), *(np.array(x, float) for x in numbers)], blank="-")


def headline(row: Row, seen: float, kind: str = "interval") -> str:
    size, se, low, high = (number_text(x) for x in row[1:])
    spread = "" if math.isnan(row.se) else f", standard error {se}"
    interval = "" if math.isnan(row.low) else f", 95% {kind} {low} to {high}"
    unseen = number_text(row.value - seen)
    return f"Population {size}{spread}{interval}\n{seen:.0f} seen, and an estimated {unseen} unseen"


def few_recaptures(count: float, what: str, hint: str) -> list[Diagnostic]:
    if count >= FEW_RECAPTURES:
        return []
    return [Diagnostic("W912", f"the estimate rests on only {count:.0f} {what}", hint=hint)]


def below_seen(row: Row, seen: float, hint: str = "") -> list[Diagnostic]:
    if not row.low < seen:
        return []
    message = f"the interval starts at {number_text(row.low)}, below the {seen:.0f} who were seen"
    return [Diagnostic("W913", message, hint=hint)]
