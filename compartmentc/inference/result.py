"""What a fit found."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, in_brief
from compartmentc.inference.problem import Problem
from compartmentc.inference.residuals import Residuals
from compartmentc.inference.result_text import summary_of
from compartmentc.inference.summit import Summit
from compartmentc.model.clock import Clock
from compartmentc.standalone.optimiser import Optima

if TYPE_CHECKING:
    from compartmentc.inference.delta import MeasureEstimate
    from compartmentc.inference.profiles import Profile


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
    _summit: Summit
    # With the bounds that the search found the model to need.
    _problem: Problem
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
            "warnings": in_brief(self.warnings),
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
