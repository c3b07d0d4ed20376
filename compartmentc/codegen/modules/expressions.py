"""Expressions as NumPy code, in the user's order of terms and with no needless brackets."""

import functools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

from compartmentc.codegen.modules import layout
from compartmentc.codegen.modules.constants import Constants
from compartmentc.codegen.modules.identifiers import Identifiers
from compartmentc.codegen.modules.peephole import Stages
from compartmentc.model import expressions
from compartmentc.model.expressions import Index, Label, Loop, Subscript, children, free_variables
from compartmentc.model.functions import FUNCTIONS, function_of
from compartmentc.model.spec import Spec
from compartmentc.symbolic import algebra
from compartmentc.symbolic.program import Program

# MERGED
# Subscripts as NumPy indexing.
#
# An expression is written for a list of loops, its axes. Its value has one axis for each, of length
# 1
# where it does not use that loop's variable; leading axes of length 1 are left to broadcasting.

Axes = tuple[Loop, ...]


def indexed(code: str, index: Sequence[str]) -> str:
    kept = list(index)
    while kept and kept[-1] == ":":
        kept.pop()
    return f"{code}[{', '.join(kept)}]" if kept else code


def spread(code: str, index: Sequence[str], variables: Sequence[str], axes: Axes) -> str:
    """Index an array, in which each ":" is one of the variables, and line it up with the axes."""
    names = [loop.variable for loop in axes]
    order = sorted(range(len(variables)), key=lambda k: names.index(variables[k]))
    if order != sorted(order):
        turn = ".T" if len(order) == 2 else f".transpose({', '.join(map(str, order))})"
        code, index = indexed(code, index) + turn, [":"] * len(order)

    first = min(map(names.index, variables), default=len(names))
    pending, parts = list(index), []
    for name in names[first:]:
        while pending and pending[0] != ":":
            parts.append(pending.pop(0))
        parts.append(pending.pop(0) if name in variables else "None")
    return indexed(code, parts + pending)


def is_sliceable(subscripts: Sequence[Subscript]) -> bool:
    each = [x for x in subscripts if isinstance(x, Index)]
    return len({x.variable for x in each}) == len(each) and not any(x.offset for x in each)


def variables_of(subscripts: Sequence[Subscript]) -> list[str]:
    return [x.variable for x in subscripts if isinstance(x, Index)]


class Indexer:
    def __init__(self, constants: Constants) -> None:
        self._constants = constants

    def pick(
        self, code: str, subscripts: Sequence[Subscript], dimensions: Sequence[str], axes: Axes
    ) -> str:
        if is_sliceable(subscripts):
            return spread(code, self.slices(subscripts, dimensions), variables_of(subscripts), axes)
        return indexed(code, self.grids(subscripts, dimensions, axes))

    def slices(self, subscripts: Sequence[Subscript], dimensions: Sequence[str]) -> list[str]:
        pairs = zip(subscripts, dimensions, strict=True)
        return [self.position(x, d, ()) if isinstance(x, Label) else ":" for x, d in pairs]

    def grids(
        self, subscripts: Sequence[Subscript], dimensions: Sequence[str], axes: Axes
    ) -> list[str]:
        """Arrays of positions, with offsets clamped."""
        grids = []
        for subscript, dimension in zip(subscripts, dimensions, strict=True):
            code = self.position(subscript, dimension, axes)
            if isinstance(subscript, Index) and subscript.offset:
                code = f"np.clip({code}, 0, {self._constants.size(dimension) - 1})"
            grids.append(code)
        return grids

    def position(self, subscript: Subscript, dimension: str, axes: Axes) -> str:
        if isinstance(subscript, Label):
            if not dimension:
                return str(subscript.position)
            return self._constants.label(dimension, subscript.position)
        loop = next(loop for loop in axes if loop.variable == subscript.variable)
        every = self._constants.every_position(loop.dimension)
        code = spread(every, [":"], [loop.variable], axes)
        sign = "+" if subscript.offset > 0 else "-"
        return f"{code} {sign} {abs(subscript.offset)}" if subscript.offset else code


