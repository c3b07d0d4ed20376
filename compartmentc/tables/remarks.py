"""Tell comments, footnotes and totals from rows of data. In doubt, a row is data."""

import re
from dataclasses import dataclass

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.tables.cells import is_missing, is_name, is_value
from compartmentc.tables.grid import Cell, Grid, Row, filled

TOTAL_KEPT = "N407"

_SAMPLE_ROWS = 300
_FOOTNOTE = re.compile(r"[*†‡©]|```|\(?[a-z\d]\) |\[\d\] |[^\W\d][\w ]{0,30}:(?!\S)")
_TOTAL = re.compile(
    r"((grand )?totals?|totale|sum|summe|gesamt|insgesamt|итого|всего|kopā):?", re.IGNORECASE
)
_UNIT = re.compile(r"\(\D.*\)|\[\D.*\]")
_BARE_UNIT = re.compile(r"[^\d#]+|\D*(?:per |/) ?\d[\d ,.]*\D*|1/\D+")
_EXCEL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


@dataclass(frozen=True)
class _Shape:
    """What the rows of data look like."""

    margin: int  # empty columns on the left
    first: Row  # without the margin
    keyed_by_values: bool  # rows begin with a time or a number, not with a label


def data_rows(grid: Grid, header: int) -> tuple[list[int], list[Diagnostic]]:
    """The positions of the rows of data, and notes on all other lines but the header."""
    shape = _shape(grid, header)
    kept: list[int] = []
    comments: list[int] = []
    for at in range(header + 1, len(grid.rows)):
        (comments if _is_comment(grid.rows[at], shape) else kept).append(at)

    notes = _skipped(grid, list(range(header)), "above the header")
    if len(kept) > 1 and _holds_units(grid.rows[kept[0]], grid.rows[kept[1]], shape):
        notes += _skipped(grid, [kept.pop(0)], "as units")
    notes += _skipped(grid, comments, "as comments" if len(comments) > 1 else "as a comment")

    foot = _start_of_foot(grid, kept, shape)
    kept, footnotes = kept[:foot], kept[foot:]

    if len(kept) > 1 and is_total(filled(grid.rows[kept[-1]])[0]):
        if shape.keyed_by_values:
            notes += _skipped(grid, [kept.pop()], "as a total")
        else:
            message = "the last row looks like a total, and was read as data"
            hint = "If it adds up the other rows, remove it or start its line with '# '."
            notes.append(Diagnostic(TOTAL_KEPT, message, grid.place(kept[-1]), hint))
    return kept, notes + _skipped(grid, footnotes, "below the table")


def is_total(cell: Cell) -> bool:
    return bool(_TOTAL.fullmatch(str(cell)))


def skipped_total(kept: Diagnostic) -> Diagnostic:
    """The note that replaces TOTAL_KEPT when the row is dropped after all."""
    return Diagnostic("N402", "skipped the last row as a total", kept.place)


def _shape(grid: Grid, header: int) -> _Shape:
    sample = grid.rows[header : header + _SAMPLE_ROWS]
    full = [row for row in sample[1:] if len(filled(row)) > 1] or sample[1:] or sample
    margin = min(row.index(filled(row)[0]) for row in full)
    keyed_by_values = sum(is_value(row[margin]) for row in full) > len(full) / 2
    return _Shape(margin, full[0][margin:], keyed_by_values)


def _is_comment(row: Row, shape: _Shape) -> bool:
    """A label such as #1, beside its values, is not a comment."""
    first = row[0]
    if not isinstance(first, str) or not first.startswith(("#", "//")):
        return False
    if _EXCEL_ERROR.fullmatch(first):
        return False
    return shape.keyed_by_values or not (first[1:2].isdecimal() or _has_values(row))


def _has_values(row: Row) -> bool:
    """Whether values follow the first cell, and that cell is not set off as a comment."""
    return not str(row[0]).startswith(("# ", "// ")) and any(map(is_value, row[1:]))


def _holds_units(row: Row, below: Row, shape: _Shape) -> bool:
    """Units stand above values, in brackets. Where rows begin with a time, they may be bare."""
    units = [
        cell for cell, value in zip(row, below, strict=False) if cell != "" and is_value(value)
    ]
    in_brackets = all(_UNIT.fullmatch(str(unit)) for unit in units)
    are_bare = shape.keyed_by_values and len(below) > 1 and all(map(_is_bare_unit, units))
    return bool(units) and (in_brackets or are_bare) and not any(map(is_value, row))


def _is_bare_unit(cell: Cell) -> bool:
    """A dash stands for no unit. Other marks of a missing value belong to a row of data."""
    return cell == "-" or bool(_BARE_UNIT.fullmatch(str(cell)) and not is_missing(cell))


def _start_of_foot(grid: Grid, kept: list[int], shape: _Shape) -> int:
    """The foot lies in the last run of rows without data, and starts at its first clear remark."""
    start = len(kept)
    while start > 1 and _holds_no_data(grid, kept[start - 1], shape):
        start -= 1
    while start < len(kept) and not _is_remark(grid, kept[start], shape):
        start += 1
    return start


def _holds_no_data(grid: Grid, at: int, shape: _Shape) -> bool:
    first, *others = filled(grid.rows[at])
    if not is_name(first) or (others and is_total(first)):
        return False
    if not any(map(is_value, others)):
        return True

    # "Source: RKI, 2020" holds a number, but only because its comma split a sentence.
    text, earlier = (grid.origin.text(grid.lines[n]) for n in (at, at - 1))
    is_prose = text.startswith(f"{first}, ") and ", " not in earlier and " " in str(first)
    return is_prose or (shape.keyed_by_values and str(first).endswith(":"))


def _is_remark(grid: Grid, at: int, shape: _Shape) -> bool:
    row = grid.rows[at][shape.margin :]
    cells = filled(grid.rows[at])
    text = str(cells[0])
    if _FOOTNOTE.match(text) and not _FOOTNOTE.match(str(shape.first[0])):
        return True
    if row[:1] == ("",) or any(map(is_missing, cells)):
        return False

    words = len(text.split())
    is_set_off = grid.follows_gap(at)
    if shape.keyed_by_values:
        # A short text could be a mistyped date or, in a lone column, a mistyped value.
        could_be_data = len(shape.first) == 1 or re.search(r"\d", text)
        return not could_be_data or words > 3 or (is_set_off and words > 1)

    # Among labels, a long name with a missing value must not pass for a sentence.
    if len(cells) > 1 and not any(map(is_value, shape.first)):
        return False
    is_short = len(row) < len(shape.first)
    return (is_set_off and is_short) or (words > 2 and (is_set_off or is_short or text[-1] == "."))


def _skipped(grid: Grid, rows: list[int], why: str) -> list[Diagnostic]:
    if not rows:
        return []
    lines = [grid.lines[at] for at in rows]
    if len(lines) == 1:
        which = f"line {lines[0]}"
    elif rows[-1] - rows[0] == len(rows) - 1:
        which = f"lines {lines[0]} to {lines[-1]}"
    else:
        which = f"lines {listing(lines)}"
    return [Diagnostic("N402", f"skipped {which} {why}", grid.place(rows[0]))]
