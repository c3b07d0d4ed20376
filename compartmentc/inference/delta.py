"""Intervals for R0 and the measures by the delta method, where that would not mislead."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import listing
from compartmentc.inference.derived import Derived, derived_at
from compartmentc.inference.problem import Problem
from compartmentc.inference.summit import Summit

# An estimate with less correlation than this accounts for under 4% of a measure's variance.
_TIED = 0.2
# How far a measure may stray from its tangent, as a share of its interval's half-width.
_MOST_BEND = 0.25
# Relative changes below this are the error of the solver, or of a difference.
_NOISE = 1e-5
_CONSTANT = "it does not change near the estimates"


@dataclass(frozen=True)
class MeasureEstimate:
    """R0 or a measure at the estimates. Without a 95% `interval`, the `remark` says why."""

    estimate: float
    se: float | None = None
    interval: tuple[float, float] | None = None
    remark: str = ""

    @property
    def _is_worth_a_profile(self) -> bool:
        return math.isfinite(self.estimate) and self.remark != _CONSTANT


def delta_estimates(problem: Problem, summit: Summit) -> dict[str, MeasureEstimate]:
    groups, reasons = derived_at(problem, summit.point, summit.information)
    found = {name: each for group in groups for name, each in _estimates(problem, summit, group)}
    return found | {name: MeasureEstimate(math.nan, remark=why) for name, why in reasons.items()}


def _estimates(
    problem: Problem, summit: Summit, derived: Derived
) -> Iterator[tuple[str, MeasureEstimate]]:
    unknowns, best, quantile = problem.unknowns, summit.point, summit.quantile
    (values,), (slopes,) = derived.with_slopes(best[None])
    covariance, flat = summit.covariance()
    spreads = np.sqrt(np.maximum(np.diag(covariance), 1e-300))

    # Where each estimate is at an end of its interval, and the others have followed it.
    reach = (quantile if math.isfinite(quantile) else 0.0) * covariance / spreads[:, None]
    moves = np.clip(best + np.vstack([reach, -reach]), unknowns.low, unknowns.high) - best
    far_values = derived(best + moves)

    for name, value, slope, far in zip(derived.names, values, slopes.T, far_values.T, strict=True):
        slope = np.where(np.abs(slope) * derived.scale > _NOISE * abs(value), slope, 0.0)
        error = math.sqrt(max(slope @ covariance @ slope, 0.0))
        is_tied = np.abs(covariance @ slope) > _TIED * error * spreads
        doubts = [why for k, why in summit.doubts.items() if is_tied[k]]
        is_adrift = np.abs(slope @ flat) > 100 * _NOISE * (np.abs(slope) @ np.abs(flat))

        interval = None
        if not math.isfinite(value):
            remark = ""
        elif is_adrift.any() or (slope.any() and math.isinf(quantile)):
            remark = "the data do not determine it"
        elif doubts:
            remark = listing(dict.fromkeys(doubts), 3)
        elif not slope.any() and np.allclose(far, value, rtol=_NOISE, atol=0):
            remark = _CONSTANT
        else:
            interval = _interval(value, quantile * error, moves @ slope, far)
            remark = "" if interval else "it is far from linear in the estimates"
        yield name, MeasureEstimate(float(value), error if interval else None, interval, remark)


def _interval(
    value: float, half_width: float, tangent: np.ndarray, far: np.ndarray
) -> tuple[float, float] | None:
    """Symmetric in the measure or in its logarithm, whichever keeps closer to its tangent."""
    ends = np.array([-half_width, half_width])
    with np.errstate(all="ignore"):
        bend, interval = np.abs(far - value - tangent).max(), value + ends
        bend_of_logarithm = abs(value) * np.abs(np.log(far / value) - tangent / value).max()
        if bend_of_logarithm < bend:
            bend, interval = bend_of_logarithm, value * np.exp(ends / value)
    if not bend <= _MOST_BEND * half_width + 1e-8 * abs(value):
        return None
    return float(interval[0]), float(interval[1])
