"""The aim and the budgets as functions on a unit cube, with a memory of every point tried."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import CompartmentcError

# A positive range whose ends are further apart than this factor is searched by its logarithm.
_WIDE = 100


@dataclass(frozen=True)
class Box:
    low: np.ndarray
    high: np.ndarray

    @property
    def is_logarithmic(self) -> np.ndarray:
        return (self.low > 0) & (self.high > _WIDE * self.low)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The parameters at points of the unit cube, whose faces are exactly the bounds."""
        low, high = self._stretched(self.low), self._stretched(self.high)
        values = low + points * (high - low)
        np.exp(values, out=values, where=self.is_logarithmic)
        inside = np.clip(values, self.low, self.high)
        return np.where(points <= 0, self.low, np.where(points >= 1, self.high, inside))

    def _stretched(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.copy(), where=self.is_logarithmic)


class Landscape:
    """`measure` gives a line for each point: the loss, then what is spent of each budget."""

    def __init__(
        self,
        measure: Callable[[np.ndarray], tuple[np.ndarray, CompartmentcError | None]],
        size: int,
        limits: np.ndarray,
    ) -> None:
        self._measure, self.size, self.limits = measure, size, limits
        self._seen: dict[bytes, np.ndarray] = {}
        self.first_failure: CompartmentcError | None = None

    def at(self, points: np.ndarray) -> np.ndarray:
        """The results by point. Where any is undefined, all are infinite."""
        points = np.clip(points, 0.0, 1.0).reshape(-1, self.size)
        keys = [point.tobytes() for point in points]
        new = {key: place for place, key in enumerate(keys) if key not in self._seen}
        if new:
            results, failure = self._measure(points[list(new.values())])
            results[~np.isfinite(results).all(axis=1)] = np.inf
            self._seen.update(zip(new, results, strict=True))
            self.first_failure = self.first_failure or failure
        return np.array([self._seen[key] for key in keys]).reshape(-1, 1 + len(self.limits))

    @property
    def points(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._seen)).reshape(-1, self.size)

    @property
    def results(self) -> np.ndarray:
        return np.array(list(self._seen.values()))

    def overspent(self, results: np.ndarray) -> np.ndarray:
        """By how much each result breaks the budgets, as a sum of shares of them."""
        excess = (results[:, 1:] - self.limits) / np.where(self.limits, np.abs(self.limits), 1.0)
        # A budget that is met exactly, as on a bound, must not be lost to round-off.
        return np.where(excess > 1e-14, excess, 0.0).sum(axis=1)

    def ranked(self) -> np.ndarray:
        """The points tried, best first: by loss within the budgets, then by overspending."""
        results = self.results
        return self.points[np.lexsort((results[:, 0], self.overspent(results)))]
