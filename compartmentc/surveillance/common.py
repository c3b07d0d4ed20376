"""What the methods share: reading a table, recognising its columns, and silencing statsmodels.

A column whose purpose is ambiguous is refused, never guessed at.
"""

import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from compartmentc.arguments import PathLike, as_text
from compartmentc.diagnostics import refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.results.read_data import locate_data, read_options
from compartmentc.standalone.quiet import ignoring_warnings
from compartmentc.tables import Table, read_table
from compartmentc.tables.cells import is_missing, is_number, parse_number

if TYPE_CHECKING:
    import pandas

Data: TypeAlias = "PathLike | pandas.DataFrame"

MAX_COUNT = 10**10
COUNT_HINT = f"A count is a whole number from 0 to {MAX_COUNT:,}."
_COUNT_NAMES = {"count", "counts", "freq", "frequency", "people", "respondents", "n"}
_IDENTIFIER = re.compile(r"(.*[ _.-])?id|id[ _.-].*|identifier|person|patient|client|#|№|no\.?|")
_YES, _NO = {"yes", "y", "true", "t"}, {"no", "n", "false", "f"}
# statsmodels uses `catch_warnings` itself, so two fits at once would damage the filters.
_STATSMODELS_LOCK = threading.RLock()


def load_table(data: Data, reading: Mapping[str, Any]) -> Table:
    """A file, a bundled table or a DataFrame. `reading` holds the options of `read_data`."""
    table = read_table(locate_data(data), read_options(reading))
    announce(table.notes)
    return table


def find_count_column(table: Table, requested: str | None) -> str | None:
    """The column that says how many people each row stands for."""
    if requested is not None:
        return table.column(as_text("count_column", requested, "a column's name"))
    names = [name for name in table.columns if name.casefold() in _COUNT_NAMES]
    # N may as well be the initial of a list.
    names = [x for x in names if x.casefold() != "n" or not _is_binary(table, x)]
    if len(names) > 1:
        message = f"both '{names[0]}' and '{names[1]}' could hold the number of people"
        raise refuse("E901", message, hint="Name one with --count-column.")
    return names[0] if names else None


def refuse_row(table: Table, is_wrong: np.ndarray, code: str, message: str, hint: str = "") -> None:
    """Raise at the first row of a mask, if it has any."""
    if is_wrong.any():
        raise refuse(code, message, table.place(int(np.argmax(is_wrong))), hint)


def read_counts(table: Table, column: str | None) -> np.ndarray:
    """The whole numbers in a column. With no column, each row counts once."""
    if column is None:
        return np.ones(len(table))
    values = table.numbers(column)
    is_count = (values >= 0) & (values <= MAX_COUNT) & (values == np.floor(values))
    if not is_count.all():
        row = int(np.argmin(is_count))
        message = f"{cell_text(table, column, row)} is not a count"
        raise refuse("E902", message, table.place(row), COUNT_HINT)
    return values


def indicator(label: str) -> bool | None:
    """True for 1 or yes, False for 0 or no, and None for anything else."""
    word = label.casefold()
    numbers = {parse_number(word, decimal) for decimal in ".,"} - {None}
    if numbers in ({0}, {1}):
        return 1 in numbers
    return word in _YES if word in _YES | _NO else None


def _is_binary(table: Table, column: str) -> bool:
    return None not in map(indicator, set(table.labels(column)))


def is_numeric(table: Table, column: str) -> bool:
    """Whether most of the cells that are filled hold numbers."""
    filled = [label for label in table.labels(column) if not is_missing(label)]
    return 2 * sum(map(is_number, filled)) > len(filled)


def is_identifier(column: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(column.casefold()))


def cell_text(table: Table, column: str, row: int) -> str:
    label = table.labels(column)[row][:60]
    return (f"'{label}'" if label else "an empty cell") + f" in column '{column}'"


@contextmanager
def quiet_statsmodels() -> Iterator[None]:
    """The caller checks for what statsmodels would warn of, and gives its own diagnostic."""
    with _STATSMODELS_LOCK, ignoring_warnings(), np.errstate(all="ignore"):
        yield
