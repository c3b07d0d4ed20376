"""Expressions as content MathML, one stratum at a time.

The markup is built as text. Only ids and numbers go into it, never a user's text.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from compartmentc.diagnostics import refuse
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.engine.overrides import Slots
from compartmentc.model import expressions as e
from compartmentc.model.dependencies import walk_definitions
from compartmentc.model.evaluation import COMPARISONS, evaluate, fold_constant
from compartmentc.model.expressions import free_variables, names_in
from compartmentc.model.functions import FUNCTIONS
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Parameter, Series
from compartmentc.symbolic.definitions import as_rate
from compartmentc.symbolic.lowering import lower_model
from compartmentc.symbolic.scalarise import Scalariser, Stratum, index_of

NAMESPACE = "http://www.w3.org/1998/Math/MathML"
TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
TRUE, FALSE = "<true/>", "<false/>"
ZERO, ONE = "<cn>0.0</cn>", "<cn>1.0</cn>"
_RELATIONS = {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}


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


def nary(operator: str, operands: list[str], neutral: str) -> str:
    """An n-ary operator, without neutral operands, and omitted if fewer than two remain."""
    rest = [operand for operand in operands if operand != neutral]
    return apply(operator, *rest) if len(rest) > 1 else rest[0] if rest else neutral


def total(*terms: str) -> str:
    return nary("plus", list(terms), ZERO)


def product(*factors: str) -> str:
    return nary("times", list(factors), ONE)


def piecewise(pieces: list[tuple[str, str]], otherwise: str) -> str:
    """Each piece is a value and its condition. The conditions must exclude each other."""
    markup = "".join(f"<piece>{value}{condition}</piece>" for value, condition in pieces)
    return f"<piecewise>{markup}<otherwise>{otherwise}</otherwise></piecewise>"


def if_else(condition: str, then: str, otherwise: str) -> str:
    if condition in (TRUE, FALSE):
        return then if condition == TRUE else otherwise
    return piecewise([(then, condition)], otherwise)


def _all(conditions: list[str]) -> str:
    return FALSE if FALSE in conditions else nary("and", conditions, TRUE)


class SbmlIds:
    """Unique SBML ids, which are ASCII. `of` lists those of each quantity's elements."""

    def __init__(self, spec: Spec) -> None:
        self._taken: set[str] = set()
        # Names that can stay as they are go first: I_child is not displaced by I[child].
        ordered = sorted(
            spec.quantities.values(), key=lambda x: _legal(x.name) != x.name or bool(x.dimensions)
        )
        self.of = {
            x.name: list(map(self.fresh, spec.element_names(x.name, x.dimensions))) for x in ordered
        }

    def fresh(self, preferred: str) -> str:
        identifier = stem = _legal(preferred)
        count = 1
        while identifier in self._taken:
            count += 1
            identifier = f"{stem}_{count}"
        self._taken.add(identifier)
        return identifier


def _legal(text: str) -> str:
    letters = "".join(map(_transliterate, unicodedata.normalize("NFKD", text).removesuffix("]")))
    return letters if re.match("[A-Za-z_]", letters) else f"_{letters}"


def _transliterate(character: str) -> str:
    """Letters of other alphabets go by their names: beta for β, and ZHE for Ж."""
    if character.isascii():
        return character if character.isalnum() else "_"
    if unicodedata.combining(character):
        return ""
    if not character.isalpha():
        return "_"
    word = re.sub(r"\W", "", unicodedata.name(character, "x").split()[-1])
    word = word.replace("LAMDA", "LAMBDA")
    return word.capitalize() if character.isupper() else word.lower()


