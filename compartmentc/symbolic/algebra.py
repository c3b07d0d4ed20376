"""Constructors of expressions that drop the zeros and ones which differentiation brings."""

import math
from collections.abc import Collection

from compartmentc.model import expressions as e
from compartmentc.model.statements import Dimension

ZERO = e.Number(0.0)
ONE = e.Number(1.0)
INF = e.Number(math.inf)
NAN = e.Number(math.nan)


def is_zero(expr: e.Expr) -> bool:
    """A user's own 0 does not count: editing a value must not change the code."""
    return isinstance(expr, e.Number) and expr.value == 0 and not expr.text


def is_one(expr: e.Expr) -> bool:
    return isinstance(expr, e.Number) and expr.value == 1 and not expr.text


def add(*terms: e.Expr) -> e.Expr:
    remaining = tuple(term for term in terms if not is_zero(term))
    if len(remaining) > 1:
        return e.Add(remaining)
    return remaining[0] if remaining else ZERO


def negate(expr: e.Expr) -> e.Expr:
    if isinstance(expr, e.Negate):
        return expr.operand
    return ZERO if is_zero(expr) else e.Negate(expr)


def subtract(left: e.Expr, right: e.Expr) -> e.Expr:
    return add(left, negate(right))


def multiply(
    *factors: e.Expr, over: tuple[e.Expr, ...] = (), division: e.Division = "plain"
) -> e.Expr:
    if any(map(is_zero, factors)):
        return ZERO
    remaining = tuple(factor for factor in factors if not is_one(factor)) or (ONE,)
    over = tuple(divisor for divisor in over if not is_one(divisor))
    if len(remaining) == 1 and not over:
        return remaining[0]
    return e.Product(remaining, over, division if over else "plain")


def if_else(condition: e.Expr | None, then: e.Expr, otherwise: e.Expr = ZERO) -> e.Expr:
    if condition is None or (is_zero(then) and is_zero(otherwise)):
        return then
    return e.If(condition, then, otherwise)


def compare(left: e.Expr, operator: str, right: e.Expr) -> e.Expr:
    return e.Compare((left, right), (operator,))


def logical_and(*conditions: e.Expr) -> e.Expr:
    return e.Logic("and", conditions) if len(conditions) > 1 else conditions[0]


def logical_or(*conditions: e.Expr) -> e.Expr:
    return e.Logic("or", conditions)


def logical_not(condition: e.Expr) -> e.Expr:
    return e.Logic("not", (condition,))


def call(function: str, *arguments: e.Expr) -> e.Expr:
    return e.Call(function, arguments)


def isnan(expr: e.Expr) -> e.Expr:
    return compare(expr, "!=", expr)


def label_condition(variable: str, dimension: Dimension, positions: Collection[int]) -> e.Expr:
    """A short condition that the index is at one of `positions`: some labels, but not all."""
    inside = sorted(positions)
    outside = sorted(set(range(len(dimension.labels))).difference(inside))
    if dimension.values is not None and min(len(inside), len(outside)) > 1:
        values = dimension.values
        low, high = min(values[k] for k in inside), max(values[k] for k in inside)
        if not any(low <= values[k] <= high for k in outside):
            value = e.LabelValue(e.Loop(variable, dimension.name))
            if low == min(values):
                return e.Compare((value, e.Number(high)), ("<=",))
            if high == max(values):
                return e.Compare((value, e.Number(low)), (">=",))
            return e.Compare((e.Number(low), value, e.Number(high)), ("<=", "<="))

    is_listed = len(inside) < len(outside)
    operator, listed = ("==", inside) if is_listed else ("!=", outside)
    index = e.Index(variable)
    tests = tuple(e.LabelTest(operator, index, dimension.label(k), dimension.name) for k in listed)
    return tests[0] if len(tests) == 1 else e.Logic("or" if is_listed else "and", tests)
