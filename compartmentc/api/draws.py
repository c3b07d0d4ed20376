"""From a table of parameter sets to the slots and values that the engine takes."""

from typing import Any

import numpy as np

from compartmentc.api.arguments import wrong_type
from compartmentc.diagnostics import refuse
from compartmentc.engine.overrides import Slots, number_of


def lay_out(slots: Slots, draws: Any) -> tuple[list[int], np.ndarray]:
    """The slots that vary, and their values as [run, slot]. A label wins over its whole."""
    if not hasattr(draws, "items"):
        raise wrong_type("draws", draws, "a DataFrame or a dictionary of columns")
    found = [(slots.find(name), name, column) for name, column in draws.items()]
    if not found:
        raise refuse("E510", "the draws have no columns", hint='Give some, as in {"beta": [1, 2]}.')

    columns: dict[int, np.ndarray] = {}
    setters: dict[tuple[int, int], str] = {}
    lengths = {}
    for selected, name, column in sorted(found, key=lambda each: -each[0].size):
        values = _numbers(slots, name, column, selected.shape)
        slots.check(name, selected.flat[0], values)
        lengths[len(values)] = name
        for position, slot in enumerate(selected.ravel().tolist()):
            if other := setters.get((slot, selected.size)):
                raise refuse("E510", f"the columns {other} and {name} both set {slots.name(slot)}")
            setters[slot, selected.size] = name
            columns[slot] = values[:, position % values.shape[1]]

    if len(lengths) > 1:
        sizes = ", ".join(f"{name} has {length}" for length, name in lengths.items())
        raise refuse("E510", f"the columns of the draws differ in length: {sizes}")
    return list(columns), np.column_stack(list(columns.values()))


def _numbers(slots: Slots, name: str, column: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A column as [run, element], with a single element if all are to get the same value."""
    if hasattr(column, "columns"):
        hint = f"Give each label a column of its own, named like {name}[label]."
        raise refuse("E510", f"the draws of {name} are a table within a table", hint=hint)
    try:
        cells = np.asarray(column)
    except ValueError:
        raise refuse("E510", f"the draws of {name} have rows of different lengths") from None

    if cells.ndim == 0 or not len(cells):
        hint = "A column holds one value for each run. A value for all runs goes in params."
        raise refuse("E510", f"the draws of {name} are not a column of values", hint=hint)
    if cells.shape[1:] not in ((), shape):
        message = f"the draws of {name} have the shape {cells.shape}, not {(len(cells), *shape)}"
        raise refuse("E510", message)
    if np.ma.is_masked(column):
        raise refuse("E510", f"the draws of {name} have masked values")
    if cells.dtype.kind not in "fiub":
        numbers = [number_of(slots.spec, cell, name) for cell in cells.flat]
        cells = np.reshape(numbers, cells.shape)
    return cells.astype(float, copy=False).reshape(len(cells), -1)
