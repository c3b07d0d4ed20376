"""Back-calculation by penalised Poisson likelihood: a penalised composite link model (Eilers 2007).

The log of the infections is a cubic P-spline (Eilers and Marx 1996). The second differences of its
coefficients are penalised, so where the data say nothing it continues as a straight line. The
smoothing parameter is chosen on a grid by REML.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve, solve_triangular

from compartmentc.diagnostics import fail
from compartmentc.surveillance.backcalculation.problem import (
    TINY,
    Deconvolution,
    Problem,
    poisson_deviances,
)

_MAX_SEGMENTS = 100
_MAX_ITERATIONS = 300
_SMOOTHING_GRID = np.logspace(8, -2, 41)
# A weak penalty on first differences keeps the slope finite when all cases fall in one period.
_SLOPE_PENALTY = 1e-2


@dataclass(frozen=True, eq=False)
class _SplineFit:
    smoothing: float
    coefficients: np.ndarray
    cholesky: np.ndarray  # the lower factor of the penalised information
    penalised_deviance: float
    pearson_chi2: float
    effective_df: float


def solve_smooth(problem: Problem, smoothing: float | None) -> Deconvolution:
    spline = _PSpline(problem)
    # Each fit starts from the one before, which is a little smoother.
    grid = _SMOOTHING_GRID
    fits, start = [], spline.constant_start()
    for value in grid if smoothing is None else [*grid[smoothing < grid], smoothing]:
        if fit := spline.fit(float(value), start):
            fits.append(fit)
            start = fit.coefficients
    if smoothing is not None:
        fits = [fit for fit in fits if fit.smoothing == smoothing]
    if not fits:
        hint = "Check the delay and its unit, or give a larger --smoothing."
        raise fail("E940", "the smooth curve did not converge", hint=hint)

    best = min(fits, key=spline.reml)
    dispersion = max(1.0, best.pearson_chi2 / max(len(spline.cases) - best.effective_df, 1.0))
    infections = spline.infections(best.coefficients)
    cov_root = _averaged_cov_root(fits, best, [*map(spline.reml, fits)], dispersion)
    return Deconvolution(
        "a smooth curve, by penalised Poisson likelihood",
        infections,
        infections[:, None] * (spline.basis @ cov_root),
        problem.delay,
        dispersion=dispersion,
        upper_bound=_upper_bound(spline.convolution, spline.cases, dispersion),
        statistics={
            "smoothing": best.smoothing,
            "effective_parameters": best.effective_df,
            "dispersion": dispersion,
        },
    )


def _averaged_cov_root(
    fits: list[_SplineFit], best: _SplineFit, reml: list[float], dispersion: float
) -> np.ndarray:
    """A root of the coefficients' posterior covariance, averaged over the smoothing parameter.

    It is the sum over the fits of w (V + d d'), where w is proportional to exp(-reml/2), V is the
    fit's own covariance and d is its difference from the best fit.
    """
    blocks = []
    for fit, weight in zip(fits, special.softmax(-np.array(reml) / 2), strict=True):
        identity = np.eye(len(fit.cholesky))
        root = solve_triangular(fit.cholesky, identity, lower=True) * np.sqrt(dispersion)
        blocks.append(np.sqrt(weight) * np.vstack([root, fit.coefficients - best.coefficients]))
    return np.transpose(np.linalg.qr(np.vstack(blocks), mode="r"))


def _upper_bound(convolution: np.ndarray, cases: np.ndarray, dispersion: float) -> np.ndarray:
    """The infections in one period that would alone take some row's mean past its upper limit.

    That is the exact Poisson limit at 0.1%, with a Bonferroni correction for the rows.
    """
    limit = dispersion * special.gammainccinv(cases / dispersion + 1, 1e-3 / len(cases))
    return (limit[:, None] / (convolution + TINY)).min(axis=0)


class _PSpline:
    def __init__(self, problem: Problem) -> None:
        self.convolution, self.cases = problem.convolution_matrix(), problem.cases.new
        segments = min(problem.size - 1, _MAX_SEGMENTS)
        x, identity = np.linspace(0, segments, problem.size), np.eye(segments + 3)
        self.basis = BSpline.design_matrix(x, np.arange(-3.0, segments + 4), 3).toarray()
        self.second_differences = np.diff(identity, 2, axis=0)
        self.slope_penalty_root = np.diff(identity, axis=0) * np.sqrt(_SLOPE_PENALTY / segments)

    def constant_start(self) -> np.ndarray:
        return np.full(self.basis.shape[1], np.log(self.cases.sum() / self.convolution.sum()))

    def infections(self, coefficients: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.basis @ coefficients, -600, 200))

    def reml(self, fit: _SplineFit) -> float:
        """-2 log of the restricted likelihood, by Laplace's approximation, up to a constant.

        D/phi + (n - 2) log phi + log det H - rank log lambda, with D the penalised deviance, H the
        penalised information and phi the dispersion, which is profiled out but is at least 1.
        """
        df, rank = len(self.cases) - 2, len(self.second_differences)
        dispersion = max(1.0, fit.penalised_deviance / df)
        log_det = 2 * np.log(np.diag(fit.cholesky)).sum() - rank * np.log(fit.smoothing)
        return fit.penalised_deviance / dispersion + df * np.log(dispersion) + log_det

    def fit(self, smoothing: float, coefficients: np.ndarray) -> _SplineFit | None:
        """Penalised Fisher scoring (IRLS) with Armijo backtracking. None if it fails."""
        penalty_root = np.vstack(
            [np.sqrt(smoothing) * self.second_differences, self.slope_penalty_root]
        )
        penalty = penalty_root.T @ penalty_root
        deviance = self._penalised_deviance(coefficients, penalty_root)
        for _ in range(_MAX_ITERATIONS):
            infections = self.infections(coefficients)
            sd = np.sqrt(self.convolution @ infections + TINY)
            residuals = self.cases / sd - sd  # Pearson's, (y - mu)/sqrt(mu)
            jacobian = self.convolution @ (infections[:, None] * self.basis) / sd[:, None]
            information = jacobian.T @ jacobian
            try:
                cholesky = np.linalg.cholesky(information + penalty)
            except np.linalg.LinAlgError:
                return None
            score = jacobian.T @ residuals - penalty_root.T @ (penalty_root @ coefficients)
            step = cho_solve((cholesky, True), score)
            if score @ step < 1e-6 * max(1.0, deviance / len(self.cases)):
                effective_df = float(np.trace(cho_solve((cholesky, True), information)))
                chi2 = residuals @ residuals
                return _SplineFit(smoothing, coefficients, cholesky, deviance, chi2, effective_df)

            for halvings in range(50):
                trial = coefficients + step / 2**halvings
                trial_deviance = self._penalised_deviance(trial, penalty_root)
                if trial_deviance < deviance - 0.5 * (score @ step) / 2**halvings:
                    coefficients, deviance = trial, trial_deviance
                    break
            else:
                return None
        return None

    def _penalised_deviance(self, coefficients: np.ndarray, penalty_root: np.ndarray) -> float:
        expected = self.convolution @ self.infections(coefficients) + TINY
        penalty = ((penalty_root @ coefficients) ** 2).sum()
        return float(poisson_deviances(self.cases, expected).sum() + penalty)
