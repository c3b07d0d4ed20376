"""Classify a cell as missing, a number, a date or a name, and parse a column of numbers."""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from compartmentc.diagnostics import InputError, refuse
from compartmentc.tables.grid import Cell, TableBody, option_hint

# The ways to write a day, a week or a month. Ambiguous ones are resolved in times.py.
# English, German, French, Spanish, Portuguese, Italian, Dutch, Latvian and Russian.
_MONTH_NAMES = (
    "january januar janvier enero janeiro gennaio januari janvāris январь января",
    "february februar février febrero fevereiro febbraio februari februāris февраль февраля",
    "march märz mrz mars marzo março maart mrt marts март марта",
    "april avril abril aprile aprīlis апрель апреля",
    "may mai mayo maio maggio mei maijs май мая",
    "june juni juin junio junho giugno jūnijs июнь июня",
    "july juli juillet julio julho luglio jūlijs июль июля",
    "august août agosto augustus augusts август августа",
    "september septembre septiembre setembro settembre septembris сентябрь сентября",
    "october oktober octobre octubre outubro ottobre oktobris октябрь октября",
    "november novembre noviembre novembro novembris ноябрь ноября",
    "december dezember décembre diciembre dezembro dicembre decembris декабрь декабря",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}

_YEAR = r"(?P<year>[12]\d{3})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_NAME = r"(?P<name>[^\W\d_]{3,})"
_GAP = r"(?: de |[-/., ]{0,2})"
_WEEK = r"(?:w|wk|week|kw|cw|ew|s|se)"

# Tried in this order. "pair" and "triple" leave the meaning of their numbers open.
_FORMS = [
    (form, re.compile(pattern))
    for form, pattern in [
        ("day", rf"{_YEAR}([-/. ])(?P<month>\d\d?)\2(?P<day>\d\d?)\.?"),
        ("triple", r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{4}|\d\d)\.?"),
        ("pair", rf"{_YEAR}[-/_ ](?P<number>\d\d?)"),
        ("pair", rf"(?P<number>\d\d?)[-/.]{_YEAR}"),
        ("week", rf"{_YEAR}[-/_ ]?{_WEEK}[- ]?(?P<number>\d\d?)"),
        ("week", rf"{_WEEK} ?(?P<number>\d\d?)[-/, ]{{1,2}}{_YEAR}"),
        ("weekday", rf"{_YEAR}-?w(?P<number>\d\d)-?(?P<day>[1-7])"),
        ("span", r"(?P<first>\d{4}-\d\d-\d\d)/(?P<last>\d{4}-\d\d-\d\d)"),
        ("month", rf"{_YEAR}[- ]?m(?P<month>\d\d?)"),
        ("month", rf"{_NAME}{_GAP}{_YEAR}"),
        ("month", rf"{_YEAR}{_GAP}{_NAME}"),
        ("short month", rf"{_NAME}[-/ ](?P<year>\d\d)"),
        ("day", rf"{_DAY}{_GAP}{_NAME}{_GAP}(?P<year>\d{{4}}|\d\d)(?: г\.?)?"),
        ("day", rf"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}(?P<year>\d{{4}}|\d\d)"),
        ("day", rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}"),
    ]
]
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?"
    r"(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_MAX_DATE_LENGTH = 60

_MISSING_MARKS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "missing", "n.d."}
    | {".", "..", "...", "…", "-", "--", "–", "—", "x", "?", ":", "#nv", "н/д", "#н/д"}
)

# As East Asian keyboards type them.
_FROM_FULL_WIDTH = {ord(x) + 0xFEE0: x for x in "0123456789.,+-"}
_IGNORED = dict.fromkeys(map(ord, ".,'’ \xa0\u202f\u2009"))

_MAX_QUOTE_LENGTH = 60

_MARK_NAMES = {".": "point", ",": "comma"}

# 03.2020, 2020.03 and 24.12. may be times, so they say nothing about other columns.
_LIKE_A_TIME = re.compile(r"\d\d?\.(19|20)\d\d|(19|20)\d\d\.\d\d?|[0-3]\d\.(0\d|1[012])\.?|\d+\.")


class DateMatch(NamedTuple):
    """Which of _FORMS a text has, with the groups of its pattern."""

    form: str
    parts: dict[str, str]
    fraction: float  # of a day


def match_date(text: str) -> DateMatch | None:
    if not 5 <= len(text) <= _MAX_DATE_LENGTH:
        return None
    text = " ".join(unicodedata.normalize("NFKC", text).lower().replace("–", "-").split())
    text = _WEEKDAY.sub("", text)

    fraction = 0.0
    if ":" in text and (clock := _CLOCK.search(text)):
        hour, minute, second, half = clock.groups()
        if int(hour) > (12 if half else 23):
            return None
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        seconds = float(second.replace(",", ".")) if second else 0.0
        fraction = (3600 * hours + 60 * int(minute) + seconds) / 86400
        text = text[: clock.start()]

    for form, pattern in _FORMS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            if "name" in parts:
                if parts["name"] not in MONTHS:
                    continue
                parts["month"] = str(MONTHS[parts["name"]])
            return DateMatch(form, parts, fraction)
    return None


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '’\xa0\u202f\u2009])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    digits = rf"(?:\d+|{grouped}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−]?(?:{digits})(?:[eE][-+−]?\d+)?", re.ASCII)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}

_TO_PYTHON = {mark: {**_IGNORED, ord(mark): ".", ord("−"): "-"} for mark in NUMBER}


