"""The link from infections to cases, and what each method finds."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.linalg import toeplitz

from compartmentc.diagnostics import Diagnostic
from compartmentc.report.sheet import Sheet
from compartmentc.surveillance.backcalculation.cases import Cases
from compartmentc.surveillance.backcalculation.delays import Delay

NORMAL_QUANTILE = float(stats.norm.ppf(0.975))


@dataclass(frozen=True, eq=False)
class Problem:
    """Infections start `before` periods before the first row of cases."""

    cases: Cases
    delay: Delay
    before: int
    ahead: int
    is_mid_period: bool

    @property
    def size(self) -> int:
        return self.before + len(self.cases.new)

    def shares(self, delay: Delay) -> np.ndarray:
        """The share who are cases by the end of the period of infection, of the next, and so on."""
        ages = np.arange(1, self.size + self.ahead + 1) - self.is_mid_period / 2
        return delay.shares(ages * self.cases.periods.length)

    def matrix(self) -> np.ndarray:
        """New cases in each row for one infection in each period."""
        chances = np.diff(self.shares(self.delay), prepend=0)[: self.size]
        return self._as_rows(toeplitz(chances, np.zeros(self.size)))

    def expected(self, infections: np.ndarray, delay: Delay) -> np.ndarray:
        """New cases in each row."""
        chances = np.diff(self.shares(delay), prepend=0)[: self.size]
        return self._as_rows(np.convolve(infections, chances)[: self.size])

    def _as_rows(self, by_period: np.ndarray) -> np.ndarray:
        rows = by_period[self.before :]
        if self.cases.is_cumulative:
            # The first total holds all earlier cases too.
            rows[0] += by_period[: self.before].sum(axis=0)
        return rows


@dataclass(frozen=True, eq=False)
class Solution:
    """Each column of `errors` is what one independent standard error does to the infections.

    If the delay was estimated, `share_errors` holds the same for `Problem.shares`.
    """

    description: str
    infections: np.ndarray
    errors: np.ndarray
    delay: Delay
    share_errors: np.ndarray | None = None
    quantile: float = NORMAL_QUANTILE
    on_log_scale: bool = True
    dispersion: float = 1.0
    ceiling: np.ndarray | float = np.inf
    parameters: dict[str, tuple[float, float, float, float]] = field(default_factory=dict)
    statistics: dict[str, float] = field(default_factory=dict)
    profile: Sheet | None = None
    warnings: tuple[Diagnostic, ...] = ()


def limits(
    values: np.ndarray, errors: np.ndarray, quantile: float, on_log_scale: bool
) -> tuple[np.ndarray, np.ndarray]:
    if not on_log_scale:
        return values - quantile * errors, values + quantile * errors
    relative = np.divide(errors, values, out=np.zeros_like(errors), where=values > 0)
    with np.errstate(over="ignore"):
        return values * np.exp(-quantile * relative), values * np.exp(quantile * relative)
