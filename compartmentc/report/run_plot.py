"""A picture of a run, or of the spread of many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.report import style
from compartmentc.report.panels import Line, Panel, arrange
from compartmentc.report.trajectories import Trajectories

_BANDS = ((2.5, 97.5), (25, 75))
_FEW_TIMES = 12


def plot_trajectories(trajectories: Trajectories, names: Sequence[str], ax: Axes | None) -> Any:
    spec = trajectories.columns.spec
    panels = arrange(trajectories, names)
    if ax is None:
        title = _title(trajectories, len(panels))
        axes = style.new_panels(min(len(panels), style.MOST_PANELS), title)
    else:
        axes = [ax]
        if len(panels) > 1:
            lines = (line for panel in panels for line in panel.lines)
            panels = [Panel("", [Line(line.name, line.name, line.values) for line in lines])]

    times = style.time_axis(spec.clock, trajectories.times)
    for one, panel in zip(axes, panels, strict=False):
        style.finish(one, spec.clock, panel.label, _draw(one, times, panel))
    return style.returned(axes)


def _title(trajectories: Trajectories, panels: int) -> str:
    spec = trajectories.columns.spec
    lines = [spec.title or spec.name]
    if len(trajectories.values) > 1:
        runs = len(_finished(trajectories.values))
        lines.append(f"median of {runs:,} runs, with the middle 50% and 95%")
    if panels > style.MOST_PANELS:
        lines.append(f"the first {style.MOST_PANELS} of {panels} panels")
    return "\n".join(lines)


def _draw(axes: Axes, times: np.ndarray, panel: Panel) -> dict[str, Artist]:
    """Draw the lines, and return those to name in a legend."""
    count, earlier = len(panel.lines), len(axes.lines)
    is_crowded = count > len(style.COLOURS)
    colours = style.colours(count if is_crowded else earlier + count)[-count:]

    drawn: list[tuple[str, Artist]] = []
    for line, colour in zip(panel.lines, colours, strict=True):
        values = _finished(line.values)
        if len(values) > 1 and not is_crowded:
            for band in _BANDS:
                low, high = np.percentile(values, band, axis=0)
                axes.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
        (artist,) = axes.plot(
            times,
            np.median(values, axis=0) if len(values) else line.values[0],
            color=colour,
            label=line.name,
            linewidth=0.9 if is_crowded else 1.8,
            marker="o" if len(times) <= _FEW_TIMES else "",
            markersize=4,
        )
        drawn.append((line.label, artist))

    if is_crowded:
        # The shades run in label order, so a few of them explain the rest.
        drawn = [drawn[round(place)] for place in np.linspace(0, count - 1, 5)]
    return {label: artist for label, artist in drawn if label not in ("", panel.label)}


def _finished(values: np.ndarray) -> np.ndarray:
    """Without the runs that failed, which are NaN throughout."""
    return values[~np.isnan(values).reshape(len(values), -1).all(axis=1)]
