"""How tightly each kind of expression binds, and what else both notations agree on."""

import math
from enum import IntEnum

from compartmentc.model import expressions as e


class Level(IntEnum):
    CHOICE = 0
    OR = 1
    AND = 2
    NOT = 3
    COMPARISON = 4
    SUM = 5
    PRODUCT = 6
    POWER = 7
    ATOM = 8


def level_of(expr: e.Expr) -> Level:
    """Whatever starts with a minus sign binds like a sum."""
    match expr:
        case e.If():
            return Level.CHOICE
        case e.Logic():
            return Level[expr.operator.upper()]
        case e.Compare() | e.LabelTest():
            return Level.COMPARISON
        case e.Add() | e.Negate():
            return Level.SUM
        case e.Number() if expr.value < 0 and not is_date(expr):
            return Level.SUM
        case e.Product():
            return Level.SUM if isinstance(expr.factors[0], e.Negate) else Level.PRODUCT
        case e.Power():
            return Level.POWER
    return Level.ATOM


def sign_and_size(term: e.Expr) -> tuple[str, e.Expr]:
    """A term as it stands in a sum."""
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
    if (
        math.isfinite(number.value)
        and number.value == int(number.value)
        and abs(number.value) < 1e15
    ):
        return str(int(number.value))
    digits, _, exponent = repr(float(number.value)).partition("e")
    return f"{digits}e{int(exponent)}" if exponent else digits
