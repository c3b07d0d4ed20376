"""Verdicts on a fit: is it adequate, is it stable, and do its assumptions hold?"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats
from statsmodels.stats.stattools import durbin_watson

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.surveillance.regression.design import Design
from compartmentc.surveillance.regression.fitting import Fitted

# MERGED
# Figures that describe a fit as a whole, its regressors and its rows.

# Beyond this many, the p value of the Shapiro-Wilk test is not accurate.
_MOST_FOR_SHAPIRO = 5000
_MOST_COMPARED = 4


@dataclass(frozen=True, eq=False)
class Figures:
    """`pairs` are the columns of the design that come from different columns of the data."""

    overall: dict[str, float]
    inflation: np.ndarray
    standardised: np.ndarray
    correlations: np.ndarray  # of the design's columns, and lastly the response
    pairs: list[tuple[int, int]]
    equal_slopes: dict[tuple[int, int], float]
    studentised: np.ndarray
    cook: np.ndarray


def figures_of(design: Design, fit: Fitted) -> Figures:
    columns = np.column_stack([design.matrix, design.response - design.offset])
    spread = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.nan)
    scores = (columns - columns.mean(axis=0)) / spread
    varying = np.flatnonzero(~np.isnan(spread[:-1])).tolist()
    pairs = [
        (a, b) for a, b in combinations(varying, 2) if not design.sources[a] & design.sources[b]
    ]

    is_linear = fit.family == "linear"
    equal_slopes = {}
    if is_linear and len(varying) <= _MOST_COMPARED:
        for a, b in pairs:
            # Sizes are compared, whatever the signs.
            contrast = np.sign(fit.coefficients[[a, b]]) * spread[[a, b]] * [1, -1]
            error = np.linalg.norm(contrast @ fit.root[[a, b]])
            ratio = contrast @ fit.coefficients[[a, b]] / error if error else 0.0
            equal_slopes[a, b] = float(2 * stats.t.sf(abs(ratio), fit.df_residual))

    # A row with leverage 1 is fitted exactly, and has no residual to judge.
    rest = np.where(fit.leverage < 1 - 1e-9, 1 - fit.leverage, np.nan)
    studentised = fit.residuals / np.sqrt(fit.scale * rest)
    return Figures(
        (_linear(design, fit) if is_linear else _counts(fit)) | _serial(design, fit),
        _inflation(design, fit),
        fit.coefficients * spread[:-1] / (spread[-1] if is_linear else np.nan),
        scores.T @ scores / len(scores),
        pairs,
        equal_slopes,
        studentised,
        studentised**2 * fit.leverage / rest / len(fit.coefficients),
    )


def _linear(design: Design, fit: Fitted) -> dict[str, float]:
    rows, explained = len(fit.fitted), max(0.0, 1 - fit.deviance / fit.null_deviance)
    found = {
        "r": np.sqrt(explained),
        "r_squared": explained,
        "adjusted_r_squared": 1 - (1 - explained) * (rows - fit.has_constant) / fit.df_residual,
        "residual_sd": np.sqrt(fit.scale),
        "loglik": fit.loglik,
        "aic": 2 * (len(fit.coefficients) + 1 - fit.loglik),
        **_f_test(fit),
    }
    if fit.df_residual >= 3 and rows <= _MOST_FOR_SHAPIRO and np.ptp(fit.residuals):
        found["normality_p"] = stats.shapiro(fit.residuals / np.sqrt(fit.scale)).pvalue
    if fit.df_model and fit.has_constant and fit.df_residual >= 3:
        # Koenker's form of the Breusch-Pagan test.
        squares = fit.residuals**2 / fit.scale
        if squares.std() > 1e-9:
            share = _explained(squares - squares.mean(), design.matrix)
            found["equal_variance_p"] = stats.chi2.sf(rows * share, fit.df_model)
    return found


def _counts(fit: Fitted) -> dict[str, float]:
    pearson = float(fit.residuals @ fit.residuals)
    found = {
        "deviance": fit.deviance,
        "null_deviance": fit.null_deviance,
        "dispersion": pearson / fit.df_residual,
        "dispersion_p": stats.chi2.sf(pearson, fit.df_residual),
    }
    if fit.family == "quasipoisson":
        return found | _f_test(fit)
    found |= {"loglik": fit.loglik, "aic": 2 * (len(fit.coefficients) - fit.loglik)}
    if fit.df_model:
        gain = max(0.0, fit.null_deviance - fit.deviance)
        found |= {"likelihood_ratio": gain, "likelihood_ratio_p": stats.chi2.sf(gain, fit.df_model)}
    return found


def _f_test(fit: Fitted) -> dict[str, float]:
    if not fit.df_model:
        return {}
    ratio = max(0.0, fit.null_deviance - fit.deviance) / fit.df_model / fit.scale
    law = stats.f(fit.df_model, fit.df_residual)
    return {"f": ratio, "f_p": law.sf(ratio), "f_critical": law.ppf(0.95)}


def _serial(design: Design, fit: Fitted) -> dict[str, float]:
    """Durbin and Watson's statistic, and the Breusch-Godfrey test of one lag."""
    if fit.df_residual < 3 or fit.residuals @ fit.residuals < 1e-12 * fit.scale:
        return {}
    earlier = np.r_[0, fit.residuals[:-1]]
    columns = np.column_stack([design.matrix * np.sqrt(fit.weights)[:, None], earlier])
    statistic = len(earlier) * _explained(fit.residuals, columns)
    return {"durbin_watson": durbin_watson(fit.residuals), "serial_p": stats.chi2.sf(statistic, 1)}


