"""The values that a grid search tries."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.analysis.policy.ranges import MOST_VALUES, bounds_of, sweep_values
from compartmentc.diagnostics import InputError, listing, refuse
from compartmentc.engine.overrides import Slots, number_of

MOST_NODES = 10_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """The rising values of each parameter. A node is a combination of them."""

    axes: dict[str, np.ndarray]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def low(self) -> np.ndarray:
        return np.array([values[0] for values in self.axes.values()])

    @property
    def high(self) -> np.ndarray:
        return np.array([values[-1] for values in self.axes.values()])

    def nodes(self, numbers: Sequence[int] | np.ndarray) -> np.ndarray:
        """As [node, parameter]."""
        axes = list(self.axes.values())
        places = np.unravel_index(np.asarray(numbers), tuple(map(len, axes)))
        return np.column_stack([axis[place] for axis, place in zip(axes, places, strict=True)])

    def over(self, names: Sequence[str]) -> "Grid":
        """In the order of what is estimated, which has to be what the grid spans."""
        if set(names) != set(self.axes):
            message = f"the grid spans {listing(self.axes)}, but the fit is of {listing(names)}"
            hint = "Give values for each estimate and for nothing else. One value holds it fixed."
            raise refuse("E466", message, hint=hint)
        return Grid({name: self.axes[name] for name in names})

    def described(self) -> str:
        axes = (
            f"{name} ({len(values):,} from {values[0]:g} to {values[-1]:g})"
            for name, values in self.axes.items()
        )
        return f"a grid of {self.size:,} nodes: {', '.join(axes)}"


def names_in(given: Any) -> list[str]:
    if not (isinstance(given, Mapping) and given and all(isinstance(x, str) for x in given)):
        hint = 'Give a dictionary, such as {"beta": "0.1:1:0.01", "gamma": [0.1, 0.2]}.'
        raise refuse("E465", f"the grid cannot be {given!r:.80}", hint=hint)
    return list(given)


def grid_of(slots: Slots, given: Mapping[str, Any]) -> Grid:
    """Each parameter's values are a list, "A,B,C", "LOW:HIGH:COUNT" or "LOW:HIGH:STEP"."""
    axes = {}
    for text in names_in(given):
        found = slots.find(text)
        name = slots.name(found.flat[0])
        if found.size != 1:
            raise _wrong(name, f"{text} has {found.size} labels, and each needs its own values")
        if name in axes:
            raise _wrong(name, f"the grid gives {name} twice")
        axes[name] = _axis(slots, name, given[text])

    grid = Grid(axes)
    if grid.size > MOST_NODES:
        message = f"the grid has {grid.size:,} nodes; the limit is {MOST_NODES:,}"
        raise refuse("E467", message, hint="Take longer steps, or leave the grid out.")
    return grid


def _axis(slots: Slots, name: str, given: Any) -> np.ndarray:
    parts = given.split(":") if isinstance(given, str) else []
    if isinstance(given, tuple):
        # Elsewhere a pair is a range, and here it would quietly be two values.
        raise _wrong(name, f"the grid of {name} must be a list or text, not a tuple")
    try:
        if len(parts) == 3 and not parts[2].strip().isdecimal():
            return _in_steps(slots, name, parts)
        return sweep_values(slots, name, [given] if isinstance(given, int | float) else given)
    except InputError as error:
        if error.code != "E841":
            raise
        message = error.diagnostics[0].message.replace("the sweep of", "the grid of", 1)
        raise _wrong(name, message) from None


def _in_steps(slots: Slots, name: str, parts: list[str]) -> np.ndarray:
    low, high = bounds_of(slots, name, parts[:2])
    step = number_of(slots.spec, parts[2], f"the step of {name}")
    if not (step > 0 and 1 <= (steps := (high - low) / step + 1e-9) < MOST_VALUES):
        message = f"a step of {step:g} does not give {name} from 2 to {MOST_VALUES:,} values"
        raise _wrong(name, message)
    # Rounding makes the values what the user would have typed: 0.3, not 0.30000000000000004.
    digits = 14 - math.floor(math.log10(max(abs(low), abs(high))))
    return np.clip([round(low + k * step, digits) for k in range(int(steps) + 1)], low, high)


def _wrong(name: str, message: str) -> InputError:
    hint = (
        f"Write {name}=0.1:1:0.01 for a step, {name}=0.1:1:91 for a count, or {name}=0.1,0.2,0.5. "
        "A step has a decimal point."
    )
    return refuse("E465", message, hint=hint)
