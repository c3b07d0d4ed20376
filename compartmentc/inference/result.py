"""What a fit found."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.inference.problem import Problem
from compartmentc.model.clock import Clock


@dataclass(frozen=True, eq=False)
class FittedSeries:
    """One observed series with the model's values at its times, and on a finer grid."""

    name: str
    times: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    curve_times: np.ndarray
    curve: np.ndarray


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult:
    """Estimates are in their declared units, and can be passed on as `params`.

    `intervals` are 95% Wald intervals, cut at the bounds. The standard error of an estimate that
    the data do not determine is infinite.
    """

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    loglik: float
    sse: float
    aic: float
    bic: float
    converged: bool
    warnings: tuple[Diagnostic, ...]
    notes: tuple[Diagnostic, ...]
    series: tuple[FittedSeries, ...]
    clock: Clock
    # With the bounds that the search found the model to need.
    _problem: Problem
    # A unit or a date, for the estimates that have one.
    _remarks: dict[str, str] = field(default_factory=dict)

    @property
    def points(self) -> int:
        """How many values were fitted."""
        return sum(len(each.observed) for each in self.series)

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name}={value:.6g}" for name, value in self.estimates.items())
        count = len(self.warnings)
        return f"<FitResult {estimates}; {count} warning{'s' * (count != 1)}>"

    def summary(self, warnings: bool = True) -> str:
        """The estimates as a table, the measures of fit, and the warnings."""
        rows = [("", "estimate", "std. error", "95% interval", "")]
        for name, value in self.estimates.items():
            error, (low, high) = self.standard_errors[name], self.intervals[name]
            digits = _digits(value, error)
            interval = f"{low:.{digits}g} to {high:.{digits}g}"
            spread = f"{error:.3g}" if math.isfinite(error) else "undetermined"
            rows.append((name, f"{value:.6g}", spread, interval, self._remarks.get(name, "")))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        lines += [
            "",
            f"{self.points} values in {len(self.series)} series, sum of squares {self.sse:.7g}",
            f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
        ]
        return "\n\n".join(["\n".join(lines), *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, which has no infinity: None stands for it."""
        return {
            "estimates": dict(self.estimates),
            "standard_errors": {name: _finite(x) for name, x in self.standard_errors.items()},
            "intervals": {name: list(map(_finite, ends)) for name, ends in self.intervals.items()},
            "loglik": self.loglik,
            "sse": self.sse,
            "aic": self.aic,
            "bic": self.bic,
            "points": self.points,
            "converged": self.converged,
            "warnings": [f"{each.code}: {each.message}" for each in self.warnings],
        }


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _digits(value: float, error: float) -> int:
    """Enough to tell the ends of a narrow interval apart."""
    if not (value and 0 < error < math.inf):
        return 4
    return min(8, max(4, 2 + math.ceil(math.log10(abs(value)) - math.log10(error))))
