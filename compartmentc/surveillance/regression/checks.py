"""Verdicts on a fit: is it adequate, is it stable, and do its assumptions hold?"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.surveillance.regression.design import Design
from compartmentc.surveillance.regression.fitting import Fitted
from compartmentc.surveillance.regression.statistics import Figures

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
