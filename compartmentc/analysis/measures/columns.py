"""Measures element by element, as the columns of a table."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from compartmentc.analysis.measures.plan import measure_names
from compartmentc.diagnostics import listing, refuse
from compartmentc.engine.overrides import Slots
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Variable


class MeasureColumns:
    """The measures asked for, whole as in `deaths` or in part as in `deaths[senior]`."""

    def __init__(self, spec: Spec, wanted: Sequence[str] | None = None) -> None:
        dimensions = {"R0": (), **{each.name: each.dimensions for each in spec.measures}}
        wanted = [each.name for each in spec.measures] if wanted is None else wanted
        if not wanted:
            example = f"measure size = final({spec.state_names[0]})"
            hint = f"Add a line such as '{example}' to the model, or ask for R0."
            raise refuse("E801", "there are no measures to work out", hint=hint)
        self.wanted = tuple(wanted)
        self.measures = tuple(measure_names(spec, map(_measure_of, wanted)))

        # Slots reads subscripts already. With measures posing as states, its slots are columns.
        posing = tuple(Variable(name=x, dimensions=dimensions[x]) for x in self.measures)
        self._slots = Slots(replace(spec, parameters=(), compartments=(), variables=posing))
        found = (slot for text in wanted for slot in self._slots.find(text).ravel().tolist())
        self._places = {slot: place for place, slot in enumerate(dict.fromkeys(found))}
        every = [name for x in posing for name in spec.element_names(x.name, x.dimensions)]
        self.names = tuple(every[slot] for slot in self._places)

    def table(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """From a Measurer's values to an array by run and column."""
        flat = [values[name].reshape(len(values[name]), -1) for name in self.measures]
        return np.hstack(flat)[:, list(self._places)]

    def find(self, text: str) -> np.ndarray:
        """The columns of a measure or of a part of it, in the shape selected."""
        if _measure_of(text) in self.measures:
            slots = self._slots.find(text)
            places = [self._places.get(slot, -1) for slot in slots.ravel().tolist()]
            if -1 not in places:
                return np.reshape(places, slots.shape)
        hint = f"It has {listing(self.names)}."
        raise refuse("E801", f"the result has no measure '{text}'", hint=hint)

    def single(self, text: str, role: str) -> int:
        """The column of a measure that has to be one number."""
        columns = self.find(text)
        if columns.size != 1:
            first = self.names[columns.flat[0]]
            hint = f"Name one label, as in {first}, or add a measure that is their sum."
            message = f"{role} must be one number, but {text} has {columns.size}"
            raise refuse("E804", message, hint=hint)
        return int(columns.flat[0])


def _measure_of(text: str) -> str:
    return unicodedata.normalize("NFC", text).partition("[")[0].strip()
