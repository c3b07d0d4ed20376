"""The order of a model, and the differences that it takes."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

_FEWEST_ROWS = 8
_MOST_STATES = 120
_MOST_STORED = 30_000_000
_MOST_COEFFICIENTS = 120


@dataclass(frozen=True)
class Order:
    p: int = 0
    d: int = 0
    q: int = 0
    P: int = 0
    D: int = 0
    Q: int = 0
    period: int = 1
    constant: bool = False
    # VARMA with inputs takes its first rows as given: they depend on inputs from before the data.
    given_rows: int = 0

    @property
    def lost(self) -> int:
        """The rows that differencing uses up."""
        return self.d + self.D * self.period

    @property
    def terms(self) -> int:
        return self.p + self.q + self.P + self.Q

    @property
    def longest_lag(self) -> int:
        return max(self.p + self.P * self.period, self.q + self.Q * self.period)

    @property
    def differencing(self) -> np.ndarray:
        """The coefficients of (1 - L)^d (1 - L^period)^D."""
        seasonal = np.r_[1, np.zeros(self.period - 1), -1]
        return np.convolve(
            polynomial.polypow([1, -1], self.d), polynomial.polypow(seasonal, self.D)
        )

    def differenced(self, values: np.ndarray) -> np.ndarray:
        for _ in range(self.D):
            values = values[self.period :] - values[: -self.period]
        return np.diff(values, self.d, axis=0)

    def coefficients(self, series: int, inputs: int) -> int:
        """In the equation of one series."""
        return series * self.terms + inputs + self.constant

    def rows_needed(self, series: int, inputs: int) -> int:
        """Two values for each estimate, the variances included, and a few past the longest lag."""
        estimates = self.coefficients(series, inputs) + series
        return self.lost + self.given_rows + max(_FEWEST_ROWS, 2 * estimates, self.longest_lag + 4)

    def is_too_large(self, series: int, inputs: int, rows: int) -> bool:
        states = self.longest_lag + 1 if series == 1 else series * (max(self.p, 1) + self.q)
        return (
            states > _MOST_STATES
            or rows * states**2 > _MOST_STORED
            or series * self.coefficients(series, inputs) > _MOST_COEFFICIENTS
        )

    def text(self, series: int) -> str:
        if series > 1:
            text = f"VARMA({self.p},{self.q})"
            text += ["", " of differences", " of second differences"][self.d]
            text += f", differenced at lag {self.period}" if self.D else ""
        else:
            text = f"ARIMA({self.p},{self.d},{self.q})"
            if self.P or self.D or self.Q:
                text += f"({self.P},{self.D},{self.Q})[{self.period}]"
        if self.constant:
            text += " with drift" if self.lost else " with a constant"
        return text
