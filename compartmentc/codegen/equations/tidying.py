"""Tidy a derivative: cancel, collect like terms and bring signs out, keeping the user's order.

Nothing is multiplied out, so the result is never larger than what went in.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from compartmentc.codegen.notation.binding import is_date
from compartmentc.model import expressions as e
from compartmentc.model.trees import map_children, walk
from compartmentc.symbolic import algebra as a

_LARGEST_COEFFICIENT = 10_000


class Term(NamedTuple):
    coefficient: Fraction
    powers: dict[e.Expr, int]


class Tidier:
    """Factors in which `is_change` finds a differential go last, after their coefficient."""

    def __init__(self, is_change: Callable[[e.Expr], bool] = lambda _: False) -> None:
        self._is_change = is_change

    def tidy(self, expr: e.Expr) -> e.Expr:
        return self._written(self._terms(expr))

    def _terms(self, expr: e.Expr) -> list[Term]:
        match expr:
            case e.Number() if _is_whole(expr):
                return [Term(Fraction(expr.value), {})] if expr.value else []
            case e.Negate():
                return _scaled(self._terms(expr.operand), Fraction(-1))
            case e.Add():
                return _collected([term for x in expr.terms for term in self._terms(x)])
            case e.Product():
                return self._product(
                    [(x, 1) for x in expr.factors] + [(x, -1) for x in expr.divisors]
                )
            case e.Power(base, e.Number() as power) if (
                _is_whole(power) and 0 < abs(power.value) < 9
            ):
                return self._product([(base, int(power.value))])
            case e.Power():
                return _atom(map_children(expr, self.tidy))
            case e.Sum():
                return self._around(expr.body, lambda body: replace(expr, body=body))
            case e.If() if not self._terms(expr.otherwise):
                return self._around(expr.then, lambda then: e.If(expr.condition, then, a.ZERO))
            case e.If():
                return _atom(e.If(expr.condition, self.tidy(expr.then), self.tidy(expr.otherwise)))
        return _atom(expr)

    def _around(self, inner: e.Expr, wrap: Callable[[e.Expr], e.Expr]) -> list[Term]:
        sign, terms = _signed(self._terms(inner))
        return _scaled(_atom(wrap(self._written(terms))), sign) if terms else []

    def _product(self, parts: Sequence[tuple[e.Expr, int]]) -> list[Term]:
        coefficient, powers, sums = Fraction(1), dict[e.Expr, int](), {}
        for part, power in parts:
            # The chain rule divides by x^(1 - k) where people multiply by x^(k - 1).
            if power == -1 and (raised := _inverse_power(part)):
                part, power = raised, 1
            terms = self._terms(part)
            if not terms and power > 0:
                return []
            if len(terms) != 1:
                sign, terms = _signed(terms)
                sums[whole := self._written(terms)] = terms
                terms = [Term(sign, {whole: 1})]
            coefficient *= terms[0].coefficient ** power
            for atom, own in terms[0].powers.items():
                powers[atom] = powers.get(atom, 0) + own * power

        powers = {atom: power for atom, power in powers.items() if power}
        if list(powers.values()) == [1] and (lone := sums.get(next(iter(powers)))):
            return _scaled(lone, coefficient)
        return [Term(coefficient, powers)]

    def _written(self, terms: Sequence[Term]) -> e.Expr:
        return a.add(*map(self._term, terms))

    def _term(self, term: Term) -> e.Expr:
        size = abs(term.coefficient)
        above: list[e.Expr] = [e.Number(size.numerator)]
        below: list[e.Expr] = [e.Number(size.denominator)]
        changes: list[e.Expr] = []
        for atom, power in sorted(
            term.powers.items(), key=lambda x: not isinstance(x[0], e.Number)
        ):
            factor = atom if abs(power) == 1 else e.Power(atom, e.Number(abs(power)))
            is_change = any(map(self._is_change, walk(atom)))
            (below if power < 0 else changes if is_change else above).append(factor)

        product = a.multiply(*above, over=tuple(below))
        if changes:
            factors = (product, *changes) if not a.is_one(product) else tuple(changes)
            product = e.Product(factors, (), "slope") if len(factors) > 1 else factors[0]
        return product if term.coefficient > 0 else e.Negate(product)


def _is_whole(number: e.Number) -> bool:
    is_small = abs(number.value) <= _LARGEST_COEFFICIENT
    return is_small and number.value == int(number.value) and not is_date(number)


def _inverse_power(expr: e.Expr) -> e.Expr | None:
    match expr:
        case e.Power(base, e.Add((one, e.Negate(e.Number(value))))) if a.is_one(one):
            return e.Power(base, e.Number(float(Fraction(repr(value)) - 1)))
        case e.Power(base, e.Add((one, e.Negate(exponent)))) if a.is_one(one):
            return e.Power(base, a.subtract(exponent, one))
    return None


def _atom(expr: e.Expr) -> list[Term]:
    return [Term(Fraction(1), {expr: 1})]


def _scaled(terms: Sequence[Term], factor: Fraction) -> list[Term]:
    return [Term(term.coefficient * factor, term.powers) for term in terms]


def _signed(terms: list[Term]) -> tuple[Fraction, list[Term]]:
    sign = Fraction(-1 if terms and all(term.coefficient < 0 for term in terms) else 1)
    return sign, _scaled(terms, sign)


def _collected(terms: Sequence[Term]) -> list[Term]:
    alike: dict[frozenset[tuple[e.Expr, int]], Term] = {}
    for term in terms:
        if earlier := alike.get(key := frozenset(term.powers.items())):
            term = Term(earlier.coefficient + term.coefficient, earlier.powers)
        alike[key] = term
    return [term for term in alike.values() if term.coefficient]
