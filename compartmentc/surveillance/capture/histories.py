"""Read capture histories, capture frequencies, or the few totals that a method needs."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.arguments import wrong_type
from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse
from compartmentc.surveillance.common import (
    COUNT_HINT,
    MAX_COUNT,
    cell_text,
    find_count_column,
    indicator,
    is_identifier,
    is_numeric,
    read_counts,
)
from compartmentc.tables import Table
from compartmentc.tables.cells import is_missing

# A column of one of these names holds whole histories, such as 0110.
_PACKED_NAMES = ("ch", "history", "pattern")
_TOTALS = {
    "petersen": ("first", "second", "both"),
    "chapman": ("first", "second", "both"),
    "chao": ("seen", "once", "twice"),
    "bailey": ("s0", "s1", "n1", "m01", "n2", "r02", "r12"),
}


@dataclass(frozen=True)
class Histories:
    """Capture histories. `captures` has a column for each list, and a row for `counts` people."""

    names: tuple[str, ...]
    captures: np.ndarray
    counts: np.ndarray
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def seen(self) -> int:
        return int(self.counts.sum())

    @property
    def times_seen(self) -> np.ndarray:
        return self.captures.sum(axis=1)

    def count(self, mask: np.ndarray) -> float:
        """The people in the rows of a mask."""
        return float(self.counts[mask].sum())

    def check_list_count(self, method: str, low: int, high: int, hint: str = "") -> None:
        if not low <= len(self.names) <= high:
            wanted = f"{low} to {high:,}" if low < high else low
            message = f"{method} takes {wanted} lists, not {len(self.names)}: {listing(self.names)}"
            choose = "Choose among them with --lists." * (len(self.names) > high)
            raise refuse("E905", message, hint=f"{choose} {hint}".strip())

    def check_order(self) -> None:
        """Sorted as text, week10 comes before week2."""
        parts = [re.split(r"(\d+)", name.casefold()) for name in self.names]
        if all(len(pieces) == 3 and pieces[::2] == parts[0][::2] for pieces in parts):
            numbers = [float(pieces[1]) for pieces in parts]
            if numbers != sorted(numbers):
                message = f"the periods seem to be out of order: {listing(self.names, 12)}"
                hint = "Reorder the columns, or give the order of time with --lists."
                raise refuse("E901", message, hint=hint)


def read_histories(
    table: Table, lists: Sequence[str] | None, count_column: str | None
) -> Histories:
    """From a row for each person, or a row for each pattern with its count."""
    count_name = find_count_column(table, count_column)
    others = [name for name in table.columns if name != count_name]
    diagnostics: list[Diagnostic] = []

    packed = next((name for name in others if name.casefold() in _PACKED_NAMES), None)
    if lists is not None:
        names = list(dict.fromkeys(map(table.column, lists)))
    else:
        names = [x for x in others if not is_identifier(x)]
        names = [x for x in names if _is_list(table, x)]
    if packed and lists is None and not names:
        captures = _unpack_histories(table, packed)
        used, names = [packed], [str(place + 1) for place in range(captures.shape[1])]
    elif names:
        used, captures = names, np.column_stack([_read_indicators(table, x) for x in names])
    else:
        hint = "Give each list or period a column, with 1 for seen and 0 for not seen."
        raise refuse("E901", f"{table.name} has no column of 0s and 1s", hint=hint)

    unused = [name for name in others if name not in used and not is_identifier(name)]
    if count_name is None:
        count_name = _unnamed_count_column(table, unused, captures, lists is not None)
        if count_name:
            unused.remove(count_name)
            message = f"column '{count_name}' is taken as the number of people in each row"
            diagnostics.append(Diagnostic("N906", message))
    if lists is not None:
        # Any of these could be a count that went unrecognised.
        unused = [x for x in unused if not count_name and is_numeric(table, x)]
        unused = [x for x in unused if not _is_list(table, x)]
    if unused:
        rows = "" if count_name else "each row is taken as one person, and "
        message = f"{rows}these columns are not used: {listing(unused)}"
        diagnostics.append(Diagnostic("N906", message))
    if count_name is None:
        _check_unique(table, [x for x in others if is_identifier(x)])

    # The pattern that nobody can observe is often listed, with its count left open.
    is_seen = captures.any(axis=1)
    counts = read_counts(table.select(np.flatnonzero(is_seen).tolist()), count_name)
    times_seen = captures[is_seen].sum(axis=1)
    if count_column is None and counts.max(initial=0) > 1 and np.array_equal(counts, times_seen):
        message = f"column '{count_name}' seems to count each row's lists, and not people"
        hint = "If so, take it out. If it does count people, name it with --count-column."
        raise refuse("E901", message, hint=hint)
    unlisted = np.nansum(table.numbers(count_name)[~is_seen]) if count_name else np.sum(~is_seen)
    if unlisted:
        message = f"those on none of the lists are left out: {unlisted:.0f} of them"
        place = table.place(int(np.argmin(is_seen)))
        diagnostics.append(Diagnostic("W907", message, place if lists is None else None))
    if not counts.sum():
        raise refuse("E901", f"nobody in {table.name} is on any list")
    return Histories(tuple(names), captures[is_seen], counts, tuple(diagnostics))


def _is_list(table: Table, column: str) -> bool:
    """Mostly indicators, so that a slip in one cell is reported and does not drop the list."""
    filled = Counter(label for label in table.labels(column) if label)
    indicators = sum(n for x, n in filled.items() if indicator(x) is not None or x in ("x", "X"))
    return 2 * indicators > filled.total()


def _read_indicators(table: Table, column: str) -> np.ndarray:
    labels = table.labels(column)
    meanings = {label: indicator(label) for label in dict.fromkeys(labels)}
    for label, meaning in meanings.items():
        if meaning is None:
            row = labels.index(label)
            message = f"{cell_text(table, column, row)} does not say whether they were seen"
            hint = "Write 1 or 0, or yes or no. If the column is no list, name those that are "
            raise refuse("E903", message, table.place(row), hint + "with --lists.")
    return np.array([meanings[label] for label in labels], bool)


def _check_unique(table: Table, identifiers: Sequence[str]) -> None:
    """Two rows for one person would count as two people."""
    first_rows: dict[tuple[str, ...], int] = {}
    for row, key in enumerate(zip(*map(table.labels, identifiers), strict=True)):
        if not all(map(is_missing, key)) and first_rows.setdefault(key, row) != row:
            earlier = table.place(first_rows[key])
            message = f"{cell_text(table, identifiers[0], row)} is also at {earlier}"
            hint = "Give each person one row, with all the times that they were seen."
            raise refuse("E904", message, table.place(row), hint)


def _unnamed_count_column(
    table: Table, unused: list[str], captures: np.ndarray, are_lists_stated: bool
) -> str | None:
    """A last column of numbers beside patterns that never repeat can only be their counts."""
    numeric = [x for x in unused if is_numeric(table, x)]
    unused_lists = [x for x in numeric if _is_list(table, x)]
    numeric = [x for x in numeric if x not in unused_lists]
    if not numeric:
        return None
    patterns = np.column_stack([captures, *(table.numbers(x) == 1 for x in unused_lists)])
    are_distinct = len(np.unique(patterns, axis=0)) == len(patterns)
    if are_distinct and numeric == [table.columns[-1]]:
        return numeric[0]
    if are_lists_stated and not are_distinct:
        return None
    message = f"column '{numeric[0]}' holds numbers, and it is not clear what they are"
    hint = (
        "If they count the people in each row, name the column with --count-column. "
        "If each row is one person, name the lists with --lists."
    )
    raise refuse("E901", message, hint=hint)


def _unpack_histories(table: Table, column: str) -> np.ndarray:
    """Histories written as 0110."""
    labels = table.labels(column)
    width = max(map(len, labels))
    for row, label in enumerate(labels):
        if len(label) != width or not re.fullmatch("[01]+", label):
            message = f"{cell_text(table, column, row)} is not {width} 0s and 1s"
            hint = "A spreadsheet drops leading zeros, unless the column is formatted as text."
            raise refuse("E903", message, table.place(row), hint)
    return np.array([list(label) for label in labels]) == "1"


def frequency_totals(times: np.ndarray, people: np.ndarray) -> list[float]:
    """Those seen at all, once and twice."""
    return [float(people[mask].sum()) for mask in (times > 0, times == 1, times == 2)]


def read_frequencies(
    table: Table, count_column: str | None
) -> tuple[list[float], list[Diagnostic]] | None:
    """`frequency_totals` from a column of the times seen. None if the table holds histories."""
    others = [name for name in table.columns if not is_identifier(name)]
    numeric = [name for name in others if is_numeric(table, name)]
    if len(numeric) == 1 and count_column is None:
        # A row for each person, whose column of times may well be called "count".
        count_name = None
    else:
        count_name = find_count_column(table, count_column)
        numeric = [name for name in numeric if name != count_name]
    lists = [name for name in others if name != count_name and _is_list(table, name)]
    if len(numeric) == 2 and count_name is None and not lists:
        if len(set(table.labels(numeric[0]))) < len(table):
            return None
        count_name = numeric.pop()
    if len(numeric) != 1 or len(lists) > 1 or numeric[0].casefold() in _PACKED_NAMES:
        return None

    if count_name is None:
        _check_unique(table, [x for x in table.columns if is_identifier(x)])
    times, people = read_counts(table, numeric[0]), read_counts(table, count_name)
    rows = f"'{count_name}' as the number of people" if count_name else "each row as one person"
    diagnostics = [Diagnostic("N906", f"'{numeric[0]}' is taken as the times seen, and {rows}")]
    if never := people[times == 0].sum():
        message = f"those seen 0 times are left out: {never:.0f} of them"
        diagnostics.append(Diagnostic("W907", message))
    return frequency_totals(times, people), diagnostics


def parse_totals(method: str, totals: Any) -> list[float]:
    """The counts in their order, from a list, a mapping, "20,30,10" or "first=20,..."."""
    if method not in _TOTALS:
        hint = f"Give a file. Plain counts are enough for {', '.join(_TOTALS)}."
        raise refuse("E900", f"the method {method} needs more than plain counts", hint=hint)
    names = _TOTALS[method]
    if isinstance(totals, str):
        totals = totals.split(",")
        if all("=" in entry for entry in totals) and len(totals) == len(names):
            totals = {x.strip(): y for x, y in (entry.split("=", 1) for entry in totals)}
    if not isinstance(totals, Iterable):
        raise wrong_type("totals", totals, "a list of numbers")

    if isinstance(totals, Mapping):
        values = [totals[name] for name in names] if set(totals) == set(names) else []
    else:
        values = list(totals)
    if len(values) != len(names):
        hint = "Give them in that order or as NAME=VALUE, with no separator for thousands."
        raise refuse("E900", f"{method} takes the counts {','.join(names)}", hint=hint)
    return [_parse_count(name, value) for name, value in zip(names, values, strict=True)]


def contradiction(message: str) -> InputError:
    return refuse("E908", f"the counts contradict each other: {message}")


def _parse_count(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if isinstance(value, bool) or not (0 <= number <= MAX_COUNT and number.is_integer()):
        raise refuse("E902", f"'{value}' for {name} is not a count", hint=COUNT_HINT)
    return number
