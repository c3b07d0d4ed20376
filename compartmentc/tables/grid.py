"""The options for reading a table, and the records that pass between the stages of reading."""

from collections.abc import Sequence
from dataclasses import dataclass

from compartmentc.diagnostics import Diagnostic, Place, refuse

# A float is a fraction that a workbook or a DataFrame held as a number: no decimal mark applies.
Cell = str | float
Row = tuple[Cell, ...]

_MAX_CELLS = 30_000_000

_CHOICES = {
    "decimal": (",", "."),
    "dates": ("dmy", "mdy", "ymd"),
    "weeks": ("iso", "mmwr"),
    "dated": ("start", "end"),
}

ENCODING_HINT = 'Set the option encoding, such as "cp1252", "cp1251" or "cp1257".'
TOO_LARGE_HINT = "Keep only the rows and columns that you need, or add the rows up first."


@dataclass(frozen=True)
class TableSource:
    """Where the cells came from. Only text has source lines and a delimiter."""

    name: str
    source_lines: Sequence[str] = ()
    delimiter: str = ""

    def text(self, line: int) -> str:
        return self.source_lines[line - 1] if self.source_lines else ""

    def place(self, line: int) -> Place:
        return Place(self.name, line, text=self.text(line))


@dataclass(frozen=True)
class CellGrid:
    """Every row that is not blank, titles and footnotes included, with its line number."""

    origin: TableSource
    rows: list[Row]
    lines: list[int]
    notes: tuple[Diagnostic, ...] = ()

    def text(self, row: int) -> str:
        return self.origin.text(self.lines[row])

    def place(self, row: int) -> Place:
        return self.origin.place(self.lines[row])

    def follows_gap(self, row: int) -> bool:
        return row > 0 and self.lines[row] > self.lines[row - 1] + 1


@dataclass(frozen=True)
class TableBody:
    """The table proper: a header and the cells of each column."""

    origin: TableSource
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


def check_cell_count(count: int, name: str, what: str = "table") -> None:
    if count > _MAX_CELLS:
        message = f"the {what} has more than {_MAX_CELLS:,} cells"
        raise refuse("E403", message, Place(name), TOO_LARGE_HINT)


def option_hint(option: str, choices: tuple[str, ...] = ()) -> str:
    *others, last = (f'"{choice}"' for choice in choices or _CHOICES[option])
    return f"Set the option {option} to {', '.join(others)}{' or ' if others else ''}{last}."


@dataclass(frozen=True)
class ReadOptions:
    """Whatever is left as None is detected."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    weeks: str | None = None
    sheet: str | None = None
    dated: str | None = None

    def __post_init__(self) -> None:
        for option, choices in _CHOICES.items():
            value = getattr(self, option)
            if value is None:
                continue
            if str(value).lower() not in choices:
                message = f"the option {option} cannot be {value!r}"
                raise refuse("E401", message, hint=option_hint(option))
            object.__setattr__(self, option, value.lower())

        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                message = f"there is no encoding {self.encoding!r}"
                raise refuse("E401", message, hint=ENCODING_HINT) from None

        if self.sheet is not None and not isinstance(self.sheet, str):
            message = f"the option sheet cannot be {self.sheet!r}"
            raise refuse("E401", message, hint="Give the sheet's name, in quotes.")
