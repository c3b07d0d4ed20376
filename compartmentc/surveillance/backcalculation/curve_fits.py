"""Fit a curve of infections with a few parameters, and perhaps the delay, to the cases."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from compartmentc.surveillance.backcalculation.delays import SHAPES, Delay, Parametric
from compartmentc.surveillance.backcalculation.problem import Problem
from compartmentc.surveillance.backcalculation.smooth import deviances

_TINY = 1e-100
# The size of a delay is searched for within this factor of its first guess.
_REACH = 1e4
# By degree: level, rising and falling; or level, peaking late and peaking early.
_FIRST_GUESSES: list[list[list[float]]] = [[[]], [[0], [3], [-3]], [[0, 0], [4, -4], [-4, -4]]]


@dataclass(frozen=True, eq=False)
class Curve:
    """A point holds the coefficients of log infections, then the logs of the delay's `free` values.

    The polynomial is in a time that runs from -1 to 1, which keeps the search well scaled.
    """

    problem: Problem
    degree: int
    free: tuple[str, ...]
    is_least_squares: bool

    def infections(self, point: np.ndarray) -> np.ndarray:
        time = np.linspace(-1, 1, self.problem.size)
        logs = np.polynomial.polynomial.polyval(time, point[: self.degree + 1])
        weights = self.problem.cases.weights
        return np.exp(np.clip(logs, -600, 100)) * (1 if weights is None else weights)

    def delay(self, point: np.ndarray) -> Delay:
        values = map(float, np.exp(point[self.degree + 1 :]))
        return self._delay_with(dict(zip(self.free, values, strict=True)))

    def expected(self, point: np.ndarray) -> np.ndarray:
        return self.problem.expected(self.infections(point), self.delay(point)) + _TINY

    def fitted(self, point: np.ndarray) -> np.ndarray:
        return self._as_fitted(self.expected(point))

    def residuals(self, point: np.ndarray) -> np.ndarray:
        cases, expected = self.problem.cases.new, self.expected(point)
        if self.is_least_squares:
            return self._as_fitted(cases - expected)
        return np.sign(cases - expected) * np.sqrt(deviances(cases, expected))

    def misfit(self, point: np.ndarray) -> float:
        """The sum of squares, or the deviance."""
        return float((self.residuals(point) ** 2).sum())

    def holding(self, name: str, value: float) -> "Curve":
        problem = replace(self.problem, delay=self._delay_with({name: value}))
        return replace(self, problem=problem, free=tuple(x for x in self.free if x != name))

    def bounds(self) -> np.ndarray:
        given = self.problem.delay.properties()
        ranges = [
            SHAPES if name == "shape" else (given[name] / _REACH, given[name] * _REACH)
            for name in self.free
        ]
        return np.array([(-np.inf, np.inf)] * (self.degree + 1) + [*map(np.log, ranges)]).T

    def best_point(self) -> tuple[np.ndarray, bool]:
        """The best of several searches, and whether it converged."""
        # Residuals of order 1 make the tolerances mean the same for all data.
        largest = self._as_fitted(self.problem.cases.new).max()
        size = largest if self.is_least_squares else np.sqrt(largest)
        searches = [
            least_squares(
                lambda point: self.residuals(point) / size,
                start,
                jac="3-point",
                bounds=self.bounds(),
                ftol=1e-14,
                xtol=1e-12,
                gtol=1e-15,
                max_nfev=300,
            )
            for start in self._starts()
        ]
        best = min(searches, key=lambda search: search.cost)
        return best.x, any(x.success and x.cost <= best.cost * (1 + 1e-8) for x in searches)

    def _starts(self) -> list[np.ndarray]:
        delay = [np.log(self.problem.delay.properties()[name]) for name in self.free]
        starts = [np.array([0.0, *shape, *delay]) for shape in _FIRST_GUESSES[self.degree]]
        for start in starts:
            start[0] = np.log(self.problem.cases.new.sum() / self.expected(start).sum())
        return starts

    def _as_fitted(self, new: np.ndarray) -> np.ndarray:
        return np.cumsum(new) if self.is_least_squares and self.problem.cases.is_cumulative else new

    def _delay_with(self, values: dict[str, float]) -> Delay:
        delay = self.problem.delay
        return (
            replace(delay, values=delay.values | values) if isinstance(delay, Parametric) else delay
        )
