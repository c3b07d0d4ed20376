"""Cut the table proper out of a grid, and line its rows up under the header."""

import re
from itertools import pairwise, takewhile

from compartmentc.diagnostics import Diagnostic, Place, listing, refuse
from compartmentc.tables.cells import is_number
from compartmentc.tables.decoding import TOO_LARGE_HINT
from compartmentc.tables.grid import MOST_CELLS, Body, Cell, Grid, Row, extent
from compartmentc.tables.header import check_header, find_header
from compartmentc.tables.remarks import data_rows

_RAGGED_HINT = (
    "Name every column in the header, and put quotes around any cell that holds the delimiter,"
    ' such as "1,5".'
)


def cut_body(grid: Grid) -> Body:
    name = grid.origin.name
    if not grid.rows:
        raise refuse("E407", f"'{name}' is empty", Place(name))

    at = find_header(grid)
    kept, skipped = data_rows(grid, at)
    if not kept:
        hint = "A table is a line of column names, then a line for each row."
        raise refuse("E407", "there are no rows of data below the header", grid.place(at), hint)
    notes = [*grid.notes, *skipped]

    header = grid.rows[at]
    if len(header) > 1 and str(header[0]).startswith("# "):
        header = (str(header[0])[1:].strip(), *header[1:])
    if _lacks_corner(grid, header, kept):
        header = ("", *header[: extent(header)])
        message = "the header is one cell short, so the first column was read as row names"
        notes.append(Diagnostic("N403", message, grid.place(at)))

    rows = _aligned_rows(grid, kept, len(header), notes)
    columns = [[row[column] for row in rows] for column in range(len(header))]
    used = [n for n, cells in enumerate(columns) if header[n] != "" or any(c != "" for c in cells)]
    header = tuple(header[n] for n in used)
    columns = [columns[n] for n in used]
    if len(used) < len(rows[0]):
        rows = list(zip(*columns, strict=True))
    notes += check_header(grid, at, header, rows)

    lines = [grid.lines[row] for row in kept]
    if len(columns) == 1 and any(map(is_number, columns[0])):
        columns[0], lines = _with_gaps_as_missing(grid, at, kept, columns[0])
    return Body(grid.origin, tuple(map(str, header)), grid.lines[at], columns, lines, tuple(notes))


def _lacks_corner(grid: Grid, header: Row, kept: list[int]) -> bool:
    """R writes no header over its row names. A comma inside a number looks much the same."""
    width = extent(header)
    if any(extent(grid.rows[at]) != width + 1 for at in kept):
        return False

    rows = [grid.rows[at] for at in kept]
    names = [row[0] for row in rows]
    if sorted(map(str, names)) == sorted(map(str, header[:width])):
        return True
    if header[0] == "" and len(header) > width:
        return False

    first_line = grid.origin.text(grid.lines[kept[0]])
    could_be_split_number = grid.origin.delimiter == "," and any(
        all(re.fullmatch(r"-?[\d.]+,[\d.]+", f"{row[n]},{row[n + 1]}") for row in rows)
        for n in range(first_line.startswith('"'), width)
    )
    quoted_as_by_r = first_line.startswith('"') and all(
        grid.origin.text(grid.lines[at]).startswith('"') for at in (kept[0] - 1, kept[-1])
    )
    numbered = names == [str(n) for n in range(1, len(names) + 1)] and width == 1
    is_plain = quoted_as_by_r or numbered or not could_be_split_number
    if len(header) == width and len(set(names)) == len(names) and is_plain:
        return True

    message = f"every row has {width + 1} cells, but the header names {width}"
    raise refuse("E409", message, grid.place(kept[0]), _RAGGED_HINT)


def _aligned_rows(grid: Grid, kept: list[int], width: int, notes: list[Diagnostic]) -> list[Row]:
    if len(kept) * width > MOST_CELLS:
        message = f"the table has more than {MOST_CELLS:,} cells"
        raise refuse("E403", message, Place(grid.origin.name), TOO_LARGE_HINT)

    rows = []
    short = []
    for at in kept:
        row = grid.rows[at]
        if len(row) > width:
            if extent(row) > width:
                message = f"this row has {extent(row)} cells, but the header has {width}"
                raise refuse("E409", message, grid.place(at), _RAGGED_HINT)
            row = row[:width]
        elif len(row) < width:
            short.append(at)
            row += ("",) * (width - len(row))
        rows.append(row)

    if short:
        lines = f"line{'s' * (len(short) > 1)} {listing(grid.lines[at] for at in short)}"
        message = f"cells are lacking on {lines}; the last columns were read as missing there"
        notes.append(Diagnostic("N404", message, grid.place(short[0])))
    return rows


def _with_gaps_as_missing(
    grid: Grid, header: int, kept: list[int], cells: list[Cell]
) -> tuple[list[Cell], list[int]]:
    """In a lone column of numbers a blank line is an empty cell: skipping it shifts the rest."""
    by_line = {grid.lines[at]: cell for at, cell in zip(kept, cells, strict=True)}
    neighbours = [(a, b) for a, b in pairwise([header, *kept]) if b == a + 1]
    gaps = [range(grid.lines[a] + 1, grid.lines[b]) for a, b in neighbours]
    is_double_spaced = len(gaps) > 1 and all(gaps)
    if not is_double_spaced:
        by_line |= {line: "" for gap in gaps for line in gap}

    # Blank lines at the end are padding, unless they are written out as empty cells.
    last = grid.lines[kept[-1]]
    written = takewhile(lambda text: text == '""', grid.origin.source_lines[last:])
    by_line |= {line: "" for line, _ in enumerate(written, last + 1)}

    lines = sorted(by_line)
    return [by_line[line] for line in lines], lines
