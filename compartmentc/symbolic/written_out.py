"""A small model with its strata written out, as one SymPy expression for each element."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from compartmentc.model import expressions as e
from compartmentc.model import statements as s
from compartmentc.model.elements import turns_of
from compartmentc.model.evaluation import COMPARISONS, Scope
from compartmentc.model.spec import Spec
from compartmentc.symbolic.from_sympy import FUNCTIONS

MOST_STATES = 80
MOST_NODES = 20_000
_DEEPEST = 100
# SymPy works exact powers and factorials out in full, however many digits they have.
_LARGEST_EXACT = 64

Positions = Mapping[str, int]


class OutOfReach(Exception):
    """The model is too large or too irregular for a closed form."""


class WrittenOut:
    """States, parameters, inputs and t are symbols; lets and named flows are spelled out.

    A parameter's symbol stands for its value in the model's time unit. `leaves` takes every
    symbol back to the language, for `from_sympy`. Conditions become Piecewise, unless `decide` is
    there to say whether each comparison holds. Anything here may raise OutOfReach.
    """

    def __init__(self, spec: Spec, decide: Callable[[Any], bool] | None = None) -> None:
        if sum(spec.size(state.dimensions) for state in spec.states) > MOST_STATES:
            raise OutOfReach
        self.spec = spec
        self.time = sympy.Symbol("t", real=True)
        self.leaves: dict[Any, e.Expr] = {self.time: e.Time()}
        self._decide = decide
        self._known: dict[tuple[str, tuple[int, ...]], tuple[Any, int]] = {}
        self._nodes = self._depth = 0
        self.states = [symbol for state in spec.states for symbol in self.symbols(state.name)]

    @cached_property
    def flows(self) -> list[Any]:
        """The rate of every turn of every flow, in order."""
        return [self.element(f.name, at) for f in self.spec.flows for at in self.elements(f)]

    @cached_property
    def slopes(self) -> list[Any]:
        """The time derivative of each state."""
        slopes = [sympy.S.Zero] * len(self.states)
        for flow in self.spec.flows:
            turns = turns_of(self.spec, flow)
            for turn, at in enumerate(self.elements(flow)):
                for sign, side in ((-1, turns.sources), (1, turns.targets)):
                    for count, places in side:
                        slopes[places[turn]] += sign * exact(count) * self.element(flow.name, at)
        for variable in self.spec.variables:
            slopes[self.spec.state_slices[variable.name]] = [
                self.by_clauses(variable.slopes, at) for at in self.elements(variable)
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

    def expression(self, expr: e.Expr, positions: Positions | None = None) -> Any:
        """`positions` says which label each index variable stands at."""
        self._spend(1)
        self._depth += 1
        try:
            return self._convert(expr, positions or {})
        finally:
            self._depth -= 1

    def _element(self, quantity: s.Quantity, at: tuple[int, ...]) -> Any:
        if isinstance(quantity, s.Flow):
            if not turns_of(self.spec, quantity).exists.reshape(self._shape(quantity))[at]:
                return sympy.S.Zero
            variables = (loop.variable for loop in quantity.loops)
            return self.expression(quantity.rate, dict(zip(variables, at, strict=True)))
        if isinstance(quantity, s.Let | s.Output):
            return self.by_clauses(quantity.clauses, at)

        dimensions = (self.spec.dimensions[name] for name in quantity.dimensions)
        labels = tuple(e.Label(k, each.labels[k]) for each, k in zip(dimensions, at, strict=True))
        self._spend(1)
        symbol = sympy.Symbol(quantity.name + (str(list(at)) if at else ""), real=True)
        self.leaves[symbol] = e.Ref(quantity.name, labels)
        return symbol

    def _convert(self, expr: e.Expr, positions: Positions) -> Any:
        def of(part: e.Expr) -> Any:
            return self.expression(part, positions)

        match expr:
            case e.Number():
                return sympy.pi if expr.text == "pi" else exact(expr.value)
            case e.Time():
                return self.time
            case e.Ref():
                sizes = zip(
                    expr.subscripts, self._shape(self.spec.quantities[expr.name]), strict=True
                )
                at = tuple(min(max(_position(each, positions), 0), n - 1) for each, n in sizes)
                return self.element(expr.name, at)
            case e.Values() | e.LabelValue():
                places = {name: np.array(place) for name, place in positions.items()}
                return exact(Scope(self.spec.dimensions, positions=places).value(expr))
            case e.Sum():
                turns = self._turns(expr.loops, positions)
                kept = (x for x in turns if expr.where is None or self._holds(expr.where, x))
                return sympy.Add(*(self.expression(expr.body, turn) for turn in kept))
            case e.Add():
                return sympy.Add(*map(of, expr.terms))
            case e.Negate():
                return -of(expr.operand)
            case e.Product():
                above = sympy.Mul(*map(of, expr.factors))
                return above if above == 0 else above / sympy.Mul(*map(of, expr.divisors))
            case e.Power():
                return _modest(of(expr.base), 10**_LARGEST_EXACT) ** _modest(of(expr.exponent))
            case e.Call("factorial", (argument,)):
                return sympy.factorial(_modest(of(argument)))
            case e.Call() if expr.function in FUNCTIONS:
                return FUNCTIONS[expr.function](*map(of, expr.arguments))
            case e.Call():
                raise OutOfReach
            case e.If():
                holds = self._holds(expr.condition, positions)
                if holds in (sympy.true, sympy.false):
                    return of(expr.then if holds else expr.otherwise)
                return sympy.Piecewise((of(expr.then), holds), (of(expr.otherwise), True))
        return sympy.Piecewise((1, self._holds(expr, positions)), (0, True))

    def _holds(self, expr: e.Expr, positions: Positions) -> Any:
        match expr:
            case e.LabelTest():
                left, right = _position(expr.left, positions), _position(expr.right, positions)
                return sympy.true if COMPARISONS[expr.operator](left, right) else sympy.false
            case e.Logic():
                join = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}[expr.operator]
                return join(*(self._holds(operand, positions) for operand in expr.operands))
            case e.Compare():
                values = [self.expression(operand, positions) for operand in expr.operands]
                return sympy.And(*map(self._compared, values, values[1:], expr.operators))
        return self._compared(self.expression(expr, positions), sympy.S.Zero, "!=")

    def _compared(self, left: Any, right: Any, operator: str) -> Any:
        try:
            relation = sympy.Rel(left, right, operator)
        except TypeError:
            raise OutOfReach from None
        return self._decide(relation) if self._decide and relation.is_Relational else relation

    def _turns(self, loops: Sequence[e.Loop], outer: Positions) -> Iterator[Positions]:
        variables = [loop.variable for loop in loops]
        for turn in itertools.product(*map(range, self.spec.shape([x.dimension for x in loops]))):
            self._spend(1)
            yield {**outer, **dict(zip(variables, turn, strict=True))}

    def _shape(self, quantity: s.Quantity) -> tuple[int, ...]:
        return self.spec.shape(quantity.dimensions)

    def _spend(self, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > MOST_NODES or self._depth > _DEEPEST:
            raise OutOfReach


def exact(number: float) -> Any:
    """The decimal as written, so that 0.3 and 0.7 add up to 1."""
    if not math.isfinite(number):
        raise OutOfReach
    return sympy.Rational(repr(float(number)))


def _modest(value: Any, limit: int = _LARGEST_EXACT) -> Any:
    if value.is_Rational and max(abs(value.p), value.q) > limit:
        return sympy.Float(value)
    return value


def _position(subscript: e.Subscript, positions: Positions) -> int:
    if isinstance(subscript, e.Label):
        return subscript.position
    return positions[subscript.variable] + subscript.offset