# MERGED
# What sort of Python value each expression turns into.

_TESTS = ("isnan", "reached", "reached_in_order")


class Kinds:
    def __init__(self, spec: Spec, program: Program, stages: Stages) -> None:
        self.dimensions = program.arrays
        self._people = {compartment.name for compartment in spec.compartments}
        self._numpy = {*program.settable, *program.states}
        self._truths: set[str] = set()
        self._totals: dict[str, tuple[expressions.Expr, ...]] = {}

        for lines in stages.values():
            counts = Counter(line.target.name for line in lines)
            for line in lines:
                name = line.target.name
                if counts[name] > 1 or line.mode != "set":
                    continue
                if name.startswith("switch'") and self.is_truth(line.value):
                    self._truths.add(name)
                elif not self.may_be_python(line.value):
                    self._numpy.add(name)
                if isinstance(line.value, expressions.Add) and not line.target.subscripts:
                    self._totals[name] = line.value.terms

    def is_truth(self, expr: expressions.Expr) -> bool:
        match expr:
            case expressions.Ref():
                return expr.name in self._truths
            case expressions.Call():
                return expr.function in _TESTS
        return isinstance(expr, expressions.LabelTest | expressions.Compare | expressions.Logic)

    def may_be_python(self, expr: expressions.Expr) -> bool:
        """Whether the value may be a Python number, or integers, rather than NumPy's floats."""
        match expr:
            case expressions.Ref():
                return expr.name not in self._numpy
            case expressions.If():
                return self.may_be_python(expr.then) or self.may_be_python(expr.otherwise)
            case expressions.Call(name) if name == "lookup" or (
                name in FUNCTIONS and FUNCTIONS[name].derivative
            ):
                return False
            case expressions.Time() | expressions.Values() | expressions.LabelValue():
                return False
        return self.is_truth(expr) or all(map(self.may_be_python, children(expr)))

    def is_share_of_total(self, expr: expressions.Expr) -> bool:
        """Whether this is like beta*S*I/N, which is 0/0 whenever N is 0."""
        match expr:
            case expressions.Product(factors, (expressions.Ref(total, ()),), "rate") if (
                total in self._totals
            ):
                terms = self._totals[total]
                are_people = all(
                    isinstance(x, expressions.Ref) and x.name in self._people for x in terms
                )
                return are_people and any(x in terms for x in factors)
        return False


# MERGED

