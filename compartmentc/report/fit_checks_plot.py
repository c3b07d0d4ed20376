"""Pictures for judging a fit: its profiles, and its residuals."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import ScalarFormatter
from scipy.special import ndtri

from compartmentc.inference.profiles import Profile
from compartmentc.inference.result import FitResult, FittedSeries
from compartmentc.model.clock import Clock
from compartmentc.report import style

_MANY_POINTS = 60
_WIDE = 1000
_BLUE, _RED = style.COLOURS[:2]


def plot_profiles(result: FitResult, title: str) -> Any:
    panels = style.new_panels(len(result.profiles), title)
    for axes, (name, profile) in zip(panels, result.profiles.items(), strict=False):
        across = style.with_unit(result._problem.spec, name)
        style.finish_plane(axes, across, "fall in log-likelihood", _draw_profile(axes, profile))
        # A year takes no comma.
        axes.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
        if profile.values[0] > 0 and profile.values[-1] > _WIDE * profile.values[0]:
            axes.set_xscale("log")
        axes.set_ylim(-0.04 * profile.cutoff, 1.6 * profile.cutoff)
    return style.returned(panels)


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
    return style.returned(panels)


def _draw_over_time(axes: Axes, clock: Clock, series: FittedSeries) -> None:
    times, residuals = style.time_axis(clock, series.times), series.residuals.quantile
    band = axes.axhspan(ndtri(0.025), ndtri(0.975), color=_BLUE, alpha=0.1, linewidth=0)
    axes.axhline(0, color="0.4", linewidth=1)
    axes.vlines(times, 0, residuals, color="0.7", linewidth=0.8)
    (points,) = axes.plot(times, residuals, "o", color="black", markersize=_size(len(times)))
    style.finish(axes, clock, "quantile residual", {series.name: points, "95% expected": band})


def _draw_against_normal(axes: Axes, residuals: list[np.ndarray]) -> None:
    found = np.sort(np.concatenate(residuals))
    expected = ndtri((np.arange(len(found)) + 0.5) / len(found))
    (line,) = axes.plot(expected, expected, color=_BLUE, linewidth=1.8)
    (points,) = axes.plot(expected, found, "o", color="black", markersize=_size(len(found)))
    legend: dict[str, Artist] = {"all, in order": points, "expected": line}
    style.finish_plane(axes, "normal quantile", "quantile residual", legend)


def _size(count: int) -> float:
    return 4.5 if count < _MANY_POINTS else 2
