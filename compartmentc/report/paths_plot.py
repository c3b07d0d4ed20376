"""A picture of stochastic runs one by one, since a median would hide those that die out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from compartmentc.report import style
from compartmentc.report.panels import Panel, arrange, merged
from compartmentc.report.trajectories import Trajectories

_MOST_RUNS, _MOST_LINES = 100, 2000


def plot_paths(trajectories: Trajectories, names: Sequence[str], ax: Axes | None, seed: int) -> Any:
    spec, runs = trajectories.columns.spec, len(trajectories.values)
    panels = arrange(replace(trajectories, values=trajectories.values[:_MOST_RUNS]), names)
    shown = min(runs, _MOST_RUNS, max(1, _MOST_LINES // sum(len(x.lines) for x in panels)))
    if ax is None:
        count = "one run" if runs == 1 else f"{runs:,} runs"
        count = f"the first {shown} of {count}" if shown < runs else count
        title = f"{spec.title or spec.name}\n{count}, with seed {seed}"
        axes = style.new_panels(len(panels), title)
    else:
        axes, panels = [ax], merged(panels)

    times = style.time_axis(spec.clock, trajectories.times)
    for one, panel in zip(axes, panels, strict=False):
        style.finish(one, spec.clock, panel.label, _draw(one, times, panel, shown))
        for sample in legend.get_lines() if (legend := one.get_legend()) else ():
            sample.set(alpha=1, linewidth=1.8)
    return style.returned(axes)


def _draw(axes: Axes, times: np.ndarray, panel: Panel, runs: int) -> dict[str, Any]:
    """Draw the lines, and return those to name in a legend."""
    count = len(panel.lines)
    is_crowded = count > len(style.COLOURS)
    colours = style.colours(count) if is_crowded else style.COLOURS
    drawn = []
    for place, line in enumerate(panel.lines):
        first, *_ = axes.plot(
            times,
            line.values[:runs].T,
            color=colours[place if is_crowded else line.look % len(colours)],
            alpha=max(0.2, runs**-0.3),
            linewidth=1.5 if runs == 1 and not is_crowded else 0.8,
            marker="o" if len(times) == 1 else "",
        )
        first.set_label(line.name)
        drawn.append((line.label, first))
    if is_crowded:
        drawn = [drawn[round(place)] for place in np.linspace(0, count - 1, 5)]
    return {label: artist for label, artist in drawn if label not in ("", panel.label)}