Rank = IntEnum("Rank", "IF OR AND NOT COMPARE EITHER BOTH SUM PRODUCT SIGN POWER ATOM")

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

    def number(self, expr: expressions.Expr, axes: Axes) -> Code:
        if self._kinds.is_truth(expr):
            truth = self.truth(expr, axes)
            if free_variables(expr):
                return _call("np.where", truth, "1.0", "0.0")
            return _call("float", truth)

        match expr:
            case expressions.Number():
                is_date = _DATE.fullmatch(expr.text)
                return Code(self._constants.date(expr)) if is_date else _number(expr)
            case expressions.Time():
                return Code("t")
            case expressions.Ref() | expressions.Values() | expressions.LabelValue():
                return Code(self._array(expr, axes))
            case expressions.Add():
                return self._addition(expr, axes)
            case expressions.Negate():
                operand = self.number(expr.operand, axes)
                is_signed = operand.text.startswith("-")
                text = operand.within(Rank.ATOM + 1 if is_signed else Rank.PRODUCT)
                is_product = operand.rank == Rank.PRODUCT and not is_signed
                return Code(f"-{text}", Rank.PRODUCT if is_product else Rank.SIGN)
            case expressions.Product():
                return self._product(expr, axes)
            case expressions.Power():
                return self._power(expr, axes)
            case expressions.Sum():
                return self.reduced("np.sum", expr, axes)
            case expressions.If():
                return self._choice(expr, axes)
        assert isinstance(expr, expressions.Call)
        return self._function(expr, axes)

    def truth(self, expr: expressions.Expr, axes: Axes) -> Code:
        if not self._kinds.is_truth(expr):
            return self.truth(algebra.compare(expr, "!=", algebra.ZERO), axes)
        is_array = bool(free_variables(expr))
        match expr:
            case expressions.Ref():
                return Code(self._array(expr, axes))
            case expressions.Call():
                return self._function(expr, axes)
            case expressions.LabelTest():
                sides = (self.indexer.position(x, expr.dimension, axes) for x in _sides(expr))
                return Code(f" {expr.operator} ".join(sides), Rank.COMPARE)
            case expressions.Compare():
                return self._comparison(expr, axes, is_array)
            case expressions.Logic("not", (operand,)):
                return self._denial(operand, axes, is_array)
        assert isinstance(expr, expressions.Logic)
        parts = [self.truth(x, axes) for x in expr.operands]
        if is_array:
            sign, rank = ("&", Rank.BOTH) if expr.operator == "and" else ("|", Rank.EITHER)
            return _joined(parts, sign, rank, Rank.SIGN)
        return _joined(parts, expr.operator, Rank[expr.operator.upper()], Rank.NOT)

    def reduced(self, function: str, expr: expressions.Sum, axes: Axes) -> Code:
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

    def _array(
        self,
        expr: expressions.Ref | expressions.Values | expressions.LabelValue,
        axes: Axes,
        code: str = "",
    ) -> str:
        if isinstance(expr, expressions.LabelValue):
            values = self._constants.label_values(expr.loop.dimension)
            return spread(values, [":"], [expr.loop.variable], axes)
        if isinstance(expr, expressions.Ref):
            dimensions = self._kinds.dimensions[expr.name]
            return self.indexer.pick(self._names.of(expr.name), expr.subscripts, dimensions, axes)
        spans = {loop.variable: loop.dimension for loop in axes}
        dimensions = tuple(spans.get(getattr(x, "variable", ""), "") for x in expr.subscripts)
        code = code or self._constants.table(expr, self.owner)
        return self.indexer.pick(code, expr.subscripts, dimensions, axes)

    def _addition(self, expr: expressions.Add, axes: Axes) -> Code:
        text = self.number(expr.terms[0], axes).within(Rank.SUM)
        for term in expr.terms[1:]:
            if isinstance(term, expressions.Negate):
                text += f" - {self.number(term.operand, axes).within(Rank.PRODUCT)}"
            else:
                code = self.number(term, axes).within(Rank.SUM)
                is_minus = code.startswith("-") and not code.startswith("-(")
                text += f" - {code[1:]}" if is_minus else f" + {code}"
        return Code(text, Rank.SUM)

    def _factors(self, factors: Iterable[expressions.Expr], axes: Axes) -> Code:
        return _joined([self.number(x, axes) for x in factors], "*", Rank.PRODUCT)

    def _product(self, expr: expressions.Product, axes: Axes) -> Code:
        above = self._factors(expr.factors, axes)
        if not expr.divisors:
            return above
        below = self._factors(expr.divisors, axes)
        quotient = Code(f"{above.within(Rank.PRODUCT)} / {below.within(Rank.SIGN)}", Rank.PRODUCT)
        if all(isinstance(x, expressions.Number) and x.value for x in expr.divisors):
            return quotient
        if expr.division != "plain":
            return _call("ratio" if expr.division == "rate" else "over", above, below)
        # Python's own numbers raise an error where NumPy's give infinity.
        return _call("np.divide", above, below) if self._kinds.may_be_python(expr) else quotient

    def _power(self, expr: expressions.Power, axes: Axes) -> Code:
        base, exponent = self.number(expr.base, axes), self.number(expr.exponent, axes)
        if self._kinds.may_be_python(expr) and not re.fullmatch(r"\d", exponent.text):
            return _call("np.float_power", base, exponent)
        sides = base.within(Rank.ATOM), exponent.within(Rank.SIGN)
        sign = "**" if all(map(_SIMPLE_OPERAND.fullmatch, sides)) else " ** "
        return Code(sign.join(sides), Rank.POWER)

    def _choice(self, expr: expressions.If, axes: Axes) -> Code:
        match expr.condition:
            # The derivative of 2^x asks whether its base is positive.
            case expressions.Compare(
                (expressions.Number() as base, expressions.Number() as low), (">",)
            ):
                if base.value > low.value and not free_variables(expr.otherwise):
                    return self.number(expr.then, axes)
        then, otherwise = self.number(expr.then, axes), self.number(expr.otherwise, axes)
        if then == otherwise and not free_variables(expr.condition):
            return then
        if free_variables(expr):
            return _call("np.where", self.truth(expr.condition, axes), then, otherwise)
        if isinstance(expr.condition, expressions.Logic) and expr.condition.operator == "not":
            return self._choice(
                expressions.If(expr.condition.operands[0], expr.otherwise, expr.then), axes
            )
        write = self.truth if self._kinds.is_truth(expr.condition) else self.number
        condition = write(expr.condition, axes).within(Rank.OR)
        return Code(f"{then.within(Rank.OR)} if {condition} else {otherwise.text}", Rank.IF)

    def _function(self, expr: expressions.Call, axes: Axes) -> Code:
        if expr.function == "lookup":
            knots, table, *times = expr.arguments
            assert isinstance(knots, expressions.Values) and isinstance(table, expressions.Values)
            tables = (self._constants.series_table(x, knots) for x in (knots, table))
            found = _call("lookup", *tables, *(self.number(x, axes) for x in times))
            return Code(self._array(table, axes, found.text))

        function = function_of(expr)
        if function and function.formula and not function.python:
            return self.number(function.formula(*expr.arguments), axes)
        name = "np.isnan" if expr.function == "isnan" else expr.function
        name = self._names.of_function(function.python) if function else name
        arguments = [self.number(x, axes) for x in expr.arguments]
        if expr.function in ("min", "max"):
            return functools.reduce(functools.partial(_call, name), arguments)
        return _call(name, *arguments)

    def _comparison(self, expr: expressions.Compare, axes: Axes, is_array: bool) -> Code:
        if is_array and len(expr.operators) > 1:
            links = zip(expr.operands, expr.operators, expr.operands[1:], strict=False)
            return self.truth(
                algebra.logical_and(*(algebra.compare(*link) for link in links)), axes
            )
        write = self.truth if all(map(self._kinds.is_truth, expr.operands)) else self.number
        first, *rest = (write(x, axes).within(Rank.SUM) for x in expr.operands)
        tail = "".join(f" {sign} {x}" for sign, x in zip(expr.operators, rest, strict=True))
        return Code(first + tail, Rank.COMPARE)

    def _denial(self, operand: expressions.Expr, axes: Axes, is_array: bool) -> Code:
        match operand:
            case expressions.Logic("not", (inner,)):
                return self.truth(inner, axes)
            case expressions.Compare(_, (sign,)) if sign in _OPPOSITES:
                return self.truth(replace(operand, operators=(_OPPOSITES[sign],)), axes)
            case _ if not self._kinds.is_truth(operand):
                return self.truth(algebra.compare(operand, "==", algebra.ZERO), axes)
        code = self.truth(operand, axes)
        if is_array:
            return Code(f"~{code.within(Rank.ATOM)}", Rank.SIGN)
        return Code(f"not {code.within(Rank.COMPARE)}", Rank.NOT)


def _sides(test: expressions.LabelTest) -> tuple[expressions.Subscript, expressions.Subscript]:
    return test.left, test.right


def _number(number: expressions.Number) -> Code:
    if number.text == "pi":
        return Code("np.pi")
    is_as_written = _PLAIN_NUMBER.fullmatch(number.text) and float(number.text) == number.value
    text = number.text if is_as_written else layout.number(number.value)
    return Code(text, Rank.SIGN if text.startswith("-") else Rank.ATOM)
