"""Bounds on an expression and on its time derivative over the coming step.

The bounds are the natural interval extension, so they hold but may be too wide.
R. E. Moore (1966), Interval Analysis.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from compartmentc.model import expressions as e
from compartmentc.model.expressions import map_children, names_in, walk
from compartmentc.model.functions import FUNCTIONS, Function
from compartmentc.symbolic.algebra import (
    ONE,
    ZERO,
    add,
    call,
    compare,
    is_one,
    multiply,
    negate,
    subtract,
)
from compartmentc.symbolic.autodiff import ChainRule
from compartmentc.symbolic.program import (
    AFFINE_IN_T,
    CONTINUOUS,
    STEP,
    ArrayTable,
    Assign,
    Loops,
    loops_used,
    prune,
    rhs_of,
)


class Interval(NamedTuple):
    low: e.Expr
    high: e.Expr

    @property
    def width(self) -> e.Expr:
        return subtract(self.high, self.low)

    @property
    def mignitude(self) -> e.Expr:
        """The least |x| in the interval."""
        return call("max", self.low, negate(self.high), ZERO)

    @property
    def magnitude(self) -> e.Expr:
        """The greatest |x| in the interval."""
        return call("max", negate(self.low), self.high)


# 1e150 stands for infinity, which would make a product with 0 undefined.
_UNBOUNDED = Interval(negate(e.Number(1e150)), e.Number(1e150))


def _hull(*values: e.Expr) -> Interval:
    return Interval(call("min", *values), call("max", *values))


def _choose(condition: e.Expr, then: Interval, otherwise: Interval) -> Interval:
    return Interval(*map(functools.partial(e.If, condition), then, otherwise))


class Dependence:
    """Tells whether an expression reads some arrays or t, directly or through `statements`."""

    def __init__(self, statements: Sequence[Assign], names: Iterable[str], time: bool) -> None:
        self.names, self._time = set(names), time
        for stmt in statements:
            if self(stmt.value):
                self.names.add(stmt.target.name)

    def __call__(self, expr: e.Expr) -> bool:
        return any(
            node.name in self.names if isinstance(node, e.Ref) else self._time
            for node in walk(expr)
            if isinstance(node, e.Ref | e.Time)
        )


@dataclass(frozen=True)
class _TimeDerivative(ChainRule):
    """The derivative by t, in which only t and the clocks move."""

    clocks: frozenset[str] = frozenset()

    def of(self, expr: e.Expr) -> e.Expr:
        match expr:
            case e.Time():
                return ONE
            case e.Ref(name) if name in self.active:
                return replace(expr, name=rhs_of(name) if name in self.clocks else f"{name}'rate")
            case e.Call(name, (x,)) if name in FUNCTIONS:
                function = FUNCTIONS[name]
                if derivative := function.interval_derivative or function.derivative:
                    return multiply(derivative(x), self.of(x))
        return super().of(expr)


class StepBounds:
    """Its results read the statements in `emitted`. The step runs from t to t + STEP.

    `statements` have their conditions held. Each of the `clocks` is a state that keeps its present
    dy/dt. Each state in `radii` may lie that far from its value; all others stand still.
    """

    def __init__(
        self,
        arrays: ArrayTable,
        statements: Sequence[Assign],
        clocks: Iterable[str],
        radii: Mapping[str, Callable[[e.Ref], e.Expr]] | None = None,
    ) -> None:
        self._arrays, self.statements = arrays, list(statements)
        self._clocks, self._radii = set(clocks), radii or {}
        self.varies = Dependence(statements, [*self._clocks, *self._radii], time=True)
        self._by_time = _TimeDerivative(set(self.varies.names), clocks=frozenset(self._clocks))
        self.emitted: list[Assign] = []
        self._written: set[tuple[object, str]] = set()
        self._temporaries: dict[tuple[e.Expr, Loops], e.Expr] = {}

    def temporary(self, role: str, value: e.Expr, loops: Loops) -> e.Expr:
        """A name for a value that is read more than once."""
        if isinstance(value, e.Ref | e.Number | e.Time):
            return value
        key = value, loops_used(loops, value)
        if key not in self._temporaries:
            self._temporaries[key] = target = self._arrays.fresh(role, key[1], CONTINUOUS)
            self.emitted.append(Assign(target, key[1], value))
        return self._temporaries[key]

    def at_end(self, expr: e.Expr) -> e.Expr:
        match expr:
            case e.Time():
                return add(expr, e.Ref(STEP))
            case e.Ref(name) if name in self._clocks:
                return add(expr, multiply(replace(expr, name=rhs_of(name)), e.Ref(STEP)))
            case e.Ref(name) if name in self.varies.names:
                for stmt in self._unwritten(name, "end"):
                    self.write(stmt, "end", self.at_end(stmt.value))
                return self._arrays.companion(expr, "end")
        return map_children(expr, self.at_end)

    def time_derivative(self, expr: e.Expr) -> e.Expr:
        """The derivative by t, with the state held still."""
        for stmt in prune(self.statements, names_in(expr)):
            if stmt.target.name in self._by_time.active and (stmt, "rate") not in self._written:
                self._written.add((stmt, "rate"))
                target = self._arrays.companion(stmt.target, "rate")
                value = self._by_time.of(stmt.value)
                self.statements.append(replace(stmt, target=target, value=value))
                if self.varies(value):
                    self.varies.names.add(target.name)
        return self._by_time.of(expr)

    def bounds(self, expr: e.Expr, loops: Loops) -> Interval:
        if not self.varies(expr):
            return Interval(expr, expr)
        low, high = self._bounds(expr, loops)
        return Interval(self.temporary("low", low, loops), self.temporary("high", high, loops))

    def product(self, first: Interval, second: Interval, loops: Loops) -> Interval:
        corners = dict.fromkeys(multiply(x, y) for x in first for y in second)
        values = [self.temporary("corner", corner, loops) for corner in corners]
        return _hull(*values) if len(values) > 1 else Interval(values[0], values[0])

    def write(self, stmt: Assign, role: str, value: e.Expr) -> None:
        """Assign to the companion array, in this role, of the statement's target."""
        target = self._arrays.companion(stmt.target, role)
        self.emitted.append(replace(stmt, target=target, value=value))

    def _unwritten(self, name: str, role: str) -> list[Assign]:
        """In their order, so that a long chain of lets needs no deep recursion."""
        if (name, role) in self._written:
            return []
        stmts = [x for x in prune(self.statements, [name]) if x.target.name in self.varies.names]
        stmts = [stmt for stmt in stmts if (stmt.target.name, role) not in self._written]
        self._written.update((stmt.target.name, role) for stmt in stmts)
        return stmts

    def _bounds(self, expr: e.Expr, loops: Loops) -> Interval:
        if self._arrays.variability(expr) == AFFINE_IN_T:
            ends = (self.temporary("end", x, loops) for x in (expr, self.at_end(expr)))
            return _hull(*ends)
        match expr:
            case e.Ref():
                return self._of_ref(expr, loops)
            case e.Negate():
                low, high = self.bounds(expr.operand, loops)
                return Interval(negate(high), negate(low))
            case e.Add():
                lows, highs = zip(*(self.bounds(x, loops) for x in expr.terms), strict=True)
                return Interval(add(*lows), add(*highs))
            case e.Sum():
                low, high = self.bounds(expr.body, loops + expr.loops)
                return Interval(replace(expr, body=low), replace(expr, body=high))
            case e.If(condition) if self.varies(condition):
                return self._of_kink(expr, loops)
            case e.If():
                then, otherwise = self.bounds(expr.then, loops), self.bounds(expr.otherwise, loops)
                return _choose(expr.condition, then, otherwise)
            case e.Product():
                return self._of_product(expr, loops)
            case e.Power():
                return self._of_power(expr, loops)
        assert isinstance(expr, e.Call)
        return _of_call(FUNCTIONS[expr.function], [self.bounds(x, loops) for x in expr.arguments])

    def _of_ref(self, ref: e.Ref, loops: Loops) -> Interval:
        if ref.name in self._clocks:
            return _hull(ref, self.at_end(ref))
        if ref.name in self._radii:
            radius = self.temporary("radius", self._radii[ref.name](ref), loops)
            return Interval(subtract(ref, radius), add(ref, radius))
        for stmt in self._unwritten(ref.name, "bounds"):
            for role, bound in self.bounds(stmt.value, stmt.loops)._asdict().items():
                self.write(stmt, role, bound)
        return Interval(self._arrays.companion(ref, "low"), self._arrays.companion(ref, "high"))

    def _of_kink(self, expr: e.If, loops: Loops) -> Interval:
        """Only the derivative of abs, min, max or a power has a condition that is not held."""
        assert isinstance(expr.condition, e.Compare)
        gap = self.bounds(subtract(*expr.condition.operands), loops)
        then, otherwise = self.bounds(expr.then, loops), self.bounds(expr.otherwise, loops)
        both = Interval(
            call("min", then.low, otherwise.low), call("max", then.high, otherwise.high)
        )
        is_decided = compare(gap.mignitude, ">", ZERO)
        return _choose(is_decided, _choose(expr.condition, then, otherwise), both)

    def _of_product(self, expr: e.Product, loops: Loops) -> Interval:
        fixed = multiply(
            *(x for x in expr.factors if not self.varies(x)),
            over=tuple(x for x in expr.divisors if not self.varies(x)),
            division=expr.division if expr.division == "plain" else "derivative",
        )
        parts = [self.bounds(x, loops) for x in expr.factors if self.varies(x)]
        parts += [_reciprocal(self.bounds(x, loops)) for x in expr.divisors if self.varies(x)]
        if not is_one(fixed):
            parts.append(Interval(*[self.temporary("factor", fixed, loops)] * 2))
        return functools.reduce(lambda x, y: self.product(x, y, loops), parts)

    def _of_power(self, expr: e.Power, loops: Loops) -> Interval:
        """A power is monotone in its exponent, and in its base on either side of 0."""
        (low, high), exponents = self.bounds(expr.base, loops), self.bounds(expr.exponent, loops)
        bases = [low]
        if low != high:
            nearest_zero = call("min", call("max", low, ZERO), high)
            is_integer = compare(call("floor", exponents.low), "==", exponents.high)
            bases = [e.If(is_integer, low, nearest_zero), nearest_zero, high]
        corners = (e.Power(x, y) for x in bases for y in dict.fromkeys(exponents))
        return _hull(*(self.temporary("corner", corner, loops) for corner in corners))


