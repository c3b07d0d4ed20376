"""The evenly spaced times of the rows, and those before and after them."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.results.table import Column, python_values
from compartmentc.surveillance.backcalculation.arguments import one_of, unused
from compartmentc.tables import Table, Times
from compartmentc.tables.time_choice import ordered_times

_DAYS_IN = {"day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
_DAY_ZERO = np.datetime64("0000-12-31")


@dataclass(frozen=True)
class Periods:
    """`first` and `step` are plain numbers, days or months. `length` is in the delay's unit."""

    name: str
    first: float | np.datetime64
    step: float
    length: float
    unit: str
    day_of_month: int | None = None

    def times(self, start: int, stop: int) -> np.ndarray:
        """Row 0 is the first row of the data."""
        steps = np.arange(start, stop) * self.step
        if not isinstance(self.first, np.datetime64):
            return np.round(self.first + steps, 9)
        moments = self.first + steps.astype(int).astype(
            f"m8[{np.datetime_data(self.first.dtype)[0]}]"
        )
        if self.day_of_month is None:
            return moments
        wanted = moments.astype("datetime64[D]") + np.timedelta64(self.day_of_month - 1, "D")
        return np.minimum(
            wanted,
            (moments + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D"),
        )


def read_periods(
    table: Table, column: str | None, unit: str | None, found: list[Diagnostic]
) -> tuple[Periods, Table]:
    """The periods, and the table in their order."""
    if column is None:
        unused("without a column of dates", unit=unit)
        return Periods("period", 1.0, 1.0, 1.0, "rows"), table

    times = ordered_times(table, column, found)
    order = np.argsort(times.values, kind="stable")
    values, table = times.values[order], table.select(order.tolist())
    if times.kind == "number":
        unused(f"where times are plain numbers: the delay is in the units of '{column}'", unit=unit)
        step = _even_step(values, table, column)
        return Periods(column, float(values[0]), step, step, f"units of '{column}'"), table

    if unit is None:
        message = f"'{column}' holds dates, so the delay needs a unit"
        raise refuse("E933", message, hint="Add --unit day, week, month or year.")
    unit = one_of("unit", unit.removesuffix("s") if isinstance(unit, str) else unit, [*_DAYS_IN])
    days = _DAY_ZERO + values.astype(int)
    months = days.astype("datetime64[M]")
    day_numbers = (days - months).astype(int) + 1
    is_month_end = (days + np.timedelta64(1, "D")).astype("datetime64[M]") != months
    if (is_month_end | (day_numbers == day_numbers.max())).all():
        step = _even_step(months.astype(float), table, column)
        length = step * _DAYS_IN["month"] / _DAYS_IN[unit]
        day = 31 if is_month_end.all() else int(day_numbers.max())
        return Periods(column, months[0], step, length, f"{unit}s", day), table
    step = _even_step(days.astype(float), table, column)
    return Periods(column, days[0], step, step / _DAYS_IN[unit], f"{unit}s"), table


def _even_step(values: np.ndarray, table: Table, column: str) -> float:
    gaps = np.diff(values)
    if not gaps.all():
        hint = "Give each period one row. --time-column YEAR+MONTH joins two columns."
        place = table.place(int(np.argmin(gaps)) + 1)
        raise refuse("E932", f"two rows have the same time in '{column}'", place, hint)
    # Months written as rounded fractions of a year are not quite even.
    is_odd = abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) > 0.02
    if is_odd.any():
        hint = "Give every period a row, also those without cases, or name another --time-column."
        place = table.place(int(np.argmax(is_odd)) + 1)
        raise refuse("E932", f"the times in '{column}' are not evenly spaced", place, hint)
    return float(gaps.mean())


# MERGED
# Evenly spaced times, and how they go on into the future.

Unit = Literal["number", "day", "week", "month", "month end", "day of month"]

_EPOCH = date(1970, 1, 1).toordinal()
_SEASONS = {("day", 1): 7, ("day", 7): 52, ("week", 7): 52}
_SUNDAY = 6


