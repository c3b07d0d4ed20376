"""What the two printers share: operator precedence, and a formula as a row of breakable pieces.

Lines are broken by dynamic programming over the whole row, after Knuth and Plass (1981).
"""

import math
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

from compartmentc.model import expressions as e

# The penalty of a break, beside the 1 of each line. Each bracket around it adds NESTED.
AT_CLAUSE, AT_TERM, AT_FACTOR, NESTED = 0.0, 0.3, 3.0, 1.6
_RAGGED = 0.5
_OVERFULL = 1000.0


class Piece(NamedTuple):
    """A line may break before a piece at its `cost`, and then starts with `opening`."""

    text: str
    width: float
    cost: float = math.inf
    opening: str | None = None


Row = list[Piece]


class Precedence(IntEnum):
    """Of the model language, from the loosest. CHOICE is `a if c else b`."""

    CHOICE = 0
    OR = 1
    AND = 2
    NOT = 3
    COMPARISON = 4
    SUM = 5
    PRODUCT = 6
    POWER = 7
    ATOM = 8


def precedence_of(expr: e.Expr) -> Precedence:
    """Whatever starts with a minus sign binds like a sum."""
    match expr:
        case e.If():
            return Precedence.CHOICE
        case e.Logic():
            return Precedence[expr.operator.upper()]
        case e.Compare() | e.LabelTest():
            return Precedence.COMPARISON
        case e.Add() | e.Negate():
            return Precedence.SUM
        case e.Number() if expr.value < 0 and not is_date(expr):
            return Precedence.SUM
        case e.Product():
            return Precedence.SUM if isinstance(expr.factors[0], e.Negate) else Precedence.PRODUCT
        case e.Power():
            return Precedence.POWER
    return Precedence.ATOM


def split_sign(term: e.Expr) -> tuple[str, e.Expr]:
    """The sign of a term, and the term without it."""
    match term:
        case e.Negate():
            return "-", term.operand
        case e.Product((e.Negate(first), *rest)):
            return "-", e.Product((first, *rest), term.divisors, term.division)
    return "+", term


def is_date(number: e.Number) -> bool:
    return number.text[1:].count("-") == 2


def spelling(number: e.Number) -> str:
    """The user's own, or else the shortest that gives the same number."""
    if number.text:
        return number.text
    if abs(number.value) < 1e15 and number.value == int(number.value):
        return str(int(number.value))
    digits, _, exponent = repr(float(number.value)).partition("e")
    return f"{digits}e{int(exponent)}" if exponent else digits


def flat(row: Iterable[Piece]) -> str:
    return "".join(piece.text for piece in row)


def width_of(row: Iterable[Piece]) -> float:
    return sum(piece.width for piece in row)


def nested(row: Row) -> Row:
    return [piece._replace(cost=piece.cost + NESTED) for piece in row]


def joined(rows: Iterable[Row], separator: Piece) -> Row:
    return [piece for row in rows for piece in (separator, *row)][1:]


def break_lines(row: Row, room: float, indent: float = 0) -> list[Row]:
    """The cheapest lines that fit. Those after the first have `indent` less room."""
    if width_of(row) <= room:
        return [row]
    starts = [k for k, piece in enumerate(row) if k == 0 or piece.cost < math.inf]
    words = [row[a:b] for a, b in zip(starts, [*starts[1:], len(row)], strict=True)]
    ends = _line_ends(words, room, indent)

    lines, start = list[Row](), 0
    while start < len(words):
        first, *rest = (piece for word in words[start : ends[start]] for piece in word)
        if lines and first.opening is not None:
            first = first._replace(text=first.opening)
        lines.append([first, *rest])
        start = ends[start]
    return lines


def _line_ends(words: Sequence[Row], room: float, indent: float) -> list[int]:
    """For a line that starts at each word, the word that starts the next line."""
    count = len(words)
    widths = list(map(width_of, words))
    costs, ends = [math.inf] * count + [0.0], [count] * count
    for start in reversed(range(count)):
        left = room - indent if start else room
        for end in range(start + 1, count + 1):
            left -= widths[end - 1]
            if left < 0 and end > start + 1:
                break
            cost = 1 + costs[end] + _OVERFULL * (left < 0)
            if end < count:
                cost += words[end][0].cost + _RAGGED * (left / room) ** 2
            if cost < costs[start]:
                costs[start], ends[start] = cost, end
    return ends
