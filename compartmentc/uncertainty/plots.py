"""A picture of many runs: bands over time, and a histogram of each measure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from compartmentc.diagnostics import refuse
from compartmentc.results import style
from compartmentc.simulation.plots import Panel, arrange, merged
from compartmentc.uncertainty.indices import LEVEL, SensitivityIndices
from compartmentc.uncertainty.summaries import RunSummary
from compartmentc.uncertainty.text import TITLES, SummaryLayout, by_importance, percent

_BARS = 40


def plot_spread(
    found: RunSummary, layout: SummaryLayout, names: Sequence[str], ax: Axes | None
) -> Any:
    places = {name: layout.measure_places(name) for name in names}
    series = [name for name in names if places[name] is None]
    measures = [int(at) for each in places.values() if each is not None for at in each.flat]
    if not names:
        measures = list(range(len(layout.measure_names)))

    levels = found.series.levels
    centre = found.series.quantile(0.5) if 0.5 in levels else found.series.mean
    panels: list[Panel] = []
    if series or (not names and layout.series_names):
        panels = arrange(layout.as_runs(np.array([centre, *found.series.quantiles])), series)

    spec = layout.columns.spec
    if ax is None:
        title = f"{spec.title or spec.name}\n{found.failures.runs - found.failures.failed:,} runs"
        title += f": {_key(levels)}" if panels else ""
        axes = style.new_panels(len(panels) + len(measures), title)
    elif len(measures) + bool(panels) > 1:
        hint = "Name one measure, or only quantities that run over time."
        raise refuse("E504", "these do not fit on one Axes", hint=hint)
    else:
        axes, panels = [ax], merged(panels)

    times = style.time_axis(spec.clock, layout.times)
    for one, panel in zip(axes, panels, strict=False):
        style.finish_time_axes(one, spec.clock, panel.label, _bands(one, times, panel, len(levels)))
    for one, place in zip(axes[len(panels) :], measures, strict=False):
        _histogram(one, found.histogram_samples[:, place], layout.measure_names[place])
    return style.axes_or_array(axes)


def _pairs(count: int) -> list[tuple[int, int]]:
    """The outermost levels make a band, then the next, and so on."""
    return [(low, count - 1 - low) for low in range(count // 2)]


def _key(levels: Sequence[float]) -> str:
    centre = f"the {'median' if 0.5 in levels else 'mean'} at each time"
    bands = [f"{percent(levels[a])}% to {percent(levels[b])}%" for a, b in _pairs(len(levels))]
    return f"{centre}, shaded {' and '.join(bands)}" if bands else centre


def _bands(axes: Axes, times: np.ndarray, panel: Panel, levels: int) -> dict[str, Artist]:
    count = len(panel.lines)
    is_crowded = count > len(style.COLOURS)
    colours = style.colours(count) if is_crowded else style.COLOURS
    drawn: list[tuple[str, Artist]] = []
    for place, line in enumerate(panel.lines):
        look = place if is_crowded else line.look
        colour, (centre, *quantiles) = colours[look % len(colours)], line.values
        for low, high in _pairs(levels):
            shade = 0.05 if is_crowded else 0.18
            axes.fill_between(
                times, quantiles[low], quantiles[high], color=colour, alpha=shade, linewidth=0
            )
        dashes = style.DASHES[0 if count == 1 or is_crowded else look % len(style.DASHES)]
        marker = "o" if len(times) == 1 else ""
        (artist,) = axes.plot(
            times, centre, color=colour, linestyle=dashes, marker=marker, label=line.name
        )
        drawn.append((line.label, artist))
    if is_crowded:
        drawn = [drawn[round(place)] for place in np.linspace(0, count - 1, 5)]
    return {label: artist for label, artist in drawn if label not in ("", panel.label)}


def _histogram(axes: Axes, outline: np.ndarray, name: str) -> None:
    values = outline[np.isfinite(outline)]
    if len(values):
        weights = np.full(len(values), 1 / len(values))
        axes.hist(values, _bar_edges(values), weights=weights, color=style.COLOURS[0], rwidth=0.92)
    else:
        axes.text(0.5, 0.5, "undefined in every run", ha="center", transform=axes.transAxes)
    style.finish_xy_axes(axes, name, "share of runs", {})
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _bar_edges(values: np.ndarray) -> list[float]:
    low, high = values.min(), values.max()
    if (values == np.rint(values)).all() and max(-low, high) < 1e12:
        # Each bar covers equally many whole numbers.
        width = np.ceil((high - low + 1) / _BARS)
        return np.arange(low - 0.5, high + width, width).tolist()
    margin = 0.05 * abs(high) if high - low <= 1e-9 * abs(high) else 0
    return np.linspace(low - margin, high + margin, _BARS + 2).tolist()


# MERGED
# Which parameters matter, as bars with their intervals.

_MOST_PARAMETERS = 10


def plot_influences(
    found: SensitivityIndices, title: str, rows: Sequence[int], ax: Axes | None
) -> Any:
    if ax is None:
        title += f"\n{found.study.samples:,} samples, with {LEVEL:.0%} intervals"
        panels = style.new_panels(len(rows), title)
    elif len(rows) > 1:
        raise refuse("E504", "these do not fit on one Axes", hint="Name one measure.")
    else:
        panels = [ax]
    for axes, row in zip(panels, rows, strict=False):
        _bars(axes, found, row)
    return style.axes_or_array(panels)


def _bars(axes: Axes, found: SensitivityIndices, row: int) -> None:
    names, label = found.study.varied.names, found.study.measures[row]
    order = by_importance(found, row)[:_MOST_PARAMETERS]
    if len(order) < len(names):
        label += f" (the first {len(order)} of {len(names)} parameters)"

    legend: dict[str, Artist] = {}
    height = 0.8 / len(found.estimates)
    for turn, (name, estimate) in enumerate(found.estimates.items()):
        value, low, high = (array[row, order] for array in estimate)
        if np.isnan(value).all():
            continue
        places = np.arange(len(order)) - 0.4 + height * (turn + 0.5)
        colour = style.COLOURS[list(TITLES).index(name)]
        legend[TITLES[name]] = axes.barh(places, value, 0.9 * height, color=colour)[0]
        axes.hlines(places, low, high, color="black", linewidth=1.2)
    if not legend:
        axes.text(0.5, 0.5, "undefined", ha="center", transform=axes.transAxes)

    style.finish_xy_axes(axes, label, "", legend)
    axes.set_yticks(range(len(order)), [names[place] for place in order], parse_math=False)
    axes.set_ylim(len(order) - 0.5, -0.5)
    left, right = axes.get_xlim()
    axes.set_xlim(min(left, -1.05 if "prcc" in found.estimates else -0.02), max(right, 1.05))
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.grid(False, axis="y")
    axes.grid(axis="x", color="0.9")
