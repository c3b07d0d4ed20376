"""What a single cell is: a missing value, a number, a time or a name."""

import datetime
import math
import re
from decimal import Decimal
from numbers import Integral, Real

from compartmentc.tables.date_spellings import spelling_of
from compartmentc.tables.grid import Cell

_MISSING_MARKS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "none", "missing", "n.d."}
    | {".", "..", "...", "…", "-", "--", "–", "—", "x", "?", ":", "#nv", "н/д", "#н/д"}
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '’\xa0\u202f\u2009])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    digits = rf"(?:\d+|{grouped}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−]?(?:{digits})(?:[eE][-+−]?\d+)?", re.ASCII)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}

# As East Asian keyboards type them.
_FROM_FULL_WIDTH = {ord(each) + 0xFEE0: each for each in "0123456789.,+-"}
_IGNORED = dict.fromkeys(map(ord, ".,'’ \xa0\u202f\u2009"))
_TO_PYTHON = {mark: {**_IGNORED, ord(mark): ".", ord("−"): "-"} for mark in NUMBER}


def parse_number(text: str, decimal: str) -> float | None:
    """The number, if the text is one when written with this decimal mark."""
    text = _narrowed(text)
    if NUMBER[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]))
    return None


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING_MARKS


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(marks_that_read(cell))


def marks_that_read(text: str) -> list[str]:
    """The decimal marks with which this is a number."""
    text = _narrowed(text)
    return [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(text)]


def _narrowed(text: str) -> str:
    return text if text.isascii() else text.translate(_FROM_FULL_WIDTH)


def is_value(cell: Cell) -> bool:
    """Whether this is a number or a time."""
    return is_number(cell) or spelling_of(str(cell)) is not None


def is_name(cell: Cell) -> bool:
    # X marks a missing value in some exports, but is also a common header.
    return cell in ("x", "X") or not (is_missing(cell) or is_value(cell))


def cell_of(value: object) -> Cell:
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
