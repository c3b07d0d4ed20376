"""Write an expression as MathML, for one label of each index variable."""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from compartmentc.diagnostics import refuse
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.engine.overrides import Slots
from compartmentc.model import expressions
from compartmentc.model.dependencies import walk_definitions
from compartmentc.model.elements import expand_flow
from compartmentc.model.evaluation import COMPARISONS, Environment
from compartmentc.model.expressions import Expr, free_variables, names_in, walk
from compartmentc.model.functions import FUNCTIONS
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Parameter, Series
from compartmentc.symbolic.definitions import as_rate
from compartmentc.symbolic.lowering import lower_model

# MERGED
# Pieces of MathML. Only ids and numbers get here, never a user's text.

NAMESPACE = "http://www.w3.org/1998/Math/MathML"
TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
TRUE, FALSE = "<true/>", "<false/>"


def number(value: float) -> str:
    if math.isnan(value):
        return "<notanumber/>"
    if math.isinf(value):
        return "<infinity/>" if value > 0 else apply("minus", "<infinity/>")
    return f"<cn>{float(value)!r}</cn>"


def name(identifier: str) -> str:
    return f"<ci>{identifier}</ci>"


def apply(operator: str, *operands: str) -> str:
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


def joined(operator: str, operands: list[str], neutral: str) -> str:
    """An operator of any number of operands, left out where it would do nothing."""
    kept = [operand for operand in operands if operand != neutral]
    return apply(operator, *kept) if len(kept) > 1 else kept[0] if kept else neutral


def total(*terms: str) -> str:
    return joined("plus", list(terms), ZERO)


def product(*factors: str) -> str:
    return joined("times", list(factors), ONE)


def piecewise(pieces: list[tuple[str, str]], otherwise: str) -> str:
    """Each piece is a value and its condition. The conditions must exclude each other."""
    written = "".join(f"<piece>{value}{condition}</piece>" for value, condition in pieces)
    return f"<piecewise>{written}<otherwise>{otherwise}</otherwise></piecewise>"


def choice(condition: str, then: str, otherwise: str) -> str:
    if condition in (TRUE, FALSE):
        return then if condition == TRUE else otherwise
    return piecewise([(then, condition)], otherwise)


ZERO, ONE = number(0), number(1)


# MERGED
# SBML ids, which are ASCII, for a model's elements.


class Identifiers:
    def __init__(self, spec: Spec) -> None:
        self._taken: set[str] = set()
        # For each quantity, its elements' ids, flat.
        self.of: dict[str, list[str]] = {}
        # Names that can stay as they are go first: I_child is not displaced by I[child].
        for each in sorted(
            spec.quantities.values(), key=lambda x: _legal(x.name) != x.name or bool(x.dimensions)
        ):
            self.of[each.name] = list(
                map(self.fresh, spec.element_names(each.name, each.dimensions))
            )

    def fresh(self, wish: str) -> str:
        identifier = stem = _legal(wish)
        count = 1
        while identifier in self._taken:
            count += 1
            identifier = f"{stem}_{count}"
        self._taken.add(identifier)
        return identifier


def _legal(text: str) -> str:
    spelled = "".join(map(_spelled, unicodedata.normalize("NFKD", text).removesuffix("]")))
    return spelled if re.match("[A-Za-z_]", spelled) else f"_{spelled}"


def _spelled(character: str) -> str:
    """Letters of other alphabets go by their names: beta for β, and ZHE for Ж."""
    if character.isascii():
        return character if character.isalnum() else "_"
    if unicodedata.combining(character):
        return ""
    if not character.isalpha():
        return "_"
    word = re.sub(r"\W", "", unicodedata.name(character, "x").split()[-1]).replace(
        "LAMDA", "LAMBDA"
    )
    return word.capitalize() if character.isupper() else word.lower()


# MERGED

Turn = Mapping[str, int]

_TESTS = {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}


