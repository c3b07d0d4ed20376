"""Times that a column alone does not show as such: split over columns, or written as numbers."""

import re
from collections.abc import Sequence

import numpy as np

from compartmentc.standalone.time_headers import period_counted, period_edge
from compartmentc.tables.cells import is_missing
from compartmentc.tables.column import Column
from compartmentc.tables.date_spellings import MONTHS, Spelling
from compartmentc.tables.grid import Cell
from compartmentc.tables.options import ReadOptions

_WEEK_WORDS = re.compile(r"week|woche|semaine|semana|settimana|недел|nedēļ|mmwr|\b(wk|kw)\b")
_MONTH_WORDS = re.compile(r"month|monat|mois|mese|maand|месяц|mēnes|yyyymm|\b(mes|mês|mon|mm)\b")
_DATE_WORDS = re.compile(r"\b(date|datum|datums|fecha|data|дата)\b")

_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)"
_PACKED_DAY = re.compile(rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)")
_PACKED_PERIOD = re.compile(rf"{_YEAR}(?P<number>[0-5]\d)")
_YEAR_LAST = re.compile(rf"(?P<number>\d\d?)\.{_YEAR}")
_YEAR_FIRST = re.compile(rf"{_YEAR}\.(?P<number>\d\d)")

PERIOD_HINT = 'For weeks, set the option weeks to "iso" or "mmwr"; for months, set dates to "ymd".'


def period_named_by(header: str) -> str | None:
    words = header.lower().replace("_", " ")
    if _WEEK_WORDS.search(words):
        return "week"
    return "month" if _MONTH_WORDS.search(words) else None


def spelled_as_numbers(
    column: Column, numbers: Sequence[Cell], options: ReadOptions
) -> dict[Cell, Spelling]:
    """Read 20200324, 202013, 03.2020 and 2020.03 as times, if all the numbers have that shape."""
    forms = {_PACKED_DAY: "day", _PACKED_PERIOD: "pair", _YEAR_LAST: "pair", _YEAR_FIRST: "pair"}
    for pattern, form in forms.items():
        spellings = {}
        for cell in numbers:
            if not (match := pattern.fullmatch(str(cell))):
                break
            spellings[cell] = Spelling(form, match.groupdict(), 0.0)
        else:
            if pattern is _YEAR_FIRST and not _are_periods(column, spellings, options):
                return {}
            return spellings
    return {}


def _are_periods(column: Column, spellings: dict[Cell, Spelling], options: ReadOptions) -> bool:
    """2020.25 is usually a fraction of a year."""
    if period_named_by(column.header) or options.weeks or options.dates:
        return True
    numbers = [int(spelling.parts["number"]) for spelling in spellings.values()]
    if options.decimal or len(numbers) < 2 or not all(1 <= number <= 53 for number in numbers):
        return False
    hint = f'For fractions of a year, set the option decimal to ".". {PERIOD_HINT}'
    raise column.error("E420", next(iter(spellings)), "could be a year, a month or a week", hint)


def check_not_serial_dates(column: Column, values: np.ndarray) -> None:
    """Excel, R and Stata each count days from another date, so 43892 names no day."""
    is_named_date = _DATE_WORDS.search(column.header.lower().replace("_", " "))
    if (is_named_date or period_edge(column.header)[1]) and len(values) and values.min() > 10_000:
        cell = column.cells[column.selected[0]]
        hint = "Format the column as dates and save again. If these are plain times, rename it."
        raise column.error("E420", cell, "looks like a date stored as a count of days", hint)


def join_columns(parts: Sequence[Column]) -> Column:
    """One column of times from a year and a week, a year and a month, or a year, month and day."""
    first = parts[0]
    is_month = "month" in (period_named_by(parts[1].header), period_counted(parts[1].header))

    def number(cell: Cell) -> str:
        text = str(cell).lower()
        return str(MONTHS.get(text.rstrip("."), re.sub(r"^(w|kw|week) ?|\.0+$", "", text)))

    def join(cells: tuple[Cell, ...]) -> str:
        if any(map(is_missing, cells)):
            return ""
        if len(cells) == 3:
            return "-".join(map(number, cells))
        by_month = is_month or str(cells[1]).lower().rstrip(".") in MONTHS
        return f"{number(cells[0])}-{'M' if by_month else 'W'}{number(cells[1])}"

    rows = list(zip(*(part.cells for part in parts), strict=True))
    joined = {row: join(row) for row in set(rows)}
    header = "+".join(part.header for part in parts)
    return Column(first.body, header, [joined[row] for row in rows], first.selected)
