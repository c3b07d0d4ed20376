"""Solve one equation for one symbol, by steps that always end quickly."""

from typing import Any

import sympy

from compartmentc.symbolic.factoring import factored
from compartmentc.symbolic.tidying import is_small
from compartmentc.symbolic.written_out import OutOfReach


def isolated(expr: Any, target: Any, unknown: Any) -> list[Any]:
    """Candidates for the solutions of expr = target. Some may be false, so try each one."""
    if expr == unknown:
        return [target]
    if not expr.has(unknown):
        return []
    if isinstance(expr, sympy.Max | sympy.Min):
        return [root for side in expr.args for root in isolated(side, target, unknown)]
    if isinstance(expr, sympy.Abs):
        return [x for sign in (1, -1) for x in isolated(expr.args[0], sign * target, unknown)]
    if isinstance(expr, sympy.log):
        return isolated(expr.args[0], sympy.exp(target), unknown)

    if expr.is_Add or expr.is_Mul:
        fixed, rest = expr.as_independent(unknown, as_Add=expr.is_Add)
        if fixed != expr.identity:
            return isolated(rest, target - fixed if expr.is_Add else target / fixed, unknown)
    powers = [factor.as_base_exp() for factor in sympy.Mul.make_args(expr)]
    if not any(base.has(unknown) for base, _ in powers):
        logarithm = sympy.Add(*(power * sympy.log(base) for base, power in powers))
        return isolated(logarithm, sympy.log(target), unknown)
    if expr.is_Pow and not expr.exp.has(unknown) and not _is_huge(target, 1 / expr.exp):
        return isolated(expr.base, target ** (1 / expr.exp), unknown)
    return _roots(_without_root(expr - target, unknown), unknown)


def quadratic_roots(a: Any, b: Any, c: Any) -> list[Any]:
    """Both signs of the square root are taken, so what comes out of it needs no abs."""
    square = b**2 - 4 * a * c
    root = sympy.sqrt(sympy.factor_terms(square))
    root = root.xreplace({x: x.args[0] for x in root.atoms(sympy.Abs) - square.atoms(sympy.Abs)})
    return [(-b + sign * root) / (2 * a) for sign in (1, -1)]


def _is_huge(base: Any, power: Any) -> bool:
    return bool(base.is_Number and power.is_Number and abs(power) > 64)


def _without_root(gap: Any, unknown: Any) -> Any:
    """a + b*sqrt(c) = 0 implies a^2 - b^2*c = 0."""
    roots = [x for x in gap.atoms(sympy.Pow) if x.exp == sympy.S.Half and x.has(unknown)]
    if len(roots) != 1:
        return gap
    mask = sympy.Dummy()
    parts = _coefficients(gap.xreplace({roots[0]: mask}), mask)
    if len(parts) != 2:
        raise OutOfReach
    return parts[0] ** 2 - parts[1] ** 2 * roots[0].base


def _roots(gap: Any, unknown: Any) -> list[Any]:
    match _coefficients(gap, unknown):
        case [c, b]:
            return [-c / b]
        case [c, b, a]:
            return quadratic_roots(a, b, c)
    raise OutOfReach


def _coefficients(gap: Any, unknown: Any) -> list[Any]:
    """Of the numerator, from the constant term up. Parts without the unknown are kept whole."""
    masks: dict[Any, Any] = {}

    def masked(part: Any) -> Any:
        if part.is_Atom:
            return part
        if not part.has(unknown):
            return masks.setdefault(part, sympy.Dummy())
        return part.func(*map(masked, part.args))

    gap = masked(gap)
    if not (is_small(gap) and gap.is_rational_function(unknown)):
        raise OutOfReach
    polynomial = sympy.Poly(sympy.numer(sympy.cancel(gap)), unknown)
    unmasked = {symbol: part for part, symbol in masks.items()}
    return [factored(x).xreplace(unmasked) for x in reversed(polynomial.all_coeffs())]
