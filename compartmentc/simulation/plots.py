"""Plots of a run, of the quantiles of an ensemble, and of stochastic sample paths."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.model.statements import Compartment, Quantity
from compartmentc.results import style
from compartmentc.results.style import COLOURS
from compartmentc.simulation.trajectories import Trajectories, split_derivative

# A line that stays under this fraction of a panel's height would be lost along the axis.
_MIN_RELATIVE_HEIGHT = 0.04
_MAX_SPLIT, _MAX_MARKERS = 4, 12
_MAX_PATHS, _MAX_LINES = 100, 2000
_BANDS = ((2.5, 97.5), (25, 75))


@dataclass(frozen=True)
class Line:
    """`label` is enough to tell it from the others of its panel.

    A compartment or a stratum keeps its `colour_index` from panel to panel.
    """

    name: str
    label: str
    colour_index: int
    values: np.ndarray  # [run, time]


@dataclass(frozen=True)
class Panel:
    label: str
    lines: Sequence[Line]

    @property
    def is_crowded(self) -> bool:
        """With more lines than colours, the lines get shades in the order of their labels."""
        return len(self.lines) > len(COLOURS)

    def colour(self, index: int) -> Any:
        return self._colours[index % len(self._colours)]

    @cached_property
    def _colours(self) -> Sequence[Any]:
        return style.colours(len(self.lines)) if self.is_crowded else COLOURS

    def dashes(self, index: int) -> Any:
        is_solid = len(self.lines) == 1 or self.is_crowded
        return style.DASHES[0 if is_solid else index % len(style.DASHES)]

    def colour_indices(self) -> Sequence[int]:
        return range(len(self.lines)) if self.is_crowded else [x.colour_index for x in self.lines]

    def legend(self, artists: Sequence[Artist]) -> dict[str, Artist]:
        """The entries for the artists of its lines. Of shades, a few explain the rest."""
        entries = [(line.label, artist) for line, artist in zip(self.lines, artists, strict=True)]
        if self.is_crowded:
            entries = [entries[round(i)] for i in np.linspace(0, len(entries) - 1, 5)]
        return {label: artist for label, artist in entries if label not in ("", self.label)}


def plot_trajectories(trajectories: Trajectories, names: Sequence[str], ax: Axes | None) -> Any:
    caption = ""
    if len(trajectories.values) > 1:
        runs = len(_without_failed(trajectories.values))
        caption = f"\n{runs:,} runs: the median at each time, with the middle 50% and 95%"
    panels = arrange_panels(trajectories, names)
    return style.axes_or_array(_draw_panels(trajectories, panels, ax, caption, _draw_quantiles))


def plot_paths(trajectories: Trajectories, names: Sequence[str], ax: Axes | None, seed: int) -> Any:
    """Stochastic runs one by one, since a median would hide those that die out."""
    runs = len(trajectories.values)
    panels = arrange_panels(replace(trajectories, values=trajectories.values[:_MAX_PATHS]), names)
    shown = min(runs, _MAX_PATHS, max(1, _MAX_LINES // sum(len(x.lines) for x in panels)))
    count = "one run" if runs == 1 else f"{runs:,} runs"
    count = f"the first {shown} of {count}" if shown < runs else count
    caption = f"\n{count}, with seed {seed}"
    axes = _draw_panels(trajectories, panels, ax, caption, partial(_draw_paths, runs=shown))
    for panel_axes in axes:
        for sample in legend.get_lines() if (legend := panel_axes.get_legend()) else ():
            sample.set(alpha=1, linewidth=1.8)
    return style.axes_or_array(axes)


def arrange_panels(trajectories: Trajectories, names: Sequence[str]) -> list[Panel]:
    """Panels for the named quantities, or else for all: values first, then derivatives.

    Lines share a panel only where each can be seen and told apart.
    """
    by_direction: dict[int | None, list[int]] = {}
    for name in names:
        quantity, parameter = split_derivative(name)
        directions: list[Any] = [None]
        if parameter is not None:
            directions = trajectories.parameter_positions(parameter).ravel().tolist()
        positions = trajectories.positions(quantity).ravel().tolist()
        for direction in directions:
            by_direction.setdefault(direction, []).extend(positions)
    if not names:
        everything = list(range(trajectories.values.shape[-1]))
        by_direction = dict.fromkeys([None, *range(len(trajectories.varied))], everything)
    return [panel for item in by_direction.items() for panel in _panels(trajectories, *item)]


def _panels(
    trajectories: Trajectories, direction: int | None, positions: list[int]
) -> Iterator[Panel]:
    names = trajectories.value_names()
    values, parameter = trajectories.values, None
    if direction is not None and trajectories.derivatives is not None:
        values = trajectories.derivatives[:, direction]
        parameter = trajectories.columns.slots.name(trajectories.varied[direction])

    def titled(name: str, description: str = "") -> str:
        if parameter is not None:
            return f"d{name}/d{parameter}"
        return f"{name}, {description}" if description else name

    groups: dict[str, list[int]] = {}
    for position in dict.fromkeys(positions):
        groups.setdefault(names[position].partition("[")[0], []).append(position)

    scalars: list[Line] = []
    others: list[Panel] = []
    for name, members in groups.items():
        quantity = trajectories.columns.quantity(name)
        label = titled(name, quantity.description)
        if isinstance(quantity, Compartment) and not quantity.dimensions:
            scalars.append(Line(titled(name), label, len(scalars), values[..., members[0]]))
            continue
        for part, strata in _strata(trajectories, quantity, members):
            lines = [
                Line(titled(names[position]), text, index, values[..., position])
                for index, (position, text) in enumerate(strata.items())
            ]
            groups_of_lines = _group_by_height(lines) if len(lines) <= len(COLOURS) else [lines]
            others += [Panel(titled(part) if part else label, group) for group in groups_of_lines]

    for lines in _group_by_height(scalars):
        label = "compartment size" if parameter is None else f"derivative by {parameter}"
        yield Panel(label if len(lines) > 1 else lines[0].label, lines)
    yield from others


def _strata(
    trajectories: Trajectories, quantity: Quantity, members: list[int]
) -> Iterable[tuple[str, dict[int, str]]]:
    """Each line's labels. Too many for the colours are split by a short first dimension."""
    spec, selected = trajectories.columns.spec, trajectories.selected
    start = trajectories.columns.slices[quantity.name].start
    shape = spec.shape(quantity.dimensions)
    is_split = len(members) > len(COLOURS) and len(shape) > 1 and shape[0] <= _MAX_SPLIT

    parts: dict[str, dict[int, str]] = {}
    for position in members:
        column = position if selected is None else selected[position]
        pairs = zip(quantity.dimensions, np.unravel_index(column - start, shape), strict=True)
        labels = [spec.dimensions[dimension].labels[index] for dimension, index in pairs]
        part = ""
        if is_split:
            part = f"{quantity.name}[{', '.join([labels.pop(0), *quantity.dimensions[1:]])}]"
        parts.setdefault(part, {})[position] = ", ".join(labels)
    return parts.items()


