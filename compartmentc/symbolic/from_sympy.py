"""Turn a SymPy expression back into one of ours."""

from collections.abc import Mapping
from typing import Any

import sympy

from compartmentc.model import expressions as e
from compartmentc.symbolic import algebra as a

FUNCTIONS: dict[str, Any] = {
    "exp": sympy.exp,
    "log": sympy.log,
    "sqrt": sympy.sqrt,
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tanh": sympy.tanh,
    "abs": sympy.Abs,
    "min": sympy.Min,
    "max": sympy.Max,
    "floor": sympy.floor,
    "ceil": sympy.ceiling,
    "mod": sympy.Mod,
    "factorial": sympy.factorial,
}
_NAMES = {function: name for name, function in FUNCTIONS.items()}


def from_sympy(expr: Any, leaves: Mapping[Any, e.Expr], division: e.Division = "plain") -> e.Expr:
    """`leaves` says what each symbol stands for. Raises KeyError for what we cannot write."""

    def convert(part: Any) -> e.Expr:
        return from_sympy(part, leaves, division)

    if expr.is_Symbol:
        return leaves[expr]
    if expr is sympy.pi:
        return e.Number(float(expr), "pi")
    if expr is sympy.E:
        return a.call("exp", a.ONE)
    if expr.is_Add:
        terms = sorted(expr.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
        return e.Add(tuple(map(convert, terms)))
    if expr.could_extract_minus_sign():
        return e.Negate(convert(-expr))
    if expr.is_Integer or expr.is_Float:
        return e.Number(float(expr))

    above, below = sympy.fraction(expr)
    if expr.is_Mul or below != 1:
        factors, divisors = (tuple(map(convert, x.as_ordered_factors())) for x in (above, below))
        return a.multiply(*factors, over=divisors, division=division)
    if expr.is_Pow and expr.exp == sympy.S.Half:
        return a.call("sqrt", convert(expr.base))
    if expr.is_Pow:
        return e.Power(convert(expr.base), convert(expr.exp))
    return a.call(_NAMES[expr.func], *map(convert, expr.args))
