"""Calendar days, and the order of day, month and year in dates such as 03/04/2020."""

import calendar
from collections.abc import Mapping
from datetime import date

from compartmentc.tables.column import Column
from compartmentc.tables.date_spellings import Spelling
from compartmentc.tables.grid import Cell
from compartmentc.tables.options import option_hint

_FIRST_SHORT_YEAR = 1950


def full_year(digits: str) -> int:
    if len(digits) > 2:
        return int(digits)
    return _FIRST_SHORT_YEAR + (int(digits) - _FIRST_SHORT_YEAR) % 100


def last_day_of_month(year: int, month: int) -> int | None:
    if not 1 <= month <= 12:
        return None
    return date(year, month, calendar.monthrange(year, month)[1]).toordinal()


def day_of(spelling: Spelling, order: str) -> int | None:
    """The ordinal of the day, or None if the calendar has no such day."""
    parts = spelling.parts
    try:
        if spelling.form == "weekday":
            year, week, weekday = (int(parts[key]) for key in ("year", "number", "day"))
            return date.fromisocalendar(year, week, weekday).toordinal()
        if spelling.form == "triple":
            fields = dict(zip(order, (parts["a"], parts["b"], parts["c"]), strict=True))
            if len(fields["y"]) < 2 or len(fields["d"]) > 2:
                return None
            parts = {"year": fields["y"], "month": fields["m"], "day": fields["d"]}
        elif order == "ymd" and "name" in parts and len(parts["year"]) == 2:
            parts = {**parts, "year": parts["day"], "day": parts["year"]}
        return date(full_year(parts["year"]), int(parts["month"]), int(parts["day"])).toordinal()
    except ValueError:
        return None


def date_order(column: Column, spellings: Mapping[Cell, Spelling], stated: str | None) -> str:
    """The option; else the only order in which the column's dates exist."""
    if stated:
        return stated
    triples = {cell: spelling for cell, spelling in spellings.items() if spelling.form == "triple"}

    orders: tuple[str, ...] = ("dmy", "mdy", "ymd")
    witness: Cell = ""
    for cell, spelling in triples.items():
        allowed = [order for order in ("dmy", "mdy", "ymd") if day_of(spelling, order)]
        narrowed = tuple(order for order in orders if order in allowed)
        if allowed and not narrowed:
            complaint = f"has its day and month in another order than '{witness}'"
            raise column.error("E418", cell, complaint, "Write all dates as 2020-03-24.")
        if narrowed and narrowed != orders:
            orders, witness = narrowed, cell

    for cell, spelling in triples.items():
        days = sorted({day for order in orders if (day := day_of(spelling, order))})
        if len(days) > 1:
            readings = " or ".join(f"{date.fromordinal(day):%d %B %Y}".lstrip("0") for day in days)
            raise column.error("E418", cell, f"could be {readings}", option_hint("dates", orders))
    return orders[0] if triples else "dmy"