class Formulas:
    """`may_be_empty` says of a divisor in a rate whether 0/0 has to be guarded against."""

    def __init__(
        self, spec: Spec, ids: Identifiers, may_be_empty: Callable[[expressions.Expr, Turn], bool]
    ) -> None:
        self._spec, self._ids, self._may_be_empty = spec, ids, may_be_empty
        self._exists = {flow.name: expand_flow(spec, flow).exists for flow in spec.flows}
        self._integrals: dict[tuple[expressions.Expr, frozenset[tuple[str, int]]], str] = {}
        # For each cumulative, the id of its state and what that integrates.
        self.integrands: dict[str, str] = {}
        # SBML's time is 0 at the start of the run.
        self.start = self.of(spec.clock.start or expressions.Number(spec.clock.begin), {})
        self.t = total(TIME, self.start)

    def turns(self, loops: Sequence[expressions.Loop], outer: Turn | None = None) -> Iterator[Turn]:
        variables = [loop.variable for loop in loops]
        for labels in itertools.product(
            *map(range, self._spec.shape([x.dimension for x in loops]))
        ):
            yield {**(outer or {}), **dict(zip(variables, labels, strict=True))}

    def by_element(
        self, name: str, clauses: Sequence[Clause]
    ) -> dict[int, tuple[expressions.Expr, Turn]]:
        """What gives each element its value. The last clause wins."""
        return {
            self.place(expressions.Ref(name, clause.subscripts), turn): (clause.value, turn)
            for clause in clauses
            for turn in self.turns(clause.loops)
        }

    def place(self, ref: expressions.Ref, turn: Turn) -> int:
        shape = self._spec.shape(self._spec.quantities[ref.name].dimensions)
        return int(np.ravel_multi_index(_positions(ref.subscripts, turn), shape, mode="clip"))

    def of(self, expr: expressions.Expr, turn: Turn) -> str:
        if (value := self.plain_number(expr, turn)) is not None:
            return number(value)
        match expr:
            case expressions.Time():
                return self.t
            case expressions.Ref():
                return self._named(expr, turn)
            case expressions.Sum():
                inner = self.turns(expr.loops, turn)
                kept = (x for x in inner if not expr.where or self.holds(expr.where, x) == TRUE)
                return total(*(self.of(expr.body, each) for each in kept))
            case expressions.Add():
                return self._added(expr.terms, turn)
            case expressions.Negate():
                return apply("minus", self.of(expr.operand, turn))
            case expressions.Product():
                return self._product(expr, turn)
            case expressions.Power():
                return apply("power", self.of(expr.base, turn), self.of(expr.exponent, turn))
            case expressions.Call():
                return self._call(expr, turn)
            case expressions.If():
                branches = self.of(expr.then, turn), self.of(expr.otherwise, turn)
                return choice(self.holds(expr.condition, turn), *branches)
        return choice(self.holds(expr, turn), ONE, ZERO)

    def plain_number(self, expr: expressions.Expr, turn: Turn) -> float | None:
        match expr:
            case expressions.Number():
                return expr.value
            case expressions.Negate(expressions.Number(value)):
                return -value
            case expressions.Values():
                at = _positions(expr.subscripts, turn)
                return float(
                    expr.numbers.flat[np.ravel_multi_index(at, expr.numbers.shape, "clip")]
                )
            case expressions.LabelValue(loop):
                return (self._spec.dimensions[loop.dimension].values or ())[turn[loop.variable]]
        return None

    def holds(self, expr: expressions.Expr, turn: Turn) -> str:
        match expr:
            case expressions.LabelTest():
                left, right = _positions((expr.left, expr.right), turn)
                return TRUE if COMPARISONS[expr.operator](left, right) else FALSE
            case expressions.Compare():
                links = zip(expr.operands, expr.operators, expr.operands[1:], strict=False)
                return _all([self._test(*link, turn) for link in links])
            case expressions.Logic("not", (operand,)):
                inner = self.holds(operand, turn)
                return {TRUE: FALSE, FALSE: TRUE}.get(inner) or apply("not", inner)
            case expressions.Logic():
                parts = [self.holds(operand, turn) for operand in expr.operands]
                if expr.operator == "and":
                    return _all(parts)
                return TRUE if TRUE in parts else joined("or", parts, FALSE)
        return self._test(expr, "!=", expressions.Number(0), turn)

    def series(self, series: Series, place: int) -> str:
        knots, values = series.knots, series.values.reshape(-1, len(series.knots))[place]
        pieces = [(number(values[0]), apply("lt", self.t, number(knots[0])))]
        for (since, until), (first, last) in zip(
            *map(itertools.pairwise, (knots, values)), strict=True
        ):
            value = number(first)
            if series.interpolation == "linear":
                elapsed = apply("minus", self.t, number(since))
                value = total(value, product(number((last - first) / (until - since)), elapsed))
            ends = apply("geq", self.t, number(since)), apply("lt", self.t, number(until))
            pieces.append((value, apply("and", *ends)))
        return piecewise(pieces, number(values[-1]))

    def _test(
        self, left: expressions.Expr, operator: str, right: expressions.Expr, turn: Turn
    ) -> str:
        if _is_fixed(left) and _is_fixed(right):
            sides = (evaluate_at(self._spec, side, turn, {}) for side in (left, right))
            return TRUE if COMPARISONS[operator](*sides) else FALSE
        return apply(_TESTS[operator], self.of(left, turn), self.of(right, turn))

    def _named(self, ref: expressions.Ref, turn: Turn) -> str:
        quantity, place = self._spec.quantities[ref.name], self.place(ref, turn)
        if ref.name in self._exists and not self._exists[ref.name][place]:
            return ZERO
        scale = quantity.scale if isinstance(quantity, Parameter) else 1
        return product(name(self._ids.of[ref.name][place]), number(scale))

    def _added(self, terms: Sequence[expressions.Expr], turn: Turn) -> str:
        gains = [self.of(term, turn) for term in terms if not isinstance(term, expressions.Negate)]
        losses = [
            self.of(term.operand, turn) for term in terms if isinstance(term, expressions.Negate)
        ]
        return apply("minus", total(*gains), total(*losses)) if losses else total(*gains)

    def _product(self, expr: expressions.Product, turn: Turn) -> str:
        above = product(*(self.of(factor, turn) for factor in expr.factors))
        if not expr.divisors:
            return above
        below = product(*(self.of(divisor, turn) for divisor in expr.divisors))
        quotient = apply("divide", above, below)
        if expr.division == "rate" and any(self._may_be_empty(x, turn) for x in expr.divisors):
            is_empty = _all([apply("eq", side, ZERO) for side in (above, below)])
            return choice(is_empty, ZERO, quotient)
        return quotient

    def _call(self, expr: expressions.Call, turn: Turn) -> str:
        if expr.function == "cumulative":
            return self._integral(expr.arguments[0], turn)
        function = FUNCTIONS[expr.function]
        if function.mathml:
            return apply(function.mathml, *(self.of(x, turn) for x in expr.arguments))
        if function.formula is None:
            hint = "Write it with other functions, or use generate."
            raise refuse("E592", f"SBML has no function {function.name}", hint=hint)
        return self.of(function.formula(*expr.arguments), turn)

    def _integral(self, integrand: expressions.Expr, turn: Turn) -> str:
        key = integrand, frozenset((name, turn[name]) for name in free_variables(integrand))
        if key not in self._integrals:
            self._integrals[key] = identifier = self._ids.fresh("integral")
            self.integrands[identifier] = self.of(as_rate(integrand), turn)
        return name(self._integrals[key])


