"""Which lines of a run share a panel, so that each can be seen and told apart."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.model.statements import Compartment, Quantity
from compartmentc.report.style import COLOURS
from compartmentc.report.trajectories import Trajectories, split_derivative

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
