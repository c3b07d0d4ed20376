"""What `regress` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from compartmentc.results.base import Block, SurveillanceResult
from compartmentc.results.table import Column, OutputTable
from compartmentc.surveillance.regression.checks import Check, FitStatistics
from compartmentc.surveillance.regression.design import DesignMatrix
from compartmentc.surveillance.regression.fitting import RegressionFit

if TYPE_CHECKING:
    import pandas

_TITLES = {"linear": "Linear", "poisson": "Poisson", "quasipoisson": "Quasi-Poisson"}
_STATISTIC_LABELS = {
    "r_squared": "R^2",
    "adjusted_r_squared": "adjusted R^2",
    "residual_sd": "residual sd",
    "deviance": "deviance",
    "dispersion": "dispersion",
    "aic": "AIC",
}
_MAX_INFLUENTIAL_SHOWN = 5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Regression(SurveillanceResult):
    """A linear or Poisson regression, with its `checks`. The table has a row per coefficient."""

    formula: str
    family: str
    exposure: str | None
    checks: tuple[Check, ...]
    _design: DesignMatrix
    _fit: RegressionFit
    _statistics: FitStatistics

    @property
    def estimates(self) -> dict[str, float]:
        """The coefficient of each term."""
        return self._by_term("estimate")

    @property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each coefficient."""
        return self._by_term("se")

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95% Wald interval of each coefficient: normal for Poisson, else by Student's t."""
        high = self._by_term("high")
        return {name: (low, high[name]) for name, low in self._by_term("low").items()}

    @property
    def p_values(self) -> dict[str, float]:
        """The two-sided p value of each coefficient's being 0."""
        return self._by_term("p")

    @property
    def statistics(self) -> dict[str, float]:
        """Statistics of the whole fit, such as r_squared, f, durbin_watson or dispersion."""
        return {name: float(value) for name, value in self._statistics.overall.items()}

    @property
    def equal_slopes(self) -> dict[tuple[str, str], float]:
        """For pairs of regressors, the p value of their standardised slopes being of one size."""
        names = self._design.names
        return {(names[a], names[b]): p for (a, b), p in self._statistics.equal_slopes.items()}

    def correlations(self) -> "pandas.DataFrame":
        """The correlation matrix of the regressors, and in a linear regression the response."""
        import pandas

        names, matrix = self._correlations()
        return pandas.DataFrame(matrix, index=names, columns=names)

    def rows(self) -> "pandas.DataFrame":
        """Each row's line in the file, fitted value, residual, leverage and Cook's distance."""
        return self._rows_table().to_frame()

    def plot(self) -> Any:
        """The fit, the residuals, their quantiles and each row's influence. Returns the axes."""
        from compartmentc.surveillance.regression.plots import plot_regression

        return plot_regression(self.formula, self._design, self._fit, self._statistics)

    def _by_term(self, header: str) -> dict[str, float]:
        return dict(zip(self._design.names, self._table().to_dict()[header], strict=True))

    def _table(self) -> OutputTable:
        fit = self._fit
        values, se = fit.coefficients, np.linalg.norm(fit.cov_root, axis=1)
        distribution = stats.norm() if self.family == "poisson" else stats.t(fit.df_residual)
        low, high = values + np.outer([-1, 1], distribution.ppf(0.975) * se)
        columns: dict[str, Column] = {"term": self._design.names, "estimate": values, "se": se}
        columns |= {"low": low, "high": high}
        columns["z" if self.family == "poisson" else "t"] = values / se
        columns["p"] = 2 * distribution.sf(abs(values / se))
        if self.family == "linear":
            columns["standardised"] = self._statistics.standardised
        else:
            with np.errstate(over="ignore"):
                ratios = np.exp([values, low, high])
            columns |= dict(zip(["rate_ratio", "ratio_low", "ratio_high"], ratios, strict=True))
        columns["vif"] = self._statistics.vif
        return OutputTable(list(columns), list(columns.values()), digits=5, blank="")

    def _rows_table(self) -> OutputTable:
        design, fit, statistics = self._design, self._fit, self._statistics
        columns = {
            "line": design.lines(),
            "observed": design.response,
            "fitted": fit.fitted,
            "residual": design.response - fit.fitted,
            "studentised": statistics.studentised,
            "leverage": fit.leverage,
            "cook": statistics.cook,
        }
        return OutputTable(list(columns), list(columns.values()))

    def _correlations(self) -> tuple[list[str], np.ndarray]:
        names = [*self._design.names, self._design.response_name]
        columns = slice(int(self._design.has_intercept), None if self.family == "linear" else -1)
        return names[columns], self._statistics.correlations[columns, columns]

    def _blocks(self) -> Sequence[Block]:
        design, overall = self._design, self._statistics.overall
        lines = [f"{_TITLES[self.family]} regression on {len(design.table)} rows: {self.formula}"]
        if self.exposure:
            lines.append(f"Rates are per unit of '{self.exposure}'.")
        if not self._fit.has_constant:
            lines.append("With no intercept, the fit is judged against 0 and not against the mean.")
        lines += [f"'{x}' is compared with its level '{y}'." for x, y in design.references.items()]
        labels = _STATISTIC_LABELS.items()
        summary = ", ".join(
            f"{label} {overall[key]:.6g}" for key, label in labels if key in overall
        )
        blocks: list[Block] = ["\n".join(lines), self._table(), f"Intervals are 95%. {summary}"]

        if self.checks:
            columns = [list(column) for column in zip(*self.checks, strict=True)]
            blocks.append(OutputTable(["check", "verdict", "finding"], columns))
        if slopes := self.equal_slopes:
            text = (f"  {a} and {b}: p = {p:.3g}" for (a, b), p in slopes.items())
            blocks.append("\n".join(["Tests that standardised slopes are of equal size:", *text]))
        if len(rows := self._influential()):
            table = self._rows_table()
            shown = [np.asarray(column)[rows[:_MAX_INFLUENTIAL_SHOWN]] for column in table.columns]
            caption = f"Influential rows (Cook's distance over 4/n): {len(rows)}. The strongest:"
            blocks += [caption, OutputTable(table.headers, shown, digits=4)]
        return blocks

    def _influential(self) -> np.ndarray:
        cook = self._statistics.cook
        rows = np.flatnonzero(cook > 4 / len(cook))
        return rows[np.argsort(-cook[rows], kind="stable")]

    def _fields(self) -> dict[str, Any]:
        names, matrix = self._correlations()
        return {
            "formula": self.formula,
            "family": self.family,
            "exposure": self.exposure,
            "n": len(self._design.table),
            "df_residual": self._fit.df_residual,
            "estimates": self.estimates,
            "standard_errors": self.standard_errors,
            "intervals": self.intervals,
            "p_values": self.p_values,
            **self.statistics,
            "coefficients": self._table().to_dict(),
            "reference_levels": self._design.references,
            "checks": [check._asdict() for check in self.checks],
            "correlations": {"names": names, "matrix": matrix},
            "equal_slopes": [{"terms": terms, "p": p} for terms, p in self.equal_slopes.items()],
            "influential_lines": self._design.lines()[self._influential()],
            "dropped_lines": self._design.dropped,
            "rows": self._rows_table().to_dict(),
        }
