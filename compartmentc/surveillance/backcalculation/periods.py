"""The evenly spaced times of the rows, and those before and after them."""

from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.surveillance.backcalculation.arguments import one_of, unused
from compartmentc.tables import Table
from compartmentc.tables.dating import ordered_times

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
