"""What if an input were held at another level from the first step of the forecast on?

All figures are for the last step. On the model's scale that forecast is a straight line in the
shaped input, so two forecasts give the whole curve.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from compartmentc.surveillance.time_series.checks import Row
from compartmentc.surveillance.time_series.data import Shape
from compartmentc.surveillance.time_series.estimation import Doubt, Estimate

_USUAL_FADE = 0.1
_REACH = 1e6


@dataclass(frozen=True)
class Response:
    """The forecast is `start` with the input at `base`, and moves by `gain` per shaped unit."""

    shape: Shape
    base: float
    start: float
    gain: float
    is_log: bool

    def forecast(self, level: Any, shift: float = 0) -> Any:
        modelled = self.start + self.gain * (self.shape(level) - self.shape(self.base)) + shift
        return np.exp(modelled) if self.is_log else modelled

    def per_unit(self, level: Any) -> Any:
        return self.gain * self.shape.slope(level) * (self.forecast(level) if self.is_log else 1)

    def elasticity(self, level: Any) -> Any:
        """A share of a forecast that is not above 0 means nothing."""
        forecast = self.forecast(level)
        return self.per_unit(level) * level / np.where(forecast > 0, forecast, np.nan)

    def fade(self, threshold: float, size: float) -> float:
        """The level from which one more unit always does less than `threshold`.

        It is infinite if there is none, and NaN if no positive level does as much.
        """
        levels = np.geomspace(size / _REACH, size * _REACH, 1201)
        strong = np.flatnonzero(~(np.abs(self.per_unit(levels)) < threshold))
        if not len(strong):
            return math.nan
        if strong[-1] == len(levels) - 1:
            return math.inf
        bracket = levels[strong[-1] : strong[-1] + 2]
        return brentq(lambda level: abs(self.per_unit(level)) - threshold, *bracket)


@np.errstate(all="ignore")
def sweep(
    estimate: Estimate,
    doubt: Doubt,
    column: int,
    levels: np.ndarray,
    ahead: int,
    z: float,
    threshold: float | None,
) -> tuple[list[Row], list[Row]]:
    """A row for each series and level, and one for each series that sums its curve up."""
    history = estimate.history
    shape, seen = history.shapes[column], history.levels[: len(history), column]
    base, nudge = float(seen[-1]), estimate.input_units.scale[column]

    def last(shaped: float, params: np.ndarray | None = None) -> np.ndarray:
        regressors = history.regressors(ahead)
        regressors[len(history) :, column] = shaped
        return estimate.expected(regressors, params)[-1]

    def gains(params: np.ndarray | None = None) -> np.ndarray:
        return (last(shape(base) + nudge, params) - last(shape(base), params)) / nudge

    margins, gain_margins = (
        z * estimate.standard_errors(ahead)[-1],
        z * doubt.standard_errors(gains),
    )
    rows, effects = [], []
    for at, (start, gain) in enumerate(zip(last(shape(base)), gains(), strict=True)):
        response = Response(shape, base, start, gain, history.is_log)
        pair = {"input": history.inputs[column], "series": history.names[at]}
        rows += [{**pair, **_at_level(response, level, margins[at])} for level in levels]
        effect = _effect(response, gain_margins[at], threshold, float(np.abs(seen).max()))
        effects.append({**pair, **effect, "lowest_seen": seen.min(), "highest_seen": seen.max()})
    return rows, effects


def _at_level(response: Response, level: float, margin: float) -> Row:
    return {
        "level": level,
        "forecast": response.forecast(level),
        "low": response.forecast(level, -margin),
        "high": response.forecast(level, margin),
        "change": response.forecast(level) - response.forecast(response.base),
        "per_unit": response.per_unit(level),
        "elasticity": response.elasticity(level),
    }


def _effect(response: Response, margin: float, threshold: float | None, size: float) -> Row:
    base = response.base
    ends = [replace(response, gain=response.gain + shift) for shift in (-margin, margin)]
    low, high = np.sort([end.elasticity(base) for end in ends])
    threshold = threshold or _USUAL_FADE * abs(float(response.per_unit(base)))

    level = math.nan
    if response.shape.kind == "linear" and not response.is_log:
        fading = "linear"
    elif not abs(response.gain) > margin:
        fading = "no clear effect"
    else:
        level = response.fade(threshold, size)
        fading = "always below" if math.isnan(level) else "never" if level == math.inf else "fades"
    return {
        "level": base,
        "per_unit": float(response.per_unit(base)),
        "elasticity": float(response.elasticity(base)),
        "elasticity_low": float(low),
        "elasticity_high": float(high),
        "threshold": threshold,
        "fading": fading,
        "fades_at": level if fading == "fades" else math.nan,
    }
