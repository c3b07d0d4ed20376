"""Read a column as times: numbers, days, weeks or months."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Literal

import numpy as np

from compartmentc.diagnostics import InputError
from compartmentc.tables.cells import is_missing, is_number
from compartmentc.tables.column import Column
from compartmentc.tables.date_spellings import Spelling, spelling_of
from compartmentc.tables.days import date_order, day_of, full_year, last_day_of_month
from compartmentc.tables.grid import Cell
from compartmentc.tables.numerals import NumberReader
from compartmentc.tables.options import ReadOptions
from compartmentc.tables.time_columns import (
    PERIOD_HINT,
    check_not_serial_dates,
    period_named_by,
    spelled_as_numbers,
)
from compartmentc.tables.weeks import last_day_of_week, week_convention

Kind = Literal["number", "day", "week", "month"]

_KINDS: dict[str, Kind] = {
    "day": "day",
    "triple": "day",
    "weekday": "day",
    "week": "week",
    "span": "week",
    "month": "month",
    "short month": "month",
}
_SAMPLE_ROWS = 2000
_SPELLING_HINT = "Write a day as 2020-03-24, a week as 2020-W13 and a month as 2020-03."


@dataclass(frozen=True)
class Times:
    """Plain numbers, or day ordinals. A week or a month stands at its last day."""

    kind: Kind
    values: np.ndarray


def holds_dates(column: Column, options: ReadOptions) -> bool:
    """Whether most cells are spelled as dates, be they valid and unambiguous or not."""
    cells = [cell for cell in dict.fromkeys(column.cells[:_SAMPLE_ROWS]) if not is_missing(cell)]
    if not cells:
        return False
    if 2 * sum(map(is_number, cells)) <= len(cells):
        return 2 * sum(spelling_of(str(cell)) is not None for cell in cells) > len(cells)
    try:
        spellings = spelled_as_numbers(column, list(filter(is_number, cells)), options)
    except InputError:
        return False
    if not spellings or period_named_by(column.header):
        return bool(spellings)
    # 200013 may be a week or a population, but only weeks follow one another.
    parts = [spelling.parts for spelling in spellings.values()]
    if "day" in parts[0]:
        return len(parts) > 1 and all(day_of(each, "ymd") for each in spellings.values())
    periods = {(int(each["year"]), int(each["number"])) for each in parts}
    return 2 * sum((year, number + 1) in periods for year, number in periods) >= len(periods)


def read_times(column: Column, options: ReadOptions, number_reader: NumberReader) -> Times:
    for cell in dict.fromkeys(column.cells[row] for row in column.selected):
        if is_missing(cell):
            hint = "Every row needs a time. Fill it in, or remove the row."
            raise column.error("E416", cell, "leaves its row without a time", hint)

    numbers: list[Cell] = []
    spellings: dict[Cell, Spelling] = {}
    for cell in dict.fromkeys(column.cells):
        if is_number(cell):
            numbers.append(cell)
        elif spelling := spelling_of(str(cell)):
            spellings[cell] = spelling

    if len(numbers) > len(spellings):
        spellings = spelled_as_numbers(column, numbers, options)
        if not spellings:
            values = number_reader.read(column)
            check_not_serial_dates(column, values)
            return Times("number", values)

    kinds = _kinds(column, spellings, options)
    kind = Counter(kinds.values()).most_common(1)[0][0] if kinds else "day"
    alike = {cell: spelling for cell, spelling in spellings.items() if kinds[cell] == kind}
    last_day = _calendar(column, kind, alike, options)

    def time_of(cell: Cell) -> float:
        if cell not in spellings:
            raise column.error("E417", cell, "is not a date, a week or a month", _SPELLING_HINT)
        if cell not in alike:
            complaint = f"is a {kinds[cell]}, but other rows hold {kind}s"
            raise column.error("E417", cell, complaint, "Write all times the same way.")
        day = last_day(alike[cell])
        if day is None:
            raise column.error("E417", cell, f"is not a {kind} of the calendar", _SPELLING_HINT)
        return day + alike[cell].fraction

    return Times(kind, column.convert(time_of))


def _kinds(
    column: Column, spellings: dict[Cell, Spelling], options: ReadOptions
) -> dict[Cell, Kind]:
    kinds = dict(_KINDS)
    if pairs := {cell: s for cell, s in spellings.items() if s.form == "pair"}:
        kinds["pair"] = _weeks_or_months(column, pairs, options)
    if short := {cell: s for cell, s in spellings.items() if s.form == "short month"}:
        _check_short_months(column, short, options)
    return {cell: kinds[spelling.form] for cell, spelling in spellings.items()}


def _weeks_or_months(column: Column, pairs: dict[Cell, Spelling], options: ReadOptions) -> Kind:
    """What the 03 of 2020-03 or 202003 counts."""
    if named := period_named_by(column.header):
        return _KINDS[named]
    periods = {_year_and_number(spelling) for spelling in pairs.values()}
    if any(number > 12 for _, number in periods):
        return "week"
    if any(number == 12 and (year + 1, 1) in periods for year, number in periods):
        return "month"
    if options.weeks:
        return "week"
    first = next(iter(pairs))
    if options.dates or not str(first).isdecimal():
        return "month"
    raise column.error("E420", first, "could be a week or a month", PERIOD_HINT)


def _check_short_months(column: Column, short: dict[Cell, Spelling], options: ReadOptions) -> None:
    """Excel shows March 2020 as Mar-20, which could as well be the 20th of March."""
    years = Counter(spelling.parts["year"] for spelling in short.values())
    is_settled = any(not 1 <= int(year) <= 31 for year in years) or max(years.values()) == 12
    if not (is_settled or options.dates or period_named_by(column.header) == "month"):
        hint = 'For months, set the option dates to "mdy". A day needs its year.'
        raise column.error("E420", next(iter(short)), "could be a month or a day", hint)


def _calendar(
    column: Column, kind: Kind, spellings: dict[Cell, Spelling], options: ReadOptions
) -> Callable[[Spelling], int | None]:
    """The function from a spelling to its last day, by this column's conventions."""
    if kind == "month":
        return lambda spelling: last_day_of_month(*_year_and_number(spelling))
    if kind == "day":
        order = date_order(column, spellings, options.dates)
        return lambda spelling: day_of(spelling, order)

    weeks = {cell: _year_and_number(s) for cell, s in spellings.items() if s.form != "span"}
    convention = week_convention(column, weeks, options.weeks) if weeks else ""
    return lambda spelling: (
        _end_of_span(spelling)
        if spelling.form == "span"
        else last_day_of_week(*_year_and_number(spelling), convention)
    )


def _year_and_number(spelling: Spelling) -> tuple[int, int]:
    parts = spelling.parts
    return full_year(parts["year"]), int(parts.get("number") or parts["month"])


def _end_of_span(spelling: Spelling) -> int | None:
    """pandas writes a week as its first and last day."""
    try:
        first, last = (date.fromisoformat(day).toordinal() for day in spelling.parts.values())
    except ValueError:
        return None
    return last if last - first == 6 else None
