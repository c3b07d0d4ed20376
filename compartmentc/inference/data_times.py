"""Place the rows of a table on the model's time line."""

from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import Diagnostic, InputError, Place, listing, refuse
from compartmentc.model.clock import DAYS_IN, Clock
from compartmentc.tables import Table

_NUMBER_HEADERS = ("t", "time")
_PERIOD_HEADERS = ("day", "week", "month", "year")


@dataclass(frozen=True)
class RowTimes:
    """`kind` is how the column spells them: as a number, a day, a week or a month."""

    column: str
    kind: str
    values: np.ndarray
    notes: tuple[Diagnostic, ...]


def row_times(clock: Clock, table: Table, stated: str | None, taken: set[str]) -> RowTimes:
    """`taken` are the columns that hold values or labels."""
    column = stated or _time_column(clock, table, taken)
    times, notes = table.times(column), []
    if times.kind == "number":
        _check_unit(clock, table, column, is_stated=stated is not None)
        if clock.origin is not None:
            message = f"'{column}' holds numbers, read as {clock.unit}s since {clock.origin}"
            notes.append(Diagnostic("N430", message, Place(table.name)))
        return RowTimes(column, times.kind, times.values, tuple(notes))

    if clock.origin is None:
        message = f"the column '{column}' holds dates, but the model's time line has none"
        hint = "Write it with dates, as in 'time 2020-03-01 to 2020-09-01 unit day'."
        raise refuse("E438", message, table.place(0), hint)
    values = (times.values - clock.origin.toordinal()) / DAYS_IN[clock.unit]
    return RowTimes(column, times.kind, values, ())


def _time_column(clock: Clock, table: Table, taken: set[str]) -> str:
    def present(*names: str) -> list[str]:
        return [found for name in names if (found := table.find(name)) and found not in taken]

    periods = present(*_PERIOD_HEADERS, *(f"{name}s" for name in _PERIOD_HEADERS))
    if clock.origin is None:
        choices = [present(*_NUMBER_HEADERS), present(clock.unit or "t"), periods, present("date")]
    else:
        splits = (("year", "month", "day"), ("year", "week"), ("year", "month"))
        joined = ["+".join(names) for names in splits if len(present(*names)) == len(names)]
        choices = [present("date"), joined[:1], present(*_NUMBER_HEADERS), periods]

    others = [column for column in table.columns if column not in taken]
    dated = [column for column in others if _holds_dates(table, column)]
    candidates = next(filter(None, choices), None) or dated or others
    if len(candidates) == 1:
        return candidates[0]
    message = f"the time could be in any of the columns {listing(candidates)}"
    message = message if candidates else "the data have no column of times"
    raise refuse("E437", message, Place(table.name), "Name it with --time-column NAME.")


def _holds_dates(table: Table, column: str) -> bool:
    try:
        return table.times(column).kind != "number"
    except InputError as error:
        # These say that the column is a calendar's, but not which.
        return error.code in ("E418", "E419")


def _check_unit(clock: Clock, table: Table, column: str, is_stated: bool) -> None:
    """Weeks 1, 2, 3 read as days 1, 2, 3 would give rates seven times too high."""
    unit = column.casefold().removesuffix("s")
    if unit in _PERIOD_HEADERS and clock.unit in DAYS_IN and unit != clock.unit and not is_stated:
        message = f"the column '{column}' seems to count {unit}s, but t is in {clock.unit}s"
        hint = f"Use one unit in both. If it does hold t, say so with --time-column {column}."
        raise refuse("E438", message, table.place(0), hint)