def _group_by_height(lines: list[Line]) -> Iterator[list[Line]]:
    """Lines of like height together, in their own order, and no more than there are colours."""
    heights = {
        line.name: np.abs(line.values[np.isfinite(line.values)]).max(initial=0) for line in lines
    }
    while lines:
        lowest = _MIN_RELATIVE_HEIGHT * max(heights[line.name] for line in lines)
        tall = [line for line in lines if not 0 < heights[line.name] < lowest][: len(COLOURS)]
        yield tall
        shown = {line.name for line in tall}
        lines = [line for line in lines if line.name not in shown]


def merge_panels(panels: list[Panel]) -> list[Panel]:
    """At most one panel, with all the lines, for the user's own Axes."""
    if len(panels) <= 1:
        return panels
    lines = enumerate(line for panel in panels for line in panel.lines)
    return [Panel("", [replace(line, label=line.name, colour_index=i) for i, line in lines])]


def _draw_panels(
    trajectories: Trajectories,
    panels: list[Panel],
    ax: Axes | None,
    caption: str,
    draw: Callable[[Axes, np.ndarray, Panel], Iterable[Artist]],
) -> list[Axes]:
    spec = trajectories.columns.spec
    if ax is None:
        axes = style.new_panels(len(panels), f"{spec.title or spec.name}{caption}")
    else:
        axes, panels = [ax], merge_panels(panels)

    times = style.time_axis(spec.clock, trajectories.times)
    for panel_axes, panel in zip(axes, panels, strict=False):
        legend = panel.legend(list(draw(panel_axes, times, panel)))
        style.finish_time_axes(panel_axes, spec.clock, panel.label, legend)
    return axes


def _draw_quantiles(axes: Axes, times: np.ndarray, panel: Panel) -> Iterator[Artist]:
    indices, earlier = panel.colour_indices(), len(axes.lines)
    if earlier or max(indices) >= len(COLOURS):
        indices = range(earlier, earlier + len(indices))
    for line, index in zip(panel.lines, indices, strict=True):
        colour, values = panel.colour(index), _without_failed(line.values)
        if len(values) > 1 and not panel.is_crowded:
            for band in _BANDS:
                low, high = np.percentile(values, band, axis=0)
                axes.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
        yield axes.plot(
            times,
            np.median(values, axis=0) if len(values) else line.values[0],
            color=colour,
            label=line.name,
            linestyle=panel.dashes(index),
            linewidth=0.9 if panel.is_crowded else 1.8,
            marker="o" if len(times) <= _MAX_MARKERS else "",
            markersize=4,
        )[0]


def _draw_paths(axes: Axes, times: np.ndarray, panel: Panel, runs: int) -> Iterator[Artist]:
    for line, index in zip(panel.lines, panel.colour_indices(), strict=True):
        first, *_ = axes.plot(
            times,
            line.values[:runs].T,
            color=panel.colour(index),
            alpha=max(0.2, runs**-0.3),
            linewidth=1.5 if runs == 1 and not panel.is_crowded else 0.8,
            marker="o" if len(times) == 1 else "",
        )
        first.set_label(line.name)
        yield first


def _without_failed(values: np.ndarray) -> np.ndarray:
    """Without the runs that failed, which are NaN throughout."""
    return values[~np.isnan(values).reshape(len(values), -1).all(axis=1)]
