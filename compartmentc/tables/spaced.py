"""Split text whose columns are set off by spaces, as NumPy, R and Fortran write it."""

import re
from collections import Counter

from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.tables.cells import is_missing, is_number, is_value
from compartmentc.tables.grid import Grid, Origin, Row

# Where columns are aligned by several spaces, a single one belongs to its cell.
_CELLS = (re.compile(r'"[^"]*"|[^ ]+(?: [^ ]+)*'), re.compile(r'"[^"]*"|[^ ]+'))
_SAMPLE_LINES = 300
_HINT = "Write NA for a missing value, and put quotes around a name that holds a space."


def split_at_spaces(origin: Origin) -> Grid | None:
    """Nothing if the spaces may belong to the cells of a single column."""
    texts = {n: line.strip() for n, line in enumerate(origin.source_lines, 1) if line.strip()}
    sample = [n for n, text in texts.items() if text[0] != "#"][:_SAMPLE_LINES]
    unnamed = None
    for pattern in _CELLS:
        split = {n: _cells(pattern, texts[n]) for n in sample}
        data = {n: row for n, row in split.items() if any(map(is_value, row))}
        shapes = {n: (len(row), is_value(row[0])) for n, row in data.items()}
        usual = Counter(reversed(shapes.values())).most_common(1)
        if not usual or (width := usual[0][0][0]) == 1:
            continue
        full = {n: row for n, row in data.items() if shapes[n] == usual[0][0]}
        spaced = (x.split() for row in full.values() for x in map(str, row) if " " in x)
        if any(all(map(is_number, words)) for words in spaced):
            continue
        first = min(full)
        above = max((n for n in texts if n < first), default=0)
        header = _cells(_CELLS[1], texts[above].lstrip("# ")) if above else ()
        if len(header) > width:
            header = _cells(_CELLS[0], texts[above].lstrip("# "))
        is_named = len(header) == width or (len(header) == width - 1 and texts[first][0] == '"')
        if not _are_columns(origin.name, [texts[n] for n in full], list(full.values()), is_named):
            continue
        cells = (str(cell) for row in (header, *full.values()) for cell in row)
        if any("," in cell and not is_number(cell) for cell in cells):
            continue
        if is_named:
            return _grid(origin, texts, pattern, width, above, header)
        if not above or texts[above][0] == "#":
            names = tuple(f"column{n}" for n in range(1, width + 1))
            return _grid(origin, texts, pattern, width, first, names, has_header=False)
        unnamed = above, len(header), width
    if unnamed:
        message = "the header has {1} names, but spaces set off {2} columns below it"
        raise refuse("E409", message.format(*unnamed), origin.place(unnamed[0]), _HINT)
    return None


def _cells(pattern: re.Pattern[str], text: str) -> Row:
    return tuple(cell.strip('"').strip() for cell in pattern.findall(text))


def _are_columns(name: str, texts: list[str], rows: list[Row], is_named: bool) -> bool:
    """1 234 is one number, 24 Mar 2020 one date, and 5 to 9 one label."""
    if all(map(is_value, texts)):
        firsts = [str(row[0]) for row in rows]
        counted = [str(int(firsts[0]) + n) for n in range(len(rows)) if firsts[0].isdecimal()]
        return is_named and len(rows) > 2 and firsts == counted and all(map(is_number, rows[0]))
    if all(is_value(cell) or is_missing(cell) for row in rows for cell in row):
        return True
    is_aligned = any("  " in text or '" ' in text for text in texts)
    return is_named and (is_aligned or not name.lower().endswith(".csv"))


def _grid(
    origin: Origin,
    texts: dict[int, str],
    pattern: re.Pattern[str],
    width: int,
    header_line: int,
    header: Row,
    has_header: bool = True,
) -> Grid:
    rows: list[Row] = []
    lines: list[int] = []
    for line, text in texts.items():
        if line == header_line:
            rows.append(header)
            lines.append(line)
            if has_header:
                continue
        row = _cells(pattern, text)
        if len(row) != width and len(loose := _cells(_CELLS[1], text)) == width:
            row = loose
        if line < header_line or text[0] == "#" or not any(map(is_value, row)):
            is_data = line > header_line and len(row) == width and any(map(is_missing, row))
            row = row if is_data and text[0] != "#" else (text,)
        elif len(row) != width:
            # Nothing shows which cell is the missing one.
            if is_value(row[0]) or all(map(is_value, row[1:])):
                message = f"spaces set off {len(row)} cells in this row, but {width} in the others"
                raise refuse("E409", message, origin.place(line), _HINT)
            row = (text,)
        rows.append(row)
        lines.append(line)

    message = f"the file has no header, so its columns are called column1 to column{width}"
    note = Diagnostic("N409", message, origin.place(header_line), "A first line would name them.")
    return Grid(origin, rows, lines, () if has_header else (note,))
