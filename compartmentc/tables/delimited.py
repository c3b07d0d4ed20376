"""Split text into rows of cells: at a detected delimiter, or at spaces as NumPy and R write."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from compartmentc.diagnostics import Diagnostic, Place, listing, refuse
from compartmentc.tables.cells import is_missing, is_number, is_value
from compartmentc.tables.grid import TOO_LARGE_HINT, CellGrid, Row, TableSource

# Where columns are aligned by several spaces, a single one belongs to its cell.
_ALIGNED = re.compile(r'"[^"]*"|[^ ]+(?: [^ ]+)*')
_LOOSE = re.compile(r'"[^"]*"|[^ ]+')
_SAMPLE_LINES = 300
_SPACES_HINT = "Write NA for a missing value, and put quotes around a name that holds a space."

# The rarer a mark is inside a cell, the earlier it stands: the first wins a tie.
_DELIMITERS = "\t;|,"
_NO_DELIMITER = "\x00"
_MAX_LINES = 5_000_000


def _split_at_spaces(origin: TableSource) -> CellGrid | None:
    """None if the spaces may belong to the cells of a single column."""
    texts = dict(islice(_texts(origin), _SAMPLE_LINES))
    mismatch = None
    for pattern in (_ALIGNED, _LOOSE):
        if not (rows := _modal_rows(texts, pattern)):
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
        mismatch = refuse("E409", message, origin.place(above), _SPACES_HINT)
    if mismatch:
        raise mismatch
    return None


def _texts(origin: TableSource) -> Iterator[tuple[int, str]]:
    """The lines by number, without blank ones and rules."""
    for line, text in enumerate(map(str.strip, origin.source_lines), 1):
        if text and not re.fullmatch(r"[-=]{3}[-= ]*", text):
            # Web pages align with no-break spaces. A single one belongs to its cell.
            yield line, re.sub("[ \xa0]{2,}", "  ", text) if "\xa0" in text else text


def _modal_rows(texts: dict[int, str], pattern: re.Pattern[str]) -> dict[int, Row]:
    """The rows of data, if most of the text is such rows."""
    split = {n: _cells(pattern, text) for n, text in texts.items() if text[0] != "#"}
    shapes = {n: (len(x), is_value(x[0])) for n, x in split.items() if any(map(is_value, x))}
    usual = Counter(reversed(shapes.values())).most_common(1)
    if not usual or usual[0][0][0] == 1:
        return {}
    rows = {n: split[n] for n in shapes if shapes[n] == usual[0][0]}
    others = [n for n in split if n > min(rows) and n not in rows]
    words = (str(cell).split() for row in rows.values() for cell in row)
    are_run_together = any(len(x) > 1 and all(map(is_number, x)) for x in words)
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


def _grid(
    origin: TableSource, pattern: re.Pattern[str], width: int, top: int, first: Row
) -> CellGrid:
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
                raise refuse("E409", message, origin.place(line), _SPACES_HINT)
            row = (text,)
        elif not any(is_value(cell) or is_missing(cell) for cell in row):
            row = (text,)
        rows[line] = row
    return CellGrid(origin, list(rows.values()), list(rows))


def _numbered(grid: CellGrid, line: int) -> CellGrid:
    """Programs seldom write a header above such columns."""
    index = grid.lines.index(line)
    header = tuple(f"column{n + 1}" for n in range(len(grid.rows[index])))
    message = f"the file has no header, so its columns are called {listing(header)}"
    note = Diagnostic("N409", message, grid.place(index), "A first line would name them.")
    rows = [*grid.rows[:index], header, *grid.rows[index:]]
    return CellGrid(grid.origin, rows, grid.lines[: index + 1] + grid.lines[index:], (note,))


def split_text(text: str, name: str, decimal: str | None) -> CellGrid:
    if text.count("\n") > _MAX_LINES:
        raise refuse("E403", f"'{name}' has more than {_MAX_LINES:,} lines", hint=TOO_LARGE_HINT)
    source_lines = text.split("\n")
    lines = [_without_loose_quotes(line) if line[:1] == "#" else line for line in source_lines]

    # Excel's own way to state the delimiter.
    if stated := re.fullmatch(r'"?sep=([,;\t|:])"?[,;\t ]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = stated.group(1), ""
    else:
        delimiter = _find_delimiter(lines, name, decimal)
        # Commas may belong to a title or to numbers, but a header has some of its own.
        has_no_comma = any("," not in line and " " in line.strip() for line in lines[:30])
        may_be_spaced = delimiter == _NO_DELIMITER or (delimiter == "," and has_no_comma)
        if may_be_spaced and (spaced := _split_at_spaces(TableSource(name, source_lines, " "))):
            return spaced

    origin = TableSource(name, source_lines, delimiter)
    rows: list[Row] = []
    numbers: list[int] = []
    notes: list[Diagnostic] = []
    for first, last, cells in _records(lines, origin):
        if last > first and delimiter in lines[first] and not notes:
            message = f"a quoted cell runs from line {first} to line {last}, which make one row"
            notes.append(Diagnostic("N406", message, origin.place(first)))
        row = tuple(map(str.strip, cells))
        if any(row):
            rows.append(row)
            numbers.append(first)
    return CellGrid(origin, rows, numbers, tuple(notes))


def _records(lines: list[str], origin: TableSource) -> Iterator[tuple[int, int, list[str]]]:
    """Each record, with its first and last line."""
    delimiter = origin.delimiter
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    first = 1
    try:
        for cells in reader:
            last = reader.line_num
            if last > first:
                # A stray quote would swallow the rows after it; a real cell closes properly.
                spanned = lines[first - 1 : last]
                list(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
            yield first, last, cells
            first = last + 1
    except csv.Error:
        message = "a quote on this line is not closed, or a cell is far too long"
        hint = 'Close the quote or remove it. Inside a quoted cell, a quote is written "".'
        raise refuse("E406", message, origin.place(first), hint) from None


def _without_loose_quotes(comment: str) -> str:
    """A comment is free text, so a quote in it must not open a cell."""
    return comment.replace('"', "'") if comment.count('"') % 2 else comment


def _find_delimiter(lines: list[str], name: str, decimal: str | None) -> str:
    content = [line[:20_000] for line in lines[: 10 * _SAMPLE_LINES] if line.strip()]
    sample = [line for line in content if line[0] != "#"][:_SAMPLE_LINES]
    if len(sample) < 2:
        sample = content[:_SAMPLE_LINES]

    scores = {delimiter: _score(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best] == (0, 0):
        return _NO_DELIMITER
    if best == "," and _is_one_column_of_numbers(sample, lines, name, decimal):
        return _NO_DELIMITER
    return best


def _score(sample: list[str], delimiter: str) -> tuple[int, int]:
    """How much of the text falls into numbers and times, then how many rows are equally long."""
    rows = [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in sample]
    split = [row for row in rows if len(row) > 1]
    if not split:
        return 0, 0

    alike = Counter(map(len, split)).most_common(1)[0][1]
    cells = (cell.strip() for row in split for cell in row[:50])
    in_values = sum(map(len, filter(is_value, cells)))
    in_prose = all(", " in line for line in sample if delimiter in line) and len(rows[0]) == 1
    if (not in_values or len(split) == 1) and (alike <= len(rows) / 2 or in_prose):
        return 0, 0
    return in_values, alike


def _is_one_column_of_numbers(
    sample: list[str], lines: list[str], name: str, decimal: str | None
) -> bool:
    """Whether the commas belong to numbers, as in a lone column of 1,5 and 2,25."""
    texts = [line.strip() for line in sample]
    numeric = [row for row, text in enumerate(texts) if is_number(text)]
    if not numeric or numeric[0] == 0:
        return False
    body = texts[numeric[0] : numeric[-1] + 1]
    if not all(is_number(text) or is_missing(text) for text in body):
        return False
    if decimal == ",":
        return True

    header = texts[numeric[0] - 1]
    if len(next(csv.reader([header]))) > 1:
        return False
    if len(body) > 1 and all(text.startswith(f"{n},") for n, text in enumerate(body, 1)):
        if decimal == ".":
            return False
        line = lines.index(sample[numeric[0]]) + 1
        message = f"'{body[0]}' could be one number, or a row's name and a number"
        hint = 'Set the option decimal to "," for one number, or "." for two cells.'
        raise refuse("E415", message, Place(name, line, text=body[0]), hint)
    return True
