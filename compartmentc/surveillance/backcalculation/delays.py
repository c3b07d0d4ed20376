"""The delay distribution: the time from infection to becoming a case, as an incubation period."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from compartmentc.arguments import number_in, reject_unused
from compartmentc.diagnostics import Diagnostic, Place, listing, refuse, suggest
from compartmentc.surveillance.common import load_table, refuse_row
from compartmentc.tables import Table

SHAPE_BOUNDS = (0.05, 200.0)
_FAMILIES = ("exponential", "weibull", "gamma")
# Tabulated probabilities whose sum is this close to 1 are taken as rounded, and normalised.
_SUM_ATOL = 0.01


@dataclass(frozen=True)
class ParametricDelay:
    """`stated` holds one of median, mean and scale, and the shape unless it is exponential."""

    family: str
    stated: dict[str, float]
    total_probability = 1.0

    def parameters(self) -> dict[str, float]:
        """The median, mean and scale, and any shape."""
        shape = self.stated.get("shape", 1.0)
        if self.family == "gamma":
            ratios = {"median": float(special.gammaincinv(shape, 0.5)), "mean": shape}
        else:
            ratios = {"median": math.log(2) ** (1 / shape), "mean": math.gamma(1 + 1 / shape)}
        ratios["scale"] = 1.0
        scale = next(self.stated[name] / ratios[name] for name in ratios if name in self.stated)
        return {name: scale * ratio for name, ratio in ratios.items()} | self.stated

    def cdf(self, times: np.ndarray) -> np.ndarray:
        scaled, shape = times / self.parameters()["scale"], self.stated.get("shape", 1.0)
        if self.family == "gamma":
            return special.gammainc(shape, scaled)
        with np.errstate(over="ignore"):
            return -np.expm1(-(scaled**shape))

    def __str__(self) -> str:
        values = ", ".join(f"{name} {value:.6g}" for name, value in self.parameters().items())
        return f"{self.family.replace('weibull', 'Weibull')} with {values}"


@dataclass(frozen=True, eq=False)
class TabulatedDelay:
    """A piecewise linear CDF. It is defective, ending below 1, if some never become cases."""

    family: str  # "table", "lags" or "none"
    times: np.ndarray
    cumulative: np.ndarray

    @property
    def total_probability(self) -> float:
        return float(self.cumulative[-1])

    def parameters(self) -> dict[str, float]:
        return {}

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self.times, self.cumulative)

    def __str__(self) -> str:
        return "none" if self.family == "none" else "tabulated"


Delay = ParametricDelay | TabulatedDelay


def is_discrete(delay: Delay) -> bool:
    """Whether it is in whole periods, and so has no unit."""
    return delay.family in ("none", "lags")


def read_delay(
    delay: Any, values: Mapping[str, Any], period_length: float, reading: Mapping[str, Any]
) -> tuple[Delay, list[Diagnostic]]:
    """From a family with its `values`, a table, or a list of probabilities by lag."""
    names = (*_FAMILIES, "none")
    choices = f"Give --delay {listing(names)}, or the path of a table."
    if delay is None:
        raise refuse("E933", "the delay from infection to case is not given", hint=choices)
    name = delay.lower() if isinstance(delay, str) else None
    if name in _FAMILIES:
        return _parametric(name, **values), []
    if name not in (None, "none") and not os.path.exists(delay):
        hint = suggest(delay, names, choices)
        raise refuse("E933", f"'{delay}' is neither a kind of delay nor a file", hint=hint)
    reject_unused("E930", "with this delay", **values)
    if name == "none":
        return TabulatedDelay("none", np.zeros(1), np.ones(1)), []
    if isinstance(delay, list | tuple | np.ndarray):
        import pandas

        delay = pandas.DataFrame({"lag": range(len(delay)), "probability": list(delay)})
    # The worksheet that was named is that of the cases.
    return _tabulated(load_table(delay, {**reading, "sheet": None}), period_length)


def _parametric(family: str, shape: float | None, **sizes: float | None) -> ParametricDelay:
    stated = {
        name: number_in(f"--{name}", size, 1e-9, 1e9, "E930")
        for name, size in sizes.items()
        if size is not None
    }
    if len(stated) != 1:
        message = f"the {family} delay needs exactly one of --median, --mean and --scale"
        raise refuse("E933", message, hint="A value to be estimated needs a first guess, too.")
    if family == "exponential":
        reject_unused("E930", "with an exponential delay", shape=shape)
    elif shape is None:
        raise refuse("E933", f"the {family} delay needs a --shape")
    else:
        stated["shape"] = number_in("--shape", shape, *SHAPE_BOUNDS, "E930")
    return ParametricDelay(family, stated)


def _tabulated(table: Table, period_length: float) -> tuple[TabulatedDelay, list[Diagnostic]]:
    if table.find("lag") and table.find("probability"):
        family, (times, cdf) = "lags", _cdf_from_lags(table, period_length)
    elif table.find("delay") and table.find("cumulative"):
        family, (times, cdf) = "table", _cdf_from_points(table)
    else:
        hint = "Its columns are either lag and probability, or delay and cumulative."
        raise refuse("E936", "this is not a table of delays", Place(table.name), hint)

    total = cdf[-1]
    if not 0 < total <= 1 + _SUM_ATOL:
        hint = "Write shares between 0 and 1, not percentages or counts."
        message = f"the probabilities of the delay come to {total:.6g}"
        raise refuse("E936", message, Place(table.name), hint)
    if total < 1 - _SUM_ATOL:
        message = f"the table of delays ends at {total:.1%}; the rest are taken never to be cases"
        return TabulatedDelay(family, times, cdf), [Diagnostic("W937", message, Place(table.name))]
    return TabulatedDelay(family, times, cdf / total), []


def _cdf_from_lags(table: Table, period_length: float) -> tuple[np.ndarray, np.ndarray]:
    lags, pmf, table = _sorted_columns(table, "lag", "probability")
    message = "the lags must be 0, 1, 2 and so on, in periods"
    hint = "Lag 0 is the period of infection itself. Give it a row even if it has probability 0."
    refuse_row(table, lags != np.arange(len(lags)), "E936", message, hint)
    return period_length * np.arange(len(lags) + 1), np.cumsum([0, *pmf])


def _cdf_from_points(table: Table) -> tuple[np.ndarray, np.ndarray]:
    times, cdf, table = _sorted_columns(table, "delay", "cumulative")
    message = "each delay must have one row, and the cumulative share must never fall"
    refuse_row(table, np.r_[False, (np.diff(times) == 0) | (np.diff(cdf) < 0)], "E936", message)
    return (times, cdf) if times[0] == 0 else (np.r_[0, times], np.r_[0, cdf])


def _sorted_columns(table: Table, key: str, column: str) -> tuple[np.ndarray, np.ndarray, Table]:
    keys, values = table.numbers(key), table.numbers(column)
    message = "a value in the table of delays is missing or negative"
    refuse_row(table, ~((keys >= 0) & (values >= 0)), "E936", message)
    order = np.argsort(keys, kind="stable")
    return keys[order], values[order], table.select(order.tolist())
