"""The pictures of capture-recapture estimates."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from compartmentc.results import style
from compartmentc.surveillance.capture.profile import FALL_AT_ENDS
from compartmentc.surveillance.capture.result import Curve, Points

_MOST_LABELS = 6


def draw(title: str, panels: Sequence[Points | Curve]) -> Any:
    all_axes = style.new_panels(len(panels), title)
    for axes, panel in zip(all_axes, panels, strict=True):
        if isinstance(panel, Curve):
            _draw_curve(axes, panel)
        else:
            _draw_points(axes, panel)
    return style.axes_or_array(all_axes)


def _draw_curve(axes: Axes, curve: Curve) -> None:
    (line,) = axes.plot(curve.sizes, -curve.falls, color=style.COLOURS[0])
    low, high = curve.interval
    band = axes.axvspan(low, high, color=style.COLOURS[0], alpha=0.12, lw=0)
    axes.axhline(-FALL_AT_ENDS, color="0.4", linestyle="dotted")
    legend = {"profile likelihood": line, "95% profile interval": band}
    style.finish_xy_axes(axes, "population", "log-likelihood, from its top", legend)


def _draw_points(axes: Axes, points: Points) -> None:
    values, _, lows, highs = np.array([row[1:] for row in points.rows], float).T
    places = np.arange(len(values))
    bars = axes.vlines(places, lows, highs, color=style.COLOURS[5], linewidth=2)
    axes.plot(places, values, "o", color=style.COLOURS[0])
    style.finish_xy_axes(axes, points.across, points.up, {"95% interval": bars})

    step = math.ceil(len(places) / _MOST_LABELS)
    axes.set_xticks(places[::step], [row.name for row in points.rows[::step]], parse_math=False)
    axes.set_xlim(-0.5, len(places) - 0.5)
