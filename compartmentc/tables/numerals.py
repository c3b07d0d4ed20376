"""Read a column as numbers, working out which mark is the decimal one."""

import math
import re
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from compartmentc.diagnostics import InputError
from compartmentc.tables.cells import is_missing, is_number, marks_that_read, parse_number
from compartmentc.tables.column import Column
from compartmentc.tables.grid import Body, Cell
from compartmentc.tables.options import option_hint

_MARK_NAMES = {".": "point", ",": "comma"}

# 03.2020, 2020.03 and 24.12. may be times, so they say nothing about other columns.
_LIKE_A_TIME = re.compile(r"\d\d?\.(19|20)\d\d|(19|20)\d\d\.\d\d?|[0-3]\d\.(0\d|1[012])\.?|\d+\.")


class NumberReader:
    """The option decides; else the column's own numbers; else the rest of the file."""

    def __init__(self, body: Body, stated: str | None) -> None:
        self._body = body
        self._stated = stated
        self._marks: dict[int, str | None] = {}

    def read(self, column: Column) -> np.ndarray:
        return column.convert(lambda cell: self._number(cell, column))

    def _number(self, cell: Cell, column: Column) -> float:
        if not isinstance(cell, str):
            number = cell
        elif cell.isdecimal():
            number = float(cell)
        elif is_missing(cell):
            return math.nan
        else:
            mark = self._stated or self._mark_of(column)
            parsed = parse_number(cell, mark) if mark else _whichever_mark(cell, column)
            if parsed is None:
                raise _not_a_number(cell, column, mark)
            number = parsed

        if math.isinf(number):
            raise column.error("E414", cell, "is not a finite number")
        return number

    def _mark_of(self, column: Column) -> str | None:
        key = id(column.cells)
        if key not in self._marks:
            own = next(_marks_shown(column.cells), None)
            self._marks[key] = own or self._mark_from_elsewhere(column)
        return self._marks[key]

    def _mark_from_elsewhere(self, column: Column) -> str | None:
        marks = set(self._marks_of_file)
        # Between commas a point is decimal, but a quoted "1,234" is written by either convention.
        if self._body.origin.delimiter == "," and any("." in str(cell) for cell in column.cells):
            marks.add(".")
        return marks.pop() if len(marks) == 1 else None

    @cached_property
    def _marks_of_file(self) -> set[str]:
        marks: set[str] = set()
        for cells in self._body.cells:
            distinct = {
                cell for cell in set(cells) if isinstance(cell, str) and not is_missing(cell)
            }
            if all(map(is_number, distinct)) and not all(map(_LIKE_A_TIME.fullmatch, distinct)):
                marks.update(_marks_shown(distinct))
        return marks


def _marks_shown(cells: Iterable[Cell]) -> Iterator[str]:
    """The decimal mark of each cell that can be read with only one."""
    for cell in cells:
        if isinstance(cell, str) and not cell.isdecimal():
            marks = marks_that_read(cell)
            if len(marks) == 1:
                yield marks[0]


def _whichever_mark(cell: str, column: Column) -> float | None:
    with_point, with_comma = parse_number(cell, "."), parse_number(cell, ",")
    if with_point is None or with_comma is None or with_point == with_comma:
        return with_comma if with_point is None else with_point
    complaint = f"is {with_point:g} with a decimal point, but {with_comma:g} with a decimal comma"
    raise column.error("E415", cell, complaint, option_hint("decimal"))


def _not_a_number(cell: str, column: Column, mark: str | None) -> InputError:
    if mark and is_number(cell):
        complaint = f"is not a number with a decimal {_MARK_NAMES[mark]}"
        hint = f"Write all numbers with the same decimal mark. {option_hint('decimal')}"
        return column.error("E414", cell, complaint, hint)

    if cell.endswith("%"):
        hint = "Write a percentage as a plain number, such as 0.125 for 12.5%."
    elif cell.startswith("="):
        hint = "This formula has no stored result. Open the workbook in Excel and save it."
    else:
        hint = "Write a number; for a missing value, leave the cell empty or write NA."
    return column.error("E414", cell, "is not a number", hint)
