"""Regression diagnostics: statistics of the fit, its regressors and its rows, with verdicts."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats
from statsmodels.stats.stattools import durbin_watson

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.surveillance.regression.design import DesignMatrix
from compartmentc.surveillance.regression.fitting import RegressionFit

# Beyond this many, the p value of the Shapiro-Wilk test is not accurate.
_MAX_SHAPIRO_ROWS = 5000
_MAX_SLOPES_COMPARED = 4
_MAX_VIF = 10
_MAX_COOK = 0.5


@dataclass(frozen=True, eq=False)
class FitStatistics:
    """`pairs` are the columns of the design that come from different columns of the data."""

    overall: dict[str, float]
    vif: np.ndarray
    standardised: np.ndarray
    correlations: np.ndarray  # of the design's columns, and lastly the response
    pairs: list[tuple[int, int]]
    equal_slopes: dict[tuple[int, int], float]
    studentised: np.ndarray
    cook: np.ndarray


def fit_statistics(design: DesignMatrix, fit: RegressionFit) -> FitStatistics:
    columns = np.column_stack([design.matrix, design.response - design.offset])
    sd = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.nan)
    z_scores = (columns - columns.mean(axis=0)) / sd
    varying = np.flatnonzero(~np.isnan(sd[:-1])).tolist()
    pairs = [
        (a, b) for a, b in combinations(varying, 2) if not design.sources[a] & design.sources[b]
    ]

    is_linear = fit.family == "linear"
    equal_slopes = {}
    if is_linear and len(varying) <= _MAX_SLOPES_COMPARED:
        for a, b in pairs:
            # A t test that two standardised slopes are equal in absolute value.
            contrast = np.sign(fit.coefficients[[a, b]]) * sd[[a, b]] * [1, -1]
            error = np.linalg.norm(contrast @ fit.cov_root[[a, b]])
            ratio = contrast @ fit.coefficients[[a, b]] / error if error else 0.0
            equal_slopes[a, b] = float(2 * stats.t.sf(abs(ratio), fit.df_residual))

    # A row with leverage 1 is fitted exactly, and has no residual to judge.
    residual_share = np.where(fit.leverage < 1 - 1e-9, 1 - fit.leverage, np.nan)
    studentised = fit.residuals / np.sqrt(fit.scale * residual_share)
    overall = _linear_statistics(design, fit) if is_linear else _poisson_statistics(fit)
    return FitStatistics(
        overall | _serial_correlation(design, fit),
        _vif(design, fit),
        fit.coefficients * sd[:-1] / (sd[-1] if is_linear else np.nan),
        z_scores.T @ z_scores / len(z_scores),
        pairs,
        equal_slopes,
        studentised,
        studentised**2 * fit.leverage / residual_share / len(fit.coefficients),
    )


def _linear_statistics(design: DesignMatrix, fit: RegressionFit) -> dict[str, float]:
    rows, r_squared = len(fit.fitted), max(0.0, 1 - fit.deviance / fit.null_deviance)
    overall = {
        "r": np.sqrt(r_squared),
        "r_squared": r_squared,
        "adjusted_r_squared": 1 - (1 - r_squared) * (rows - fit.has_constant) / fit.df_residual,
        "residual_sd": np.sqrt(fit.scale),
        "loglik": fit.loglik,
        "aic": 2 * (len(fit.coefficients) + 1 - fit.loglik),
        **_f_test(fit),
    }
    if fit.df_residual >= 3 and rows <= _MAX_SHAPIRO_ROWS and np.ptp(fit.residuals):
        overall["normality_p"] = stats.shapiro(fit.residuals / np.sqrt(fit.scale)).pvalue
    if fit.df_model and fit.has_constant and fit.df_residual >= 3:
        # Koenker's (1981) studentised Breusch-Pagan test: n R^2 of the squared residuals.
        squares = fit.residuals**2 / fit.scale
        if squares.std() > 1e-9:
            share = _uncentred_r_squared(squares - squares.mean(), design.matrix)
            overall["equal_variance_p"] = stats.chi2.sf(rows * share, fit.df_model)
    return overall


def _poisson_statistics(fit: RegressionFit) -> dict[str, float]:
    pearson = float(fit.residuals @ fit.residuals)
    overall = {
        "deviance": fit.deviance,
        "null_deviance": fit.null_deviance,
        "dispersion": pearson / fit.df_residual,
        "dispersion_p": stats.chi2.sf(pearson, fit.df_residual),
    }
    if fit.family == "quasipoisson":
        return overall | _f_test(fit)
    overall |= {"loglik": fit.loglik, "aic": 2 * (len(fit.coefficients) - fit.loglik)}
    if fit.df_model:
        lr = max(0.0, fit.null_deviance - fit.deviance)
        overall |= {"likelihood_ratio": lr, "likelihood_ratio_p": stats.chi2.sf(lr, fit.df_model)}
    return overall


def _f_test(fit: RegressionFit) -> dict[str, float]:
    if not fit.df_model:
        return {}
    ratio = max(0.0, fit.null_deviance - fit.deviance) / fit.df_model / fit.scale
    distribution = stats.f(fit.df_model, fit.df_residual)
    return {"f": ratio, "f_p": distribution.sf(ratio), "f_critical": distribution.ppf(0.95)}


def _serial_correlation(design: DesignMatrix, fit: RegressionFit) -> dict[str, float]:
    """The Durbin-Watson statistic, and the Breusch-Godfrey test of one lag."""
    if fit.df_residual < 3 or fit.residuals @ fit.residuals < 1e-12 * fit.scale:
        return {}
    lagged = np.r_[0, fit.residuals[:-1]]
    columns = np.column_stack([design.matrix * np.sqrt(fit.weights)[:, None], lagged])
    statistic = len(lagged) * _uncentred_r_squared(fit.residuals, columns)
    return {"durbin_watson": durbin_watson(fit.residuals), "serial_p": stats.chi2.sf(statistic, 1)}


def _uncentred_r_squared(values: np.ndarray, columns: np.ndarray) -> float:
    projection = np.linalg.qr(columns)[0].T @ values
    return float(projection @ projection / (values @ values))


def _vif(design: DesignMatrix, fit: RegressionFit) -> np.ndarray:
    """Variance inflation factors: each variance over that with uncorrelated regressors."""
    if not design.has_intercept:
        return np.full(len(design.names), np.nan)
    centred = design.matrix - np.average(design.matrix, axis=0, weights=fit.weights)
    vif = (fit.cov_root**2).sum(axis=1) / fit.scale * (fit.weights @ centred**2)
    return np.r_[np.nan, vif[1:]]


class Check(NamedTuple):
    """A regression diagnostic: its name, a verdict such as "pass", and the statistic in words."""

    name: str
    verdict: str
    finding: str


def run_checks(
    design: DesignMatrix, fit: RegressionFit, statistics: FitStatistics
) -> Iterator[Check]:
    overall = statistics.overall
    if "r" in overall and fit.df_model and fit.has_constant:
        r = overall["r"]
        grade = "good" if r > 0.95 else "satisfactory" if r >= 0.8 else "poor"
        yield Check("multiple correlation", grade, f"R = {r:.4f}")
    if "f" in overall:
        text = (
            f"F({fit.df_model}, {fit.df_residual}) = {overall['f']:.4g}, "
            f"critical {overall['f_critical']:.4g}, p = {overall['f_p']:.3g}"
        )
        yield Check("significance", _verdict(overall["f"] > overall["f_critical"]), text)
    if (p := overall.get("likelihood_ratio_p")) is not None:
        ratio = overall["likelihood_ratio"]
        text = f"likelihood ratio {ratio:.4g} on {fit.df_model} df, p = {p:.3g}"
        yield Check("significance", _verdict(p < 0.05), text)
    yield from _correlation_checks(design, fit, statistics)

    if fit.family == "poisson":
        text = f"dispersion {overall['dispersion']:.4g}, p = {overall['dispersion_p']:.3g}"
        yield Check("Poisson variance", _verdict(overall["dispersion_p"] >= 0.05), text)
    if (p := overall.get("serial_p")) is not None:
        text = f"Durbin-Watson {overall['durbin_watson']:.4g}, Breusch-Godfrey p = {p:.3g}"
        yield Check("independent rows", _verdict(p >= 0.05), text)
    if (p := overall.get("equal_variance_p")) is not None:
        yield Check("equal variance", _verdict(p >= 0.05), f"Breusch-Pagan p = {p:.3g}")
    if (p := overall.get("normality_p")) is not None:
        yield Check("normal residuals", _verdict(p >= 0.05), f"Shapiro-Wilk p = {p:.3g}")


def _correlation_checks(
    design: DesignMatrix, fit: RegressionFit, statistics: FitStatistics
) -> Iterator[Check]:
    """The rules of stability of Mokhort et al. (c. 2013)."""
    if not statistics.pairs:
        return
    r, names = statistics.correlations, design.names
    a, b = max(statistics.pairs, key=lambda pair: abs(r[pair]))
    grade = "pass" if abs(r[a, b]) <= 0.3 else "borderline" if abs(r[a, b]) <= 0.5 else "fail"
    yield Check("unrelated regressors", grade, f"r({names[a]}, {names[b]}) = {r[a, b]:.4f}")
    if fit.family == "linear":
        ordered = [*statistics.pairs, *(pair[::-1] for pair in statistics.pairs)]
        a, b = min(ordered, key=lambda pair: abs(r[pair[0], -1]) - abs(r[pair]))
        text = f"{names[a]}: r = {r[a, -1]:.4f} with it, {r[a, b]:.4f} with {names[b]}"
        yield Check("closer to the response", _verdict(abs(r[a, -1]) > abs(r[a, b])), text)


def _verdict(holds: bool) -> str:
    return "pass" if holds else "fail"


def fit_warnings(
    design: DesignMatrix, fit: RegressionFit, statistics: FitStatistics
) -> Iterator[Diagnostic]:
    overall, table = statistics.overall, design.table

    def lines(mask: np.ndarray) -> str:
        numbers = [table.place(int(row)).line for row in np.flatnonzero(mask)]
        return f"line{'s' * (len(numbers) > 1)} {listing(numbers)}"

    if fit.family == "poisson" and overall["dispersion_p"] < 0.05:
        message = (
            f"the counts are overdispersed: their variance is {overall['dispersion']:.3g} times "
            "Poisson's, so these intervals and p values are too small"
        )
        yield Diagnostic("W980", message, hint="Use --family quasipoisson.")
    if statistics.pairs and (is_high := statistics.vif > _MAX_VIF).any():
        names = listing(design.names[index] for index in np.flatnonzero(is_high))
        message = f"collinear regressors: the variance is inflated over tenfold for {names}"
        yield Diagnostic("W981", message)
    if (is_influential := statistics.cook > _MAX_COOK).any():
        message = (
            f"the estimates depend strongly on {lines(is_influential)}: "
            f"Cook's distance reaches {np.nanmax(statistics.cook):.3g}"
        )
        yield Diagnostic("W982", message, table.place(int(np.nanargmax(statistics.cook))))
    if (is_alone := np.isnan(statistics.cook)).any():
        message = f"a coefficient rests on a single row, which it fits exactly: {lines(is_alone)}"
        yield Diagnostic("W982", message, table.place(int(np.argmax(is_alone))))
    if overall.get("serial_p", 1) < 0.05 and overall["durbin_watson"] < 2:
        message = "neighbouring rows have similar residuals, so the intervals may be too narrow"
        yield Diagnostic("W983", message, hint="If the rows are a time series, see forecast.")
    is_negative = fit.fitted < -1e-9 * abs(design.response).max()
    if design.response.min() >= 0 and is_negative.any():
        where = lines(is_negative)
        message = f"{design.response_name} is never negative, but its fit is on {where}"
        yield Diagnostic("W984", message, hint="Consider its logarithm, or Poisson regression.")
