"""One column as the converters see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import InputError, refuse
from compartmentc.tables.grid import Body, Cell

_LONGEST_QUOTE = 60


@dataclass(frozen=True)
class Column:
    """Conventions are detected from all the cells; only the selected rows have to convert."""

    body: Body
    header: str
    cells: Sequence[Cell]
    selected: Sequence[int]

    def convert(self, value_of: Callable[[Cell], float]) -> np.ndarray:
        """Convert each distinct cell once, in the order of the rows."""
        cells = [self.cells[row] for row in self.selected]
        values = {cell: value_of(cell) for cell in dict.fromkeys(cells)}
        return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))

    def error(self, code: str, cell: Cell, complaint: str, hint: str = "") -> InputError:
        """An error at the first row that holds this cell, a selected row if there is one."""
        row = next((row for row in self.selected if self.cells[row] == cell), None)
        line = self.body.lines[self.cells.index(cell) if row is None else row]

        text = str(cell)
        if len(text) > _LONGEST_QUOTE:
            text = text[:_LONGEST_QUOTE] + "..."
        subject = f"'{text}'" if text else "an empty cell"
        where = f"column '{self.header}'" if self.header else "the unnamed column"
        return refuse(code, f"{subject} in {where} {complaint}", self.body.origin.place(line), hint)
