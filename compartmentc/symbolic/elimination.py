"""Solve a few polynomial equations for the one solution whose numbers are already known.

The numbers tell which factor of an equation vanishes and which root is meant, so no case is ever
split. Every step is refused before it could grow large.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from compartmentc.symbolic.factoring import factored, factors_of
from compartmentc.symbolic.isolating import quadratic_roots
from compartmentc.symbolic.tidying import is_small, number_at
from compartmentc.symbolic.written_out import OutOfReach

_MOST_UNKNOWNS = 10
_MOST_TERMS = 120
_MOST_PRODUCTS = 20_000
_HIGHEST_DEGREE = 14
_VANISHES = 1e-8


def eliminated(
    equations: Sequence[Any], unknowns: Sequence[Any], values: Mapping[Any, float]
) -> dict[Any, Any]:
    """Each unknown in terms of the parameters and of the unknowns that come before it."""
    if len(unknowns) > _MOST_UNKNOWNS:
        raise OutOfReach
    masks: dict[Any, Any] = {}
    masked = [_masked(equation, unknowns, masks) for equation in equations]
    if not all(is_small(each) and each.is_rational_function(*unknowns) for each in masked):
        raise OutOfReach
    numbers = {**values, **{symbol: number_at(part, values) for part, symbol in masks.items()}}
    others = set().union(*(each.free_symbols for each in masked)) - set(unknowns)
    symbols = [*unknowns, *sorted(others, key=str)]
    ring = sympy.ring(symbols, sympy.QQ)[0]
    point = [numbers[symbol] for symbol in symbols]

    pending = [ring(sympy.numer(sympy.together(each))) for each in masked]
    open_places, solved = list(range(len(unknowns))), {}
    while open_places:
        factors = (_vanishing_factor(each, open_places, point) for each in pending)
        pending = list(dict.fromkeys(filter(None, factors)))
        if pivot := _linear_pivot(pending, open_places, point):
            equation, place = pivot
            above, below = -equation.coeff_wrt(place, 0), equation.coeff_wrt(place, 1)
            pending = [_substituted(x, place, above, below) for x in pending if x is not equation]
            solved[unknowns[place]] = above.as_expr() / below.as_expr()
        else:
            place = open_places[0]
            solved[unknowns[place]] = _quadratic_root(pending, open_places, point)
        open_places.remove(place)
    unmasked = {symbol: part for part, symbol in masks.items()}
    return {unknown: solved[unknown].xreplace(unmasked) for unknown in reversed(solved)}


def _masked(expr: Any, unknowns: Sequence[Any], masks: dict[Any, Any]) -> Any:
    """With a symbol for each part that has no unknown and is no small ratio of polynomials."""
    if expr.is_Symbol or expr.is_Rational:
        return expr
    if expr.has(*unknowns) or expr.is_Mul:
        return expr.func(*(_masked(part, unknowns, masks) for part in expr.args))
    is_exact = not expr.has(sympy.Float, sympy.pi)
    if expr.is_rational_function() and expr.free_symbols and is_exact and is_small(expr):
        return expr
    return masks.setdefault(expr, sympy.Dummy(f"part{len(masks)}"))


def _size_at(polynomial: Any, point: Sequence[float]) -> float:
    """Its value, as a part of the size of its terms."""
    terms = [
        float(weight) * math.prod(map(pow, point, powers)) for powers, weight in polynomial.items()
    ]
    return abs(math.fsum(terms)) / (sum(map(abs, terms)) or 1)


def _vanishing_factor(polynomial: Any, places: list[int], point: Sequence[float]) -> Any:
    if len(polynomial) > _MOST_TERMS or max(map(sum, polynomial), default=0) > _HIGHEST_DEGREE:
        raise OutOfReach
    factors = [x for x in factors_of(polynomial) if any(x.degree(k) > 0 for k in places)]
    vanishing = [each for each in factors if _size_at(each, point) < _VANISHES]
    return min(vanishing, key=len, default=None)


def _linear_pivot(equations: list[Any], places: list[int], point: Sequence[float]) -> Any:
    """The equation and unknown that complicate the others least."""

    def cost(pivot: tuple[Any, int]) -> tuple[bool, bool, int, int]:
        equation, place = pivot
        others = [k for k in places if k != place and equation.degree(k) > 0]
        slope = equation.coeff_wrt(place, 1)
        return bool(others), any(slope.degree(k) > 0 for k in others), len(others), len(equation)

    pivots = [
        (equation, place)
        for equation in equations
        for place in reversed(places)
        if equation.degree(place) == 1 and _size_at(equation.coeff_wrt(place, 1), point) > _VANISHES
    ]
    return min(pivots, key=cost, default=None)


def _substituted(polynomial: Any, place: int, above: Any, below: Any) -> Any:
    degree = polynomial.degree(place)
    if len(polynomial) * max(len(above), len(below)) ** degree > _MOST_PRODUCTS:
        raise OutOfReach
    result = polynomial.coeff_wrt(place, degree)
    for power in range(1, degree + 1):
        result = result * above + polynomial.coeff_wrt(place, degree - power) * below**power
    return result


def _quadratic_root(equations: list[Any], places: list[int], point: Sequence[float]) -> Any:
    quadratics = [each for each in equations if each.degree(places[0]) == 2]
    if len(places) > 1 or not quadratics:
        raise OutOfReach
    equation = min(quadratics, key=len)
    c, b, a = (factored(equation.coeff_wrt(places[0], k).as_expr()) for k in range(3))
    values = dict(zip(equation.ring.symbols, point, strict=True))
    if number_at(a, values) < 0:
        a, b, c = -a, -b, -c
    roots = quadratic_roots(a, b, c)
    return min(roots, key=lambda root: abs(number_at(root, values) - point[places[0]]))