def _explained(values: np.ndarray, columns: np.ndarray) -> float:
    along = np.linalg.qr(columns)[0].T @ values
    return float(along @ along / (values @ values))


def _inflation(design: Design, fit: Fitted) -> np.ndarray:
    """Each variance over what it would be if its regressor were unrelated to the others."""
    if not design.has_intercept:
        return np.full(len(design.names), np.nan)
    centred = design.matrix - np.average(design.matrix, axis=0, weights=fit.weights)
    inflation = (fit.root**2).sum(axis=1) / fit.scale * (fit.weights @ centred**2)
    return np.r_[np.nan, inflation[1:]]


# MERGED

_MOST_INFLATION = 10
_MOST_COOK = 0.5


class Check(NamedTuple):
    name: str
    verdict: str
    finding: str


def checks_of(design: Design, fit: Fitted, figures: Figures) -> Iterator[Check]:
    found = figures.overall
    if "r" in found and fit.df_model and fit.has_constant:
        r = found["r"]
        grade = "good" if r > 0.95 else "satisfactory" if r >= 0.8 else "poor"
        yield Check("multiple correlation", grade, f"R = {r:.4f}")
    if "f" in found:
        said = (
            f"F({fit.df_model}, {fit.df_residual}) = {found['f']:.4g}, "
            f"critical {found['f_critical']:.4g}, p = {found['f_p']:.3g}"
        )
        yield Check("significance", _verdict(found["f"] > found["f_critical"]), said)
    if (p := found.get("likelihood_ratio_p")) is not None:
        said = f"likelihood ratio {found['likelihood_ratio']:.4g} on {fit.df_model} df, p = {p:.3g}"
        yield Check("significance", _verdict(p < 0.05), said)
    yield from _stability(design, fit, figures)

    if fit.family == "poisson":
        said = f"dispersion {found['dispersion']:.4g}, p = {found['dispersion_p']:.3g}"
        yield Check("Poisson variance", _verdict(found["dispersion_p"] >= 0.05), said)
    if (p := found.get("serial_p")) is not None:
        said = f"Durbin-Watson {found['durbin_watson']:.4g}, Breusch-Godfrey p = {p:.3g}"
        yield Check("independent rows", _verdict(p >= 0.05), said)
    if (p := found.get("equal_variance_p")) is not None:
        yield Check("equal variance", _verdict(p >= 0.05), f"Breusch-Pagan p = {p:.3g}")
    if (p := found.get("normality_p")) is not None:
        yield Check("normal residuals", _verdict(p >= 0.05), f"Shapiro-Wilk p = {p:.3g}")


def _stability(design: Design, fit: Fitted, figures: Figures) -> Iterator[Check]:
    if not figures.pairs:
        return
    r, names = figures.correlations, design.names
    a, b = max(figures.pairs, key=lambda pair: abs(r[pair]))
    grade = "pass" if abs(r[a, b]) <= 0.3 else "borderline" if abs(r[a, b]) <= 0.5 else "fail"
    yield Check("unrelated regressors", grade, f"r({names[a]}, {names[b]}) = {r[a, b]:.4f}")
    if fit.family == "linear":
        ordered = [*figures.pairs, *(pair[::-1] for pair in figures.pairs)]
        a, b = min(ordered, key=lambda pair: abs(r[pair[0], -1]) - abs(r[pair]))
        said = f"{names[a]}: r = {r[a, -1]:.4f} with it, {r[a, b]:.4f} with {names[b]}"
        yield Check("closer to the response", _verdict(abs(r[a, -1]) > abs(r[a, b])), said)


def _verdict(holds: bool) -> str:
    return "pass" if holds else "fail"


def warnings_of(design: Design, fit: Fitted, figures: Figures) -> Iterator[Diagnostic]:
    found, table = figures.overall, design.table

    def lines(is_meant: np.ndarray) -> str:
        numbers = [table.place(int(row)).line for row in np.flatnonzero(is_meant)]
        return f"line{'s' * (len(numbers) > 1)} {listing(numbers)}"

    if fit.family == "poisson" and found["dispersion_p"] < 0.05:
        message = (
            f"the counts are overdispersed: their variance is {found['dispersion']:.3g} times "
            "Poisson's, so these intervals and p values are too small"
        )
        yield Diagnostic("W980", message, hint="Use --family quasipoisson.")
    if figures.pairs and (is_high := figures.inflation > _MOST_INFLATION).any():
        names = listing(design.names[at] for at in np.flatnonzero(is_high))
        message = f"collinear regressors: the variance is inflated over tenfold for {names}"
        yield Diagnostic("W981", message)
    if (is_strong := figures.cook > _MOST_COOK).any():
        message = (
            f"the estimates lean on {lines(is_strong)}: Cook's distance reaches "
            f"{np.nanmax(figures.cook):.3g}"
        )
        yield Diagnostic("W982", message, table.place(int(np.nanargmax(figures.cook))))
    if (is_alone := np.isnan(figures.cook)).any():
        message = f"a coefficient rests on a single row, which it fits exactly: {lines(is_alone)}"
        yield Diagnostic("W982", message, table.place(int(np.argmax(is_alone))))
    if found.get("serial_p", 1) < 0.05 and found["durbin_watson"] < 2:
        message = "neighbouring rows have similar residuals, so the intervals may be too narrow"
        yield Diagnostic("W983", message, hint="If the rows are a time series, see forecast.")
    is_negative = fit.fitted < -1e-9 * abs(design.response).max()
    if design.response.min() >= 0 and is_negative.any():
        message = (
            f"{design.response_name} is never negative, but its fit is on {lines(is_negative)}"
        )
        yield Diagnostic("W984", message, hint="Consider its logarithm, or Poisson regression.")
