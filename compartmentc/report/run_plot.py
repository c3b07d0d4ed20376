"""A picture of a run, or of the spread of many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.report import style
from compartmentc.report.panels import Panel, arrange, merged
from compartmentc.report.trajectories import Trajectories

_BANDS = ((2.5, 97.5), (25, 75))
_FEW_TIMES = 12


def plot_trajectories(trajectories: Trajectories, names: Sequence[str], ax: Axes | None) -> Any:
    spec = trajectories.columns.spec
    panels = arrange(trajectories, names)
    if ax is None:
        axes = style.new_panels(len(panels), _title(trajectories))
    else:
        axes, panels = [ax], merged(panels)

    times = style.time_axis(spec.clock, trajectories.times)
    for one, panel in zip(axes, panels, strict=False):
        style.finish(one, spec.clock, panel.label, _draw(one, times, panel))
    return style.returned(axes)


def _title(trajectories: Trajectories) -> str:
    spec = trajectories.columns.spec
    lines = [spec.title or spec.name]
    if len(trajectories.values) > 1:
        runs = len(_finished(trajectories.values))
        lines.append(f"{runs:,} runs: the median at each time, with the middle 50% and 95%")
    return "\n".join(lines)


def _draw(axes: Axes, times: np.ndarray, panel: Panel) -> dict[str, Artist]:
    """Draw the lines, and return those to name in a legend."""
    count, earlier = len(panel.lines), len(axes.lines)
    is_crowded = count > len(style.COLOURS)
    looks = [line.look for line in panel.lines]
    if earlier or is_crowded or max(looks) >= len(style.COLOURS):
        looks = [earlier + place for place in range(count)]
    colours = style.colours(count) if is_crowded else style.COLOURS

    drawn: list[tuple[str, Artist]] = []
    for line, look in zip(panel.lines, looks, strict=True):
        colour = colours[look % len(colours)]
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
            linestyle=style.DASHES[0 if count == 1 or is_crowded else look % len(style.DASHES)],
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
