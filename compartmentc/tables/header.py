"""Find the header row below any titles, and make sure that it is not a row of data."""

from collections import Counter
from itertools import pairwise

from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.standalone.time_headers import period_edge
from compartmentc.tables.cells import is_name, is_number, is_value
from compartmentc.tables.grid import Grid, Row, extent, filled

_SAMPLE_ROWS = 300
_LONGEST_PREAMBLE = 30


def find_header(grid: Grid) -> int:
    """The position of the header among the grid's rows."""
    content = [at for at, row in enumerate(grid.rows) if not _is_comment(row)][:_SAMPLE_ROWS]
    if not content:
        return 0
    width = _usual_width([grid.rows[at] for at in content])
    if width == 1:
        header = _header_of_one_column(grid, content)
    else:
        wide = [at for at in content if _could_be_header(grid, at, width)] or content
        header = _below_preamble(grid, wide)

    return header - 1 if header and _is_under_commented_header(grid, header) else header


def check_header(grid: Grid, at: int, header: Row, rows: list[Row]) -> list[Diagnostic]:
    """Refuse a first row that looks like data, for it would be lost as a header."""
    values = [cell for cell in header if is_value(cell)]
    if not values or header[0] == "" or [str(row[0]) for row in rows] == list(header[1:]):
        return []

    sample = rows[:_SAMPLE_ROWS]
    for column, cell in enumerate(header):
        if is_name(cell) and sum(is_value(row[column]) for row in sample) > len(sample) / 2:
            return []
    if len(rows) == len(values) > 1 and {row[0] for row in rows} == set(values):
        return []

    if _is_series_of_labels(values, corner=is_name(header[0]), rows=len(rows)):
        message = "this line was taken as the header, though it holds numbers or dates"
        return [
            Diagnostic("N405", message, grid.place(at), "If it is data, add a header above it.")
        ]
    message = "the table has no header: its first row looks like data"
    raise refuse("E408", message, grid.place(at), "Add a first line that names each column.")


def _is_series_of_labels(values: list[str | float], corner: bool, rows: int) -> bool:
    """Dates, years or evenly spaced whole numbers, such as head a wide table."""
    if not any(map(is_number, values)):
        return corner and len(values) > 1
    if not all(str(value).isdecimal() and len(str(value)) < 9 for value in values):
        return False
    numbers = [int(value) for value in values]
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    if not corner:
        return steps == {1} and numbers[0] in (0, 1) and rows == len(numbers)
    if all(1900 <= number <= 2100 for number in numbers):
        return all(step > 0 for step in steps)
    return len(numbers) > 2 and len(steps) == 1 and min(steps) > 0


def _is_comment(row: Row) -> bool:
    return str(row[0]).startswith(("#", "//")) and not (row[0] == "#" and len(filled(row)) > 1)


def _is_under_commented_header(grid: Grid, at: int) -> bool:
    """NumPy writes its header as a comment, and "# cases" is a fair name for a column."""
    above, row = grid.rows[at - 1], grid.rows[at]
    if not _is_comment(above) or len(above) != len(row) or row[0] == "":
        return False
    labels_below = tuple(below[0] for below in grid.rows[at + 1 : at + len(row)])
    if labels_below and labels_below == row[1:]:
        return False
    return is_value(row[0]) or (any(map(is_value, row)) and not any(map(is_name, row[1:])))


def _usual_width(rows: list[Row]) -> int:
    """How many cells a row of data fills. Blank cells at the ends of rows make it an estimate."""
    with_values = [row for row in rows if any(map(is_value, row))] or rows
    margin = min(next(at for at, cell in enumerate(row) if cell != "") for row in with_values)
    counts = Counter(extent(row) - margin for row in with_values)
    usual = max(counts, key=lambda width: (counts[width], width))
    return usual if usual > 1 else min(2, max(len(filled(row)) for row in rows))


def _could_be_header(grid: Grid, at: int, width: int) -> bool:
    row = grid.rows[at]
    count = len(filled(row))
    if count > 1:
        return count > width / 2 or (len(row) >= width and row[0] == "")
    if width > 2 or at + 1 == len(grid.rows):
        return False

    # One name over two columns: the corner is empty or, as R writes it, left out.
    below = grid.rows[at + 1]
    if len(below) != 2 or not is_number(below[1]):
        return False
    has_row_names = grid.origin.text(grid.lines[at + 1]).startswith('"') or below[0] == "1"
    return row[0] == "" or (len(row) == 1 and has_row_names)


def _below_preamble(grid: Grid, wide: list[int]) -> int:
    """Pass over lines such as "Source:, RKI", which are as wide as a header."""
    for position in range(1, min(len(wide) - 1, _LONGEST_PREAMBLE)):
        above, row, below = (grid.rows[at] for at in wide[position - 1 : position + 2])
        if is_value(above[0]):
            break
        names = filled(row)
        if all(map(is_name, names)) and any(map(is_value, below)):
            is_full = len(names) >= len(filled(below)) - 1
            if is_full and all(_is_preamble(grid, at, wide[position]) for at in wide[:position]):
                return wide[position]
            break
    return wide[0]


def _is_preamble(grid: Grid, at: int, header: int) -> bool:
    row = grid.rows[at]
    text, header_text = (grid.origin.text(grid.lines[n]) for n in (at, header))
    is_narrower = len(filled(row)) < len(filled(grid.rows[header])) and row[0] != ""
    is_prose = grid.origin.delimiter == "," and ", " in text and ", " not in header_text
    is_set_off = grid.follows_gap(header) and not grid.follows_gap(header + 1)
    is_own_table = at + 1 < header and not is_value(row[-1])
    # week_start is no unit, so the row that holds it is the header.
    is_dated = [any(period_edge(str(x))[1] for x in grid.rows[n][:50]) for n in (at, header)]
    is_plain = is_narrower or is_prose or is_dated == [False, True]
    return is_plain or ":" in str(row[0]) or (is_set_off and not is_own_table)


def _header_of_one_column(grid: Grid, content: list[int]) -> int:
    """The last name before the values; in a list of names, the first that is not a title."""
    cells = [filled(grid.rows[at])[0] for at in content]
    first_value = next((n for n, cell in enumerate(cells) if is_value(cell)), len(cells))
    if sum(map(is_value, cells)) >= len(cells) / 2:
        names = [n for n in range(first_value) if is_name(cells[n])]
        titles = [n for n in names[:-1] if " " in str(cells[n]) or grid.follows_gap(content[n + 1])]
        return content[next((n for n in names if n not in titles), 0)]
    if len(content) > 2 and " " in str(cells[0]) and grid.follows_gap(content[1]):
        return content[0 if grid.follows_gap(content[2]) else 1]
    return content[0]
