"""Write the LLVM instructions that compute an expression."""

import functools
import math

import numpy as np

from compartmentc.codegen.kernels.memory import Addresses, Register
from compartmentc.codegen.kernels.optimise import TIMES_RECIPROCAL
from compartmentc.codegen.kernels.writer import Writer
from compartmentc.model import expressions as e
from compartmentc.model.expressions import walk
from compartmentc.model.functions import FUNCTIONS
from compartmentc.model.statements import Dimension

_REAL_TESTS = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "une"}
_LABEL_TESTS = {"<": "slt", "<=": "sle", ">": "sgt", ">=": "sge", "==": "eq", "!=": "ne"}
# These are computed by multiplication, and not by pow.
_MULTIPLIED_POWERS = range(1, 8)


class ExpressionWriter:
    def __init__(self, write: Writer, at: Addresses, dimensions: dict[str, Dimension]) -> None:
        self._write, self._at, self._dimensions = write, at, dimensions
        # The values that stand for the arguments in a function's formula, by a name of each.
        self._arguments: dict[str, str] = {}

    def of(self, expr: e.Expr) -> str:
        write = self._write
        match expr:
            case e.Number(value, text):
                return self._shared(np.array(value)) if text else write.constant(value)
            case e.Time():
                return write.load(self._at.of_register(Register.TIME))
            case e.Ref(name) if name in self._arguments:
                return self._arguments[name]
            case e.Ref():
                return write.load(self._at.of(expr))
            case e.ArrayLiteral():
                return self._shared(expr.numbers, expr.subscripts)
            case e.LabelValue(loop):
                numbers = np.array(self._dimensions[loop.dimension].values)
                return self._shared(numbers, (e.Index(loop.variable),))
            case e.Sum():
                return self._sum(expr)
            case e.Add():
                return self._fold("fadd", expr.terms)
            case e.Negate():
                return write.let(f"fneg {write.real} {self.of(expr.operand)}")
            case e.Product():
                return self._product(expr)
            case e.Power():
                return self._power(expr)
            case e.Call():
                return self._call(expr)
            case e.If():
                holds = self.condition(expr.condition)
                then = self._branch(holds, expr.then)
                otherwise = self._branch(write.logical_not(holds), expr.otherwise)
                return write.select(holds, then, otherwise)
        return write.select(self.condition(expr), write.constant(1), write.constant(0))

    def condition(self, expr: e.Expr) -> str:
        write = self._write
        match expr:
            case e.LabelTest():
                left, right = self._at.position(expr.left), self._at.position(expr.right)
                compare = write.let(f"icmp {_LABEL_TESTS[expr.operator]} i64 {left}, {right}")
                return write.splat(compare, "i1")
            case e.Compare():
                values = list(map(self.of, expr.operands))
                tests = map(self.compare, values, expr.operators, values[1:])
                return functools.reduce(functools.partial(write.logic, "and"), tests)
            case e.Logic("not", (operand,)):
                return write.logical_not(self.condition(operand))
            case e.Logic():
                join = functools.partial(write.logic, expr.operator)
                return functools.reduce(join, map(self.condition, expr.operands))
        return self.compare(self.of(expr), "!=", write.constant(0))

    def compare(self, left: str, operator: str, right: str) -> str:
        return self._write.binary(f"fcmp {_REAL_TESTS[operator]}", left, right)

    def _shared(self, numbers: np.ndarray, subscripts: tuple[e.Subscript, ...] = ()) -> str:
        address = self._at.of_data(numbers, subscripts)
        return self._write.splat(self._write.let(f"load double, ptr {address}"))

    def _fold(self, operation: str, parts: tuple[e.Expr, ...]) -> str:
        combine = functools.partial(self._write.binary, operation)
        return functools.reduce(combine, map(self.of, parts))

    def _sum(self, expr: e.Sum) -> str:
        write = self._write
        total = write.variable(write.constant(0))
        with self._at.looping(expr.loops):
            match expr.body:
                case e.Product((*others, last), ()) if others:
                    write.multiply_add(total, self._fold("fmul", tuple(others)), self.of(last))
                case term:
                    write.store(write.binary("fadd", write.load(total), self.of(term)), total)
        return write.load(total)

    def _branch(self, taken: str, expr: e.Expr) -> str:
        """A cheap branch is computed whether taken or not, which is safe as nothing traps."""
        if not any(map(_is_slow, walk(expr))):
            return self.of(expr)
        result = self._write.variable(self._write.constant(0))
        with self._write.if_any(taken):
            self._write.store(self.of(expr), result)
        return self._write.load(result)

    def _product(self, expr: e.Product) -> str:
        write = self._write
        numerator = self._fold("fmul", expr.factors)
        if not expr.divisors:
            return numerator
        denominator = self._fold("fmul", expr.divisors)
        quotient, zero = write.binary("fdiv", numerator, denominator), write.constant(0)
        if expr.division == "plain":
            return quotient
        is_empty = self.compare(denominator, "==", zero)
        if expr.division == "rate":
            is_empty = write.logic("and", is_empty, self.compare(numerator, "==", zero))
        return write.select(is_empty, zero, quotient)

    def _power(self, expr: e.Power) -> str:
        base, exponent = self.of(expr.base), expr.exponent
        if isinstance(exponent, e.Number) and exponent.value in _MULTIPLIED_POWERS:
            multiply = functools.partial(self._write.binary, "fmul")
            return functools.reduce(multiply, [base] * int(exponent.value))
        return self._write.library("pow", base, self.of(exponent))

    def _call(self, expr: e.Call) -> str:
        write, function = self._write, expr.function
        if function == "lookup":
            return self._lookup(*expr.arguments)
        x, *others = map(self.of, expr.arguments)
        if function in ("min", "max"):
            for other in others:
                is_chosen = self.compare(x, "<" if function == "min" else ">", other)
                x = write.select(write.logic("or", is_chosen, self.compare(x, "!=", x)), x, other)
            return x
        if function == TIMES_RECIPROCAL:
            size, zero = write.intrinsic("fabs", others[0]), write.constant(0)
            is_infinite = self.compare(size, "==", write.constant(math.inf))
            is_empty = write.logic("and", is_infinite, self.compare(x, "==", zero))
            return write.select(is_empty, zero, write.binary("fmul", x, others[0]))
        if function == "factorial":
            value = write.library("tgamma", write.binary("fadd", x, write.constant(1)))
            exists = self.compare(x, ">", write.constant(-1))
            return write.select(exists, value, write.constant(math.nan))
        row = FUNCTIONS[function]
        if row.intrinsic:
            return write.intrinsic(row.intrinsic, x)
        if row.libm:
            return write.library(row.libm, x)
        assert row.formula is not None
        self._arguments |= {f"argument'{v}": v for v in (x, *others)}
        return self.of(row.formula(*(e.Ref(f"argument'{v}") for v in (x, *others))))

    def _lookup(self, knots: e.Expr, table: e.Expr, time: e.Expr) -> str:
        assert isinstance(knots, e.ArrayLiteral) and isinstance(table, e.ArrayLiteral)
        write = self._write
        times = write.variable(self.of(time))
        row = self._at.of_data(table.numbers, table.subscripts)
        knot_array = f"ptr {self._at.of_data(knots.numbers)}, i64 {knots.numbers.size}"
        with write.each_lane() as lane:
            address = write.at(times, lane)
            passed = write.let(f"call i64 @count_knots({knot_array}, double {write.load(address)})")
            write.store(write.load(write.at(row, passed)), address)
        return write.load(times)


def _is_slow(node: e.Expr) -> bool:
    if isinstance(node, e.Call):
        return node.function not in ("min", "max", TIMES_RECIPROCAL)
    return isinstance(node, e.Sum | e.Power)
