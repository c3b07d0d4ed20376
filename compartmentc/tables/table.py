"""A table that has been read. Cells are converted only when their column is asked for."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from compartmentc.diagnostics import Diagnostic, Place, listing, refuse, suggest
from compartmentc.tables.cells import Column, NumberReader
from compartmentc.tables.grid import Cell, ReadOptions, TableBody
from compartmentc.tables.times import Times, holds_dates, join_columns, read_times


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    name: str
    columns: tuple[str, ...]
    notes: tuple[Diagnostic, ...]
    _body: TableBody
    options: ReadOptions
    _number_reader: NumberReader
    _rows: Sequence[int]
    # Looking a header up must not scan the others: a matrix may have thousands.
    _positions: dict[str, list[int]]

    @classmethod
    def of(cls, body: TableBody, options: ReadOptions) -> Self:
        positions: dict[str, list[int]] = {}
        for position, header in enumerate(body.headers):
            positions.setdefault(_normalised(header), []).append(position)
        reader = NumberReader(body, options.decimal)
        rows = range(len(body.lines))
        headers = tuple(unicodedata.normalize("NFC", header) for header in body.headers)
        return cls(body.origin.name, headers, body.notes, body, options, reader, rows, positions)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self)} rows of {listing(self.columns)}>"

    def find(self, name: str) -> str | None:
        """The header that is exactly `name`, or else is so but for case and stray spaces."""
        position = self._position(name)
        return None if position is None else self.columns[position]

    def column(self, name: str) -> str:
        """Like `find`, but a column that is not there is an error."""
        return self._column(name).header

    def labels(self, column: str) -> list[str]:
        cells = self._column(column).cells
        return [unicodedata.normalize("NFC", str(cells[row])) for row in self._rows]

    def cells(self) -> dict[str, Sequence[Cell]]:
        """Each column with all the rows of the file, selected or not."""
        return dict(zip(self.columns, self._body.cells, strict=True))

    def holds_dates(self, header: str) -> bool:
        """Whether the column with exactly this header is spelled as days, weeks or months."""
        alike = self._positions[_normalised(header)]
        cells = self._body.cells[next(k for k in alike if self.columns[k] == header)]
        return holds_dates(Column(self._body, header, cells, range(len(cells))), self.options)

    def numbers(self, column: str) -> np.ndarray:
        """The column as floats, with NaN where a value is missing."""
        return self._number_reader.read(self._column(column))

    def times(self, column: str) -> Times:
        """The column as times. "YEAR+WEEK" joins two columns."""
        names = column.split("+")
        if len(names) in (2, 3) and all(names) and self.find(column) is None:
            source = join_columns([self._column(name) for name in names])
        else:
            source = self._column(column)
        return read_times(source, self.options, self._number_reader)

    def select(self, rows: Sequence[int]) -> "Table":
        """These rows alone, still read by the conventions of the whole file."""
        return replace(self, _rows=[self._rows[row] for row in rows])

    def place(self, row: int) -> Place:
        return self._body.origin.place(self._body.lines[self._rows[row]])

    def _position(self, name: str) -> int | None:
        alike = self._positions.get(_normalised(name), [])
        positions = [k for k in alike if self.columns[k] == name.strip()] or alike
        if len(positions) > 1:
            which = listing(f"'{self.columns[k]}' (column {k + 1})" for k in positions)
            message = f"'{name}' could mean {len(positions)} columns: {which}"
            raise refuse("E412", message, self._header_place(), "Give each column its own name.")
        return positions[0] if positions else None

    def _column(self, name: str) -> Column:
        position = self._position(name)
        if position is None:
            known = listing((f"'{header}'" for header in self.columns), most=20)
            hint = suggest(name, self.columns, f"The columns are {known}.")
            raise refuse("E411", f"there is no column '{name}'", self._header_place(), hint)
        return Column(self._body, self.columns[position], self._body.cells[position], self._rows)

    def _header_place(self) -> Place:
        return self._body.origin.place(self._body.header_line)


def _normalised(header: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", header).casefold().split())
