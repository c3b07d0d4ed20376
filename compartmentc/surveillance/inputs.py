"""The data that a method is given."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from compartmentc.arguments import PathLike, wrong_type
from compartmentc.diagnostics import refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.results.read_data import locate_data, read_options
from compartmentc.tables import Table, read_table
from compartmentc.tables.cells import is_missing, is_number, is_value, parse_number

if TYPE_CHECKING:
    import pandas

Data: TypeAlias = "PathLike | pandas.DataFrame"


def table_of(data: Data, reading: Mapping[str, Any]) -> Table:
    """A file, a bundled table or a DataFrame. `reading` holds the options of `read_data`."""
    table = read_table(locate_data(data), read_options(reading))
    announce(table.notes)
    return table


# MERGED
# What each column of a table is for. A column whose purpose is in doubt is never guessed at.

MOST_PEOPLE = 10**10
# A column of one of these names holds whole histories, such as 0110.
PACKED_NAMES = ("ch", "history", "pattern")

_COUNT_NAMES = {"count", "counts", "freq", "frequency", "people", "respondents", "n"}
_IDENTIFIER = re.compile(r"(.*[ _.-])?id|id[ _.-].*|identifier|person|patient|client|#|№|no\.?|")
_YES, _NO = {"yes", "y", "true", "t"}, {"no", "n", "false", "f"}


def count_column_of(table: Table, named: str | None) -> str | None:
    """The column that says how many people each row stands for."""
    if named is not None:
        if not isinstance(named, str):
            raise wrong_type("count_column", named, "a column's name")
        return table.column(named)
    found = [name for name in table.columns if name.casefold() in _COUNT_NAMES]
    # N may as well be the initial of a list.
    found = [name for name in found if name.casefold() != "n" or not _is_all_marks(table, name)]
    if len(found) > 1:
        message = f"both '{found[0]}' and '{found[1]}' could hold the number of people"
        raise refuse("E901", message, hint="Name one with --count-column.")
    return found[0] if found else None


def people_in(table: Table, count_column: str | None) -> np.ndarray:
    return np.ones(len(table)) if count_column is None else whole_numbers(table, count_column)


def whole_numbers(table: Table, column: str) -> np.ndarray:
    values = table.numbers(column)
    is_count = (values >= 0) & (values <= MOST_PEOPLE) & (values == np.floor(values))
    if not is_count.all():
        row = int(np.argmin(is_count))
        message = f"{cell_text(table, column, row)} is not a count"
        hint = f"A count is a whole number from 0 to {MOST_PEOPLE:,}."
        raise refuse("E902", message, table.place(row), hint)
    return values


def marks_in(table: Table, column: str) -> np.ndarray:
    """True for those who are on this list."""
    labels = table.labels(column)
    meanings = {label: _mark(label) for label in dict.fromkeys(labels)}
    for label, meaning in meanings.items():
        if meaning is None:
            row = labels.index(label)
            message = f"{cell_text(table, column, row)} does not say whether they were seen"
            hint = "Write 1 or 0, or yes or no. If the column is no list, name those that are "
            raise refuse("E903", message, table.place(row), hint + "with --lists.")
    return np.array([meanings[label] for label in labels], bool)


def looks_like_list(table: Table, column: str) -> bool:
    """Mostly marks, so that a slip in one cell is reported and does not drop the whole list."""
    present = Counter(label for label in table.labels(column) if label)
    marks = sum(n for x, n in present.items() if _mark(x) is not None or x in ("x", "X"))
    return 2 * marks > present.total()


def holds_numbers(table: Table, column: str) -> bool:
    present = [label for label in table.labels(column) if not is_missing(label)]
    return 2 * sum(map(is_number, present)) > len(present)


def holds_times(table: Table, column: str) -> bool:
    return any(map(is_value, set(table.labels(column))))


def is_identifier(column: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(column.casefold()))


def check_once_each(table: Table, identifiers: Sequence[str]) -> None:
    """Two rows for one person would count as two people."""
    first_rows: dict[tuple[str, ...], int] = {}
    for row, key in enumerate(zip(*map(table.labels, identifiers), strict=True)):
        if not all(map(is_missing, key)) and first_rows.setdefault(key, row) != row:
            earlier = table.place(first_rows[key])
            message = f"{cell_text(table, identifiers[0], row)} is also at {earlier}"
            hint = "Give each person one row, with all the times that they were seen."
            raise refuse("E904", message, table.place(row), hint)


def cell_text(table: Table, column: str, row: int) -> str:
    label = table.labels(column)[row][:60]
    return (f"'{label}'" if label else "an empty cell") + f" in column '{column}'"


def _is_all_marks(table: Table, column: str) -> bool:
    return all(_mark(label) is not None for label in set(table.labels(column)))


def _mark(label: str) -> bool | None:
    word = label.casefold()
    readings = {parse_number(word, decimal) for decimal in ".,"} - {None}
    if readings in ({0}, {1}):
        return 1 in readings
    return word in _YES if word in _YES | _NO else None