@dataclass(frozen=True)
class Timeline:
    """Row i stands at `first + i*step`, in the file's own numbers, or days or months since 1970."""

    name: str
    unit: Unit
    first: float
    step: float
    day_of_month: int = 1

    @property
    def season(self) -> int | None:
        """The rows in a year, or in a week of daily rows."""
        if "month" in self.unit:
            return int(12 // self.step) if self.step in (1, 2, 3, 4, 6) else None
        return _SEASONS.get((self.unit, int(self.step)))

    def moments(self, rows: np.ndarray) -> np.ndarray:
        """Numbers or dates. A week or a month stands at its last day."""
        ticks = self.first + self.step * rows
        if self.unit == "number":
            return np.array([float(f"{tick:.12g}") for tick in ticks])
        if self.unit in ("day", "week"):
            return ticks.astype(int).astype("datetime64[D]")
        months = ticks.astype(int).astype("datetime64[M]")
        if self.unit == "day of month":
            return months.astype("datetime64[D]") + np.timedelta64(self.day_of_month - 1, "D")
        return (months + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")

    def column(self, rows: np.ndarray) -> Column:
        """The times as a reader knows them: 2013, 2020-03-24, 2020-W13 or 2020-03."""
        moments = self.moments(rows)
        if self.unit == "week":
            return [_week_text(day) for day in moments.tolist()]
        if self.unit == "month":
            return moments.astype("datetime64[M]").astype(str).tolist()
        return moments

    def text(self, row: int) -> str:
        (cell,) = python_values(self.column(np.array([row])))
        return cell if isinstance(cell, str) else f"{cell:.12g}"


def timeline_of(name: str, times: Times, table: Table) -> Timeline:
    """`times` are those of the table's rows, in rising order."""
    unit, ticks, day_of_month = _ticks(times)
    steps = np.diff(ticks)
    if (steps == 0).any():
        at = int(np.argmax(steps == 0))
        hint = (
            "A series has one row for each time. Keep one group with --where COLUMN=VALUE, or "
            "name the times with --time-column, where YEAR+WEEK joins two columns."
        )
        message = f"two rows have the same '{name}'; the other is at {table.place(at)}"
        raise refuse("E952", message, table.place(at + 1), hint)

    usual = float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else 1.0
    timeline = Timeline(name, unit, float(ticks[0]), usual, day_of_month)
    # Fractions of a year are rounded in files, as in 1973.083 and 1973.167.
    is_rounded = (ticks != np.round(ticks)).any()
    uneven = np.abs(steps - usual) > (0.05 * usual if is_rounded else 0)
    if uneven.any():
        at = int(np.argmax(uneven))
        count = steps[at] / usual
        if count > 1 and abs(count - round(count)) < 0.01:
            message = f"the series has a gap: there is no row for {timeline.text(at + 1)}"
        else:
            message = (
                f"the times are not evenly spaced: the row after {timeline.text(at)} "
                f"should be {timeline.text(at + 1)}"
            )
        hint = "Add the rows that are left out, with 0 if there were no cases, or cut the series."
        raise refuse("E952", message, table.place(at + 1), hint)
    step = (ticks[-1] - ticks[0]) / len(steps) if len(steps) else usual
    return Timeline(name, unit, float(ticks[0]), float(step), day_of_month)


def _ticks(times: Times) -> tuple[Unit, np.ndarray, int]:
    if times.kind == "number":
        return "number", times.values, 1
    days = (np.floor(times.values).astype(int) - _EPOCH).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    into_month = (days - months).astype(int) + 1
    if times.kind == "week":
        return "week", days.astype(int), 1
    if times.kind == "month":
        return "month", months.astype(int), 1
    # Monthly and yearly rows are often dated, and months differ in length.
    if ((days + np.timedelta64(1, "D")).astype("datetime64[M]") != months).all():
        return "month end", months.astype(int), 1
    if (into_month == into_month[0]).all() and (into_month[0] <= 28):
        return "day of month", months.astype(int), int(into_month[0])
    return "day", days.astype(int), 1


def _week_text(last_day: date) -> str:
    from epiweeks import Week

    week = Week.fromdate(last_day, "iso" if last_day.weekday() == _SUNDAY else "cdc")
    return f"{week.year}-W{week.week:02}"
