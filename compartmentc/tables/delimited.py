"""Split text into rows of cells, finding the delimiter first."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

from compartmentc.diagnostics import Diagnostic, Place, refuse
from compartmentc.tables.cells import is_missing, is_number, is_value
from compartmentc.tables.decoding import TOO_LARGE_HINT
from compartmentc.tables.grid import Grid, Origin, Row
from compartmentc.tables.spaced import split_at_spaces

# The rarer a mark is inside a cell, the earlier it stands: the first wins a tie.
_DELIMITERS = "\t;|,"
_NO_DELIMITER = "\x00"
_SAMPLE_LINES = 300
_MOST_LINES = 5_000_000


def split_text(text: str, name: str, decimal: str | None) -> Grid:
    if text.count("\n") > _MOST_LINES:
        raise refuse("E403", f"'{name}' has more than {_MOST_LINES:,} lines", hint=TOO_LARGE_HINT)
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
        if may_be_spaced and (spaced := split_at_spaces(Origin(name, source_lines, " "))):
            return spaced

    origin = Origin(name, source_lines, delimiter)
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
    return Grid(origin, rows, numbers, tuple(notes))


def _records(lines: list[str], origin: Origin) -> Iterator[tuple[int, int, list[str]]]:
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
    in_values = sum(
        len(cell) for row in split for cell in map(str.strip, row[:50]) if is_value(cell)
    )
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