def parse_number(text: str, decimal: str) -> float | None:
    """The number, if the text is one when written with this decimal mark."""
    text = _to_ascii_digits(text)
    if NUMBER[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]))
    return None


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING_MARKS


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(valid_decimal_marks(cell))


def valid_decimal_marks(text: str) -> list[str]:
    """The decimal marks with which this is a number."""
    text = _to_ascii_digits(text)
    return [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]


def _to_ascii_digits(text: str) -> str:
    return text if text.isascii() else text.translate(_FROM_FULL_WIDTH)


def is_value(cell: Cell) -> bool:
    """Whether this is a number or a time."""
    return is_number(cell) or match_date(str(cell)) is not None


def is_name(cell: Cell) -> bool:
    # X marks a missing value in some exports, but is also a common header.
    return cell in ("x", "X") or not (is_missing(cell) or is_value(cell))


def to_cell(value: object) -> Cell:
    """The cell for a value from a workbook or a DataFrame."""
    if value is None:
        return ""
    if isinstance(value, str | bool):
        return str(value).strip()
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real | Decimal):
        number = float(value)
        if math.isnan(number):
            return ""
        return str(int(number)) if number.is_integer() else number
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip()


@dataclass(frozen=True)
class Column:
    """Conventions are detected from all the cells; only the selected rows have to convert."""

    body: TableBody
    header: str
    cells: Sequence[Cell]
    selected: Sequence[int]

    def convert(self, value_of: Callable[[Cell], float]) -> np.ndarray:
        """Convert each distinct cell once, in the order of the rows."""
        cells = [self.cells[row] for row in self.selected]
        values = {cell: value_of(cell) for cell in dict.fromkeys(cells)}
        return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))

    def error(self, code: str, cell: Cell, problem: str, hint: str = "") -> InputError:
        """An error at the first row that holds this cell, a selected row if there is one."""
        row = next((row for row in self.selected if self.cells[row] == cell), None)
        line = self.body.lines[self.cells.index(cell) if row is None else row]

        text = str(cell)
        if len(text) > _MAX_QUOTE_LENGTH:
            text = text[:_MAX_QUOTE_LENGTH] + "..."
        subject = f"'{text}'" if text else "an empty cell"
        where = f"column '{self.header}'" if self.header else "the unnamed column"
        return refuse(code, f"{subject} in {where} {problem}", self.body.origin.place(line), hint)


class NumberReader:
    """The decimal mark comes from the option, else from the column, else from the whole file."""

    def __init__(self, body: TableBody, stated: str | None) -> None:
        self._body = body
        self._stated = stated
        self._marks: dict[int, str | None] = {}

    def read(self, column: Column) -> np.ndarray:
        return column.convert(lambda cell: self._number(cell, column))

    def _number(self, cell: Cell, column: Column) -> float:
        if not isinstance(cell, str):
            number = cell
        elif cell.isdecimal():
            number = float(cell)
        elif is_missing(cell):
            return math.nan
        else:
            mark = self._stated or self._mark_of(column)
            parsed = parse_number(cell, mark) if mark else _parse_without_mark(cell, column)
            if parsed is None:
                raise _not_a_number(cell, column, mark)
            number = parsed

        if math.isinf(number):
            raise column.error("E414", cell, "is not a finite number")
        return number

    def _mark_of(self, column: Column) -> str | None:
        key = id(column.cells)
        if key not in self._marks:
            mark = next(_unambiguous_marks(column.cells), None)
            self._marks[key] = mark or self._mark_from_elsewhere(column)
        return self._marks[key]

    def _mark_from_elsewhere(self, column: Column) -> str | None:
        marks = set(self._marks_of_file)
        # Between commas a point is decimal, but a quoted "1,234" is written by either convention.
        if self._body.origin.delimiter == "," and any("." in str(cell) for cell in column.cells):
            marks.add(".")
        return marks.pop() if len(marks) == 1 else None

    @cached_property
    def _marks_of_file(self) -> set[str]:
        marks: set[str] = set()
        for cells in self._body.cells:
            distinct = {x for x in set(cells) if isinstance(x, str) and not is_missing(x)}
            if all(map(is_number, distinct)) and not all(map(_LIKE_A_TIME.fullmatch, distinct)):
                marks.update(_unambiguous_marks(distinct))
        return marks


def _unambiguous_marks(cells: Iterable[Cell]) -> Iterator[str]:
    """The decimal mark of each cell that can be read with only one."""
    for cell in cells:
        if isinstance(cell, str) and not cell.isdecimal():
            marks = valid_decimal_marks(cell)
            if len(marks) == 1:
                yield marks[0]


def _parse_without_mark(cell: str, column: Column) -> float | None:
    with_point, with_comma = parse_number(cell, "."), parse_number(cell, ",")
    if with_point is None or with_comma is None or with_point == with_comma:
        return with_comma if with_point is None else with_point
    problem = f"is {with_point:g} with a decimal point, but {with_comma:g} with a decimal comma"
    raise column.error("E415", cell, problem, option_hint("decimal"))


def _not_a_number(cell: str, column: Column, mark: str | None) -> InputError:
    if mark and is_number(cell):
        problem = f"is not a number with a decimal {_MARK_NAMES[mark]}"
        hint = f"Write all numbers with the same decimal mark. {option_hint('decimal')}"
        return column.error("E414", cell, problem, hint)

    if cell.endswith("%"):
        hint = "Write a percentage as a plain number, such as 0.125 for 12.5%."
    elif cell.startswith("="):
        hint = "This formula has no stored result. Open the workbook in Excel and save it."
    else:
        hint = "Write a number; for a missing value, leave the cell empty or write NA."
    return column.error("E414", cell, "is not a number", hint)
