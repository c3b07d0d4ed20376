"""Tell comments, footnotes and totals from rows of data. In doubt, a row is data."""

import re

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.tables.cells import is_missing, is_name, is_value
from compartmentc.tables.grid import Grid, Row, filled

_SAMPLE_ROWS = 300
_FOOTNOTE = re.compile(r"[*†‡©]|\(?[a-z\d]\) |\[\d\] |[^\W\d][\w ]{0,30}:(?!\S)")
_TOTAL = re.compile(
    r"((grand )?totals?|totale|sum|summe|gesamt|insgesamt|итого|всего|kopā):?", re.IGNORECASE
)
_EXCEL_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def data_rows(grid: Grid, header: int) -> tuple[list[int], list[Diagnostic]]:
    """The positions of the rows of data, and notes on all other lines but the header."""
    below = range(header + 1, len(grid.rows))
    margin = 0
    while below and all(row[margin : margin + 1] == ("",) for row in grid.rows[header:][:300]):
        margin += 1
    full = [grid.rows[at][margin:] for at in below[:_SAMPLE_ROWS]]
    width = len(filled(grid.rows[header]))
    full = [row for row in full if len(filled(row)) >= min(2, width) and row] or [("",)]
    keyed_by_values = sum(is_value(row[0]) for row in full) > len(full) / 2
    marks_are_labels = bool(_FOOTNOTE.match(str(full[0][0])))

    comments = [
        at
        for at in below
        if str(grid.rows[at][0]).startswith(("#", "//"))
        and _is_comment(grid.rows[at], keyed_by_values)
    ]
    skipped = set(comments)
    kept = [at for at in below if at not in skipped]

    # The foot is the run of rows without values at the end; it starts at its first clear remark.
    def is_marked(at: int) -> bool:
        return not marks_are_labels and bool(_FOOTNOTE.match(str(filled(grid.rows[at])[0])))

    start = len(kept)
    while start > 1 and (is_marked(kept[start - 1]) or _is_wordy(grid, kept[start - 1])):
        start -= 1
    while start < len(kept) and not (
        is_marked(kept[start]) or _opens_foot(grid, kept[start], margin, keyed_by_values, full)
    ):
        start += 1
    kept, footnotes = kept[:start], kept[start:]

    notes = [
        *_skipped(grid, list(range(header)), "above the header"),
        *_skipped(grid, comments, "as comments" if len(comments) > 1 else "as a comment"),
    ]
    if len(kept) > 1 and _TOTAL.fullmatch(str(filled(grid.rows[kept[-1]])[0])):
        if keyed_by_values:
            notes += _skipped(grid, [kept.pop()], "as a total")
        else:
            message = "the last row looks like a total, and was read as data"
            hint = "If it adds up the other rows, remove it or start its line with '# '."
            notes.append(Diagnostic("N407", message, grid.place(kept[-1]), hint))
    return kept, notes + _skipped(grid, footnotes, "below the table")


def _is_comment(row: Row, keyed_by_values: bool) -> bool:
    """A label such as #1, beside its values, is not a comment."""
    first = str(row[0])
    if _EXCEL_ERROR.fullmatch(first):
        return False
    return keyed_by_values or " " in first or len(row) == 1 and not first[1:].isdecimal()


def _is_wordy(grid: Grid, at: int) -> bool:
    """Whether a row holds words alone, or is a sentence that its commas split."""
    cells = filled(grid.rows[at])
    if not is_name(cells[0]) or _TOTAL.fullmatch(str(cells[0])) and len(cells) > 1:
        return False
    if not any(map(is_value, cells)):
        return True
    text, earlier = (grid.origin.text(grid.lines[n]) for n in (at, at - 1))
    is_sentence = len(str(cells[0]).split()) > 2 and text.startswith(f"{cells[0]}, ")
    return is_sentence and ", " not in earlier


def _opens_foot(grid: Grid, at: int, margin: int, keyed_by_values: bool, full: list[Row]) -> bool:
    row = grid.rows[at]
    cells = filled(row)
    words = len(str(cells[0]).split())
    if row[margin : margin + 1] == ("",) or any(map(is_missing, cells)):
        return False
    if keyed_by_values:
        # One word with a digit in it is more likely a mistyped date, and a lone column has no
        # other cell to show that its last word is not a value.
        if len(full[0]) == 1 or re.search(r"\d", str(cells[0])):
            return words > 2 or grid.follows_gap(at) and words > 1
        return True

    rows_have_values = any(map(is_value, full[0]))
    if len(cells) > 1 and not rows_have_values:
        return False
    is_short = len(row) < len(full[0])
    return (
        words > 5 or (is_short and words > 2) or (grid.follows_gap(at) and (words > 2 or is_short))
    )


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