class MathMLPrinter(Scalariser):
    """Prints the scalar form of an expression, in which each cumulative becomes a state."""

    def __init__(self, spec: Spec, ids: SbmlIds) -> None:
        super().__init__(spec)
        self._ids = ids
        self._integrals: dict[tuple[e.Expr, frozenset[tuple[str, int]]], str] = {}
        self._can_vanish = cache(self._divisor_can_vanish)
        # For each cumulative, the id of its state and its integrand.
        self.integrands: dict[str, str] = {}
        # SBML's time is 0 at the start of the run.
        self.start = self.of(spec.clock.start or e.Number(spec.clock.begin), {})
        self.t = total(TIME, self.start)

    def of(self, expr: e.Expr, stratum: Stratum) -> str:
        return self._value(self.scalarise(expr, stratum))

    def literal(self, expr: e.Expr, stratum: Stratum) -> float | None:
        """The value, if the expression is no more than a number or an entry of a table."""
        match expr:
            case e.Number() | e.Negate(e.Number()) | e.ArrayLiteral() | e.LabelValue():
                return fold_constant(self.scalarise(expr, stratum))
        return None

    def id_of(self, ref: e.Ref, stratum: Stratum) -> str:
        shape = self.spec.shape(self.spec.quantities[ref.name].dimensions)
        index = index_of(self.element(ref, stratum))
        return self._ids.of[ref.name][np.ravel_multi_index(index, shape)]

    def values_by_id(
        self, name: str, clauses: Sequence[Clause]
    ) -> dict[str, tuple[e.Expr, Stratum]]:
        """What gives each element its value. The last clause wins."""
        return {
            self.id_of(e.Ref(name, clause.subscripts), stratum): (clause.value, stratum)
            for clause in clauses
            for stratum in self.strata(clause.loops)
        }

    def series(self, series: Series, element: int) -> str:
        knots, values = series.knots, series.values.reshape(-1, len(series.knots))[element]
        pieces = [(number(values[0]), apply("lt", self.t, number(knots[0])))]
        for (t0, t1), (y0, y1) in zip(pairwise(knots), pairwise(values), strict=True):
            value = number(y0)
            if series.interpolation == "linear":
                elapsed = apply("minus", self.t, number(t0))
                value = total(value, product(number((y1 - y0) / (t1 - t0)), elapsed))
            ends = apply("geq", self.t, number(t0)), apply("lt", self.t, number(t1))
            pieces.append((value, apply("and", *ends)))
        return piecewise(pieces, number(values[-1]))

    def scalarise(self, expr: e.Expr, stratum: Stratum) -> e.Expr:
        """In the result, the argument of a cumulative is the id of its state."""
        if not (isinstance(expr, e.Call) and expr.function == "cumulative"):
            return super().scalarise(expr, stratum)
        key = expr, frozenset((variable, stratum[variable]) for variable in free_variables(expr))
        if key not in self._integrals:
            self._integrals[key] = identifier = self._ids.fresh("integral")
            self.integrands[identifier] = self.of(as_rate(expr.arguments[0]), stratum)
        return e.Call("cumulative", (e.Ref(self._integrals[key]),))

    def _value(self, expr: e.Expr) -> str:
        match expr:
            case e.Number(value):
                return number(value)
            case e.Negate(e.Number(value, text)) if text:
                return number(-value)
            case e.Time():
                return self.t
            case e.Ref():
                quantity = self.spec.quantities[expr.name]
                scale = quantity.scale if isinstance(quantity, Parameter) else 1
                return product(name(self.id_of(expr, {})), number(scale))
            case e.Add(terms):
                gains = total(*(self._value(x) for x in terms if not isinstance(x, e.Negate)))
                losses = [self._value(x.operand) for x in terms if isinstance(x, e.Negate)]
                return apply("minus", gains, total(*losses)) if losses else gains
            case e.Negate():
                return apply("minus", self._value(expr.operand))
            case e.Product():
                return self._product(expr)
            case e.Power():
                return apply("power", self._value(expr.base), self._value(expr.exponent))
            case e.Call("cumulative", (e.Ref(identifier),)):
                return name(identifier)
            case e.Call():
                return self._call(expr)
            case e.If(test, then, otherwise):
                return if_else(self._condition(test), self._value(then), self._value(otherwise))
        return if_else(self._condition(expr), ONE, ZERO)

    def _condition(self, expr: e.Expr) -> str:
        match expr:
            case e.Compare(operands, operators):
                return _all(list(map(self._relation, operands, operators, operands[1:])))
            case e.Logic("not", (operand,)):
                inner = self._condition(operand)
                return {TRUE: FALSE, FALSE: TRUE}.get(inner) or apply("not", inner)
            case e.Logic():
                parts = list(map(self._condition, expr.operands))
                if expr.operator == "and":
                    return _all(parts)
                return TRUE if TRUE in parts else nary("or", parts, FALSE)
        return self._relation(expr, "!=", e.Number(0))

    def _relation(self, left: e.Expr, operator: str, right: e.Expr) -> str:
        values = fold_constant(left), fold_constant(right)
        if None not in values:
            return TRUE if COMPARISONS[operator](*values) else FALSE
        return apply(_RELATIONS[operator], self._value(left), self._value(right))

    def _call(self, expr: e.Call) -> str:
        function = FUNCTIONS[expr.function]
        if function.mathml:
            return apply(function.mathml, *map(self._value, expr.arguments))
        if function.formula is None:
            hint = "Write it with other functions, or use generate."
            raise refuse("E592", f"SBML has no function {function.name}", hint=hint)
        return self._value(function.formula(*expr.arguments))

    def _product(self, expr: e.Product) -> str:
        """In a rate 0/0 is 0 for us, and undefined for other tools, so it gets a guard."""
        numerator = product(*map(self._value, expr.factors))
        if not expr.divisors:
            return numerator
        denominator = product(*map(self._value, expr.divisors))
        quotient = apply("divide", numerator, denominator)
        if expr.division == "rate" and any(map(self._can_vanish, expr.divisors)):
            both_zero = _all([apply("eq", side, ZERO) for side in (numerator, denominator)])
            return if_else(both_zero, ZERO, quotient)
        return quotient

    def _divisor_can_vanish(self, divisor: e.Expr) -> bool:
        """A guard is hard to read, so only a divisor that can really be 0 gets one.

        Under flows a compartment only approaches 0, so it has to start there or be transferred.
        """
        if self.spec.transfers:
            nodes = walk_definitions(self.spec, [(divisor, ())])
            if any(isinstance(x, e.Ref) and x.name in self.spec.state_slices for x, _ in nodes):
                return True
        try:
            values = {name: self._at_start.array(name) for name in names_in(divisor)}
            return float(evaluate(divisor, values=values)) == 0
        except KeyError:
            return True

    @cached_property
    def _at_start(self) -> KernelRunner:
        spec = self.spec
        runner = KernelRunner(Kernels(lower_model(spec), 1), Slots(spec).overrides())
        # If every state starts at 0, the model has yet to be given its initial values.
        state = runner.initial if np.any(runner.initial) else 1 + runner.initial
        runner.evaluate_at(runner.start, state)
        return runner
