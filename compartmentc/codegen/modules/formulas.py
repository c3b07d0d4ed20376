"""Expressions as NumPy code, in the user's order of terms and with no needless brackets."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

from compartmentc.codegen.modules import layout
from compartmentc.codegen.modules.axes import Axes, Indexer, spread
from compartmentc.codegen.modules.constants import Constants
from compartmentc.codegen.modules.identifiers import Identifiers
from compartmentc.codegen.modules.kinds import Kinds
from compartmentc.model import expressions as e
from compartmentc.model.trees import free_variables
from compartmentc.symbolic import algebra as a

Rank = IntEnum("Rank", "IF OR AND NOT COMPARE EITHER BOTH SUM PRODUCT SIGN POWER ATOM")

_OWN_FUNCTIONS = ("factorial", "just_after", "reached", "reached_in_turn")
_OPPOSITES = {"==": "!=", "!=": "=="}
_PLAIN_NUMBER = re.compile(r"(0|[1-9]\d{0,14})(\.\d+)?(e-?\d+)?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_SIMPLE_OPERAND = re.compile(r"-?([\w.]+|[\d.]+e-\d+)")


@dataclass(frozen=True)
class Code:
    text: str
    rank: Rank = Rank.ATOM

    def within(self, rank: int) -> str:
        return self.text if self.rank >= rank else f"({self.text})"


def _call(function: str, *arguments: Code | str) -> Code:
    texts = (x if isinstance(x, str) else x.text for x in arguments)
    return Code(f"{function}({', '.join(texts)})")


def _joined(parts: Sequence[Code], sign: str, rank: Rank, inner: int | None = None) -> Code:
    if len(parts) == 1:
        return parts[0]
    return Code(f" {sign} ".join(part.within(inner or rank) for part in parts), rank)


class Formulas:
    def __init__(self, names: Identifiers, constants: Constants, kinds: Kinds) -> None:
        self._names, self._constants, self._kinds = names, constants, kinds
        self.indexer = Indexer(constants)
        # The quantity being written, after which its tables are named.
        self.owner = ""

    def number(self, expr: e.Expr, axes: Axes) -> Code:
        if self._kinds.is_truth(expr):
            truth = self.truth(expr, axes)
            if free_variables(expr):
                return _call("np.where", truth, "1.0", "0.0")
            return _call("float", truth)

        match expr:
            case e.Number():
                is_date = _DATE.fullmatch(expr.text)
                return Code(self._constants.date(expr)) if is_date else _number(expr)
            case e.Time():
                return Code("t")
            case e.Ref() | e.Values() | e.LabelValue():
                return Code(self._array(expr, axes))
            case e.Add():
                return self._addition(expr, axes)
            case e.Negate():
                operand = self.number(expr.operand, axes)
                is_signed = operand.text.startswith("-")
                text = operand.within(Rank.ATOM + 1 if is_signed else Rank.PRODUCT)
                is_product = operand.rank == Rank.PRODUCT and not is_signed
                return Code(f"-{text}", Rank.PRODUCT if is_product else Rank.SIGN)
            case e.Product():
                return self._product(expr, axes)
            case e.Power():
                return self._power(expr, axes)
            case e.Sum():
                return self.reduced("np.sum", expr, axes)
            case e.If():
                return self._choice(expr, axes)
        assert isinstance(expr, e.Call)
        return self._function(expr, axes)

    def truth(self, expr: e.Expr, axes: Axes) -> Code:
        if not self._kinds.is_truth(expr):
            return self.truth(a.compare(expr, "!=", a.ZERO), axes)
        is_array = bool(free_variables(expr))
        match expr:
            case e.Ref():
                return Code(self._array(expr, axes))
            case e.Call():
                return self._function(expr, axes)
            case e.LabelTest():
                sides = (self.indexer.position(x, expr.dimension, axes) for x in _sides(expr))
                return Code(f" {expr.operator} ".join(sides), Rank.COMPARE)
            case e.Compare():
                return self._comparison(expr, axes, is_array)
            case e.Logic("not", (operand,)):
                return self._denial(operand, axes, is_array)
        assert isinstance(expr, e.Logic)
        parts = [self.truth(x, axes) for x in expr.operands]
        if is_array:
            sign, rank = ("&", Rank.BOTH) if expr.operator == "and" else ("|", Rank.EITHER)
            return _joined(parts, sign, rank, Rank.SIGN)
        return _joined(parts, expr.operator, Rank[expr.operator.upper()], Rank.NOT)

    def reduced(self, function: str, expr: e.Sum, axes: Axes) -> Code:
        """The sum, or the least, of a body over its loops."""
        used, free = free_variables(expr.body), free_variables(expr)
        outer = tuple(loop for loop in axes if loop.variable in free)
        inner = tuple(loop for loop in expr.loops if loop.variable in used)
        code = self.number(expr.body, outer + inner)
        if inner:
            places = tuple(range(len(outer), len(outer + inner)))
            axis = [f"axis={places[0] if len(places) == 1 else places}"] if outer else []
            variables = [loop.variable for loop in outer]
            total = _call(function, code, *axis).text
            code = Code(spread(total, [":"] * len(outer), variables, axes))
        else:
            code = self.number(expr.body, axes)
        idle = [loop for loop in expr.loops if loop not in inner and function == "np.sum"]
        repeats = [Code(str(self._constants.size(loop.dimension))) for loop in idle]
        return _joined([*repeats, code], "*", Rank.PRODUCT)

    def _array(self, expr: e.Ref | e.Values | e.LabelValue, axes: Axes, code: str = "") -> str:
        if isinstance(expr, e.LabelValue):
            values = self._constants.label_values(expr.loop.dimension)
            return spread(values, [":"], [expr.loop.variable], axes)
        if isinstance(expr, e.Ref):
            dimensions = self._kinds.dimensions[expr.name]
            return self.indexer.pick(self._names.of(expr.name), expr.subscripts, dimensions, axes)
        spans = {loop.variable: loop.dimension for loop in axes}
        dimensions = tuple(spans.get(getattr(x, "variable", ""), "") for x in expr.subscripts)
        code = code or self._constants.table(expr, self.owner)
        return self.indexer.pick(code, expr.subscripts, dimensions, axes)

    def _addition(self, expr: e.Add, axes: Axes) -> Code:
        text = self.number(expr.terms[0], axes).within(Rank.SUM)
        for term in expr.terms[1:]:
            if isinstance(term, e.Negate):
                text += f" - {self.number(term.operand, axes).within(Rank.PRODUCT)}"
            else:
                code = self.number(term, axes).within(Rank.SUM)
                is_minus = code.startswith("-") and not code.startswith("-(")
                text += f" - {code[1:]}" if is_minus else f" + {code}"
        return Code(text, Rank.SUM)

    def _factors(self, factors: Iterable[e.Expr], axes: Axes) -> Code:
        return _joined([self.number(x, axes) for x in factors], "*", Rank.PRODUCT)

    def _product(self, expr: e.Product, axes: Axes) -> Code:
        above = self._factors(expr.factors, axes)
        if not expr.divisors:
            return above
        below = self._factors(expr.divisors, axes)
        quotient = Code(f"{above.within(Rank.PRODUCT)} / {below.within(Rank.SIGN)}", Rank.PRODUCT)
        if all(isinstance(x, e.Number) and x.value for x in expr.divisors):
            return quotient
        if expr.division != "plain":
            return _call("ratio" if expr.division == "rate" else "over", above, below)
        # Python's own numbers raise an error where NumPy's give infinity.
        return _call("np.divide", above, below) if self._kinds.may_be_python(expr) else quotient

    def _power(self, expr: e.Power, axes: Axes) -> Code:
        base, exponent = self.number(expr.base, axes), self.number(expr.exponent, axes)
        if self._kinds.may_be_python(expr) and not re.fullmatch(r"\d", exponent.text):
            return _call("np.float_power", base, exponent)
        sides = base.within(Rank.ATOM), exponent.within(Rank.SIGN)
        sign = "**" if all(map(_SIMPLE_OPERAND.fullmatch, sides)) else " ** "
        return Code(sign.join(sides), Rank.POWER)

    def _choice(self, expr: e.If, axes: Axes) -> Code:
        match expr.condition:
            # The derivative of 2^x asks whether its base is positive.
            case e.Compare((e.Number() as base, e.Number() as low), (">",)):
                if base.value > low.value and not free_variables(expr.otherwise):
                    return self.number(expr.then, axes)
        then, otherwise = self.number(expr.then, axes), self.number(expr.otherwise, axes)
        if then == otherwise and not free_variables(expr.condition):
            return then
        if free_variables(expr):
            return _call("np.where", self.truth(expr.condition, axes), then, otherwise)
        if isinstance(expr.condition, e.Logic) and expr.condition.operator == "not":
            return self._choice(e.If(expr.condition.operands[0], expr.otherwise, expr.then), axes)
        write = self.truth if self._kinds.is_truth(expr.condition) else self.number
        condition = write(expr.condition, axes).within(Rank.OR)
        return Code(f"{then.within(Rank.OR)} if {condition} else {otherwise.text}", Rank.IF)

    def _function(self, expr: e.Call, axes: Axes) -> Code:
        if expr.function == "lookup":
            knots, table, *times = expr.arguments
            assert isinstance(knots, e.Values) and isinstance(table, e.Values)
            tables = (self._constants.series_table(x, knots) for x in (knots, table))
            found = _call("lookup", *tables, *(self.number(x, axes) for x in times))
            return Code(self._array(table, axes, found.text))

        arguments = [self.number(x, axes) for x in expr.arguments]
        if expr.function in ("min", "max"):
            return functools.reduce(functools.partial(_call, f"np.{expr.function}imum"), arguments)
        if expr.function == "mod":
            # Exactly as the rates have it, which np.mod is not where round-off decides.
            x, m = expr.arguments
            turns = a.call("floor", a.multiply(x, over=(m,)))
            return self.number(a.subtract(x, a.multiply(m, turns)), axes)
        prefix = "" if expr.function in _OWN_FUNCTIONS else "np."
        return _call(prefix + expr.function, *arguments)

    def _comparison(self, expr: e.Compare, axes: Axes, is_array: bool) -> Code:
        if is_array and len(expr.operators) > 1:
            links = zip(expr.operands, expr.operators, expr.operands[1:], strict=False)
            return self.truth(a.both(*(a.compare(*link) for link in links)), axes)
        write = self.truth if all(map(self._kinds.is_truth, expr.operands)) else self.number
        first, *rest = (write(x, axes).within(Rank.SUM) for x in expr.operands)
        tail = "".join(f" {sign} {x}" for sign, x in zip(expr.operators, rest, strict=True))
        return Code(first + tail, Rank.COMPARE)

    def _denial(self, operand: e.Expr, axes: Axes, is_array: bool) -> Code:
        match operand:
            case e.Logic("not", (inner,)):
                return self.truth(inner, axes)
            case e.Compare(_, (sign,)) if sign in _OPPOSITES:
                return self.truth(replace(operand, operators=(_OPPOSITES[sign],)), axes)
            case _ if not self._kinds.is_truth(operand):
                return self.truth(a.compare(operand, "==", a.ZERO), axes)
        code = self.truth(operand, axes)
        if is_array:
            return Code(f"~{code.within(Rank.ATOM)}", Rank.SIGN)
        return Code(f"not {code.within(Rank.COMPARE)}", Rank.NOT)


def _sides(test: e.LabelTest) -> tuple[e.Subscript, e.Subscript]:
    return test.left, test.right


def _number(number: e.Number) -> Code:
    if number.text == "pi":
        return Code("np.pi")
    is_as_written = _PLAIN_NUMBER.fullmatch(number.text) and float(number.text) == number.value
    text = number.text if is_as_written else layout.number(number.value)
    return Code(text, Rank.SIGN if text.startswith("-") else Rank.ATOM)
