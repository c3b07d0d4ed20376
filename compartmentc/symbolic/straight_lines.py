"""Split an expression that is a straight line in t into `rise*t + level`."""

from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.arrays import Arrays, Pace
from compartmentc.symbolic.program import Assign

_PARTS = ("rise", "level")


def line_of(expr: e.Expr, arrays: Arrays) -> tuple[e.Expr, e.Expr]:
    return _part(expr, "rise", arrays), _part(expr, "level", arrays)


def line_statements(statements: list[Assign], arrays: Arrays) -> list[Assign]:
    """Keep both parts of a straight let, for the conditions that read it."""
    name = statements[0].target.name
    for part in _PARTS:
        arrays.dimensions[f"{name}'{part}"] = arrays.dimensions[name]
        arrays.paces[f"{name}'{part}"] = Pace.HELD
    return [
        Assign(_part_of(each.target, part), each.loops, _part(each.value, part, arrays))
        for part in _PARTS
        for each in statements
    ]


def _part_of(ref: e.Ref, part: str) -> e.Ref:
    return replace(ref, name=f"{ref.name}'{part}")


def _part(expr: e.Expr, part: str, arrays: Arrays) -> e.Expr:
    def inner(child: e.Expr) -> e.Expr:
        return _part(child, part, arrays)

    if arrays.pace(expr) <= Pace.HELD:
        return a.ZERO if part == "rise" else expr
    match expr:
        case e.Ref():
            return _part_of(expr, part)
        case e.Add():
            return a.add(*map(inner, expr.terms))
        case e.Negate():
            return a.negate(inner(expr.operand))
        case e.Sum():
            return replace(expr, body=inner(expr.body))
        case e.If():
            return a.choose(expr.condition, inner(expr.then), inner(expr.otherwise))
        case e.Product():
            factors = (x if arrays.pace(x) <= Pace.HELD else inner(x) for x in expr.factors)
            return a.multiply(*factors, over=expr.divisors, division=expr.division)
    assert isinstance(expr, e.Time)
    return a.ONE if part == "rise" else a.ZERO
