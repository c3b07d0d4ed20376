"""Split text whose columns are set off by spaces, as NumPy, R and Fortran write it."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.tables.cells import is_missing, is_number, is_value
from compartmentc.tables.grid import Grid, Origin, Row

# Where columns are aligned by several spaces, a single one belongs to its cell.
_ALIGNED = re.compile(r'"[^"]*"|[^ ]+(?: [^ ]+)*')
_LOOSE = re.compile(r'"[^"]*"|[^ ]+')
_SAMPLE_LINES = 300
_HINT = "Write NA for a missing value, and put quotes around a name that holds a space."


def split_at_spaces(origin: Origin) -> Grid | None:
    """Nothing if the spaces may belong to the cells of a single column."""
    texts = dict(islice(_texts(origin), _SAMPLE_LINES))
    mismatch = None
    for pattern in (_ALIGNED, _LOOSE):
        if not (rows := _usual_rows(texts, pattern)):
            continue
        first = min(rows)
        width, above = len(rows[first]), max((n for n in texts if n < first), default=0)
        names = texts.get(above, "").lstrip("# ")
        header = _cells(_LOOSE, names)
        header = _cells(_ALIGNED, names) if len(header) > width else header
        is_named = len(header) == width or (len(header) == width - 1 and texts[first][0] == '"')
        is_bare = not is_named and (not above or texts[above][0] == "#")
        cells = (str(x) for row in (() if is_bare else header, *rows.values()) for x in row)
        if any("," in cell and not is_number(cell) for cell in cells):
            continue
        if not _are_columns(origin.name, {texts[n]: rows[n] for n in rows}, is_named, is_bare):
            continue
        if is_named:
            return _grid(origin, pattern, width, above, header)
        if is_bare:
            return _numbered(_grid(origin, pattern, width, first, rows[first]), first)
        message = f"the header has {len(header)} names, but spaces set off {width} columns below it"
        mismatch = refuse("E409", message, origin.place(above), _HINT)
    if mismatch:
        raise mismatch
    return None


def _texts(origin: Origin) -> Iterator[tuple[int, str]]:
    """The lines by number, without blank ones and rules."""
    for line, text in enumerate(map(str.strip, origin.source_lines), 1):
        if text and not re.fullmatch(r"[-=]{3}[-= ]*", text):
            # Web pages align with no-break spaces. A single one belongs to its cell.
            yield line, re.sub("[ \xa0]{2,}", "  ", text) if "\xa0" in text else text


def _usual_rows(texts: dict[int, str], pattern: re.Pattern[str]) -> dict[int, Row]:
    """The rows of data, if most of the text is such rows."""
    split = {n: _cells(pattern, text) for n, text in texts.items() if text[0] != "#"}
    shapes = {n: (len(x), is_value(x[0])) for n, x in split.items() if any(map(is_value, x))}
    usual = Counter(reversed(shapes.values())).most_common(1)
    if not usual or usual[0][0][0] == 1:
        return {}
    rows = {n: split[n] for n in shapes if shapes[n] == usual[0][0]}
    others = [n for n in split if n > min(rows) and n not in rows]
    words = (str(cell).split() for row in rows.values() for cell in row)
    are_run_together = any(len(each) > 1 and all(map(is_number, each)) for each in words)
    is_few = len(rows) <= len(others) or (len(rows) == 1 and len(split) > 2)
    return {} if are_run_together or is_few else rows


def _cells(pattern: re.Pattern[str], text: str) -> Row:
    return tuple(cell.strip('"').strip() for cell in pattern.findall(text))


def _are_columns(name: str, by_text: dict[str, Row], is_named: bool, is_bare: bool) -> bool:
    """1 234 is one number, 24 Mar 2020 one date, and 5 to 9 one label."""
    rows = list(by_text.values())
    if all(map(is_value, by_text)):
        firsts = [str(row[0]) for row in rows]
        counted = [str(int(firsts[0]) + n) for n in range(len(rows)) if firsts[0].isdecimal()]
        return is_named and len(rows) > 2 and firsts == counted and all(map(is_number, rows[0]))
    if all(is_value(cell) or is_missing(cell) for row in rows for cell in row[-2:]):
        return True
    is_aligned = any("  " in text or '" ' in text for text in by_text)
    return (is_named or is_bare) and (is_aligned or not name.lower().endswith(".csv"))


def _grid(origin: Origin, pattern: re.Pattern[str], width: int, top: int, first: Row) -> Grid:
    """`first` is the row on the line `top`. Titles, comments and footnotes stay whole."""
    rows: dict[int, Row] = {}
    for line, text in _texts(origin):
        row = _cells(pattern, text)
        if len(row) != width and len(loose := _cells(_LOOSE, text)) == width:
            row = loose
        if line <= top or text[0] == "#":
            row = first if line == top else (text,)
        elif len(row) != width:
            # Nothing shows which cell is the missing one.
            if is_value(row[0]) or (row[1:] and all(map(is_value, row[1:]))):
                message = f"spaces set off {len(row)} cells in this row, but {width} in the others"
                raise refuse("E409", message, origin.place(line), _HINT)
            row = (text,)
        elif not any(is_value(cell) or is_missing(cell) for cell in row):
            row = (text,)
        rows[line] = row
    return Grid(origin, list(rows.values()), list(rows))


def _numbered(grid: Grid, line: int) -> Grid:
    """Programs seldom write a header above such columns."""
    at = grid.lines.index(line)
    header = tuple(f"column{n + 1}" for n in range(len(grid.rows[at])))
    message = f"the file has no header, so its columns are called {listing(header)}"
    note = Diagnostic("N409", message, grid.place(at), "A first line would name them.")
    rows = [*grid.rows[:at], header, *grid.rows[at:]]
    return Grid(grid.origin, rows, grid.lines[: at + 1] + grid.lines[at:], (note,))
