"""A small model with its strata written out, as one SymPy expression for each element."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy

from compartmentc.model import expressions, functions
from compartmentc.model import statements as s
from compartmentc.model.elements import expand_flow
from compartmentc.model.evaluation import COMPARISONS, Environment
from compartmentc.model.expressions import map_children, names_in
from compartmentc.model.spec import Spec
from compartmentc.symbolic import algebra

# MERGED
# Turn a SymPy expression back into one of ours.

FUNCTIONS: dict[str, Any] = {
    name: getattr(sympy, f.sympy) if isinstance(f.sympy, str) else partial(f.sympy, sympy)
    for name, f in functions.FUNCTIONS.items()
}
_NAMES = {function: name for name, function in FUNCTIONS.items()}


def from_sympy(
    expr: Any, leaves: Mapping[Any, expressions.Expr], division: expressions.Division = "plain"
) -> expressions.Expr:
    """`leaves` says what each symbol stands for. Raises KeyError for what we cannot write."""

    def convert(part: Any) -> expressions.Expr:
        return from_sympy(part, leaves, division)

    if expr.is_Symbol:
        return leaves[expr]
    if expr is sympy.pi:
        return expressions.Number(float(expr), "pi")
    if expr is sympy.E:
        return algebra.call("exp", algebra.ONE)
    if expr.is_Add:
        terms = sorted(expr.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
        return expressions.Add(tuple(map(convert, terms)))
    if expr.could_extract_minus_sign():
        return expressions.Negate(convert(-expr))
    if expr.is_Integer or expr.is_Float:
        return expressions.Number(float(expr))

    above, below = sympy.fraction(expr)
    if expr.is_Mul or below != 1:
        factors, divisors = (tuple(map(convert, x.as_ordered_factors())) for x in (above, below))
        return algebra.multiply(*factors, over=divisors, division=division)
    if expr.is_Pow and expr.exp == sympy.S.Half:
        return algebra.call("sqrt", convert(expr.base))
    if expr.is_Pow:
        return expressions.Power(convert(expr.base), convert(expr.exp))
    return algebra.call(_NAMES[expr.func], *map(convert, expr.args))


# MERGED

MOST_STATES = 80
MOST_NODES = 20_000
_DEEPEST = 100
# SymPy works exact powers and factorials out in full, however many digits they have.
_LARGEST_EXACT = 64

Positions = Mapping[str, int]


class NoClosedForm(Exception):
    """The model is too large or too irregular for a closed form."""


class ScalarModel:
    """States, parameters, inputs and t are symbols; lets and named flows are spelled out.

    A parameter's symbol stands for its value in the model's time unit. `leaves` takes every
    symbol back to the language, for `from_sympy`. Conditions become Piecewise, unless `decide` is
    there to say whether each comparison holds. Anything here may raise NoClosedForm.
    """

    def __init__(self, spec: Spec, decide: Callable[[Any], bool] | None = None) -> None:
        if sum(spec.size(state.dimensions) for state in spec.states) > MOST_STATES:
            raise NoClosedForm
        self.spec = spec
        self.time = sympy.Symbol("t", real=True)
        self.leaves: dict[Any, expressions.Expr] = {self.time: expressions.Time()}
        self._decide = decide
        self._known: dict[tuple[str, tuple[int, ...]], tuple[Any, int]] = {}
        self._nodes = self._depth = 0
        self.states = [symbol for state in spec.states for symbol in self.symbols(state.name)]

    @cached_property
    def flows(self) -> list[Any]:
        """The rate of every turn of every flow, in order."""
        return [self.element(f.name, at) for f in self.spec.flows for at in self.elements(f)]

    @cached_property
    def dydt(self) -> list[Any]:
        """The time derivative of each state."""
        slopes = [sympy.S.Zero] * len(self.states)
        for flow in self.spec.flows:
            turns = expand_flow(self.spec, flow)
            for turn, at in enumerate(self.elements(flow)):
                for sign, side in ((-1, turns.sources), (1, turns.targets)):
                    for count, places in side:
                        slopes[places[turn]] += sign * exact(count) * self.element(flow.name, at)
        for variable in self.spec.variables:
            slopes[self.spec.state_slices[variable.name]] = [
                self.by_clauses(variable.derivatives, at) for at in self.elements(variable)
            ]
        return slopes

    def initial(self, overrides: Mapping[int, Any] | None = None) -> list[Any]:
        """Each state's initial value, in terms of parameters. Overrides go by position."""
        values = [
            self.by_clauses(q.clauses, at) for q in self.spec.states for at in self.elements(q)
        ]
        values = [(overrides or {}).get(place, value) for place, value in enumerate(values)]
        for _ in self.spec.states:
            replacements = dict(zip(self.states, values, strict=True))
            values = [value.xreplace(replacements) for value in values]
        return values

    def elements(self, quantity: s.Quantity) -> Iterator[tuple[int, ...]]:
        return np.ndindex(self.spec.shape(quantity.dimensions))

    def symbols(self, name: str) -> list[Any]:
        """Every element of a state, a parameter or an input."""
        return [self.element(name, at) for at in self.elements(self.spec.quantities[name])]

    def element(self, name: str, at: tuple[int, ...] = ()) -> Any:
        if (name, at) in self._known:
            value, size = self._known[name, at]
            self._spend(size)
            return value
        before = self._nodes
        value = self._element(self.spec.quantities[name], at)
        self._known[name, at] = value, self._nodes - before
        return value

    def by_clauses(
        self, clauses: Sequence[s.Clause], at: tuple[int, ...], default: Any = sympy.S.Zero
    ) -> Any:
        """The value that the last clause to cover this element gives it."""
        for clause in reversed(clauses):
            for positions in self._turns(clause.loops, {}):
                if tuple(_position(each, positions) for each in clause.subscripts) == at:
                    return self.expression(clause.value, positions)
        return default

    def expression(self, expr: expressions.Expr, positions: Positions | None = None) -> Any:
        """`positions` says which label each index variable stands at."""
        self._spend(1)
        self._depth += 1
        try:
            return self._convert(expr, positions or {})
        finally:
            self._depth -= 1

    def _element(self, quantity: s.Quantity, at: tuple[int, ...]) -> Any:
        if isinstance(quantity, s.Flow):
            if not expand_flow(self.spec, quantity).exists.reshape(self._shape(quantity))[at]:
                return sympy.S.Zero
            variables = (loop.variable for loop in quantity.loops)
            return self.expression(quantity.rate, dict(zip(variables, at, strict=True)))
        if isinstance(quantity, s.Let | s.Output):
            return self.by_clauses(quantity.clauses, at)

        dimensions = (self.spec.dimensions[name] for name in quantity.dimensions)
        labels = tuple(
            expressions.Label(k, each.labels[k]) for each, k in zip(dimensions, at, strict=True)
        )
        self._spend(1)
        symbol = sympy.Symbol(quantity.name + (str(list(at)) if at else ""), real=True)
        self.leaves[symbol] = expressions.Ref(quantity.name, labels)
        return symbol

    def _convert(self, expr: expressions.Expr, positions: Positions) -> Any:
        def of(part: expressions.Expr) -> Any:
            return self.expression(part, positions)

        match expr:
            case expressions.Number():
                return sympy.pi if expr.text == "pi" else exact(expr.value)
            case expressions.Time():
                return self.time
            case expressions.Ref():
                sizes = zip(
                    expr.subscripts, self._shape(self.spec.quantities[expr.name]), strict=True
                )
                at = tuple(min(max(_position(each, positions), 0), n - 1) for each, n in sizes)
                return self.element(expr.name, at)
            case expressions.Values() | expressions.LabelValue():
                places = {name: np.array(place) for name, place in positions.items()}
                return exact(Environment(self.spec.dimensions, positions=places).value(expr))
            case expressions.Sum():
                turns = self._turns(expr.loops, positions)
                kept = (x for x in turns if expr.where is None or self._holds(expr.where, x))
                return sympy.Add(*(self.expression(expr.body, turn) for turn in kept))
            case expressions.Add():
                return sympy.Add(*map(of, expr.terms))
            case expressions.Negate():
                return -of(expr.operand)
            case expressions.Product():
                above = sympy.Mul(*map(of, expr.factors))
                return above if above == 0 else above / sympy.Mul(*map(of, expr.divisors))
            case expressions.Power():
                return _modest(of(expr.base), 10**_LARGEST_EXACT) ** _modest(of(expr.exponent))
            case expressions.Call("factorial", (argument,)):
                return sympy.factorial(_modest(of(argument)))
            case expressions.Call() if expr.function in FUNCTIONS:
                return FUNCTIONS[expr.function](*map(of, expr.arguments))
            case expressions.Call():
                raise NoClosedForm
            case expressions.If():
                holds = self._holds(expr.condition, positions)
                if holds in (sympy.true, sympy.false):
                    return of(expr.then if holds else expr.otherwise)
                return sympy.Piecewise((of(expr.then), holds), (of(expr.otherwise), True))
        return sympy.Piecewise((1, self._holds(expr, positions)), (0, True))

    def _holds(self, expr: expressions.Expr, positions: Positions) -> Any:
        match expr:
            case expressions.LabelTest():
                left, right = _position(expr.left, positions), _position(expr.right, positions)
                return sympy.true if COMPARISONS[expr.operator](left, right) else sympy.false
            case expressions.Logic():
                join = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}[expr.operator]
                return join(*(self._holds(operand, positions) for operand in expr.operands))
            case expressions.Compare():
                values = [self.expression(operand, positions) for operand in expr.operands]
                return sympy.And(*map(self._compared, values, values[1:], expr.operators))
        return self._compared(self.expression(expr, positions), sympy.S.Zero, "!=")

    def _compared(self, left: Any, right: Any, operator: str) -> Any:
        try:
            relation = sympy.Rel(left, right, operator)
        except TypeError:
            raise NoClosedForm from None
        return self._decide(relation) if self._decide and relation.is_Relational else relation

    def _turns(self, loops: Sequence[expressions.Loop], outer: Positions) -> Iterator[Positions]:
        variables = [loop.variable for loop in loops]
        for turn in itertools.product(*map(range, self.spec.shape([x.dimension for x in loops]))):
            self._spend(1)
            yield {**outer, **dict(zip(variables, turn, strict=True))}

    def _shape(self, quantity: s.Quantity) -> tuple[int, ...]:
        return self.spec.shape(quantity.dimensions)

    def _spend(self, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > MOST_NODES or self._depth > _DEEPEST:
            raise NoClosedForm


def exact(number: float) -> Any:
    """The decimal as written, so that 0.3 and 0.7 add up to 1."""
    if not math.isfinite(number):
        raise NoClosedForm
    return sympy.Rational(repr(float(number)))


def _modest(value: Any, limit: int = _LARGEST_EXACT) -> Any:
    if value.is_Rational and max(abs(value.p), value.q) > limit:
        return sympy.Float(value)
    return value


def _position(subscript: expressions.Subscript, positions: Positions) -> int:
    if isinstance(subscript, expressions.Label):
        return subscript.position
    return positions[subscript.variable] + subscript.offset


# MERGED
# Arrange a derived formula as the model's author would write it.


def order_terms(expr: expressions.Expr, spec: Spec) -> expressions.Expr:
    """Names in the order in which the rates bring them in, and decimals as decimals."""
    order = _order_of_names(spec)

    def place(part: expressions.Expr) -> int:
        return min((order.get(name, len(order)) for name in names_in(part)), default=-1)

    def ordered(factors: tuple[expressions.Expr, ...]) -> tuple[expressions.Expr, ...]:
        return tuple(
            sorted(
                factors, key=lambda x: (isinstance(x, expressions.Add | expressions.Call), place(x))
            )
        )

    def term_order(term: expressions.Expr) -> tuple[bool, int, bool]:
        return (
            isinstance(term, expressions.Negate),
            place(term),
            not isinstance(term, expressions.Power),
        )

    def arrange(part: expressions.Expr) -> expressions.Expr:
        part = map_children(part, arrange)
        match part:
            case expressions.Add(terms):
                return expressions.Add(tuple(sorted(terms, key=term_order)))
            case expressions.Product(factors, divisors):
                return _with_decimal(expressions.Product(ordered(factors), ordered(divisors)))
            case expressions.Call("max" | "min", arguments):
                return replace(part, arguments=tuple(sorted(arguments, key=place)))
        return part

    return arrange(expr)


def _order_of_names(spec: Spec) -> dict[str, int]:
    """Flows between compartments come first, so that a death rate ends a sum."""
    flows = sorted(spec.flows, key=lambda flow: not (flow.sources and flow.targets))
    pending = [name for flow in flows for name in names_in(flow.rate)][::-1]
    order: dict[str, int] = {}
    while pending:
        if (name := pending.pop()) not in order:
            order[name] = len(order)
            clauses = spec.quantities[name].clauses
            pending += [other for clause in clauses for other in names_in(clause.value)][::-1]
    return order


def _with_decimal(product: expressions.Product) -> expressions.Expr:
    """0.13*x rather than 13*x/100. A size, as in x/(1000*y), stays below the line."""
    if not product.divisors or not isinstance(below := product.divisors[0], expressions.Number):
        return product
    factors, divisors, above = product.factors, product.divisors[1:], 1.0
    if isinstance(factors[0], expressions.Number):
        above, factors = factors[0].value, factors[1:]
    is_decimal = below.value.is_integer() and 10**30 % int(below.value) == 0
    if not is_decimal or (above == 1 and factors and (divisors or below.value == 2)):
        return product
    return algebra.multiply(expressions.Number(above / below.value), *factors, over=divisors)
