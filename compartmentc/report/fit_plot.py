"""A picture of the data beside the fitted curves."""

from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.inference.result import FitResult, FittedSeries
from compartmentc.model.clock import Clock
from compartmentc.report import style

_MANY_POINTS = 60


def plot_fit(result: FitResult, title: str, ax: Axes | None) -> Any:
    """A panel for each series, or all of them on the given axes."""
    clock, series = result._clock, result._series
    if ax is not None and len(series) > 1:
        shades = zip(series, style.colours(len(series)), strict=True)
        curves = {each.name: _draw(ax, clock, each, shade, shade)[1] for each, shade in shades}
        style.finish(ax, clock, "", curves)
        return ax

    panels = style.new_panels(len(series), title) if ax is None else [ax]
    for axes, each in zip(panels, series, strict=False):
        points, curve = _draw(axes, clock, each, "black", style.COLOURS[0])
        style.finish(axes, clock, each.name, {"data": points, "fitted": curve})
    return style.returned(panels)


def _draw(
    axes: Axes, clock: Clock, series: FittedSeries, point_colour: Any, curve_colour: Any
) -> tuple[Artist, Artist]:
    size = 4.5 if len(series.times) < _MANY_POINTS else 2
    times = style.time_axis(clock, series.times)
    (points,) = axes.plot(times, series.observed, "o", color=point_colour, markersize=size)
    times = style.time_axis(clock, series.curve_times)
    (curve,) = axes.plot(times, series.curve, color=curve_colour, linewidth=1.8)
    return points, curve
