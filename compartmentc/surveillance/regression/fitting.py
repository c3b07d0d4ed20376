"""Fit a design with statsmodels, once it is sure to have one finite solution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import linprog
from statsmodels.genmod.families import Poisson
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import OLS

from compartmentc.diagnostics import fail, listing, refuse
from compartmentc.surveillance.quietly import quietly
from compartmentc.surveillance.regression.design import Design

_DEPENDENT = 1e-11


@dataclass(frozen=True, eq=False)
class Fitted:
    """`residuals` are Pearson's. The standard errors take their variance to be `scale`."""

    family: str
    coefficients: np.ndarray
    root: np.ndarray  # the covariance is root @ root.T
    fitted: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray
    leverage: np.ndarray
    scale: float
    deviance: float
    null_deviance: float
    loglik: float
    has_constant: bool

    @property
    def df_residual(self) -> int:
        return len(self.fitted) - len(self.coefficients)

    @property
    def df_model(self) -> int:
        return len(self.coefficients) - self.has_constant


def fit_design(design: Design, family: str) -> Fitted:
    # An orthonormal basis keeps terms such as year^3 from costing digits.
    basis, triangle = _orthonormal(design)
    response, offset = design.response, design.offset
    ones = np.ones(len(response))
    has_constant = bool(abs(basis @ (basis.T @ ones) - 1).max() < 1e-8)

    if family == "linear":
        target = response - offset
        result = OLS(target, basis).fit()
        fitted, weights, deviance = result.fittedvalues + offset, ones, result.ssr
        null_deviance = ((target - has_constant * target.mean()) ** 2).sum()
        if np.ptp(target) == 0 or deviance <= 1e-26 * (target @ target):
            message = f"'{design.response_name}' is constant, or is given exactly by the formula"
            raise refuse("E977", message, hint="With no scatter, there is nothing to test.")
    else:
        _check_counts(design, family)
        _check_finite(design, basis, triangle)
        result = _poisson(response, basis, offset)
        fitted = weights = np.maximum(result.fittedvalues, 1e-300)
        deviance = max(result.deviance, 0.0)
        exposure = np.exp(offset - has_constant * offset.max())
        null = exposure * (response.sum() / exposure.sum() if has_constant else 1)
        null_deviance = Poisson().deviance(response, null)

    residuals = (response - fitted) / np.sqrt(weights)
    scale = 1.0 if family == "poisson" else residuals @ residuals / (len(ones) - len(triangle))
    if family == "quasipoisson" and scale < 1e-12:
        raise refuse("E977", f"'{design.response_name}' is given exactly by the formula")
    weighted, information = np.linalg.qr(basis * np.sqrt(weights)[:, None])
    return Fitted(
        family,
        solve_triangular(triangle, result.params),
        solve_triangular(information @ triangle, np.eye(len(triangle))) * np.sqrt(scale),
        fitted,
        weights,
        residuals,
        (weighted**2).sum(axis=1),
        float(scale),
        float(deviance),
        float(null_deviance),
        np.nan if family == "quasipoisson" else float(result.llf),
        has_constant,
    )


def _orthonormal(design: Design) -> tuple[np.ndarray, np.ndarray]:
    basis, triangle = np.linalg.qr(design.matrix)
    sizes = np.linalg.norm(design.matrix, axis=0)
    is_dependent = abs(np.diag(triangle)) <= _DEPENDENT * sizes
    if is_dependent.any():
        at = int(np.argmax(is_dependent))
        reason = "is 0 in every row"
        if sizes[at]:
            parts = abs(solve_triangular(triangle[:at, :at], triangle[:at, at])) * sizes[:at]
            others = [design.names[each] for each in np.flatnonzero(parts > 1e-7 * sizes[at])]
            reason = f"follows exactly from {listing(others)}"
        hint = "Its effect cannot be told apart. Remove a term, or merge levels."
        raise refuse("E976", f"{design.names[at]} {reason}", hint=hint)
    return basis, triangle


def _check_counts(design: Design, family: str) -> None:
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


def _check_finite(design: Design, basis: np.ndarray, triangle: np.ndarray) -> None:
    """An estimate is infinite if it can lower the means of zero counts and leave the rest alone."""
    is_zero = design.response == 0
    if is_zero.all():
        raise refuse("E978", f"{design.response_name} is 0 in every row")
    _, sizes, directions = np.linalg.svd(np.linalg.qr(basis[~is_zero], mode="r"))
    free = directions[(sizes > 1e-9).sum() :].T
    if not free.size:
        return
    moves = basis[is_zero] @ free
    moves[abs(moves) < 1e-10] = 0
    search = linprog(moves.sum(axis=0), A_ub=moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    if search.success and search.fun < -1e-5:
        parts = abs(solve_triangular(triangle, free @ search.x)) * np.linalg.norm(triangle, axis=0)
        names = [design.names[at] for at in np.flatnonzero(parts > 1e-6 * parts.max())]
        row = int(np.flatnonzero(is_zero)[np.argmin(moves @ search.x)])
        message = f"there is no finite estimate for {listing(names)}: a group has no cases at all"
        hint = "This is one of its rows. Merge the group with another, or remove the term."
        raise fail("E979", message, design.table.place(row), hint)


def _poisson(counts: np.ndarray, basis: np.ndarray, offset: np.ndarray) -> Any:
    # Its warnings are of overflow on the way, or of an exact fit. The score is checked instead.
    with quietly():
        try:
            model = GLM(counts, basis, family=Poisson(), offset=offset)
            result = model.fit(atol=1e-11, rtol=1e-12, maxiter=100)
            score = basis.T @ (counts - result.fittedvalues)
            if np.linalg.norm(score) <= 1e-8 * np.linalg.norm(counts):
                return result
        except (ValueError, np.linalg.LinAlgError):
            pass
    hint = "Look for extreme values in the regressors and the offset."
    raise fail("E979", "the Poisson regression did not converge", hint=hint)
