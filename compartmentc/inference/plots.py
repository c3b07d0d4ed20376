"""A picture of the data beside the fitted curves."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter
from scipy.special import ndtri

from compartmentc.diagnostics import refuse
from compartmentc.inference.profile import Profile
from compartmentc.inference.result import FitResult, FittedSeries
from compartmentc.model.spec import Clock
from compartmentc.results import style
from compartmentc.uncertainty.plots import plot_spread
from compartmentc.uncertainty.summaries import RunSummary, SummaryLayout, percent

_MANY_POINTS = 60


def plot_fit(result: FitResult, title: str, ax: Axes | None) -> Any:
    """A panel for each series, or all of them on the given axes."""
    clock, series = result._clock, result._series
    if ax is not None and len(series) > 1:
        shades = zip(series, style.colours(len(series)), strict=True)
        curves = {each.name: _draw(ax, clock, each, shade, shade)[1] for each, shade in shades}
        style.finish_time_axes(ax, clock, "", curves)
        return ax

    panels = style.new_panels(len(series), title) if ax is None else [ax]
    for axes, each in zip(panels, series, strict=False):
        points, curve = _draw(axes, clock, each, "black", style.COLOURS[0])
        style.finish_time_axes(axes, clock, each.name, {"data": points, "fitted": curve})
    return style.axes_or_array(panels)


def _draw(
    axes: Axes, clock: Clock, series: FittedSeries, point_colour: Any, curve_colour: Any
) -> tuple[Artist, Artist]:
    size = 4.5 if len(series.times) < _MANY_POINTS else 2
    times = style.time_axis(clock, series.times)
    (points,) = axes.plot(times, series.observed, "o", color=point_colour, markersize=size)
    times = style.time_axis(clock, series.curve_times)
    (curve,) = axes.plot(times, series.curve, color=curve_colour, linewidth=1.8)
    return points, curve


# MERGED
# Pictures for judging a fit: its profiles, and its residuals.

_MANY_POINTS_CLASH_fit_checks_plot = 60
_WIDE = 1000
_BLUE, _RED = style.COLOURS[:2]


def plot_profiles(result: FitResult, title: str) -> Any:
    panels = style.new_panels(len(result.profiles), title)
    for axes, (name, profile) in zip(panels, result.profiles.items(), strict=False):
        across = style.with_unit(result._problem.spec, name)
        style.finish_xy_axes(axes, across, "fall in log-likelihood", _draw_profile(axes, profile))
        # A year takes no comma.
        axes.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
        if profile.values[0] > 0 and profile.values[-1] > _WIDE * profile.values[0]:
            axes.set_xscale("log")
        axes.set_ylim(-0.04 * profile.cutoff, 1.6 * profile.cutoff)
    return style.axes_or_array(panels)


def _draw_profile(axes: Axes, profile: Profile) -> dict[str, Artist]:
    axes.plot(profile.values, profile.falls, color=_BLUE, linewidth=1.8)
    legend: dict[str, Artist] = {
        "estimate": axes.plot(profile.estimate, 0, "o", color="black", markersize=5, zorder=4)[0],
        "95% limit": axes.axhline(profile.cutoff, color="0.4", linestyle="dashed", linewidth=1),
    }
    shown = np.clip(profile.interval, profile.values[0], profile.values[-1])
    axes.axvspan(*shown, color=_BLUE, alpha=0.1, linewidth=0)
    for end, at, arrow in zip((profile._low, profile._high), shown, "<>", strict=True):
        if end.kind == "data":
            continue
        fall = np.interp(at, profile.values, profile.falls)
        is_cut = math.isinf(end.value) or not math.isclose(at, end.value, rel_tol=1e-6)
        label = "goes on" if is_cut else "at a bound" if end.kind == "bound" else "unsure"
        marker = arrow if is_cut else "s" if end.kind == "bound" else "x"
        (legend[label],) = axes.plot(at, fall, marker, color=_RED, markersize=8)
    return legend


def plot_residuals(result: FitResult, title: str) -> Any:
    """Each series over time, and then all of them against the normal distribution."""
    panels = style.new_panels(len(result._series) + 1, title)
    for axes, series in zip(panels, result._series, strict=False):
        _draw_over_time(axes, result._clock, series)
    if len(panels) > len(result._series):
        _draw_against_normal(panels[-1], [each.residuals.quantile for each in result._series])
    return style.axes_or_array(panels)


def _draw_over_time(axes: Axes, clock: Clock, series: FittedSeries) -> None:
    times, residuals = style.time_axis(clock, series.times), series.residuals.quantile
    band = axes.axhspan(ndtri(0.025), ndtri(0.975), color=_BLUE, alpha=0.1, linewidth=0)
    axes.axhline(0, color="0.4", linewidth=1)
    axes.vlines(times, 0, residuals, color="0.7", linewidth=0.8)
    (points,) = axes.plot(times, residuals, "o", color="black", markersize=_size(len(times)))
    style.finish_time_axes(
        axes, clock, "quantile residual", {series.name: points, "95% expected": band}
    )


def _draw_against_normal(axes: Axes, residuals: list[np.ndarray]) -> None:
    found = np.sort(np.concatenate(residuals))
    expected = ndtri((np.arange(len(found)) + 0.5) / len(found))
    (line,) = axes.plot(expected, expected, color=_BLUE, linewidth=1.8)
    (points,) = axes.plot(expected, found, "o", color="black", markersize=_size(len(found)))
    legend: dict[str, Artist] = {"all, in order": points, "expected": line}
    style.finish_xy_axes(axes, "normal quantile", "quantile residual", legend)


def _size(count: int) -> float:
    return 4.5 if count < _MANY_POINTS_CLASH_fit_checks_plot else 2


# MERGED
# A picture of many refits: the extreme forecasts through the data, histograms and bands.

_CURVE_POINTS = 400
_MOST_SERIES = 6


def plot_refits(
    fit: FitResult,
    extremes: Mapping[str, np.ndarray],
    found: RunSummary,
    layout: SummaryLayout,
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
    title = f"{spec.title or spec.name}\n{found.failures.runs - found.failures.failed:,} refits"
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
        style.finish_time_axes(axes, fit._clock, each.name, lines)
    for axes, name in zip(panels[len(series) :], others, strict=False):
        plot_spread(found, layout, [name], axes)
    return style.axes_or_array(panels)


def _times(fit: FitResult, layout: SummaryLayout) -> np.ndarray:
    """From the first row to the end of the bands, or of the data if that is later."""
    first = min(each.times[0] for each in fit._series)
    last = max(*(each.times[-1] for each in fit._series), *layout.times[-1:], first)
    return np.unique(np.linspace(first, last, _CURVE_POINTS))
