"""The distribution of the time from infection to becoming a case."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from compartmentc.diagnostics import refuse
from compartmentc.surveillance.backcalculation.arguments import positive, unused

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
