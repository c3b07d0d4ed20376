"""The evenly spaced times of a table's rows, continued before and after them."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from compartmentc.diagnostics import refuse
from compartmentc.model.spec import DAYS_IN
from compartmentc.results.table import Column, python_values
from compartmentc.tables import Table, Times
from compartmentc.tables.times import TimeKind

_EPOCH = date(1970, 1, 1).toordinal()
_SUNDAY = 6
# How far a step may be from the median step, relative to it. Fractions get more room, because
# files round them, as in the months 1973.083 and 1973.167.
_STEP_RTOL, _FRACTIONAL_STEP_RTOL = 0.02, 0.05


@dataclass(frozen=True)
class TimeGrid:
    """Row i stands at `first + i*step`. Row 0 is the table's first, and i may be negative.

    For dates the unit is days since 1970, or months since 1970 if there is a `day_of_month`.
    A month that is too short for that day stands at its last day.
    """

    name: str
    first: float = 1.0
    step: float = 1.0
    kind: TimeKind = "number"
    day_of_month: int | None = None

    @property
    def is_dated(self) -> bool:
        return self.kind != "number"

    @property
    def seasonal_period(self) -> int | None:
        """The rows in a year, or in a week of daily rows."""
        if self.day_of_month:
            return int(12 // self.step) if self.step in (1, 2, 3, 4, 6) else None
        return {1.0: 7, 7.0: 52}.get(self.step) if self.is_dated else None

    def step_in(self, unit: str) -> float:
        """The step between dates in a unit of DAYS_IN."""
        return self.step * DAYS_IN["month" if self.day_of_month else "day"] / DAYS_IN[unit]

    def times(self, rows: np.ndarray) -> np.ndarray:
        """Numbers or dates. A numbered week or a named month stands at its last day."""
        if not self.is_dated:
            return self.first + rows * self.step
        ticks = int(self.first) + (rows * self.step).astype(int)
        if not self.day_of_month:
            return ticks.astype("datetime64[D]")
        start, next_start = (x.astype("M8[M]").astype("M8[D]") for x in (ticks, ticks + 1))
        day = np.timedelta64(1, "D")
        return np.minimum(start + self.day_of_month * day, next_start) - day

    def labels(self, rows: np.ndarray) -> Column:
        """The times in the table's own form: 2013, 2020-03-24, 2020-W13 or 2020-03."""
        times = self.times(rows)
        if self.kind == "number":
            return np.array([float(f"{time:.12g}") for time in times])
        if self.kind == "week":
            return [_week_label(day) for day in times.tolist()]
        return times.astype("M8[M]").astype(str).tolist() if self.kind == "month" else times

    def label(self, row: int) -> str:
        (cell,) = python_values(self.labels(np.array([row])))
        return cell if isinstance(cell, str) else f"{cell:.12g}"


def time_grid(table: Table, name: str, times: Times, code: str, repeat_hint: str = "") -> TimeGrid:
    """The grid of the table's `times`, which are sorted. `code` refuses a repeat or a gap."""
    ticks, day_of_month = _ticks(times)
    grid, steps = TimeGrid(name, float(ticks[0]), 1.0, times.kind, day_of_month), np.diff(ticks)
    if not len(steps):
        return grid
    if not steps.all():
        row = int(np.argmin(steps))
        message = f"two rows have the same time in '{name}'; the other is at {table.place(row)}"
        hint = (
            "A series has one row for each time. Name the times with --time-column, where "
            f"YEAR+WEEK joins two columns. {repeat_hint}"
        )
        raise refuse(code, message, table.place(row + 1), hint.strip())

    median = float(np.quantile(steps, 0.5, method="lower"))
    rtol = _STEP_RTOL if (ticks == np.round(ticks)).all() else _FRACTIONAL_STEP_RTOL
    if (is_uneven := np.abs(steps - median) > rtol * median).any():
        row, label = int(np.argmax(is_uneven)), replace(grid, step=median).label
        ratio = steps[row] / median
        if ratio > 1 and abs(ratio - round(ratio)) < 0.01:
            message = f"the series has a gap: there is no row for {label(row + 1)}"
        else:
            message = (
                f"the times are not evenly spaced: the row after {label(row)} "
                f"should be {label(row + 1)}"
            )
        hint = (
            "Add the rows that are left out, with 0 if there were no cases. Or cut the series, "
            "or name another --time-column."
        )
        raise refuse(code, message, table.place(row + 1), hint)
    return replace(grid, step=float((ticks[-1] - ticks[0]) / len(steps)))


def _ticks(times: Times) -> tuple[np.ndarray, int | None]:
    """The times in the grid's unit, and its `day_of_month`."""
    if times.kind == "number":
        return times.values, None
    days = (times.values.astype(int) - _EPOCH).astype("M8[D]")
    months = days.astype("M8[M]")
    day_numbers = (days - months).astype(int) + 1
    is_month_end = (days + np.timedelta64(1, "D")).astype("M8[M]") != months
    # Monthly and yearly rows are often dated, and months differ in length.
    if (is_month_end | (day_numbers == day_numbers.max())).all():
        return months.astype(int), 31 if is_month_end.all() else int(day_numbers.max())
    return days.astype(int), None


def _week_label(last_day: date) -> str:
    from epiweeks import Week

    week = Week.fromdate(last_day, "iso" if last_day.weekday() == _SUNDAY else "cdc")
    return f"{week.year}-W{week.week:02}"
