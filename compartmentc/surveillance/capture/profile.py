"""The multinomial profile likelihood of a closed population's size (Cormack, 1992)."""

import math
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri, xlogy

from compartmentc.diagnostics import fail
from compartmentc.surveillance.capture.poisson import Support, maximise
from compartmentc.surveillance.capture.result import Curve

FALL_AT_ENDS = float(chdtri(1, 0.05)) / 2
# With exactly nobody unseen, other cells could vanish too.
_NOBODY = 1e-6
_FURTHEST = 25


class Profile:
    """Each number of unseen people completes the table, which is then fitted again.

    The search is over log(1 + unseen).
    """

    def __init__(self, counts: np.ndarray, design: np.ndarray, unseen: float) -> None:
        self._counts = np.append(1.0, counts[1:])
        self._seen = float(counts[1:].sum())
        self._support = Support.of(design, self._counts)

        # The multinomial estimate is never above the Poisson one.
        top = minimize_scalar(
            lambda x: -self._loglik(x), bounds=(0, math.log1p(unseen) + 0.01), method="bounded"
        )
        self._top = max(float(top.x), 0.0, key=self._loglik)
        self._height = self._loglik(self._top)

    @cached_property
    def interval(self) -> tuple[float, float]:
        def excess(x: float) -> float:
            return self._height - self._loglik(x) - FALL_AT_ENDS

        low = brentq(excess, 0, self._top) if excess(0) > 0 else 0.0
        beyond = next((x for x in self._top + np.arange(1, _FURTHEST) if excess(x) > 0), None)
        if beyond is None:
            message = "the profile interval has no upper end: no population is too large"
            raise fail("E911", message, hint="Take out an interaction.")
        high = brentq(excess, self._top, beyond)
        return self._seen + math.expm1(low), self._seen + math.expm1(high)

    def curve(self) -> Curve:
        low, high = (math.log1p(end - self._seen) for end in self.interval)
        margin = 0.15 * (high - low)
        places = np.linspace(max(0, low - margin), high + margin, 80)
        falls = np.array([self._height - self._loglik(x) for x in places])
        return Curve(self._seen + np.expm1(places), falls, self.interval)

    def _loglik(self, place: float) -> float:
        unseen = max(math.expm1(place), _NOBODY)
        counts = np.append(unseen, self._counts[1:])[self._support.cells]
        deviance = maximise(self._support.design, counts)[1]
        return _stirling_rest(self._seen + unseen) - _stirling_rest(unseen) - deviance / 2


def _stirling_rest(n: float) -> float:
    """ln n! - (n ln n - n)."""
    if n > 1000:
        return math.log(2 * math.pi * n) / 2 + 1 / (12 * n)
    return math.lgamma(n + 1) - float(xlogy(n, n)) + n
