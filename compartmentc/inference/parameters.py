"""What a fit estimates: names, bounds and first guesses, and the axes of a grid search."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from compartmentc.arguments import Names, name_list
from compartmentc.diagnostics import InputError, listing, refuse
from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.overrides import Slots, as_number
from compartmentc.engine.ranges import MAX_SWEEP_VALUES, parse_bounds, sweep_values
from compartmentc.model.dependencies import switch_parameters
from compartmentc.model.elements import selected
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Parameter, Quantity

MAX_UNKNOWNS = 200
MAX_NODES = 10_000_000
# A dispersion parameter above the first counts as diverged, and is also restarted at the second.
_DIVERGED_DISPERSION, _MODEST_DISPERSION = 1e4, 100.0

# One model is often fitted many times.
_evaluator_for = lru_cache(maxsize=8)(Evaluator)
_switch_parameters = lru_cache(maxsize=8)(switch_parameters)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Each field has one entry for each estimate, in its declared unit. A missing guess is NaN.

    `is_switch` marks what decides where a rate or the state jumps, `is_timed` what helps to set
    the time of a jump, and `is_time` what is such a time itself: see `switch_parameters`.
    `is_shape` marks a negbin size or a student_t df, and `is_dispersion` those and any sd.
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
    is_shape: np.ndarray
    is_dispersion: np.ndarray

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.low, self.high

    @property
    def initial_point(self) -> np.ndarray:
        """The guesses, with an arbitrary value wherever there is none."""
        return np.clip(np.nan_to_num(self.guess, nan=0.5), self.low, self.high)

    def is_stepwise(self, information: np.ndarray) -> np.ndarray:
        """The switches with no information here, of which the likelihood is a step function."""
        return self.is_switch & (np.diag(information) == 0)


def dispersion_restarts(starts: np.ndarray, is_dispersion: np.ndarray) -> np.ndarray:
    """A copy of each start in which a dispersion parameter has diverged, with a modest value there.

    The gradient vanishes as it diverges, so it would never return, though other data or a poorer
    fit of the mean may need a finite dispersion.
    """
    has_diverged = is_dispersion & (starts > _DIVERGED_DISPERSION)
    return np.where(has_diverged, _MODEST_DISPERSION, starts)[has_diverged.any(axis=1)]


def choose_unknowns(spec: Spec, overrides: np.ndarray, free: Names | None) -> Unknowns:
    slots = Slots(spec)
    listed = fit_line_slots(slots) if free is None else _free_slots(slots, free)
    chosen = np.array(list(dict.fromkeys(listed)), dtype=int)
    if not len(chosen):
        known = listing(slots.quantities)
        hint = f"Add a line 'fit NAME' to the model, or pass --free. Choose from {known}."
        raise refuse("E431", "nothing is marked to be estimated", hint=hint)
    if len(chosen) > MAX_UNKNOWNS:
        message = f"{len(chosen):,} values are to be estimated; the limit is {MAX_UNKNOWNS}"
        raise refuse("E432", message, hint="Free single labels, or let strata share a parameter.")

    owners = tuple(slots.owner(slot) for slot in chosen)
    low, high = np.array([_bounds(owner) for owner in owners]).T
    guess = _evaluator_for(spec).at(overrides, check=False).slot_values[chosen]
    switching = _switch_parameters(spec)
    shapes = {name for x in spec.observations for name in x.shape_names}
    dispersions = {name for x in spec.observations for name in x.dispersion_names}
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
        is_shape=np.array([owner.name in shapes for owner in owners]),
        is_dispersion=np.array([owner.name in dispersions for owner in owners]),
    )


def fit_line_slots(slots: Slots) -> list[int]:
    parts = (slots.slices[x.name].start + selected(slots.spec, x) for x in slots.spec.fitted)
    return [int(slot) for part in parts for slot in part]


def _free_slots(slots: Slots, free: Names) -> list[int]:
    names = filter(None, name_list("free", free))
    return [int(slot) for name in names for slot in slots.find(name).ravel()]


def _bounds(owner: Quantity) -> tuple[float, float]:
    if isinstance(owner, Parameter):
        return float(owner.bounds[0]), float(owner.bounds[1])
    return (0.0 if isinstance(owner, Compartment) else -np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Grid:
    """The increasing values of each parameter. A node is a combination of them."""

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

    def nodes(self, indices: Sequence[int] | np.ndarray) -> np.ndarray:
        """As [node, parameter]."""
        axes = list(self.axes.values())
        index_tuple = np.unravel_index(np.asarray(indices), tuple(map(len, axes)))
        return np.column_stack([axis[k] for axis, k in zip(axes, index_tuple, strict=True)])

    def ordered_as(self, names: Sequence[str]) -> "Grid":
        """In the order of what is estimated, which has to be what the grid spans."""
        if set(names) != set(self.axes):
            message = f"the grid spans {listing(self.axes)}, but the fit is of {listing(names)}"
            hint = "Give values for each estimate and for nothing else. One value holds it fixed."
            raise refuse("E466", message, hint=hint)
        return Grid({name: self.axes[name] for name in names})

    def describe(self) -> str:
        axes = (
            f"{name} ({len(values):,} from {values[0]:g} to {values[-1]:g})"
            for name, values in self.axes.items()
        )
        return f"a grid of {self.size:,} nodes: {', '.join(axes)}"


def grid_names(grid: Any) -> list[str]:
    if not (isinstance(grid, Mapping) and grid and all(isinstance(x, str) for x in grid)):
        hint = 'Give a dictionary, such as {"beta": "0.1:1:0.01", "gamma": [0.1, 0.2]}.'
        raise refuse("E465", f"the grid cannot be {grid!r:.80}", hint=hint)
    return list(grid)


def parse_grid(slots: Slots, grid_spec: Mapping[str, Any]) -> Grid:
    """Each parameter's values are a list, "A,B,C", "LOW:HIGH:COUNT" or "LOW:HIGH:STEP"."""
    axes = {}
    for text in grid_names(grid_spec):
        matches = slots.find(text)
        name = slots.name(matches.flat[0])
        if matches.size != 1:
            message = f"{text} has {matches.size} labels, and each needs its own values"
            raise _grid_error(name, message)
        if name in axes:
            raise _grid_error(name, f"the grid gives {name} twice")
        axes[name] = _axis(slots, name, grid_spec[text])

    grid = Grid(axes)
    if grid.size > MAX_NODES:
        message = f"the grid has {grid.size:,} nodes; the limit is {MAX_NODES:,}"
        raise refuse("E467", message, hint="Take longer steps, or leave the grid out.")
    return grid


