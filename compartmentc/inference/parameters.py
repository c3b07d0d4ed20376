"""What a fit estimates: names, bounds and first guesses."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from compartmentc.diagnostics import InputError, listing, refuse
from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.overrides import Slots, as_number
from compartmentc.engine.ranges import MAX_SWEEP_VALUES, parse_bounds, sweep_values
from compartmentc.model.dependencies import switch_parameters
from compartmentc.model.elements import selected
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Parameter, Quantity

MOST_UNKNOWNS = 200

# A comma inside square brackets is part of a name.
_NAME = re.compile(r"(?:[^,\[]|\[[^\]]*\]?)+")

# One model is often fitted many times.
_evaluator_for = lru_cache(maxsize=8)(Evaluator)
_switching_of = lru_cache(maxsize=8)(switch_parameters)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Each field has one entry for each estimate, in its declared unit. A missing guess is NaN.

    `is_switch`, `is_timed` and `is_time` mark the three sets of `Switching`, and `is_spread` an sd
    or a size.
    """

    slots: np.ndarray
    names: tuple[str, ...]
    owners: tuple[Quantity, ...]
    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_switch: np.ndarray
    is_timed: np.ndarray
    is_time: np.ndarray
    is_spread: np.ndarray

    @property
    def first_point(self) -> np.ndarray:
        """The guesses, with an arbitrary value wherever there is none."""
        return np.clip(np.nan_to_num(self.guess, nan=0.5), self.low, self.high)

    def stepwise(self, information: np.ndarray) -> np.ndarray:
        """The switches in which the likelihood has no slope here, so that it changes by jumps."""
        return self.is_switch & (np.diag(information) == 0)


def choose_unknowns(spec: Spec, given: np.ndarray, free: str | Iterable[str] | None) -> Unknowns:
    slots = Slots(spec)
    chosen = np.array(list(dict.fromkeys(_chosen_slots(spec, slots, free))), dtype=int)
    if not len(chosen):
        known = listing(slots.quantities)
        hint = f"Add a line 'fit NAME' to the model, or pass --free. Choose from {known}."
        raise refuse("E431", "nothing is marked to be estimated", hint=hint)
    if len(chosen) > MOST_UNKNOWNS:
        message = f"{len(chosen):,} values are to be estimated; the limit is {MOST_UNKNOWNS}"
        raise refuse("E432", message, hint="Free single labels, or let strata share a parameter.")

    owners = tuple(slots.owner(slot) for slot in chosen)
    low, high = np.array([_bounds(owner) for owner in owners]).T
    guess = _evaluator_for(spec).at(given, check=False).slot_values[chosen]
    switching, spreads = _switching_of(spec), _names_of_spreads(spec)
    return Unknowns(
        slots=chosen,
        names=tuple(map(slots.name, chosen)),
        owners=owners,
        guess=np.where(np.isfinite(guess), guess, np.nan),
        low=low,
        high=high,
        is_switch=np.array([owner.name in switching.every for owner in owners]) & (low < high),
        is_timed=np.array([owner.name in switching.timed for owner in owners]),
        is_time=np.array([owner.name in switching.times for owner in owners]),
        is_spread=np.array([owner.name in spreads for owner in owners]),
    )


def _chosen_slots(spec: Spec, slots: Slots, free: str | Iterable[str] | None) -> list[int]:
    if free is None:
        parts = [slots.slices[each.name].start + selected(spec, each) for each in spec.fitted]
    else:
        names = _NAME.findall(free) if isinstance(free, str) else free
        parts = [slots.find(str(name).strip()).ravel() for name in names if str(name).strip()]
    return [int(slot) for part in parts for slot in part]


def _bounds(owner: Quantity) -> tuple[float, float]:
    if isinstance(owner, Parameter):
        return float(owner.bounds[0]), float(owner.bounds[1])
    return (0.0 if isinstance(owner, Compartment) else -np.inf, np.inf)


def _names_of_spreads(spec: Spec) -> set[str]:
    return {name for each in spec.observations for name in each.dispersion_names}


# MERGED
# The values that a grid search tries.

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


def grid_names(given: Any) -> list[str]:
    if not (isinstance(given, Mapping) and given and all(isinstance(x, str) for x in given)):
        hint = 'Give a dictionary, such as {"beta": "0.1:1:0.01", "gamma": [0.1, 0.2]}.'
        raise refuse("E465", f"the grid cannot be {given!r:.80}", hint=hint)
    return list(given)


def grid_of(slots: Slots, given: Mapping[str, Any]) -> Grid:
    """Each parameter's values are a list, "A,B,C", "LOW:HIGH:COUNT" or "LOW:HIGH:STEP"."""
    axes = {}
    for text in grid_names(given):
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
    low, high = parse_bounds(slots, name, parts[:2])
    step = as_number(slots.spec, parts[2], f"the step of {name}")
    if not (step > 0 and 1 <= (steps := (high - low) / step + 1e-9) < MAX_SWEEP_VALUES):
        message = f"a step of {step:g} does not give {name} from 2 to {MAX_SWEEP_VALUES:,} values"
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
