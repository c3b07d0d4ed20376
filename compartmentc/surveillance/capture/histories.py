"""Who was seen where, from a row for each person or a row for each pattern."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.arguments import wrong_type
from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse
from compartmentc.surveillance import inputs
from compartmentc.surveillance.inputs import MOST_PEOPLE
from compartmentc.tables import Table


@dataclass(frozen=True)
class Histories:
    """`marks` has a column for each list, and each of its rows stands for `counts` people."""

    names: tuple[str, ...]
    marks: np.ndarray
    counts: np.ndarray
    remarks: tuple[Diagnostic, ...] = ()

    @property
    def seen(self) -> int:
        return int(self.counts.sum())

    def count(self, chosen: np.ndarray) -> float:
        return float(self.counts[chosen].sum())

    def require(self, method: str, least: int, most: int, hint: str = "") -> None:
        if not least <= len(self.names) <= most:
            wanted = f"{least} to {most:,}" if least < most else least
            message = f"{method} takes {wanted} lists, not {len(self.names)}: {listing(self.names)}"
            choose = "Choose among them with --lists." * (len(self.names) > most)
            raise refuse("E905", message, hint=f"{choose} {hint}".strip())

    def check_order(self) -> None:
        """Sorted as text, week10 comes before week2."""
        parts = [re.split(r"(\d+)", name.casefold()) for name in self.names]
        if all(len(each) == 3 and each[::2] == parts[0][::2] for each in parts):
            numbers = [float(each[1]) for each in parts]
            if numbers != sorted(numbers):
                message = f"the periods seem to be out of order: {listing(self.names, 12)}"
                hint = "Reorder the columns, or give the order of time with --lists."
                raise refuse("E901", message, hint=hint)


def histories_of(table: Table, lists: Sequence[str] | None, count_column: str | None) -> Histories:
    counted = inputs.count_column_of(table, count_column)
    others = [name for name in table.columns if name != counted]
    remarks: list[Diagnostic] = []

    packed = next((name for name in others if name.casefold() in inputs.PACKED_NAMES), None)
    if lists is not None:
        names = list(dict.fromkeys(map(table.column, lists)))
    else:
        names = [x for x in others if not inputs.is_identifier(x)]
        names = [x for x in names if inputs.looks_like_list(table, x)]
    if packed and lists is None and not names:
        marks = _unpacked(table, packed)
        used, names = [packed], [str(place + 1) for place in range(marks.shape[1])]
    elif names:
        used, marks = names, np.column_stack([inputs.marks_in(table, x) for x in names])
    else:
        hint = "Give each list or period a column, with 1 for seen and 0 for not seen."
        raise refuse("E901", f"{table.name} has no column of 0s and 1s", hint=hint)

    spare = [name for name in others if name not in used and not inputs.is_identifier(name)]
    if counted is None:
        counted = _unnamed_counts(table, spare, marks, is_chosen=lists is not None)
        if counted:
            spare.remove(counted)
            message = f"column '{counted}' is taken as the number of people in each row"
            remarks.append(Diagnostic("N906", message))
    if lists is not None:
        # Any of these could be a count that went unrecognised.
        spare = [x for x in spare if not counted and inputs.holds_numbers(table, x)]
        spare = [x for x in spare if not inputs.looks_like_list(table, x)]
    if spare:
        rows = "" if counted else "each row is taken as one person, and "
        remarks.append(Diagnostic("N906", f"{rows}these columns are not used: {listing(spare)}"))
    if counted is None:
        inputs.check_once_each(table, [x for x in others if inputs.is_identifier(x)])

    # The pattern that nobody can observe is often listed, with its count left open.
    is_seen = marks.any(axis=1)
    counts = inputs.people_in(table.select(np.flatnonzero(is_seen).tolist()), counted)
    if count_column is None and _are_row_totals(counts, marks[is_seen]):
        message = f"column '{counted}' seems to count each row's lists, and not people"
        hint = "If so, take it out. If it does count people, name it with --count-column."
        raise refuse("E901", message, hint=hint)
    unlisted = np.nansum(table.numbers(counted)[~is_seen]) if counted else np.sum(~is_seen)
    if unlisted:
        message = f"those on none of the lists are left out: {unlisted:.0f} of them"
        place = table.place(int(np.argmin(is_seen)))
        remarks.append(Diagnostic("W907", message, place if lists is None else None))
    if not counts.sum():
        raise refuse("E901", f"nobody in {table.name} is on any list")
    return Histories(tuple(names), marks[is_seen], counts, tuple(remarks))


def _unnamed_counts(
    table: Table, spare: list[str], marks: np.ndarray, is_chosen: bool
) -> str | None:
    """A last column of numbers beside patterns that never repeat can only be their counts."""
    numeric = [x for x in spare if inputs.holds_numbers(table, x)]
    unused_lists = [x for x in numeric if inputs.looks_like_list(table, x)]
    numeric = [x for x in numeric if x not in unused_lists]
    if not numeric:
        return None
    patterns = np.column_stack([marks, *(table.numbers(x) == 1 for x in unused_lists)])
    are_distinct = len(np.unique(patterns, axis=0)) == len(patterns)
    if are_distinct and numeric == [table.columns[-1]]:
        return numeric[0]
    if is_chosen and not are_distinct:
        return None
    message = f"column '{numeric[0]}' holds numbers, and it is not clear what they are"
    hint = (
        "If they count the people in each row, name the column with --count-column. "
        "If each row is one person, name the lists with --lists."
    )
    raise refuse("E901", message, hint=hint)


def _are_row_totals(counts: np.ndarray, marks: np.ndarray) -> bool:
    return counts.max(initial=0) > 1 and np.array_equal(counts, marks.sum(axis=1))


def _unpacked(table: Table, column: str) -> np.ndarray:
    """Histories written as 0110."""
    labels = table.labels(column)
    width = max(map(len, labels))
    for row, label in enumerate(labels):
        if len(label) != width or not re.fullmatch("[01]+", label):
            message = f"{inputs.cell_text(table, column, row)} is not {width} 0s and 1s"
            hint = "A spreadsheet drops leading zeros, unless the column is formatted as text."
            raise refuse("E903", message, table.place(row), hint)
    return np.array([list(label) for label in labels]) == "1"


# MERGED
# The few totals that a method needs, given without a file.

_TWO_LISTS = ("first", "second", "both")
NEEDED = {
    "petersen": _TWO_LISTS,
    "chapman": _TWO_LISTS,
    "chao": ("seen", "once", "twice"),
    "bailey": ("s0", "s1", "n1", "m01", "n2", "r02", "r12"),
}


def plain_counts(method: str, given: Any) -> list[float]:
    """The counts in their order, from a list, a mapping, "20,30,10" or "first=20,..."."""
    if method not in NEEDED:
        hint = f"Give a file. Plain counts are enough for {', '.join(NEEDED)}."
        raise refuse("E900", f"the method {method} needs more than plain counts", hint=hint)
    names = NEEDED[method]
    if isinstance(given, str):
        given = given.split(",")
        if all("=" in entry for entry in given) and len(given) == len(names):
            given = {x.strip(): y for x, y in (entry.split("=", 1) for entry in given)}
    if not isinstance(given, Iterable):
        raise wrong_type("totals", given, "a list of numbers")

    if isinstance(given, Mapping):
        values = [given[name] for name in names] if set(given) == set(names) else []
    else:
        values = list(given)
    if len(values) != len(names):
        hint = "Give them in that order or as NAME=VALUE, with no separator for thousands."
        raise refuse("E900", f"{method} takes the counts {','.join(names)}", hint=hint)
    return [_count(name, value) for name, value in zip(names, values, strict=True)]


def impossible(message: str) -> InputError:
    return refuse("E908", f"the counts contradict each other: {message}")


def _count(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if isinstance(value, bool) or not (0 <= number <= MOST_PEOPLE and number.is_integer()):
        hint = f"A count is a whole number from 0 to {MOST_PEOPLE:,}."
        raise refuse("E902", f"'{value}' for {name} is not a count", hint=hint)
    return number