def evaluate_at(
    spec: Spec, expr: expressions.Expr, turn: Turn, values: Mapping[str, np.ndarray]
) -> float:
    """Raises KeyError if it reads anything but `values`."""
    positions = {name: np.asarray(position) for name, position in turn.items()}
    with np.errstate(all="ignore"):
        return float(Environment(spec.dimensions, values, positions).value(expr))


def _is_fixed(expr: expressions.Expr) -> bool:
    """Whether numbers and labels alone settle it."""
    return not any(
        isinstance(x, expressions.Ref | expressions.Time)
        or (isinstance(x, expressions.Call) and x.function in expressions.INTEGRALS)
        for x in walk(expr)
    )


def _positions(subscripts: Sequence[expressions.Subscript], turn: Turn) -> list[int]:
    return [
        x.position if isinstance(x, expressions.Label) else turn[x.variable] + x.offset
        for x in subscripts
    ]


def _all(conditions: list[str]) -> str:
    return FALSE if FALSE in conditions else joined("and", conditions, TRUE)


# MERGED
# Where a rate can be 0/0, which is 0 for us and undefined for other tools.


class EmptyGroups:
    """A guard makes a formula hard to read, so it is kept for divisors that can really be 0."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec

    def __call__(self, divisor: Expr, turn: Turn) -> bool:
        """Flows only ever approach zero, but a transfer can reach it."""
        if self._spec.transfers and self._reads_a_state(divisor):
            return True
        try:
            values = {name: self._at_start.array(name) for name in names_in(divisor)}
            return evaluate_at(self._spec, divisor, turn, values) == 0
        except KeyError:
            return True

    def _reads_a_state(self, expr: Expr) -> bool:
        nodes = walk_definitions(self._spec, [(expr, ())])
        return any(getattr(node, "name", None) in self._spec.state_slices for node, _ in nodes)

    @cached_property
    def _at_start(self) -> KernelRunner:
        spec = self._spec
        runner = KernelRunner(Kernels(lower_model(spec), 1), Slots(spec).overrides())
        # Where nobody is at the start, the model has yet to be given its values.
        runner.evaluate_at(
            runner.start, runner.initial if np.any(runner.initial) else 1 + runner.initial
        )
        return runner
