"""Choose a table's column of times, and date each period by its end.

The column is chosen before any row is filtered out.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from compartmentc.diagnostics import Diagnostic, InputError, Place, listing, refuse
from compartmentc.standalone.time_choice import (
    date_parts,
    is_time_name,
    period_counted,
    period_edge,
    time_candidates,
)
from compartmentc.standalone.time_reading import (
    find_wraparound,
    period_ends,
    period_length,
    season_warning,
    series_rows,
)
from compartmentc.tables.table import Table
from compartmentc.tables.times import TimeKind, Times

# Months differ in length by a tenth.
_MAX_SPACING_RATIO = 1.15

_RESTART_HINT = (
    "Add a column of years, to be read with this one as a date, or number the rows on without "
    "starting again, as in 52, 53, 54."
)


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
    """Here times only order and label the rows, so any column spaced like the best one will do.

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
    candidates = sorted(
        (x for x in table.columns if x in related), key=lambda x: x in parts or not is_time_name(x)
    )
    if usual is None:
        # A count of the rows' periods spares the user an option such as --weeks.
        named = next((x for x in table.columns if x in related and is_time_name(x)), None)
        own = None if named is None else _values(table, named)
        is_count = own is not None and len(own) > 1 and bool((np.diff(own) == 1).all())
        if named and is_count and not (named in parts and period_counted(named) == "day"):
            best = (named,)
    elif all(_same_spacing(_values(table, x), usual) for x in best[1:]):
        alike = (
            x for x in candidates if x not in parts and _same_spacing(_values(table, x), usual)
        )
        best = (next(alike, best[0]),)
    return TimeChoice(best, related, False, table.name)


def _values(table: Table, column: str) -> np.ndarray | None:
    try:
        return table.times(column).values
    except InputError:
        return None


def _same_spacing(one: np.ndarray | None, other: np.ndarray) -> bool:
    """Whether two columns give the rows the same order and the same spacing."""
    if one is None:
        return False
    (run, ranks), (other_run, other_ranks) = (
        np.unique(x, return_inverse=True) for x in (one, other)
    )
    if not np.array_equal(ranks, other_ranks):
        return False
    ratios = np.diff(run) / np.diff(other_run)
    return not len(ratios) or bool(ratios.max() < _MAX_SPACING_RATIO * ratios.min())


def rows_by_series(table: Table, labels: Sequence[str]) -> list[np.ndarray]:
    return series_rows(len(table), [table.labels(column) for column in labels])


def ordered_times(
    table: Table, column: str, diagnostics: list[Diagnostic], labels: Sequence[str] = ()
) -> Times:
    """Times by which the rows can be sorted. The columns `labels` tell the series apart."""
    times = table.times(column)
    if times.kind == "week":
        diagnostics += _week_year_warnings(table, column, times, labels)[:1]
    if times.kind != "number":
        return times
    periods = [x for x in table.columns if period_counted(x) and table.columns.count(x) == 1]
    beside = {x: np.array(table.labels(x)) for x in periods if x != column}
    for rows in rows_by_series(table, labels):
        at = find_wraparound(
            column, times.values[rows], {x: own[rows] for x, own in beside.items()}
        )
        if at is not None:
            message = (
                f"the numbers in '{column}' start again at {times.values[rows[at]]:g}, "
                "so they would put later rows first"
            )
            raise refuse("E413", message, table.place(int(rows[at])), _RESTART_HINT)
    if warning := season_warning(column, times.values):
        diagnostics.append(
            Diagnostic("W410", warning, Place(table.name), f"If so: {_RESTART_HINT}")
        )
    return times


def _week_year_warnings(
    table: Table, column: str, times: Times, labels: Sequence[str]
) -> list[Diagnostic]:
    """Week 1 of 2025 begins in 2024, and beside its calendar year is read as week 1 of 2024."""
    message = f"the week in '{column}' is a year away from the rows on either side of it"
    hint = "At New Year, give the year to which the week belongs, and not that of its date."
    warnings = []
    for rows in rows_by_series(table, labels):
        gaps = np.diff(times.values[rows])
        is_out = (abs(gaps[1:]) > 350) & (abs(gaps[:-1] + gaps[1:]) == 14)
        warnings += [
            Diagnostic("W410", message, table.place(int(x)), hint) for x in rows[1:-1][is_out]
        ]
    return warnings


def dated_by(table: Table, column: str) -> str | None:
    """Whether rows bear the "start" or the "end" of their periods: as stated, or by the header."""
    return table.options.dated or period_edge(column)[0]


def length_of_periods(
    table: Table, column: str, times: Times, width: float | None = None
) -> tuple[float, bool]:
    """As `period_length`, but a length that nothing shows is an error."""
    if times.kind in ("week", "month"):
        return (7, False) if times.kind == "week" else (1, True)
    if length := period_length(column, times.values, times.kind == "day", width):
        return length
    message = f"'{column}' dates periods, but its rows do not show how long each one is"
    hint = (
        "Name the period in the header, as in week_start, or date each row by its period's end. "
        'If the times are right as they stand, set the option dated to "end".'
    )
    raise refuse("E421", message, table.place(0), hint)


def at_period_ends(
    table: Table,
    column: str,
    times: Times,
    diagnostics: list[Diagnostic],
    width: float | None = None,
) -> Times:
    """The times with each row at the end of its period. `width` is in days, if they are dates."""
    edge = dated_by(table, column)
    if times.kind in ("week", "month") or edge is None:
        return times
    if edge == "end":
        period = period_edge(column)[1] if times.kind == "day" else None
        kinds: dict[str | None, TimeKind] = {"week": "week", "month": "month"}
        return Times(kinds.get(period, times.kind), times.values)

    length = length_of_periods(table, column, times, width)
    ends = period_ends(times.values, length, times.kind == "day")
    if (ends != times.values).any():
        first, moved = (_format_time(x[0], times.kind) for x in (times.values, ends))
        message = f"'{column}' gives the start of each period, so {first} stands at {moved}"
        hint = "" if table.options.dated else 'To keep the times, set the option dated to "end".'
        diagnostics.append(Diagnostic("N411", message, table.place(0), hint))
    by_length: dict[tuple[float, bool], TimeKind] = {(7, False): "week", (1, True): "month"}
    return Times(by_length.get(length, "day") if times.kind == "day" else "number", ends)


def _format_time(time: float, kind: TimeKind) -> str:
    if kind == "number":
        return f"{time:g}"
    return date.fromordinal(min(int(time), date.max.toordinal())).isoformat()
