"""A smooth, positive curve of infections, by penalised Poisson likelihood.

This is a penalised composite link model. The logarithm of the infections is a cubic spline whose
second differences are penalised, so that where the data say nothing it goes on as a straight line.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve, solve_triangular

from compartmentc.diagnostics import fail
from compartmentc.surveillance.backcalculation.problem import Problem, Solution

_MOST_SEGMENTS = 100
_PENALTIES = np.logspace(8, -2, 41)
_MOST_STEPS = 300
# A faint pull towards a level curve keeps the slope finite when all cases fall in one period.
_SLOPE_PENALTY = 1e-2
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class _Fit:
    penalty: float
    coefficients: np.ndarray
    root: np.ndarray  # the Cholesky factor of the penalised information
    misfit: float  # the deviance plus the penalty
    pearson: float
    degrees: float


def solve_smoothly(problem: Problem, smoothing: float | None) -> Solution:
    spline = _Spline(problem)
    # Each fit starts from the one before, which is a little smoother.
    penalties = (
        _PENALTIES if smoothing is None else [*_PENALTIES[smoothing < _PENALTIES], smoothing]
    )
    fits, start = [], spline.level()
    for penalty in penalties:
        if fit := spline.fit(float(penalty), start):
            fits.append(fit)
            start = fit.coefficients
    if smoothing is not None:
        fits = [fit for fit in fits if fit.penalty == smoothing]
    if not fits:
        hint = "Check the delay and its unit, or give a larger --smoothing."
        raise fail("E940", "the smooth curve did not converge", hint=hint)

    best = min(fits, key=spline.score)
    left = len(spline.cases) - best.degrees
    dispersion = max(1.0, best.pearson / max(left, 1.0))
    infections = spline.infections(best.coefficients)
    log_errors = spline.basis @ _errors(fits, best, [*map(spline.score, fits)], dispersion)
    return Solution(
        "a smooth curve, by penalised Poisson likelihood",
        infections,
        infections[:, None] * log_errors,
        problem.delay,
        dispersion=dispersion,
        ceiling=_ceiling(spline.matrix, spline.cases, dispersion),
        statistics={
            "smoothing": best.penalty,
            "effective_parameters": best.degrees,
            "dispersion": dispersion,
        },
    )


def _errors(fits: list[_Fit], best: _Fit, scores: list[float], dispersion: float) -> np.ndarray:
    """A root of the coefficients' covariance, averaged over the penalties that the data allow."""
    parts = []
    for fit, weight in zip(fits, special.softmax(-np.array(scores) / 2), strict=True):
        own = solve_triangular(fit.root, np.eye(len(fit.root)), lower=True) * np.sqrt(dispersion)
        parts.append(np.sqrt(weight) * np.vstack([own, fit.coefficients - best.coefficients]))
    return np.transpose(np.linalg.qr(np.vstack(parts), mode="r"))


def _ceiling(matrix: np.ndarray, cases: np.ndarray, dispersion: float) -> np.ndarray:
    """More infections than this in one period would alone give far more cases than were seen."""
    most = dispersion * special.gammainccinv(cases / dispersion + 1, 1e-3 / len(cases))
    return (most[:, None] / (matrix + _TINY)).min(axis=0)


class _Spline:
    def __init__(self, problem: Problem) -> None:
        self.matrix, self.cases = problem.matrix(), problem.cases.new
        segments = min(problem.size - 1, _MOST_SEGMENTS)
        places = np.linspace(0, segments, problem.size)
        self.basis = BSpline.design_matrix(places, np.arange(-3.0, segments + 4), 3).toarray()
        self.bends = np.diff(np.eye(segments + 3), 2, axis=0)
        self.slopes = np.diff(np.eye(segments + 3), axis=0) * np.sqrt(_SLOPE_PENALTY / segments)

    def level(self) -> np.ndarray:
        return np.full(self.basis.shape[1], np.log(self.cases.sum() / self.matrix.sum()))

    def infections(self, coefficients: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.basis @ coefficients, -600, 200))

    def score(self, fit: _Fit) -> float:
        """-2 log of the restricted marginal likelihood, by Laplace's approximation."""
        free = len(self.cases) - 2
        dispersion = max(1.0, fit.misfit / free)
        volume = 2 * np.log(np.diag(fit.root)).sum() - len(self.bends) * np.log(fit.penalty)
        return fit.misfit / dispersion + free * np.log(dispersion) + volume

    def fit(self, penalty: float, coefficients: np.ndarray) -> _Fit | None:
        """Fisher scoring, with each step halved until it helps."""
        rough = np.vstack([np.sqrt(penalty) * self.bends, self.slopes])
        roughness = rough.T @ rough
        misfit = self._misfit(coefficients, rough)
        for _ in range(_MOST_STEPS):
            infections = self.infections(coefficients)
            spread = np.sqrt(self.matrix @ infections + _TINY)
            residuals = self.cases / spread - spread
            slopes = self.matrix @ (infections[:, None] * self.basis) / spread[:, None]
            information = slopes.T @ slopes
            try:
                root = np.linalg.cholesky(information + roughness)
            except np.linalg.LinAlgError:
                return None
            gradient = slopes.T @ residuals - rough.T @ (rough @ coefficients)
            step = cho_solve((root, True), gradient)
            if gradient @ step < 1e-6 * max(1.0, misfit / len(self.cases)):
                degrees = float(np.trace(cho_solve((root, True), information)))
                return _Fit(penalty, coefficients, root, misfit, residuals @ residuals, degrees)

            for halvings in range(50):
                trial = coefficients + step / 2**halvings
                enough = misfit - 0.5 * (gradient @ step) / 2**halvings
                if (found := self._misfit(trial, rough)) < enough:
                    coefficients, misfit = trial, found
                    break
            else:
                return None
        return None

    def _misfit(self, coefficients: np.ndarray, rough: np.ndarray) -> float:
        expected = self.matrix @ self.infections(coefficients) + _TINY
        return float(deviances(self.cases, expected).sum() + ((rough @ coefficients) ** 2).sum())


def deviances(cases: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each count's Poisson deviance, without the cancellation that large counts would bring."""
    excess = cases - expected
    is_near = abs(excess) < expected / 2
    near = special.xlog1py(cases, np.where(is_near, excess / expected, 0)) - excess
    return 2 * np.maximum(np.where(is_near, near, special.kl_div(cases, expected)), 0)
