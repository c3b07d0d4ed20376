"""The plot of a back-calculation: infections on the left, cases on the right."""

from datetime import date
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from compartmentc.model.spec import Clock
from compartmentc.results.style import COLOURS, axes_or_array, finish_time_axes, new_panels
from compartmentc.surveillance.backcalculation.cases import Cases
from compartmentc.surveillance.backcalculation.problem import Estimates

# The y axis is cut here, as a very wide interval would flatten the curve itself.
_MAX_Y_OVER_PEAK = 3


def plot_backcalculation(
    cases: Cases,
    times: np.ndarray,
    infections: Estimates,
    fitted: np.ndarray,
    projected_times: np.ndarray,
    projected: Estimates,
) -> Any:
    left, right = new_panels(2, f"Back-calculation from {cases.name}")
    line, band = _plot_band(left, times, infections, COLOURS[0])
    legend = {"estimate": line, "95% interval": band}
    _finish_panel(left, cases, "infections in the period", legend, infections.value.max())

    rows = times[-len(fitted) :]
    legend = {
        "seen": right.plot(rows, cases.new, "o", color="0.25", markersize=3)[0],
        "fitted": right.plot(rows, fitted, color=COLOURS[0])[0],
    }
    if len(projected_times):
        legend["still to come"] = _plot_band(right, projected_times, projected, COLOURS[1])[0]
    peak = max(cases.new.max(), fitted.max(), projected.value.max(initial=0))
    _finish_panel(right, cases, "new cases in the period", legend, peak)
    return axes_or_array([left, right])


def _plot_band(
    axes: Axes, times: np.ndarray, estimates: Estimates, colour: str
) -> tuple[Artist, Artist]:
    value, low, high = estimates
    high = np.minimum(high, 1e6 * abs(value).max())
    band = axes.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=len(times) == 1)
    return axes.plot(times, value, color=colour, marker="." if len(times) < 40 else "")[0], band


def _finish_panel(
    axes: Axes, cases: Cases, label: str, legend: dict[str, Artist], peak: float
) -> None:
    if cases.grid.is_dated:
        finish_time_axes(axes, Clock(origin=date.min), label, legend)
    else:
        finish_time_axes(axes, Clock(), label, legend)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_xlabel(cases.grid.name, parse_math=False)
    bottom, top = axes.get_ylim()
    if top > _MAX_Y_OVER_PEAK * peak > 0:
        floor = -0.05 * peak if axes.dataLim.y0 >= 0 else -_MAX_Y_OVER_PEAK * peak
        axes.set_ylim(max(bottom, floor), _MAX_Y_OVER_PEAK * peak)
