"""Ordinary least squares and Poisson IRLS by statsmodels, after checks of rank and separation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import linprog
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS

from compartmentc.diagnostics import fail, listing, refuse
from compartmentc.surveillance.common import quiet_statsmodels
from compartmentc.surveillance.regression.design import DesignMatrix

_RANK_RTOL = 1e-11


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """`residuals` are Pearson's, with the variance `scale`. `weights` are those of IRLS."""

    family: str
    coefficients: np.ndarray
    cov_root: np.ndarray  # the coefficients' covariance is cov_root @ cov_root.T
    fitted: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray
    leverage: np.ndarray
    scale: float
    deviance: float
    null_deviance: float
    loglik: float
    has_constant: bool  # the columns span a constant, with or without an intercept

    @property
    def df_residual(self) -> int:
        return len(self.fitted) - len(self.coefficients)

    @property
    def df_model(self) -> int:
        return len(self.coefficients) - self.has_constant


def fit_design(design: DesignMatrix, family: str) -> RegressionFit:
    # The fit is to Q of X = QR, which keeps terms such as year^3 from costing digits.
    q, r = _full_rank_qr(design)
    response, offset = design.response, design.offset
    ones = np.ones(len(response))
    has_constant = bool(abs(q @ (q.T @ ones) - 1).max() < 1e-8)

    if family == "linear":
        target = response - offset
        result = OLS(target, q).fit()
        fitted, weights, deviance = result.fittedvalues + offset, ones, result.ssr
        null_deviance = ((target - has_constant * target.mean()) ** 2).sum()
        if np.ptp(target) == 0 or deviance <= 1e-26 * (target @ target):
            message = f"'{design.response_name}' is constant, or is given exactly by the formula"
            raise refuse("E977", message, hint="With no scatter, there is nothing to test.")
    else:
        _check_counts(design, family)
        _check_separation(design, q, r)
        result = _fit_poisson(response, q, offset)
        fitted = weights = np.maximum(result.fittedvalues, 1e-300)
        deviance = max(result.deviance, 0.0)
        exposure = np.exp(offset - has_constant * offset.max())
        null = exposure * (response.sum() / exposure.sum() if has_constant else 1)
        null_deviance = Poisson().deviance(response, null)

    residuals = (response - fitted) / np.sqrt(weights)
    scale = 1.0 if family == "poisson" else residuals @ residuals / (len(ones) - len(r))
    if family == "quasipoisson" and scale < 1e-12:
        raise refuse("E977", f"'{design.response_name}' is given exactly by the formula")
    weighted_q, weighted_r = np.linalg.qr(q * np.sqrt(weights)[:, None])
    return RegressionFit(
        family,
        solve_triangular(r, result.params),
        solve_triangular(weighted_r @ r, np.eye(len(r))) * np.sqrt(scale),
        fitted,
        weights,
        residuals,
        (weighted_q**2).sum(axis=1),
        float(scale),
        float(deviance),
        float(null_deviance),
        np.nan if family == "quasipoisson" else float(result.llf),
        has_constant,
    )


def _full_rank_qr(design: DesignMatrix) -> tuple[np.ndarray, np.ndarray]:
    q, r = np.linalg.qr(design.matrix)
    norms = np.linalg.norm(design.matrix, axis=0)
    is_dependent = abs(np.diag(r)) <= _RANK_RTOL * norms
    if is_dependent.any():
        index = int(np.argmax(is_dependent))
        reason = "is 0 in every row"
        if norms[index]:
            parts = abs(solve_triangular(r[:index, :index], r[:index, index])) * norms[:index]
            others = [design.names[other] for other in np.flatnonzero(parts > 1e-7 * norms[index])]
            reason = f"follows exactly from {listing(others)}"
        hint = "Its effect cannot be told apart. Remove a term, or merge levels."
        raise refuse("E976", f"{design.names[index]} {reason}", hint=hint)
    return q, r


def _check_counts(design: DesignMatrix, family: str) -> None:
    counts = design.response
    is_wrong = (counts < 0) | (counts > 1e15) | ((counts % 1 != 0) & (family == "poisson"))
    if is_wrong.any():
        row = int(np.argmax(is_wrong))
        message = f"{design.response_name} is {counts[row]:g}, which is not a count"
        hint = "For a rate, give the cases as the response and the population as --exposure."
        raise refuse("E978", message, design.table.place(row), hint)
    if abs(design.offset).max() > 100:
        hint = "An offset is on the log scale: write offset(log(x)), or use --exposure x."
        raise refuse("E978", f"the offset reaches {abs(design.offset).max():g}", hint=hint)


def _check_separation(design: DesignMatrix, q: np.ndarray, r: np.ndarray) -> None:
    """Refuse a model whose MLE is infinite (Santos Silva and Tenreyro 2010).

    A linear program looks for a direction that lowers the means of zero counts and moves no other.
    """
    is_zero = design.response == 0
    if is_zero.all():
        raise refuse("E978", f"{design.response_name} is 0 in every row")
    _, singular_values, vt = np.linalg.svd(np.linalg.qr(q[~is_zero], mode="r"))
    null_space = vt[(singular_values > 1e-9).sum() :].T
    if not null_space.size:
        return
    gradients = q[is_zero] @ null_space
    gradients[abs(gradients) < 1e-10] = 0
    solution = linprog(gradients.sum(axis=0), gradients, np.zeros(len(gradients)), bounds=(-1, 1))
    if solution.success and solution.fun < -1e-5:
        parts = abs(solve_triangular(r, null_space @ solution.x)) * np.linalg.norm(r, axis=0)
        names = [design.names[index] for index in np.flatnonzero(parts > 1e-6 * parts.max())]
        row = int(np.flatnonzero(is_zero)[np.argmin(gradients @ solution.x)])
        message = f"there is no finite estimate for {listing(names)}: a group has no cases at all"
        hint = "This is one of its rows. Merge the group with another, or remove the term."
        raise fail("E979", message, design.table.place(row), hint)


def _fit_poisson(counts: np.ndarray, q: np.ndarray, offset: np.ndarray) -> Any:
    # Its warnings are of overflow on the way, or of an exact fit. The score is checked instead.
    with quiet_statsmodels():
        try:
            model = GLM(counts, q, family=Poisson(), offset=offset)
            result = model.fit(atol=1e-11, rtol=1e-12, maxiter=100)
            score = q.T @ (counts - result.fittedvalues)
            if np.linalg.norm(score) <= 1e-8 * np.linalg.norm(counts):
                return result
        except (ValueError, np.linalg.LinAlgError):
            pass
    hint = "Look for extreme values in the regressors and the offset."
    raise fail("E979", "the Poisson regression did not converge", hint=hint)
