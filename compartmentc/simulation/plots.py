"""A picture of a run, or of the spread of many."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.model.statements import Compartment, Quantity
from compartmentc.results import style
from compartmentc.results.style import COLOURS
from compartmentc.simulation.trajectories import Trajectories, split_derivative

# MERGED
# Which lines of a run share a panel, so that each can be seen and told apart.

# A line that stays under this share of a panel's height would be lost along the axis.
_VISIBLE_SHARE = 0.04
_MOST_SPLIT = 4


@dataclass(frozen=True)
class Line:
    """`label` is enough to tell it from the others of its panel.

    `look` numbers its colour, which a compartment or a stratum keeps from panel to panel.
    """

    name: str
    label: str
    look: int
    values: np.ndarray  # [run, time]


@dataclass(frozen=True)
class Panel:
    label: str
    lines: Sequence[Line]


def arrange(trajectories: Trajectories, names: Sequence[str]) -> list[Panel]:
    """Panels for the named quantities, or else for all: values first, then derivatives."""
    wanted: dict[int | None, list[int]] = {}
    for name in names:
        quantity, parameter = split_derivative(name)
        turns = [None] if parameter is None else trajectories.turns(parameter).ravel().tolist()
        for turn in turns:
            wanted.setdefault(turn, []).extend(trajectories.positions(quantity).ravel().tolist())
    if not names:
        everything = list(range(trajectories.values.shape[-1]))
        wanted = dict.fromkeys([None, *range(len(trajectories.varied))], everything)
    return [panel for turn in wanted for panel in _panels(trajectories, turn, wanted[turn])]


def _panels(trajectories: Trajectories, turn: int | None, positions: list[int]) -> Iterator[Panel]:
    names = trajectories.value_names()
    values, parameter = trajectories.values, None
    if turn is not None and trajectories.derivatives is not None:
        values = trajectories.derivatives[:, turn]
        parameter = trajectories.slots.name(trajectories.varied[turn])

    def titled(name: str, description: str = "") -> str:
        if parameter is not None:
            return f"d{name}/d{parameter}"
        return f"{name}, {description}" if description else name

    groups: dict[str, list[int]] = {}
    for position in dict.fromkeys(positions):
        groups.setdefault(names[position].partition("[")[0], []).append(position)

    plain: list[Line] = []
    others: list[Panel] = []
    for name, members in groups.items():
        quantity = trajectories.columns.quantity(name)
        label = titled(name, quantity.description)
        if isinstance(quantity, Compartment) and not quantity.dimensions:
            plain.append(Line(titled(name), label, len(plain), values[..., members[0]]))
            continue
        for part, strata in _strata(trajectories, quantity, members):
            lines = [
                Line(titled(names[at]), text, look, values[..., at])
                for look, (at, text) in enumerate(strata.items())
            ]
            alike = _by_size(lines) if len(lines) <= len(COLOURS) else [lines]
            others += [Panel(titled(part) if part else label, some) for some in alike]

    for lines in _by_size(plain):
        label = "compartment size" if parameter is None else f"derivative by {parameter}"
        yield Panel(label if len(lines) > 1 else lines[0].label, lines)
    yield from others


def _strata(
    trajectories: Trajectories, quantity: Quantity, members: list[int]
) -> Iterable[tuple[str, dict[int, str]]]:
    """Each line's labels. Too many for the colours are split by a short first dimension."""
    spec, kept = trajectories.columns.spec, trajectories.kept
    start = trajectories.columns.slices[quantity.name].start
    shape = spec.shape(quantity.dimensions)
    is_split = len(members) > len(COLOURS) and len(shape) > 1 and shape[0] <= _MOST_SPLIT

    parts: dict[str, dict[int, str]] = {}
    for position in members:
        index = np.unravel_index((position if kept is None else kept[position]) - start, shape)
        pairs = zip(quantity.dimensions, index, strict=True)
        labels = [spec.dimensions[dimension].labels[at] for dimension, at in pairs]
        part = ""
        if is_split:
            part = f"{quantity.name}[{', '.join([labels.pop(0), *quantity.dimensions[1:]])}]"
        parts.setdefault(part, {})[position] = ", ".join(labels)
    return parts.items()


def _by_size(lines: list[Line]) -> Iterator[list[Line]]:
    """Lines of like height together, in their own order, and no more than there are colours."""
    heights = {
        line.name: np.abs(line.values[np.isfinite(line.values)]).max(initial=0) for line in lines
    }
    while lines:
        least = _VISIBLE_SHARE * max(heights[line.name] for line in lines)
        tall = [line for line in lines if not 0 < heights[line.name] < least][: len(COLOURS)]
        yield tall
        shown = {line.name for line in tall}
        lines = [line for line in lines if line.name not in shown]


def merged(panels: list[Panel]) -> list[Panel]:
    """At most one panel, with all the lines, for the user's own Axes."""
    if len(panels) <= 1:
        return panels
    lines = (line for panel in panels for line in panel.lines)
    return [Panel("", [replace(line, label=line.name, look=at) for at, line in enumerate(lines)])]


# MERGED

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
        style.finish_time_axes(one, spec.clock, panel.label, _draw(one, times, panel))
    return style.axes_or_array(axes)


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


# MERGED
# A picture of stochastic runs one by one, since a median would hide those that die out.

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
        style.finish_time_axes(
            one, spec.clock, panel.label, _draw_CLASH_paths_plot(one, times, panel, shown)
        )
        for sample in legend.get_lines() if (legend := one.get_legend()) else ():
            sample.set(alpha=1, linewidth=1.8)
    return style.axes_or_array(axes)


def _draw_CLASH_paths_plot(
    axes: Axes, times: np.ndarray, panel: Panel, runs: int
) -> dict[str, Any]:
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
