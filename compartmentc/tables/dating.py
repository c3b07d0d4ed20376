"""Read the chosen rows' times, and move a period that is dated by its start to its end."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from compartmentc.diagnostics import Diagnostic, Place, refuse
from compartmentc.standalone.time_headers import period_counted, period_edge
from compartmentc.standalone.time_meaning import (
    period_ends,
    period_length,
    restart_of,
    season_doubt,
    series_rows,
)
from compartmentc.tables.table import Table
from compartmentc.tables.times import Kind, Times

_RESTART_HINT = (
    "Add a column of years, to be read with this one as a date, or number the rows on without "
    "starting again, as in 52, 53, 54."
)


def rows_by_series(table: Table, labels: Sequence[str]) -> list[np.ndarray]:
    return series_rows(len(table), [table.labels(column) for column in labels])


def ordered_times(
    table: Table, column: str, found: list[Diagnostic], labels: Sequence[str] = ()
) -> Times:
    """Times by which the rows can be sorted. The columns `labels` tell the series apart."""
    times = table.times(column)
    if times.kind == "week":
        found += _weeks_a_year_out(table, column, times, labels)[:1]
    if times.kind != "number":
        return times
    periods = [x for x in table.columns if period_counted(x) and table.columns.count(x) == 1]
    beside = {x: np.array(table.labels(x)) for x in periods if x != column}
    for rows in rows_by_series(table, labels):
        at = restart_of(column, times.values[rows], {x: own[rows] for x, own in beside.items()})
        if at is not None:
            message = (
                f"the numbers in '{column}' start again at {times.values[rows[at]]:g}, "
                "so they would put later rows first"
            )
            raise refuse("E413", message, table.place(int(rows[at])), _RESTART_HINT)
    if doubt := season_doubt(column, times.values):
        found.append(Diagnostic("W410", doubt, Place(table.name), f"If so: {_RESTART_HINT}"))
    return times


def _weeks_a_year_out(
    table: Table, column: str, times: Times, labels: Sequence[str]
) -> list[Diagnostic]:
    """Week 1 of 2025 begins in 2024, and beside its calendar year is read as week 1 of 2024."""
    message = f"the week in '{column}' is a year away from the rows on either side of it"
    hint = "At New Year, give the year to which the week belongs, and not that of its date."
    found = []
    for rows in rows_by_series(table, labels):
        gaps = np.diff(times.values[rows])
        is_out = (abs(gaps[1:]) > 350) & (abs(gaps[:-1] + gaps[1:]) == 14)
        found += [
            Diagnostic("W410", message, table.place(int(x)), hint) for x in rows[1:-1][is_out]
        ]
    return found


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
    table: Table, column: str, times: Times, found: list[Diagnostic], width: float | None = None
) -> Times:
    """The times with each row at the end of its period. `width` is in days, if they are dates."""
    edge = dated_by(table, column)
    if times.kind in ("week", "month") or edge is None:
        return times
    if edge == "end":
        period = period_edge(column)[1] if times.kind == "day" else None
        kinds: dict[str | None, Kind] = {"week": "week", "month": "month"}
        return Times(kinds.get(period, times.kind), times.values)

    length = length_of_periods(table, column, times, width)
    ends = period_ends(times.values, length, times.kind == "day")
    if (ends != times.values).any():
        first, moved = (_spelled(each[0], times.kind) for each in (times.values, ends))
        message = f"'{column}' gives the start of each period, so {first} stands at {moved}"
        hint = "" if table.options.dated else 'To keep the times, set the option dated to "end".'
        found.append(Diagnostic("N411", message, table.place(0), hint))
    by_length: dict[tuple[float, bool], Kind] = {(7, False): "week", (1, True): "month"}
    return Times(by_length.get(length, "day") if times.kind == "day" else "number", ends)


def _spelled(time: float, kind: Kind) -> str:
    if kind == "number":
        return f"{time:g}"
    return date.fromordinal(min(int(time), date.max.toordinal())).isoformat()
