"""What a fit found."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, brief_lines
from compartmentc.inference.delta import QuadraticApproximation
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.residuals import Residuals
from compartmentc.model.spec import Clock
from compartmentc.standalone.optimiser import Optima

if TYPE_CHECKING:
    from compartmentc.inference.delta import MeasureEstimate
    from compartmentc.inference.profile import Profile


# MERGED
# A fit's summary.

_MOST_MEASURES, _MOST_SERIES = 30, 12
_Row = tuple[str, ...]


def summary_of(result: "FitResult") -> str:
    size = f"{result.points} values in {len(result._series)} series"
    overall = [
        f"{size}, sum of squares {result.sse:.7g}",
        f"log-likelihood {result.loglik:.3f}, AIC {result.aic:.2f}, BIC {result.bic:.2f}",
    ]
    parts = _estimates(result), _measures(result), overall, _residuals(result)
    return "\n\n".join("\n".join(part) for part in parts if part)


def _estimates(result: "FitResult") -> list[str]:
    is_profiled = any(name in result.profiles for name in result.estimates)
    rows = [_header(is_profiled)]
    for name, value in result.estimates.items():
        remarks = [result._remarks.get(name, "")]
        if is_profiled:
            remarks.append(result.profiles[name].remark if name in result.profiles else "Wald")
        error, interval = result.standard_errors[name], result.intervals[name]
        rows.append(estimate_row(name, value, error, interval, remarks))
    return _aligned(rows)


def _measures(result: "FitResult") -> list[str]:
    measures = result.measures
    names = sorted(measures, key=lambda name: name not in result.profiles)
    is_profiled = any(name in result.profiles for name in names)
    rows, shown = [_header(is_profiled)], max(_MOST_MEASURES, len(result.profiles))
    for name in names[:shown]:
        each = measures[name]
        is_other = is_profiled and each.interval and name not in result.profiles
        remarks = ["delta method" if is_other else each.remark]
        rows.append(estimate_row(name, each.estimate, each.se, each.interval, remarks))

    lines = _aligned(rows) if names else []
    if len(names) > shown:
        lines.append(f"and {len(names) - shown:,} more, which the JSON has")
    if any(each.interval is None and each._is_worth_a_profile for each in measures.values()):
        lines.append("Where the delta method would mislead, --profile gives an interval.")
    return lines


def _residuals(result: "FitResult") -> list[str]:
    rows: list[_Row] = [("residuals of", "dispersion", "autocorrelation", "")]
    by_concern = sorted(result._series, key=lambda each: not each.residuals.findings())
    for each in by_concern[:_MOST_SERIES]:
        numbers = each.residuals.dispersion, each.residuals.autocorrelation
        cells = ("-" if math.isnan(number) else f"{number:.2f}" for number in numbers)
        rows.append((each.name, *cells, each.residuals.verdict()))
    left_out = len(by_concern) - _MOST_SERIES
    return _aligned(rows) + [f"and {left_out:,} more, which the JSON has"] * (left_out > 0)


def _header(is_profiled: bool) -> _Row:
    return "", "estimate", "std. error", f"95% {'profile ' * is_profiled}interval", ""


def estimate_row(
    name: str,
    value: float,
    error: float | None,
    interval: tuple[float, float] | None,
    remarks: Sequence[str],
) -> _Row:
    estimate = "undefined" if math.isnan(value) else f"{value:.6g}"
    spread = "-" if error is None else f"{error:.3g}" if math.isfinite(error) else "undetermined"
    ends = "-"
    if interval is not None:
        digits = _digits(value, error or (interval[1] - interval[0]) / 4)
        ends = " to ".join(f"{end:.{digits}g}" for end in interval)
    return name, estimate, spread, ends, "; ".join(filter(None, remarks))


def _aligned(rows: Sequence[_Row]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _digits(value: float, error: float) -> int:
    """Enough to tell the ends of a narrow interval apart, and to need no exponent for a count."""
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return 4
    size = math.log10(abs(value))
    return min(8, max(4, 2 + math.ceil(size - math.log10(error)), math.ceil(size) + (size > 3)))


# MERGED


@dataclass(frozen=True, eq=False)
class FittedSeries:
    """One observed series with the model's values at its times, and on a finer grid."""

    name: str
    times: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    curve_times: np.ndarray
    curve: np.ndarray
    residuals: Residuals


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult:
    """Estimates are in their declared units, and can be passed on as `params`.

    `intervals` are 95% Wald intervals, cut at the bounds, except for the names in `profiles`,
    which include the switches. The standard error of an estimate that the data do not
    determine is infinite.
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
    _series: tuple[FittedSeries, ...]
    _clock: Clock
    profiles: dict[str, "Profile"] = field(default_factory=dict)
    # Switches have profiles whether or not any were asked for.
    _has_chosen_profiles: bool = False
    _optima: Optima
    _summit: QuadraticApproximation
    # With the bounds that the search found the model to need.
    _problem: FitProblem
    # A unit or a date, for the estimates that have one.
    _remarks: dict[str, str] = field(default_factory=dict)

    @property
    def points(self) -> int:
        """How many values were fitted."""
        return sum(len(each.observed) for each in self._series)

    @cached_property
    def measures(self) -> dict[str, "MeasureEstimate"]:
        """R0 and the model's measures, with intervals by profile or else by the delta method."""
        from compartmentc.inference.delta import delta_estimates

        found = delta_estimates(self._problem, self._summit)
        for name in found.keys() & self.profiles.keys():
            profile = self.profiles[name]
            found[name] = replace(found[name], interval=profile.interval, remark=profile.remark)
        return found

    def __repr__(self) -> str:
        estimates = ", ".join(f"{name}={value:.6g}" for name, value in self.estimates.items())
        count = len(self.warnings)
        return f"<Fit {estimates}; {count} warning{'s' * (count != 1)}>"

    def summary(self, *, warnings: bool = True) -> str:
        """Tables of the estimates, the measures and the residuals, and the warnings."""
        return "\n\n".join([summary_of(self), *map(str, self.warnings if warnings else ())])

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
            "measures": {name: _measure_dict(each) for name, each in self.measures.items()},
            "profiles": {name: _profile_dict(each) for name, each in self.profiles.items()},
            "residuals": {each.name: _residuals_dict(each.residuals) for each in self._series},
            "warnings": brief_lines(self.warnings),
        }


def _finite(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None


def _measure_dict(measure: "MeasureEstimate") -> dict[str, Any]:
    return {
        "estimate": _finite(measure.estimate),
        "se": measure.se,
        "interval": measure.interval and list(map(_finite, measure.interval)),
        "remark": measure.remark,
    }


def _profile_dict(profile: "Profile") -> dict[str, Any]:
    return {
        "ends": [profile._low.kind, profile._high.kind],
        "remark": profile.remark,
        "cutoff": profile.cutoff,
        "values": profile.values.tolist(),
        "falls": profile.falls.tolist(),
    }


def _residuals_dict(residuals: Residuals) -> dict[str, Any]:
    return {
        "dispersion": _finite(residuals.dispersion),
        "autocorrelation": _finite(residuals.autocorrelation),
        "verdict": residuals.verdict(),
    }
