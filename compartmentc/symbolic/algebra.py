"""Constructors of expressions that drop the zeros and ones which differentiation brings."""

import math
from collections.abc import Collection

from compartmentc.model.expressions import (
    Add,
    Call,
    Compare,
    Division,
    Expr,
    If,
    Index,
    Label,
    LabelTest,
    LabelValue,
    Logic,
    Loop,
    Negate,
    Number,
    Product,
)
from compartmentc.model.statements import Dimension

ZERO = Number(0.0)
ONE = Number(1.0)
INF = Number(math.inf)
NAN = Number(math.nan)


def is_zero(expr: Expr) -> bool:
    """A user's own 0 does not count: editing a value must not change the code."""
    return isinstance(expr, Number) and expr.value == 0 and not expr.text


def is_one(expr: Expr) -> bool:
    return isinstance(expr, Number) and expr.value == 1 and not expr.text


def add(*terms: Expr) -> Expr:
    remaining = tuple(term for term in terms if not is_zero(term))
    if len(remaining) > 1:
        return Add(remaining)
    return remaining[0] if remaining else ZERO


def negate(expr: Expr) -> Expr:
    if isinstance(expr, Negate):
        return expr.operand
    return ZERO if is_zero(expr) else Negate(expr)


def subtract(left: Expr, right: Expr) -> Expr:
    return add(left, negate(right))


def multiply(*factors: Expr, over: tuple[Expr, ...] = (), division: Division = "plain") -> Expr:
    if any(map(is_zero, factors)):
        return ZERO
    remaining = tuple(factor for factor in factors if not is_one(factor)) or (ONE,)
    over = tuple(divisor for divisor in over if not is_one(divisor))
    if len(remaining) == 1 and not over:
        return remaining[0]
    return Product(remaining, over, division if over else "plain")


def if_else(condition: Expr | None, then: Expr, otherwise: Expr = ZERO) -> Expr:
    if condition is None or (is_zero(then) and is_zero(otherwise)):
        return then
    return If(condition, then, otherwise)


def compare(left: Expr, operator: str, right: Expr) -> Expr:
    return Compare((left, right), (operator,))


def logical_and(*conditions: Expr) -> Expr:
    return Logic("and", conditions) if len(conditions) > 1 else conditions[0]


def logical_or(*conditions: Expr) -> Expr:
    return Logic("or", conditions)


def logical_not(condition: Expr) -> Expr:
    return Logic("not", (condition,))


def call(function: str, *arguments: Expr) -> Expr:
    return Call(function, arguments)


def isnan(expr: Expr) -> Expr:
    return compare(expr, "!=", expr)


def label_condition(variable: str, dimension: Dimension, positions: Collection[int]) -> Expr:
    """A short condition that the index is at one of `positions`: some labels, but not all."""
    inside = sorted(positions)
    outside = sorted(set(range(len(dimension.labels))).difference(inside))
    if dimension.values is not None and min(len(inside), len(outside)) > 1:
        values = dimension.values
        low, high = min(values[k] for k in inside), max(values[k] for k in inside)
        if not any(low <= values[k] <= high for k in outside):
            value = LabelValue(Loop(variable, dimension.name))
            if low == min(values):
                return Compare((value, Number(high)), ("<=",))
            if high == max(values):
                return Compare((value, Number(low)), (">=",))
            return Compare((Number(low), value, Number(high)), ("<=", "<="))

    is_listed = len(inside) < len(outside)
    tests = tuple(
        LabelTest(
            "==" if is_listed else "!=",
            Index(variable),
            Label(k, dimension.labels[k]),
            dimension.name,
        )
        for k in (inside if is_listed else outside)
    )
    return tests[0] if len(tests) == 1 else Logic("or" if is_listed else "and", tests)
