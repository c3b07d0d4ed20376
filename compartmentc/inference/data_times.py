"""Place the rows of a table on the model's time line."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import Diagnostic, Place, refuse
from compartmentc.model.clock import DAYS_IN, Clock
from compartmentc.standalone.time_meaning import (
    are_hours_incidental,
    end_doubt,
    hour_doubt,
    start_doubt,
    unit_doubt,
)
from compartmentc.tables import Table, Times
from compartmentc.tables.dating import at_period_ends, dated_by, ordered_times, rows_by_series
from compartmentc.tables.time_choice import TimeChoice


@dataclass(frozen=True)
class RowTimes:
    """`kind` is what a row stands for: a number, a day, a week or a month."""

    column: str
    kind: str
    values: np.ndarray
    notes: tuple[Diagnostic, ...]


def row_times(
    clock: Clock, table: Table, choice: TimeChoice, labels: Sequence[str], widths: set[float]
) -> RowTimes:
    """`labels` are the columns of strata, and `widths` those of the observed incidences."""
    column, notes = choice.column, choice.notes
    times = ordered_times(table, column, notes, labels)
    width = min(widths) if len(widths) == 1 else None
    if times.kind == "number":
        if not choice.is_stated:
            _check_unit(clock, table, choice)
        if clock.origin is not None:
            message = f"'{column}' holds numbers, read as {clock.unit}s since {clock.origin}"
            notes.append(Diagnostic("N430", message, Place(table.name)))
        times = at_period_ends(table, column, times, notes, width)
        return RowTimes(column, times.kind, times.values, tuple(notes))

    if clock.origin is None:
        message = f"the column '{column}' holds dates, but the model's time line has none"
        hint = "Write it with dates, as in 'time 2020-03-01 to 2020-09-01 unit day'."
        raise refuse("E438", message, table.place(0), hint)
    origin, unit = clock.origin.toordinal(), DAYS_IN[clock.unit]
    if are_hours_incidental(times.values, rows_by_series(table, labels), origin, clock.step * unit):
        times = Times(times.kind, np.floor(times.values))
        message = f"the hours in '{column}' are left out, so each row stands at its day"
        hint = "If they matter, give the model's time line a step of less than a day."
        notes.append(Diagnostic("N412", message, table.place(0), hint))

    doubt = None
    if times.kind == "day" and not dated_by(table, column):
        if max(widths, default=0) * unit > 1:
            doubt = start_doubt(column, times.values, table.columns)
    elif times.kind == "day" and widths and not table.options.dated:
        doubt = end_doubt(column, table.cells())
    if doubt:
        hint = "If periods begin on that day, add --dated start. If not, --dated end says so."
        notes.append(Diagnostic("W411", doubt, table.place(0), hint))
    if doubt := hour_doubt(column, times.values, clock.step * unit, table.columns):
        hint = "Write the two in one column, as in 2020-11-02 08:00."
        notes.append(Diagnostic("W410", doubt, table.place(0), hint))
    times = at_period_ends(table, column, times, notes, width and round(width * unit, 9))
    return RowTimes(column, times.kind, (times.values - origin) / unit, tuple(notes))


def _check_unit(clock: Clock, table: Table, choice: TimeChoice) -> None:
    unit = clock.unit if clock.unit in DAYS_IN else ""
    if doubt := unit_doubt(choice.column, unit, clock.origin is not None, table.cells()):
        hint = (
            "Use one unit in both, or give whole dates. If it does hold t, say so with "
            f"--time-column {choice.column}."
        )
        raise refuse("E438", doubt, table.place(0), hint)
