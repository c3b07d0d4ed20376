"""Which parameters matter, as bars with their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.analysis.uncertainty.replicates import LEVEL
from compartmentc.analysis.uncertainty.sensitivity import Influences
from compartmentc.diagnostics import refuse
from compartmentc.report import style
from compartmentc.report.sensitivity_text import TITLES, by_importance

_MOST_PARAMETERS = 10


def plot_influences(found: Influences, title: str, rows: Sequence[int], ax: Axes | None) -> Any:
    if ax is None:
        title += f"\n{found.study.samples:,} samples, with {LEVEL:.0%} intervals"
        panels = style.new_panels(len(rows), title)
    elif len(rows) > 1:
        raise refuse("E504", "these do not fit on one Axes", hint="Name one measure.")
    else:
        panels = [ax]
    for axes, row in zip(panels, rows, strict=False):
        _bars(axes, found, row)
    return style.returned(panels)


def _bars(axes: Axes, found: Influences, row: int) -> None:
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

    style.finish_plane(axes, label, "", legend)
    axes.set_yticks(range(len(order)), [names[place] for place in order], parse_math=False)
    axes.set_ylim(len(order) - 0.5, -0.5)
    left, right = axes.get_xlim()
    axes.set_xlim(min(left, -1.05 if "prcc" in found.estimates else -0.02), max(right, 1.05))
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.grid(False, axis="y")
    axes.grid(axis="x", color="0.9")
