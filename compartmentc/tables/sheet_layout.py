"""What a sheet shows that its cells alone do not: merged cells and dates formatted as months."""

import re
from bisect import bisect_left, bisect_right
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from compartmentc.diagnostics import Diagnostic
from compartmentc.standalone.time_choice import is_time_name
from compartmentc.tables.cells import is_missing, is_name, is_number
from compartmentc.tables.grid import Cell, Grid, Row, filled
from compartmentc.tables.header import find_header

_LONGEST_HEAD = 30


class Merge(NamedTuple):
    """Lines count from 1 and columns from 0. Both ends are included."""

    left: int
    top: int
    right: int
    bottom: int


class ShownAsMonth(str):
    """A day, as 2020-03-01, whose format shows only its month and year."""


def with_months(rows: dict[int, Row]) -> dict[int, Row]:
    """Excel stores March 2020 as the first of March. Among other days, that stays a day."""
    shown = [
        (line, column, cell)
        for line, row in rows.items()
        for column, cell in enumerate(row)
        if isinstance(cell, ShownAsMonth)
    ]
    in_line = Counter(line for line, _, _ in shown)
    in_column = Counter(column for _, column, _ in shown)
    later = [(line, column) for line, column, cell in shown if cell[8:10] != "01"]
    day_lines = {line for line, _ in later if in_line[line] > 2}
    day_columns = {column for _, column in later}
    for column, count in in_column.items():
        texts = (str(row[column]) for row in rows.values() if column < len(row))
        if sum(bool(re.match(r"\d{4}-\d\d-\d\d", text)) for text in texts) > 2 * count:
            day_columns.add(column)

    changed = {line: list(rows[line]) for line in in_line}
    for line, column, cell in shown:
        is_day = column in day_columns or line in day_lines
        changed[line][column] = str(cell) if is_day else cell[:7]
    return rows | {line: tuple(row) for line, row in changed.items()}


def with_merges(grid: Grid, merges: list[Merge]) -> Grid:
    if not merges or not grid.rows:
        return grid
    width, lines = len(grid.rows[0]), set(grid.lines)
    merges = [
        each._replace(right=min(each.right, width - 1))
        for each in merges
        if each.top in lines and each.left < width
    ]
    return _with_labels_repeated(_with_one_header(grid, merges), merges)


def _with_one_header(grid: Grid, merges: list[Merge]) -> Grid:
    """Groups above the header tell apart the columns that share a name: North cases."""
    groups: list[int] = []
    for at, row in enumerate(grid.rows[:-1][:_LONGEST_HEAD]):
        own = [each for each in merges if each.top == grid.lines[at]]
        if _holds_groups(grid, at, own):
            groups.append(at)
        elif groups or len(filled(row)) > 2:
            break
    if not groups:
        return grid

    first, last = groups[0], groups[-1] + 1
    paths: list[list[Cell]] = [[] for _ in grid.rows[0]]
    for at in range(first, last + 1):
        spread = list(grid.rows[at])
        for left, top, right, _ in merges:
            if top == grid.lines[at]:
                spread[left : right + 1] = [spread[left]] * (right + 1 - left)
        for path, cell in zip(paths, spread, strict=True):
            path += filled((cell,))
    uses = Counter(path[-1] for path in paths if path)
    header = tuple(
        path[-1] if path and uses[path[-1]] == 1 else " ".join(map(str, path)) for path in paths
    )
    rows = [*grid.rows[:first], header, *grid.rows[last + 1 :]]
    message = f"lines {grid.lines[first]} to {grid.lines[last]} were read as one header"
    notes = (*grid.notes, Diagnostic("N413", message, grid.place(first)))
    return Grid(grid.origin, rows, grid.lines[:first] + grid.lines[last:], notes)


def _holds_groups(grid: Grid, at: int, own: list[Merge]) -> bool:
    """A title spans all the names below it, and a group only some."""
    below = grid.rows[at + 1]
    names = filled(below)
    if grid.follows_gap(at + 1):
        return False
    spans = [len(filled(below[each.left : each.right + 1])) for each in own]
    is_joined = any(each.bottom > each.top for each in own)
    is_title = len(filled(grid.rows[at])) == 1 and max(spans, default=0) == len(names)
    are_names = is_joined or all(map(is_name, names))
    return max(spans, default=0) > 1 and are_names and not is_title


def _with_labels_repeated(grid: Grid, merges: list[Merge]) -> Grid:
    """A label or a time holds for all its rows. A count, if repeated, would be counted again."""
    header, rows = find_header(grid), list(grid.rows)
    headers = [str(cell) for cell in rows[header]]
    margin = next((column for column, name in enumerate(headers) if name), 0)
    counts = []
    for left, top, right, bottom in sorted(merges):
        first, end = bisect_left(grid.lines, top), bisect_right(grid.lines, bottom)
        if first <= header or is_missing(cell := rows[first][left]):
            continue
        if is_number(cell) and left > margin and not is_time_name(headers[left]):
            counts += [(first, left)] * (end > first + 1 or right > left)
            continue
        for at in range(first + 1, end):
            rows[at] = (*rows[at][:left], cell, *rows[at][left + 1 :])

    notes = list(grid.notes)
    for column, at in {column: at for at, column in reversed(counts)}.items():
        message = f"a merged number in '{headers[column]}' is read in its first cell only"
        hint = "If it holds for each of its cells, unmerge them and write it in each."
        notes.append(Diagnostic("W415", message, grid.place(at), hint))
    return replace(grid, rows=rows, notes=tuple(notes))
