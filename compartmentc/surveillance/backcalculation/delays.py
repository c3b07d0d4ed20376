"""The distribution of the time from infection to becoming a case."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from compartmentc.diagnostics import Diagnostic, Place, refuse
from compartmentc.surveillance.backcalculation.arguments import positive, unused
from compartmentc.surveillance.inputs import table_of
from compartmentc.tables import Table

FAMILIES = ("exponential", "weibull", "gamma")
SHAPES = (0.05, 200.0)


@dataclass(frozen=True)
class Parametric:
    """`values` holds one of median, mean and scale, as it was stated, and any shape."""

    family: str
    values: dict[str, float]
    eventual = 1.0

    def properties(self) -> dict[str, float]:
        shape = self.values.get("shape", 1.0)
        if self.family == "gamma":
            ratios = {"median": float(special.gammaincinv(shape, 0.5)), "mean": shape}
        else:
            ratios = {"median": math.log(2) ** (1 / shape), "mean": math.gamma(1 + 1 / shape)}
        ratios["scale"] = 1.0
        scale = next(self.values[name] / ratios[name] for name in ratios if name in self.values)
        return {name: scale * ratio for name, ratio in ratios.items()} | self.values

    def shares(self, times: np.ndarray) -> np.ndarray:
        """The share of the infected who are cases after these times."""
        scaled, shape = times / self.properties()["scale"], self.values.get("shape", 1.0)
        if self.family == "gamma":
            return special.gammainc(shape, scaled)
        with np.errstate(over="ignore"):
            return -np.expm1(-(scaled**shape))

    def __str__(self) -> str:
        values = ", ".join(f"{name} {value:.6g}" for name, value in self.properties().items())
        return f"{self.family.replace('w', 'W')} with {values}"


@dataclass(frozen=True, eq=False)
class Tabulated:
    times: np.ndarray
    cumulative: np.ndarray
    description: str
    family: str = "table"

    @property
    def eventual(self) -> float:
        return float(self.cumulative[-1])

    def properties(self) -> dict[str, float]:
        return {}

    def shares(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.cumulative)

    def __str__(self) -> str:
        return self.description


Delay = Parametric | Tabulated
NO_DELAY = Tabulated(np.zeros(1), np.ones(1), "none", "none")


def parametric(family: str, shape: float | None, **sizes: float | None) -> Parametric:
    values = {name: positive(name, size) for name, size in sizes.items() if size is not None}
    if len(values) != 1:
        message = f"the {family} delay needs exactly one of --median, --mean and --scale"
        raise refuse("E933", message, hint="A value to be estimated needs a first guess, too.")
    if family == "exponential":
        unused("with an exponential delay", shape=shape)
    elif shape is None:
        raise refuse("E933", f"the {family} delay needs a --shape")
    else:
        values["shape"] = positive("shape", shape, *SHAPES)
    return Parametric(family, values)


# MERGED
# A delay that is given as a table, or as a list of probabilities.

_ROUNDING = 0.01
_FORMS = "Its columns are either lag and probability, or delay and cumulative."


def tabulated(
    source: Any, period: float, reading: Mapping[str, Any]
) -> tuple[Tabulated, list[Diagnostic]]:
    if isinstance(source, list | tuple | np.ndarray):
        import pandas

        source = pandas.DataFrame({"lag": range(len(source)), "probability": list(source)})
    # The sheet that was named is that of the cases.
    table = table_of(source, {**reading, "sheet": None})
    if table.find("lag") and table.find("probability"):
        times, shares = _by_lag(table, period)
        family = "lags"
    elif table.find("delay") and table.find("cumulative"):
        times, shares = _by_delay(table)
        family = "table"
    else:
        raise refuse("E936", "this is not a table of delays", Place(table.name), _FORMS)

    total, found = shares[-1], []
    if not 0 < total <= 1 + _ROUNDING:
        hint = "Write shares between 0 and 1, not percentages or counts."
        message = f"the probabilities of the delay come to {total:.6g}"
        raise refuse("E936", message, Place(table.name), hint)
    if total < 1 - _ROUNDING:
        message = f"the table of delays ends at {total:.1%}; the rest are taken never to be cases"
        found.append(Diagnostic("W937", message, Place(table.name)))
    else:
        shares = shares / total
    return Tabulated(times, shares, "tabulated", family), found


def _by_lag(table: Table, period: float) -> tuple[np.ndarray, np.ndarray]:
    lags, chances, table = _sorted(table, "lag", "probability")
    is_wrong = lags != np.arange(len(lags))
    if is_wrong.any():
        hint = (
            "Lag 0 is the period of infection itself. Give it a row even if it has probability 0."
        )
        place = table.place(int(np.argmax(is_wrong)))
        raise refuse("E936", "the lags must be 0, 1, 2 and so on, in periods", place, hint)
    return period * np.arange(len(lags) + 1), np.cumsum([0, *chances])


def _by_delay(table: Table) -> tuple[np.ndarray, np.ndarray]:
    times, shares, table = _sorted(table, "delay", "cumulative")
    is_wrong = (np.diff(times) == 0) | (np.diff(shares) < 0)
    if is_wrong.any():
        message = "each delay must have one row, and the cumulative share must never fall"
        raise refuse("E936", message, table.place(int(np.argmax(is_wrong)) + 1))
    return (times, shares) if times[0] == 0 else (np.r_[0, times], np.r_[0, shares])


def _sorted(table: Table, key: str, column: str) -> tuple[np.ndarray, np.ndarray, Table]:
    keys, values = table.numbers(key), table.numbers(column)
    is_wrong = ~((keys >= 0) & (values >= 0))
    if is_wrong.any():
        place = table.place(int(np.argmax(is_wrong)))
        raise refuse("E936", "a value in the table of delays is missing or negative", place)
    order = np.argsort(keys, kind="stable")
    return keys[order], values[order], table.select(order.tolist())