def _axis(slots: Slots, name: str, values: Any) -> np.ndarray:
    parts = values.split(":") if isinstance(values, str) else []
    if isinstance(values, tuple):
        # Elsewhere a pair is a range, and here it would quietly be two values.
        raise _grid_error(name, f"the grid of {name} must be a list or text, not a tuple")
    try:
        if len(parts) == 3 and not parts[2].strip().isdecimal():
            return _in_steps(slots, name, parts)
        return sweep_values(slots, name, [values] if isinstance(values, int | float) else values)
    except InputError as error:
        if error.code != "E841":
            raise
        message = error.diagnostics[0].message.replace("the sweep of", "the grid of", 1)
        raise _grid_error(name, message) from None


def _in_steps(slots: Slots, name: str, parts: list[str]) -> np.ndarray:
    low, high = parse_bounds(slots, name, parts[:2])
    step = as_number(slots.spec, parts[2], f"the step of {name}")
    if not (step > 0 and 1 <= (steps := (high - low) / step + 1e-9) < MAX_SWEEP_VALUES):
        message = f"a step of {step:g} does not give {name} from 2 to {MAX_SWEEP_VALUES:,} values"
        raise _grid_error(name, message)
    # Rounding makes the values what the user would have typed: 0.3, not 0.30000000000000004.
    digits = 14 - math.floor(math.log10(max(abs(low), abs(high))))
    return np.clip([round(low + k * step, digits) for k in range(int(steps) + 1)], low, high)


def _grid_error(name: str, message: str) -> InputError:
    hint = (
        f"Write {name}=0.1:1:0.01 for a step, {name}=0.1:1:91 for a count, or {name}=0.1,0.2,0.5. "
        "A step has a decimal point."
    )
    return refuse("E465", message, hint=hint)
