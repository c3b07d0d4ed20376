"""The plots of capture-recapture: a profile likelihood, or estimates with their intervals."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from compartmentc.results.style import COLOURS, axes_or_array, finish_xy_axes, new_panels
from compartmentc.surveillance.capture.poisson import PROFILE_CUTOFF, ProfileLikelihood

_MAX_TICK_LABELS = 6


def plot_profile(title: str, profile: ProfileLikelihood) -> Any:
    (axes,) = new_panels(1, title)
    (line,) = axes.plot(*profile.curve(), color=COLOURS[0])
    low, high = profile.interval
    band = axes.axvspan(low, high, color=COLOURS[0], alpha=0.12, lw=0)
    axes.axhline(-PROFILE_CUTOFF, color="0.4", linestyle="dotted")
    legend = {"profile likelihood": line, "95% profile interval": band}
    finish_xy_axes(axes, "population", "relative log-likelihood", legend)
    return axes


def plot_estimates(title: str, panels: Mapping[tuple[str, str], Sequence[tuple]]) -> Any:
    """Each panel has the labels of its x and y axes, and rows of name, value, se, low and high."""
    all_axes = new_panels(len(panels), title)
    for axes, ((xlabel, ylabel), rows) in zip(all_axes, panels.items(), strict=True):
        names, values, _, lows, highs = zip(*rows, strict=True)
        x = np.arange(len(rows))
        bars = axes.vlines(x, lows, highs, color=COLOURS[5], linewidth=2)
        axes.plot(x, values, "o", color=COLOURS[0])
        finish_xy_axes(axes, xlabel, ylabel, {"95% interval": bars})

        step = math.ceil(len(x) / _MAX_TICK_LABELS)
        axes.set_xticks(x[::step], names[::step], parse_math=False)
        axes.set_xlim(-0.5, len(x) - 0.5)
    return axes_or_array(all_axes)
