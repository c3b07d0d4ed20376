"""Choose a table's column of times, before any row is filtered out."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import Diagnostic, InputError, Place, listing, refuse
from compartmentc.standalone.time_choice import date_parts, is_time_name, time_candidates
from compartmentc.standalone.time_headers import period_counted
from compartmentc.tables.table import Table

# Months differ in length by a tenth.
_UNEVEN = 1.15


@dataclass(frozen=True)
class TimeChoice:
    """`best` are the columns that serve equally, and `related` all that say when a row is."""

    best: tuple[str, ...]
    related: frozenset[str]
    is_stated: bool
    file: str

    @property
    def column(self) -> str:
        if len(self.best) == 1:
            return self.best[0]
        message = f"the time could be in any of the columns {listing(self.best)}"
        message = message if self.best else "the data have no column of times"
        raise refuse("E437", message, Place(self.file), "Name it with --time-column NAME.")

    @property
    def notes(self) -> list[Diagnostic]:
        others = sorted(self.related - {self.column, *self.column.split("+")})
        if self.is_stated or not others:
            return []
        message = f"the times are read from '{self.column}', not from {listing(others)}"
        return [Diagnostic("N410", message, Place(self.file), "--time-column chooses another.")]


def choose_times(
    table: Table,
    stated: str | None,
    taken: Collection[str],
    *,
    dates_first: bool = True,
    unit: str = "",
    filters: Collection[str] = (),
) -> TimeChoice:
    """`taken` are the columns of values and labels, and `filters` those that choose rows."""
    cells = {header: own for header, own in table.cells().items() if header not in taken}
    dates = [header for header in cells if table.holds_dates(header)]
    related = frozenset([*dates, *filter(is_time_name, cells)])
    if stated is not None:
        parts = {table.find(name) or name for name in (stated, *stated.split("+"))}
        return TimeChoice((table.find(stated) or stated,), related | parts, True, table.name)

    best = time_candidates(cells, dates, dates_first, unit, table.options.dated, list(filters))
    if len(best) > 1 and (first := _values(table, best[0])) is not None:
        others = {x: _values(table, x) for x in best[1:]}
        best[1:] = [x for x, own in others.items() if own is None or (own != first).any()]
    return TimeChoice(tuple(best), related, False, table.name)


def choose_times_without_model(
    table: Table, stated: str | None, taken: Collection[str], filters: Collection[str] = ()
) -> TimeChoice:
    """Here times only order and label the rows, so any column in step with the best one will do.

    The first that is named like a time is taken, or else the leftmost.
    """
    choice = choose_times(table, stated, taken, filters=filters)
    best, related = choice.best, choice.related
    if choice.is_stated or not best:
        return choice
    if not related:
        # Nothing is named or spelled like a time, and by custom that is the first column.
        first = best[:1] if best[0] == next(x for x in table.columns if x not in taken) else best
        return TimeChoice(first, frozenset(first), False, table.name)

    parts = date_parts({x: own for x, own in table.cells().items() if x in related})
    usual = _values(table, best[0])
    rivals = sorted(
        (x for x in table.columns if x in related),
        key=lambda x: x in parts or not is_time_name(x),
    )
    if usual is None:
        # A count of the rows' periods spares the user an option such as --weeks.
        named = next((x for x in table.columns if x in related and is_time_name(x)), None)
        own = None if named is None else _values(table, named)
        is_count = own is not None and len(own) > 1 and bool((np.diff(own) == 1).all())
        if named and is_count and not (named in parts and period_counted(named) == "day"):
            best = (named,)
    elif all(_in_step(_values(table, x), usual) for x in best[1:]):
        alike = (x for x in rivals if x not in parts and _in_step(_values(table, x), usual))
        best = (next(alike, best[0]),)
    return TimeChoice(best, related, False, table.name)


def _values(table: Table, column: str) -> np.ndarray | None:
    try:
        return table.times(column).values
    except InputError:
        return None


def _in_step(one: np.ndarray | None, other: np.ndarray) -> bool:
    """Whether two columns give the rows the same order and the same spacing."""
    if one is None:
        return False
    (run, ranks), (other_run, other_ranks) = (
        np.unique(x, return_inverse=True) for x in (one, other)
    )
    if not np.array_equal(ranks, other_ranks):
        return False
    ratios = np.diff(run) / np.diff(other_run)
    return not len(ratios) or bool(ratios.max() < _UNEVEN * ratios.min())
