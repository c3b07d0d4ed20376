"""A picture of many refits: the extreme forecasts through the data, histograms and bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.analysis.spread import Gathered
from compartmentc.diagnostics import refuse
from compartmentc.inference.result import FitResult
from compartmentc.report import style
from compartmentc.report.spread_layout import Layout, percent
from compartmentc.report.spread_plot import plot_spread

_CURVE_POINTS = 400
_MOST_SERIES = 6


def plot_refits(
    fit: FitResult,
    extremes: Mapping[str, np.ndarray],
    found: Gathered,
    layout: Layout,
    ax: Axes | None,
) -> Any:
    """`extremes` holds the estimates of the refits to draw, by label."""
    series = fit._series[:_MOST_SERIES]
    if ax is not None and len(series) > 1:
        raise refuse("E504", "these do not fit on one Axes", hint="Name one measure or column.")
    others = [
        *layout.measure_names,
        *dict.fromkeys(x.partition("[")[0] for x in layout.series_names),
    ]

    spec, levels = layout.columns.spec, found.series.levels
    title = f"{spec.title or spec.name}\n{found.losses.runs - found.losses.failed:,} refits"
    if layout.series_names and len(levels) > 1:
        title += f"; bands span {percent(levels[0])}% to {percent(levels[-1])}% at each time"
    panels = [ax] if ax is not None else style.new_panels(len(series) + len(others), title)

    times = _times(fit, layout)
    points = {"fitted": np.array(list(fit.estimates.values())), **extremes}
    curves = fit._problem.objective().curves(np.array(list(points.values())), times)
    across = style.time_axis(fit._clock, times)
    for axes, each, its_curves in zip(panels, series, curves, strict=False):
        moments = style.time_axis(fit._clock, each.times)
        lines: dict[str, Artist] = {}
        (lines["data"],) = axes.plot(moments, each.observed, "ko", markersize=3, zorder=3)
        looks = zip(points, its_curves, (0, 2, 1), style.DASHES, strict=False)
        for label, curve, colour, dashes in looks:
            (lines[label],) = axes.plot(across, curve, color=style.COLOURS[colour], ls=dashes)
        style.finish(axes, fit._clock, each.name, lines)
    for axes, name in zip(panels[len(series) :], others, strict=False):
        plot_spread(found, layout, [name], axes)
    return style.returned(panels)


def _times(fit: FitResult, layout: Layout) -> np.ndarray:
    """From the first row to the end of the bands, or of the data if that is later."""
    first = min(each.times[0] for each in fit._series)
    last = max(*(each.times[-1] for each in fit._series), *layout.times[-1:], first)
    return np.unique(np.linspace(first, last, _CURVE_POINTS))