def _reciprocal(x: Interval) -> Interval:
    low, high = (multiply(ONE, over=(bound,)) for bound in (x.high, x.low))
    return _choose(compare(x.mignitude, ">", ZERO), Interval(low, high), _UNBOUNDED)


def _of_call(function: Function, arguments: list[Interval]) -> Interval:
    """Conditions are held, so a function that jumps never has an argument that varies."""
    f, x = functools.partial(call, function.name), arguments[0]
    if function.name == "abs":
        return Interval(x.mignitude, x.magnitude)
    if function.name in ("min", "max"):
        return Interval(*map(f, *arguments))
    match function.shape:
        case "increasing" | "decreasing":
            ends = [f(_clip(bound, *function.domain)) for bound in x]
            return Interval(*(ends if function.shape == "increasing" else ends[::-1]))
        case "even":
            return Interval(f(x.mignitude), f(x.magnitude))
        case "wave":
            low, high = _hull(*map(f, x))
            has_trough = _contains_phase(x, function.phase + math.pi, math.tau)
            has_crest = _contains_phase(x, function.phase, math.tau)
            return Interval(e.If(has_trough, negate(ONE), low), e.If(has_crest, ONE, high))
        case "tangent":
            has_pole = _contains_phase(x, function.phase, math.pi)
            return _choose(has_pole, _UNBOUNDED, Interval(f(x.low), f(x.high)))
    return _hull(*map(f, x))


def _clip(x: e.Expr, low: float, high: float) -> e.Expr:
    for function, bound in (("max", low), ("min", high)):
        if math.isfinite(bound):
            x = call(function, x, e.Number(bound))
    return x


def _contains_phase(x: Interval, phase: float, period: float) -> e.Expr:
    """Whether x holds phase + k*period for some whole k."""
    cycles = (multiply(subtract(y, e.Number(phase)), over=(e.Number(period),)) for y in x)
    first, last = (call("floor", count) for count in cycles)
    return compare(first, "<", last)
