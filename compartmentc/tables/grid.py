"""The records that pass between the stages of reading."""

from collections.abc import Sequence
from dataclasses import dataclass

from compartmentc.diagnostics import Diagnostic, Place

# A float is a fraction that a workbook or a DataFrame held as a number: no decimal mark applies.
Cell = str | float
Row = tuple[Cell, ...]

MOST_CELLS = 30_000_000


@dataclass(frozen=True)
class Origin:
    """Where the cells came from. Only text has source lines and a delimiter."""

    name: str
    source_lines: Sequence[str] = ()
    delimiter: str = ""

    def text(self, line: int) -> str:
        return self.source_lines[line - 1] if self.source_lines else ""

    def place(self, line: int) -> Place:
        return Place(self.name, line, text=self.text(line))


@dataclass(frozen=True)
class Grid:
    """Every row that is not blank, titles and footnotes included, with its line number."""

    origin: Origin
    rows: list[Row]
    lines: list[int]
    notes: tuple[Diagnostic, ...] = ()

    def place(self, row: int) -> Place:
        return self.origin.place(self.lines[row])

    def follows_gap(self, row: int) -> bool:
        return row > 0 and self.lines[row] > self.lines[row - 1] + 1


@dataclass(frozen=True)
class Body:
    """The table proper: a header and the cells of each column."""

    origin: Origin
    headers: tuple[str, ...]
    header_line: int
    cells: Sequence[Sequence[Cell]]
    lines: Sequence[int]
    notes: tuple[Diagnostic, ...] = ()


def extent(row: Row) -> int:
    """The length of a row without the empty cells at its end."""
    length = len(row)
    while length and row[length - 1] == "":
        length -= 1
    return length


def filled(row: Row) -> list[Cell]:
    return [cell for cell in row if cell != ""]
