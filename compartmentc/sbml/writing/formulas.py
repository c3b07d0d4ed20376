"""Write an expression as MathML, for one label of each index variable."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model.elements import turns_of
from compartmentc.model.evaluation import COMPARISONS, Scope
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Parameter, Series
from compartmentc.model.trees import free_variables, walk
from compartmentc.sbml.writing import mathml as m
from compartmentc.sbml.writing.identifiers import Identifiers
from compartmentc.symbolic.definitions import as_rate

Turn = Mapping[str, int]

_FUNCTIONS = {"log": "ln", "sqrt": "root", "ceil": "ceiling"}
_TESTS = {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}


class Formulas:
    """`may_be_empty` says of a divisor in a rate whether 0/0 has to be guarded against."""

    def __init__(
        self, spec: Spec, ids: Identifiers, may_be_empty: Callable[[e.Expr, Turn], bool]
    ) -> None:
        self._spec, self._ids, self._may_be_empty = spec, ids, may_be_empty
        self._exists = {flow.name: turns_of(spec, flow).exists for flow in spec.flows}
        self._integrals: dict[tuple[e.Expr, frozenset[tuple[str, int]]], str] = {}
        # For each cumulative, the id of its state and what that integrates.
        self.integrands: dict[str, str] = {}
        # SBML's time is 0 at the start of the run.
        self.start = self.of(spec.clock.start or e.Number(spec.clock.begin), {})
        self.t = m.total(m.TIME, self.start)

    def turns(self, loops: Sequence[e.Loop], outer: Turn | None = None) -> Iterator[Turn]:
        variables = [loop.variable for loop in loops]
        for labels in itertools.product(
            *map(range, self._spec.shape([x.dimension for x in loops]))
        ):
            yield {**(outer or {}), **dict(zip(variables, labels, strict=True))}

    def by_element(self, name: str, clauses: Sequence[Clause]) -> dict[int, tuple[e.Expr, Turn]]:
        """What gives each element its value. The last clause wins."""
        return {
            self.place(e.Ref(name, clause.subscripts), turn): (clause.value, turn)
            for clause in clauses
            for turn in self.turns(clause.loops)
        }

    def place(self, ref: e.Ref, turn: Turn) -> int:
        shape = self._spec.shape(self._spec.quantities[ref.name].dimensions)
        return int(np.ravel_multi_index(_positions(ref.subscripts, turn), shape, mode="clip"))

    def of(self, expr: e.Expr, turn: Turn) -> str:
        if (value := self.plain_number(expr, turn)) is not None:
            return m.number(value)
        match expr:
            case e.Time():
                return self.t
            case e.Ref():
                return self._named(expr, turn)
            case e.Sum():
                inner = self.turns(expr.loops, turn)
                kept = (x for x in inner if not expr.where or self.holds(expr.where, x) == m.TRUE)
                return m.total(*(self.of(expr.body, each) for each in kept))
            case e.Add():
                return self._added(expr.terms, turn)
            case e.Negate():
                return m.apply("minus", self.of(expr.operand, turn))
            case e.Product():
                return self._product(expr, turn)
            case e.Power():
                return m.apply("power", self.of(expr.base, turn), self.of(expr.exponent, turn))
            case e.Call():
                return self._call(expr, turn)
            case e.If():
                branches = self.of(expr.then, turn), self.of(expr.otherwise, turn)
                return m.choice(self.holds(expr.condition, turn), *branches)
        return m.choice(self.holds(expr, turn), m.ONE, m.ZERO)

    def plain_number(self, expr: e.Expr, turn: Turn) -> float | None:
        match expr:
            case e.Number():
                return expr.value
            case e.Negate(e.Number(value)):
                return -value
            case e.Values():
                at = _positions(expr.subscripts, turn)
                return float(
                    expr.numbers.flat[np.ravel_multi_index(at, expr.numbers.shape, "clip")]
                )
            case e.LabelValue(loop):
                return (self._spec.dimensions[loop.dimension].values or ())[turn[loop.variable]]
        return None

    def holds(self, expr: e.Expr, turn: Turn) -> str:
        match expr:
            case e.LabelTest():
                left, right = _positions((expr.left, expr.right), turn)
                return m.TRUE if COMPARISONS[expr.operator](left, right) else m.FALSE
            case e.Compare():
                links = zip(expr.operands, expr.operators, expr.operands[1:], strict=False)
                return _all([self._test(*link, turn) for link in links])
            case e.Logic("not", (operand,)):
                inner = self.holds(operand, turn)
                return {m.TRUE: m.FALSE, m.FALSE: m.TRUE}.get(inner) or m.apply("not", inner)
            case e.Logic():
                parts = [self.holds(operand, turn) for operand in expr.operands]
                if expr.operator == "and":
                    return _all(parts)
                return m.TRUE if m.TRUE in parts else m.joined("or", parts, m.FALSE)
        return self._test(expr, "!=", e.Number(0), turn)

    def series(self, series: Series, place: int) -> str:
        knots, values = series.knots, series.values.reshape(-1, len(series.knots))[place]
        pieces = [(m.number(values[0]), m.apply("lt", self.t, m.number(knots[0])))]
        for (since, until), (first, last) in zip(
            *map(itertools.pairwise, (knots, values)), strict=True
        ):
            value = m.number(first)
            if series.interpolation == "linear":
                elapsed = m.apply("minus", self.t, m.number(since))
                value = m.total(
                    value, m.product(m.number((last - first) / (until - since)), elapsed)
                )
            ends = m.apply("geq", self.t, m.number(since)), m.apply("lt", self.t, m.number(until))
            pieces.append((value, m.apply("and", *ends)))
        return m.piecewise(pieces, m.number(values[-1]))

    def _test(self, left: e.Expr, operator: str, right: e.Expr, turn: Turn) -> str:
        if _is_fixed(left) and _is_fixed(right):
            sides = (evaluate_at(self._spec, side, turn, {}) for side in (left, right))
            return m.TRUE if COMPARISONS[operator](*sides) else m.FALSE
        return m.apply(_TESTS[operator], self.of(left, turn), self.of(right, turn))

    def _named(self, ref: e.Ref, turn: Turn) -> str:
        quantity, place = self._spec.quantities[ref.name], self.place(ref, turn)
        if ref.name in self._exists and not self._exists[ref.name][place]:
            return m.ZERO
        scale = quantity.scale if isinstance(quantity, Parameter) else 1
        return m.product(m.name(self._ids.of[ref.name][place]), m.number(scale))

    def _added(self, terms: Sequence[e.Expr], turn: Turn) -> str:
        gains = [self.of(term, turn) for term in terms if not isinstance(term, e.Negate)]
        losses = [self.of(term.operand, turn) for term in terms if isinstance(term, e.Negate)]
        return m.apply("minus", m.total(*gains), m.total(*losses)) if losses else m.total(*gains)

    def _product(self, expr: e.Product, turn: Turn) -> str:
        above = m.product(*(self.of(factor, turn) for factor in expr.factors))
        if not expr.divisors:
            return above
        below = m.product(*(self.of(divisor, turn) for divisor in expr.divisors))
        quotient = m.apply("divide", above, below)
        if expr.division == "rate" and any(self._may_be_empty(x, turn) for x in expr.divisors):
            is_empty = _all([m.apply("eq", side, m.ZERO) for side in (above, below)])
            return m.choice(is_empty, m.ZERO, quotient)
        return quotient

    def _call(self, expr: e.Call, turn: Turn) -> str:
        if expr.function == "cumulative":
            return self._integral(expr.arguments[0], turn)
        x, *others = (self.of(argument, turn) for argument in expr.arguments)
        if expr.function == "mod":
            wholes = m.apply("floor", m.apply("divide", x, *others))
            return m.apply("minus", x, m.product(*others, wholes))
        return m.apply(_FUNCTIONS.get(expr.function, expr.function), x, *others)

    def _integral(self, integrand: e.Expr, turn: Turn) -> str:
        key = integrand, frozenset((name, turn[name]) for name in free_variables(integrand))
        if key not in self._integrals:
            self._integrals[key] = identifier = self._ids.fresh("integral")
            self.integrands[identifier] = self.of(as_rate(integrand), turn)
        return m.name(self._integrals[key])


def evaluate_at(spec: Spec, expr: e.Expr, turn: Turn, values: Mapping[str, np.ndarray]) -> float:
    """Raises KeyError if it reads anything but `values`."""
    positions = {name: np.asarray(position) for name, position in turn.items()}
    with np.errstate(all="ignore"):
        return float(Scope(spec.dimensions, values, positions).value(expr))


def _is_fixed(expr: e.Expr) -> bool:
    """Whether numbers and labels alone settle it."""
    return not any(
        isinstance(x, e.Ref | e.Time) or (isinstance(x, e.Call) and x.function in e.INTEGRALS)
        for x in walk(expr)
    )


def _positions(subscripts: Sequence[e.Subscript], turn: Turn) -> list[int]:
    return [
        x.position if isinstance(x, e.Label) else turn[x.variable] + x.offset for x in subscripts
    ]


def _all(conditions: list[str]) -> str:
    return m.FALSE if m.FALSE in conditions else m.joined("and", conditions, m.TRUE)
