"""The numbers of one run or of many, with their names."""

import unicodedata
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from compartmentc.diagnostics import listing, refuse, suggest
from compartmentc.engine.overrides import Slots
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Quantity, Variable
from compartmentc.results.table import Column, OutputTable, dates_of


class Columns:
    """States, then outputs, element by element: the order in which the engine reports them.

    `slots` are the model's own, which name what derivatives are taken by.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec, self.slots = spec, Slots(spec)
        # Slots parses subscripts already. With the outputs as states, its slots are the columns.
        outputs = tuple(Variable(name=o.name, dimensions=o.dimensions) for o in spec.outputs)
        self._as_slots = Slots(replace(spec, parameters=(), variables=spec.variables + outputs))
        self._cache: dict[str, np.ndarray] = {}
        self.slices = self._as_slots.slices

    @cached_property
    def names(self) -> list[str]:
        quantities = self._as_slots.quantities.values()
        return [name for q in quantities for name in self.spec.element_names(q.name, q.dimensions)]

    def quantity(self, text: str) -> Quantity:
        """The state or output that `I` or `I[child]` is part of."""
        name = unicodedata.normalize("NFC", text).partition("[")[0].strip()
        if name in self.slices:
            return self.spec.quantities[name]
        hint = suggest(name, self.slices, f"A run has {listing(self.slices, 20)}.")
        if name in self.spec.quantities:
            hint = "To have it reported, give the model an output line that reads it."
        raise refuse("E511", f"there is no compartment or output '{name}'", hint=hint)

    def find(self, text: str) -> np.ndarray:
        """The columns of `I`, `I[child]` or `I[age, north]`, in the shape selected."""
        if text not in self._cache:
            self.quantity(text)
            self._cache[text] = self._as_slots.find(text)
        return self._cache[text]

    def positions_in_quantity(self, text: str) -> np.ndarray:
        """As `find`, but counted from the first column of the quantity."""
        return np.asarray(self.find(text) - self.slices[self.quantity(text).name].start)


@dataclass(slots=True)
class Trajectories:
    """`values` is [run, time, column] and `derivatives` is [run, varied, time, column]."""

    columns: Columns
    times: np.ndarray
    values: np.ndarray
    # The columns that were kept, if not all were.
    selected: Sequence[int] | None = None
    derivatives: np.ndarray | None = None
    # The slots that the derivatives are by.
    varied: Sequence[int] = ()

    def value_names(self) -> list[str]:
        names = self.columns.names
        return names if self.selected is None else [names[column] for column in self.selected]

    def names(self) -> list[str]:
        values = self.value_names()
        parameters = map(self.columns.slots.name, self.varied)
        return values + [f"d{value}/d{parameter}" for parameter in parameters for value in values]

    def select(self, text: str) -> np.ndarray:
        """A quantity as [run, time, *strata]. A derivative has its parameter's strata last."""
        quantity, parameter = split_derivative(text)
        positions = self.positions(quantity)
        if parameter is None:
            return pick(self.values, positions)
        directions = self.parameter_positions(parameter)
        assert self.derivatives is not None
        if positions.ndim == directions.ndim == 0:
            return self.derivatives[:, int(directions), :, int(positions)]
        return pick(np.moveaxis(pick(self.derivatives, positions), 1, -1), directions)

    def positions(self, quantity: str) -> np.ndarray:
        """Where a quantity lies along the last axis of the values."""
        requested = self.columns.find(quantity)
        if self.selected is None:
            return requested
        positions = _positions_within(requested, self.selected)
        if (positions < 0).any():
            hint = f"Add it to columns. These were kept: {listing(self.value_names())}."
            raise refuse("E511", f"'{quantity}' was not kept", hint=hint)
        return positions

    def parameter_positions(self, parameter: str) -> np.ndarray:
        """Where a parameter lies along the second axis of the derivatives."""
        requested = self.columns.slots.find(parameter)
        if requested.ndim == 0 and (slot := int(requested)) in self.varied:
            return np.array(self.varied.index(slot))
        directions = _positions_within(requested, self.varied)
        if (directions < 0).any():
            hint = f"Ask for them with sensitivities=[{parameter!r}]."
            raise refuse("E511", f"there are no derivatives by {parameter}", hint=hint)
        return directions

    def table(self, numbered: bool) -> OutputTable:
        """One row for each run and time."""
        runs, count = self.values.shape[:2]
        keys: dict[str, Column] = {}
        if numbered:
            keys[unused_name("run", self.columns.slices)] = np.repeat(np.arange(runs), count)
        keys["t"] = np.tile(self.times, runs)
        if (clock := self.columns.spec.clock).origin is not None:
            date = unused_name("date", self.columns.slices)
            keys[date] = np.tile(dates_of(clock, self.times), runs)

        derivatives = () if self.derivatives is None else self.derivatives.swapaxes(0, 1)
        blocks = [self.values, *derivatives]
        numbers = [column for block in blocks for column in block.reshape(runs * count, -1).T]
        return OutputTable([*keys, *self.names()], [*keys.values(), *numbers], keys=len(keys))


def unused_name(name: str, taken: Container[object]) -> str:
    """The user's names come first, so a compartment called date keeps its own."""
    return unused_name(name + "_", taken) if name in taken else name


def distinct_indices(selections: Iterable[np.ndarray]) -> list[int]:
    """The entries of these arrays, each once, in the order of their first appearance."""
    return list(dict.fromkeys(index for array in selections for index in array.ravel().tolist()))


def _positions_within(requested: np.ndarray, available: Sequence[int]) -> np.ndarray:
    """Where each requested number is among the available ones, or -1."""
    position_of = {number: position for position, number in enumerate(available)}
    positions = [position_of.get(number, -1) for number in requested.ravel().tolist()]
    return np.reshape(positions, requested.shape)


def pick(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Index the last axis, with a view in place of a copy where the positions are consecutive."""
    first = int(positions.flat[0])
    if positions.ndim == 0:
        return array[..., first]
    if (np.diff(positions.ravel()) == 1).all():
        view = array[..., first : first + positions.size]
        return view.reshape(array.shape[:-1] + positions.shape)
    return array[..., positions]


@lru_cache(maxsize=1024)
def split_derivative(text: str) -> tuple[str, str | None]:
    """`dI/dbeta` as I and beta. A slash inside brackets is part of a label."""
    if text.startswith("d"):
        for i in range(len(text)):
            if text.startswith("/d", i) and text.count("[", 0, i) == text.count("]", 0, i):
                return text[1:i], text[i + 2 :]
    return text, None
