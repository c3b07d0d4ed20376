"""A picture of a forecast: the data, the bands, and the points that were held out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.diagnostics import refuse
from compartmentc.inference.data import ObservedSeries
from compartmentc.inference.posterior.forecasting import Bands
from compartmentc.model.spec import Spec
from compartmentc.report import style

LEVELS = (0.025, 0.5, 0.975)
_MANY_POINTS = 60


def plot_prediction(
    spec: Spec,
    times: np.ndarray,
    bands: Sequence[Bands],
    held: Sequence[ObservedSeries],
    ax: Axes | None,
) -> Any:
    if ax is not None and len(bands) > 1:
        raise refuse("E504", "several series do not fit on one Axes", hint="Leave out ax.")
    panels = style.new_panels(len(bands), spec.title or spec.name) if ax is None else [ax]
    clock, blue = spec.clock, style.COLOURS[0]
    across = style.time_axis(clock, times)
    for place, (axes, each) in enumerate(zip(panels, bands, strict=False)):
        size = 4.5 if len(each.known.times) < _MANY_POINTS else 2
        dots = {"data": (each.known, "o", "black")}
        if held and len(held[place].times):
            dots["held out"] = (held[place], "D", style.COLOURS[1])

        legend: dict[str, Artist] = {}
        for label, (series, marker, colour) in dots.items():
            at = style.time_axis(clock, series.times)
            (legend[label],) = axes.plot(at, series.values, marker, c=colour, ms=size, zorder=3)
        (legend["median"],) = axes.plot(across, each.expected[1], color=blue, linewidth=1.8)
        for label, (low, _, high), shade in (
            ("95%: expected", each.expected, 0.3),
            ("95%: new values", each.new, 0.13),
        ):
            legend[label] = axes.fill_between(across, low, high, color=blue, alpha=shade, lw=0)
        style.finish(axes, clock, each.known.name, legend)
    return style.returned(panels)
