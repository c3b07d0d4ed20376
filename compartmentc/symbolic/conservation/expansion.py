"""Multiply one element's rate out, exactly, so that births can be seen to cancel deaths.

Lets and flows are replaced by what they stand for. Parameters are not, since any may be set. What
is not a polynomial, such as 1/N or exp(x), counts as a further unknown.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache, reduce
from typing import Any

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model.elements import turn_condition
from compartmentc.model.evaluation import Scope
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Flow, Let
from compartmentc.model.trees import children, walk

# A monomial lists the numbers of its unknowns, in order, each as often as its power.
Polynomial = dict[tuple[int, ...], Fraction]
Positions = Mapping[str, Any]

_MOST_STEPS = 400_000
_HIGHEST_POWER = 4
_ONE = Fraction(1)


class TooLarge(Exception):
    pass


@cache
def exact(value: float) -> Fraction:
    """The decimal that was written, so that 0.3 and 0.7 add up to 1."""
    return Fraction(repr(float(value)))


class Expansion:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._unknowns: dict[Hashable, int] = {}
        self._elements: dict[tuple[str, tuple[int, ...]], Polynomial] = {}
        self._conditions = {flow.name: turn_condition(spec, flow) for flow in spec.flows}
        self._steps = 0

    def element(self, name: str, place: tuple[int, ...]) -> Polynomial:
        if (name, place) not in self._elements:
            match quantity := self._spec.quantities[name]:
                case Flow() if name in self._conditions:
                    at = {loop.variable: k for loop, k in zip(quantity.loops, place, strict=True)}
                    exists = self._holds(self._conditions[name], at)
                    value = self._of(quantity.rate, at) if exists else {}
                case Let():
                    value = self.clauses(quantity.clauses, place)
                case _:
                    value = self._unknown(name, place)
            self._elements[name, place] = value
        return self._elements[name, place]

    def clauses(self, clauses: Sequence[Clause], place: tuple[int, ...]) -> Polynomial:
        for clause in reversed(clauses):
            pairs = list(zip(clause.subscripts, place, strict=True))
            at = {s.variable: k - s.offset for s, k in pairs if isinstance(s, e.Each)}
            if all(_position(subscript, at) == k for subscript, k in pairs):
                return self._of(clause.value, at)
        return {}

    def _of(self, expr: e.Expr, at: Positions) -> Polynomial:
        self._spend(1)
        match expr:
            case e.Ref():
                return self.element(expr.name, tuple(_position(s, at) for s in expr.subscripts))
            case e.Number():
                return _constant(expr.value)
            case e.Values() | e.LabelValue() | e.LabelTest():
                return _constant(float(Scope(self._spec.dimensions, positions=at).value(expr)))
            case e.Add():
                return self._total(self._of(term, at) for term in expr.terms)
            case e.Negate():
                return self._times({(): -_ONE}, self._of(expr.operand, at))
            case e.Product():
                parts = [self._of(factor, at) for factor in expr.factors]
                parts += [self._reciprocal(self._of(divisor, at)) for divisor in expr.divisors]
                return reduce(self._times, parts)
            case e.Power(base, e.Number(power)) if power in range(1, _HIGHEST_POWER + 1):
                return reduce(self._times, [self._of(base, at)] * int(power))
            case e.Sum():
                return self._sum(expr, at)
            case e.If():
                return self._choice(expr, at)
        kind = [getattr(expr, field, None) for field in ("function", "operator", "operators")]
        parts = [self._of(child, at) for child in children(expr)]
        return self._unknown(
            type(expr).__name__, *kind, *(frozenset(part.items()) for part in parts)
        )

    def _sum(self, expr: e.Sum, at: Positions) -> Polynomial:
        variables = [loop.variable for loop in expr.loops]
        shape = self._spec.shape([loop.dimension for loop in expr.loops])
        turns = (
            {**at, **dict(zip(variables, place, strict=True))}
            for place in itertools.product(*map(range, shape))
        )
        return self._total(self._of(expr.body, x) for x in turns if self._holds(expr.where, x))

    def _choice(self, expr: e.If, at: Positions) -> Polynomial:
        if not any(isinstance(node, e.Ref | e.Time) for node in walk(expr.condition)):
            return self._of(expr.then if self._holds(expr.condition, at) else expr.otherwise, at)
        holds = self._unknown("holds", frozenset(self._of(expr.condition, at).items()))
        gain = self._of(e.Add((expr.then, e.Negate(expr.otherwise))), at)
        return self._total([self._of(expr.otherwise, at), self._times(holds, gain)])

    def _holds(self, condition: e.Expr | None, at: Positions) -> bool:
        if condition is None:
            return True
        self._spend(5)
        with np.errstate(all="ignore"):
            return bool(Scope(self._spec.dimensions, positions=at).holds(condition))

    def _reciprocal(self, divisor: Polynomial) -> Polynomial:
        if divisor.keys() == {()}:
            return {(): 1 / divisor[()]}
        self._spend(len(divisor))
        return self._unknown("/", frozenset(divisor.items()))

    def _unknown(self, *key: Hashable) -> Polynomial:
        return {(self._unknowns.setdefault(key, len(self._unknowns)),): _ONE}

    def _times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self._spend(len(left) * len(right))
        pairs = itertools.product(left.items(), right.items())
        return self._total({tuple(sorted(m + n)): x * y} for (m, x), (n, y) in pairs)

    def _total(self, parts: Iterable[Polynomial]) -> Polynomial:
        terms: dict[tuple[int, ...], list[Fraction]] = defaultdict(list)
        for part in parts:
            self._spend(len(part))
            for monomial, coefficient in part.items():
                terms[monomial].append(coefficient)
        sums = ((monomial, sum(rest, first)) for monomial, (first, *rest) in terms.items())
        return {monomial: coefficient for monomial, coefficient in sums if coefficient}

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise TooLarge


def _position(subscript: e.Subscript, at: Positions) -> int:
    if isinstance(subscript, e.Label):
        return subscript.position
    return at[subscript.variable] + subscript.offset


def _constant(value: float) -> Polynomial:
    return {(): exact(value)} if value else {}
