"""The names of a run's columns, and where each lies in its arrays."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from compartmentc.diagnostics import listing, refuse, suggest
from compartmentc.engine.overrides import Slots
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Quantity, Variable


class Columns:
    """States, then outputs, element by element: the order in which the engine reports them."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        # Slots reads subscripts already. With outputs posing as states, its slots are the columns.
        outputs = tuple(Variable(name=o.name, dimensions=o.dimensions) for o in spec.outputs)
        self._slots = Slots(replace(spec, parameters=(), variables=spec.variables + outputs))
        self._found: dict[str, np.ndarray] = {}
        self.slices = self._slots.slices

    @cached_property
    def names(self) -> list[str]:
        quantities = self._slots.quantities.values()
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
        if text not in self._found:
            self.quantity(text)
            self._found[text] = self._slots.find(text)
        return self._found[text]


def positions_within(wanted: np.ndarray, kept: Sequence[int]) -> np.ndarray:
    """Where each wanted number is among the kept ones, or -1."""
    places = {number: position for position, number in enumerate(kept)}
    found = [places.get(number, -1) for number in wanted.ravel().tolist()]
    return np.reshape(found, wanted.shape)


def pick(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Index the last axis, with a view in place of a copy where the positions are consecutive."""
    first = int(positions.flat[0])
    if positions.ndim == 0:
        return array[..., first]
    if (np.diff(positions.ravel()) == 1).all():
        return array[..., first : first + positions.size].reshape(
            array.shape[:-1] + positions.shape
        )
    return array[..., positions]
