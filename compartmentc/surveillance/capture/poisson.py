"""Poisson log-linear fits to a table of counts, and the profile likelihood of its missing cell.

Empty cells can send coefficients to infinity, where ordinary IRLS stops at some large number and
calls it an estimate. So the cells whose fitted count is exactly 0 are found first, by linear
programming, and the rest are fitted: the extended MLE of Fienberg and Rinaldo (2012).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import brentq, linprog, minimize_scalar
from scipy.sparse import csr_array, eye_array, hstack
from scipy.special import chdtri, xlogy

from compartmentc.diagnostics import fail

# The drop in log-likelihood at the ends of a 95% profile interval, chi2(1)/2 = 1.92.
PROFILE_CUTOFF = float(chdtri(1, 0.05)) / 2
_ZERO_TOL = 1e-8
_MAX_ITERATIONS = 200
# With exactly nobody unseen, other cells could vanish too.
_MIN_UNSEEN = 1e-6
# How far above the estimate, in log(1 + unseen), the interval's upper end is looked for.
_MAX_LOG_DISTANCE = 25


@dataclass(frozen=True)
class FacialSet:
    """The `cells` with a fitted count above 0, and the model restricted to them.

    The columns of `basis` span the coefficients that those cells identify, and `null_space` the
    rest. `design` is for those cells, in the coordinates of `basis`.
    """

    cells: np.ndarray
    design: np.ndarray
    basis: np.ndarray
    null_space: np.ndarray

    @classmethod
    def of(cls, design: np.ndarray, counts: np.ndarray) -> Self:
        cells = ~_fitted_zeros(design, counts > 0)
        basis, null_space = _row_and_null_space(design[cells])
        return cls(cells, design[cells] @ basis, basis, null_space)

    @property
    def identifies_intercept(self) -> bool:
        return not np.any(np.abs(self.null_space[0]) > _ZERO_TOL)

    def intercept_divergence(self, design: np.ndarray) -> int:
        """For an unidentified intercept: 1 if it must go to infinity, -1 if to minus it, else 0."""
        if self.cells.all():
            return 0
        gradients = design[~self.cells] @ self.null_space
        b_ub = np.append(-np.ones(len(gradients)), 0)
        for sign in (1, -1):
            a_ub = np.vstack([gradients, sign * self.null_space[0]])
            if not linprog(np.zeros(a_ub.shape[1]), a_ub, b_ub, bounds=(None, None)).success:
                return sign
        return 0


def fit_poisson(design: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients and the deviance, by IRLS (Newton's method) with step halving."""
    weights = counts + 0.1
    beta = np.linalg.solve(information(design, weights), design.T @ (weights * np.log(weights)))
    deviance = _deviance(design @ beta, counts)
    for _ in range(_MAX_ITERATIONS):
        means = np.exp(design @ beta)
        score = design.T @ (counts - means)
        try:
            step = np.linalg.solve(information(design, means), score)
        except np.linalg.LinAlgError:
            break
        decrement = step @ score
        if not np.isfinite(decrement):
            break
        if abs(decrement) < 1e-10 * (1 + deviance):
            return beta + step, _deviance(design @ (beta + step), counts)
        while (trial := _deviance(design @ (beta + step), counts)) > deviance * (1 + 1e-12):
            step /= 2
        beta, deviance = beta + step, trial
    hint = "The counts are too far apart in size. Try fewer interactions, or fewer lists."
    raise fail("E919", "the log-linear fit did not converge", hint=hint)


