"""Write the instructions that compute an expression."""

import functools
import math

import numpy as np

from compartmentc.codegen.kernels.memory import Addresses, Register
from compartmentc.codegen.kernels.optimise import TIMES_RECIPROCAL
from compartmentc.codegen.kernels.writer import Writer
from compartmentc.model import expressions
from compartmentc.model.expressions import walk
from compartmentc.model.functions import FUNCTIONS
from compartmentc.model.statements import Dimension

_REAL_TESTS = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "une"}
_LABEL_TESTS = {"<": "slt", "<=": "sle", ">": "sgt", ">=": "sge", "==": "eq", "!=": "ne"}
_HIGHEST_MULTIPLIED_POWER = 8


class Values:
    def __init__(self, write: Writer, at: Addresses, dimensions: dict[str, Dimension]) -> None:
        self._write, self._at, self._dimensions = write, at, dimensions
        # The values that stand for the arguments in a function's formula, by a name of each.
        self._arguments: dict[str, str] = {}

    def of(self, expr: expressions.Expr) -> str:
        write = self._write
        match expr:
            case expressions.Number(value, text):
                return self._shared(np.array(value)) if text else write.constant(value)
            case expressions.Time():
                return write.load(self._at.of_slot(Register.TIME))
            case expressions.Ref(name) if name in self._arguments:
                return self._arguments[name]
            case expressions.Ref():
                return write.load(self._at.of(expr))
            case expressions.Values():
                return self._shared(expr.numbers, expr.subscripts)
            case expressions.LabelValue(loop):
                numbers = np.array(self._dimensions[loop.dimension].values)
                return self._shared(numbers, (expressions.Index(loop.variable),))
            case expressions.Sum():
                return self._sum(expr)
            case expressions.Add():
                return self._fold("fadd", expr.terms)
            case expressions.Negate():
                return write.let(f"fneg {write.real} {self.of(expr.operand)}")
            case expressions.Product():
                return self._product(expr)
            case expressions.Power():
                return self._power(expr)
            case expressions.Call():
                return self._call(expr)
            case expressions.If():
                holds = self.holds(expr.condition)
                then = self._branch(holds, expr.then)
                return write.select(
                    holds, then, self._branch(write.opposite(holds), expr.otherwise)
                )
        return write.select(self.holds(expr), write.constant(1), write.constant(0))

    def holds(self, expr: expressions.Expr) -> str:
        write = self._write
        match expr:
            case expressions.LabelTest():
                left, right = self._at.position(expr.left), self._at.position(expr.right)
                test = write.let(f"icmp {_LABEL_TESTS[expr.operator]} i64 {left}, {right}")
                return write.spread(test, "i1")
            case expressions.Compare():
                values = list(map(self.of, expr.operands))
                links = map(self.test, values, expr.operators, values[1:])
                return functools.reduce(functools.partial(write.logic, "and"), links)
            case expressions.Logic("not", (operand,)):
                return write.opposite(self.holds(operand))
            case expressions.Logic():
                join = functools.partial(write.logic, expr.operator)
                return functools.reduce(join, map(self.holds, expr.operands))
        return self.test(self.of(expr), "!=", write.constant(0))

    def test(self, left: str, operator: str, right: str) -> str:
        return self._write.binary(f"fcmp {_REAL_TESTS[operator]}", left, right)

    def _shared(
        self, numbers: np.ndarray, subscripts: tuple[expressions.Subscript, ...] = ()
    ) -> str:
        address = self._at.of_data(numbers, subscripts)
        return self._write.spread(self._write.let(f"load double, ptr {address}"))

    def _fold(self, operation: str, parts: tuple[expressions.Expr, ...]) -> str:
        combine = functools.partial(self._write.binary, operation)
        return functools.reduce(combine, map(self.of, parts))

    def _sum(self, expr: expressions.Sum) -> str:
        write = self._write
        total = write.variable(write.constant(0))
        with self._at.looping(expr.loops):
            match expr.body:
                case expressions.Product((*others, last), ()) if others:
                    write.add_product(total, self._fold("fmul", tuple(others)), self.of(last))
                case term:
                    write.store(write.binary("fadd", write.load(total), self.of(term)), total)
        return write.load(total)

    def _branch(self, taken: str, expr: expressions.Expr) -> str:
        """Cheap branches are always computed; that is unseen, since nothing traps."""
        if not any(map(_is_slow, walk(expr))):
            return self.of(expr)
        result = self._write.variable(self._write.constant(0))
        with self._write.if_any(taken):
            self._write.store(self.of(expr), result)
        return self._write.load(result)

    def _product(self, expr: expressions.Product) -> str:
        write = self._write
        above = self._fold("fmul", expr.factors)
        if not expr.divisors:
            return above
        below = self._fold("fmul", expr.divisors)
        quotient, zero = write.binary("fdiv", above, below), write.constant(0)
        if expr.division == "plain":
            return quotient
        is_empty = self.test(below, "==", zero)
        if expr.division == "rate":
            is_empty = write.logic("and", is_empty, self.test(above, "==", zero))
        return write.select(is_empty, zero, quotient)

    def _power(self, expr: expressions.Power) -> str:
        base, exponent = self.of(expr.base), expr.exponent
        if isinstance(exponent, expressions.Number) and exponent.value in range(
            1, _HIGHEST_MULTIPLIED_POWER
        ):
            multiply = functools.partial(self._write.binary, "fmul")
            return functools.reduce(multiply, [base] * int(exponent.value))
        return self._write.library("pow", base, self.of(exponent))

    def _call(self, expr: expressions.Call) -> str:
        write, function = self._write, expr.function
        if function == "lookup":
            return self._lookup(*expr.arguments)
        x, *others = map(self.of, expr.arguments)
        if function in ("min", "max"):
            for other in others:
                wins = self.test(x, "<" if function == "min" else ">", other)
                x = write.select(write.logic("or", wins, self.test(x, "!=", x)), x, other)
            return x
        if function == TIMES_RECIPROCAL:
            size, zero = write.intrinsic("fabs", others[0]), write.constant(0)
            is_infinite = self.test(size, "==", write.constant(math.inf))
            is_empty = write.logic("and", is_infinite, self.test(x, "==", zero))
            return write.select(is_empty, zero, write.binary("fmul", x, others[0]))
        if function == "factorial":
            value = write.library("tgamma", write.binary("fadd", x, write.constant(1)))
            exists = self.test(x, ">", write.constant(-1))
            return write.select(exists, value, write.constant(math.nan))
        row = FUNCTIONS[function]
        if row.intrinsic:
            return write.intrinsic(row.intrinsic, x)
        if row.libm:
            return write.library(row.libm, x)
        assert row.formula is not None
        self._arguments |= {f"argument'{v}": v for v in (x, *others)}
        return self.of(row.formula(*(expressions.Ref(f"argument'{v}") for v in (x, *others))))

    def _lookup(
        self, knots: expressions.Expr, table: expressions.Expr, time: expressions.Expr
    ) -> str:
        assert isinstance(knots, expressions.Values) and isinstance(table, expressions.Values)
        write = self._write
        times = write.variable(self.of(time))
        row = self._at.of_data(table.numbers, table.subscripts)
        among = f"ptr {self._at.of_data(knots.numbers)}, i64 {knots.numbers.size}"
        with write.each_lane() as lane:
            place = write.at(times, lane)
            passed = write.let(f"call i64 @count_knots({among}, double {write.load(place)})")
            write.store(write.load(write.at(row, passed)), place)
        return write.load(times)


def _is_slow(node: expressions.Expr) -> bool:
    if isinstance(node, expressions.Call):
        return node.function not in ("min", "max", TIMES_RECIPROCAL)
    return isinstance(node, expressions.Sum | expressions.Power)