def information(design: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The Fisher information X' diag(mu) X."""
    return design.T @ (design * means[:, None])


def _deviance(log_means: np.ndarray, counts: np.ndarray) -> float:
    """2 sum y (expm1(r) - r) with r = log(mu/y), which keeps its digits for a huge y."""
    r = np.minimum(log_means - np.log(np.maximum(counts, counts == 0)), 300)
    return 2 * float(np.where(counts > 0, counts * (np.expm1(r) - r), np.exp(r)).sum())


def _row_and_null_space(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    eigenvalues, vectors = np.linalg.eigh(design.T @ design)
    return vectors[:, eigenvalues > _ZERO_TOL], vectors[:, eigenvalues <= _ZERO_TOL]


def _fitted_zeros(design: np.ndarray, is_filled: np.ndarray) -> np.ndarray:
    """The empty cells that some direction lowers, while it raises none and moves no filled one."""
    # The cells of a zero margin need no linear program.
    is_zero = design @ ~design[is_filled].any(axis=0) > 0
    candidates = np.flatnonzero(~is_filled & ~is_zero)
    if not candidates.size:
        return is_zero
    gradients = design[candidates] @ _row_and_null_space(design[is_filled])[1]
    can_move = np.any(np.abs(gradients) > _ZERO_TOL, axis=1)
    if can_move.any():
        gradients, candidates = gradients[can_move], candidates[can_move]
        count, width = gradients.shape
        # Maximise sum(s) subject to gradients @ direction + s <= 0 and 0 <= s <= 1.
        sparse = csr_array(np.where(np.abs(gradients) > 1e-12, gradients, 0))
        solution = linprog(
            np.append(np.zeros(width), -np.ones(count)),
            hstack([sparse, eye_array(count)]),
            np.zeros(count),
            bounds=[(None, None)] * width + [(0, 1)] * count,
        )
        if not solution.success:
            raise fail("E919", "the empty cells could not be sorted out", hint="Use fewer lists.")
        is_zero[candidates] = solution.x[width:] > 0.5
    return is_zero


class ProfileLikelihood:
    """The multinomial profile likelihood of a closed population's size (Cormack 1992).

    Each number of unseen people fills cell 0 of the table, which is then fitted again. Searches are
    over x = log(1 + unseen). The argument `unseen` is the Poisson estimate.
    """

    def __init__(self, counts: np.ndarray, design: np.ndarray, unseen: float) -> None:
        self._counts = np.append(1.0, counts[1:])
        self._seen = float(counts[1:].sum())
        self._facial_set = FacialSet.of(design, self._counts)

        # The multinomial estimate is never above the Poisson one.
        optimum = minimize_scalar(
            lambda x: -self._loglik(x), bounds=(0, math.log1p(unseen) + 0.01), method="bounded"
        )
        self._mle = max(float(optimum.x), 0.0, key=self._loglik)
        self._max_loglik = self._loglik(self._mle)

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the population."""

        def excess(x: float) -> float:
            return self._max_loglik - self._loglik(x) - PROFILE_CUTOFF

        low = brentq(excess, 0, self._mle) if excess(0) > 0 else 0.0
        trials = self._mle + np.arange(1, _MAX_LOG_DISTANCE)
        beyond = next((x for x in trials if excess(x) > 0), None)
        if beyond is None:
            message = "the profile interval has no upper end: no population is too large"
            raise fail("E911", message, hint="Take out an interaction.")
        high = brentq(excess, self._mle, beyond)
        return self._seen + math.expm1(low), self._seen + math.expm1(high)

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Populations around the interval, and their log-likelihoods relative to the maximum."""
        low, high = (math.log1p(end - self._seen) for end in self.interval)
        margin = 0.15 * (high - low)
        x = np.linspace(max(0, low - margin), high + margin, 80)
        return self._seen + np.expm1(x), np.array([*map(self._loglik, x)]) - self._max_loglik

    def _loglik(self, x: float) -> float:
        """log(N!/f0!) + f0 log f0 - N log N - deviance/2, up to a constant, for f0 of N unseen."""
        unseen = max(math.expm1(x), _MIN_UNSEEN)
        counts = np.append(unseen, self._counts[1:])[self._facial_set.cells]
        deviance = fit_poisson(self._facial_set.design, counts)[1]
        return _stirling_remainder(self._seen + unseen) - _stirling_remainder(unseen) - deviance / 2


def _stirling_remainder(n: float) -> float:
    """log n! - (n log n - n)."""
    if n > 1000:
        return math.log(2 * math.pi * n) / 2 + 1 / (12 * n)
    return math.lgamma(n + 1) - float(xlogy(n, n)) + n
