"""What an expression does over the coming step: bounds on its values and on its slope.

The bounds are those of interval arithmetic, so they hold but may be too wide.
R. E. Moore (1966), Interval Analysis.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from compartmentc.model import expressions
from compartmentc.model.expressions import map_children, names_in, walk
from compartmentc.model.functions import FUNCTIONS, Function
from compartmentc.symbolic import algebra
from compartmentc.symbolic.autodiff import ChainRule
from compartmentc.symbolic.program import STEP, Arrays, Assign, Pace, loops_used, prune, rhs_of

Loops = tuple[expressions.Loop, ...]

# Stands for infinity, which would make a product with 0 undefined.
_HUGE = expressions.Number(1e150)


class Interval(NamedTuple):
    low: expressions.Expr
    high: expressions.Expr

    @property
    def width(self) -> expressions.Expr:
        return algebra.subtract(self.high, self.low)

    @property
    def smallest_size(self) -> expressions.Expr:
        return algebra.call("max", self.low, algebra.negate(self.high), algebra.ZERO)

    @property
    def largest_size(self) -> expressions.Expr:
        return algebra.call("max", algebra.negate(self.low), self.high)


def hull(*values: expressions.Expr) -> Interval:
    return Interval(algebra.call("min", *values), algebra.call("max", *values))


class Dependence:
    """Tells whether an expression reads some arrays or t, directly or through `statements`."""

    def __init__(self, statements: Sequence[Assign], names: Iterable[str], time: bool) -> None:
        self.names, self._time = set(names), time
        for line in statements:
            if self(line.value):
                self.names.add(line.target.name)

    def __call__(self, expr: expressions.Expr) -> bool:
        return any(
            node.name in self.names if isinstance(node, expressions.Ref) else self._time
            for node in walk(expr)
            if isinstance(node, expressions.Ref | expressions.Time)
        )


@dataclass(frozen=True)
class _InTime(ChainRule):
    """The derivative by t."""

    clocks: frozenset[str] = frozenset()

    def of(self, expr: expressions.Expr) -> expressions.Expr:
        match expr:
            case expressions.Time():
                return algebra.ONE
            case expressions.Ref(name) if name in self.active:
                return replace(expr, name=rhs_of(name) if name in self.clocks else f"{name}'rate")
            case expressions.Call(name, (x,)) if name in FUNCTIONS:
                function = FUNCTIONS[name]
                if derivative := function.interval_derivative or function.derivative:
                    return algebra.multiply(derivative(x), self.of(x))
        return super().of(expr)


class OverTheStep:
    """Writes the `lines` that its answers read. The step runs from t to t + STEP.

    `statements` have their conditions held. Each of the `clocks` is a state that keeps its present
    slope. Each state in `radii` may lie that far from its value; all others stand still.
    """

    def __init__(
        self,
        arrays: Arrays,
        statements: Sequence[Assign],
        clocks: Iterable[str],
        radii: Mapping[str, Callable[[expressions.Ref], expressions.Expr]] | None = None,
    ) -> None:
        self._arrays, self.statements = arrays, list(statements)
        self._clocks, self._radii = set(clocks), radii or {}
        self.varies = Dependence(statements, [*self._clocks, *self._radii], time=True)
        self._by_time = _InTime(set(self.varies.names), clocks=frozenset(self._clocks))
        self.lines: list[Assign] = []
        self._written: set[tuple[object, str]] = set()
        self._kept: dict[tuple[expressions.Expr, Loops], expressions.Expr] = {}

    def keep(self, role: str, value: expressions.Expr, loops: Loops) -> expressions.Expr:
        """A name for a value that is read more than once."""
        if isinstance(value, expressions.Ref | expressions.Number | expressions.Time):
            return value
        key = value, loops_used(loops, value)
        if key not in self._kept:
            self._kept[key] = target = self._arrays.fresh(role, key[1], Pace.FREE)
            self.lines.append(Assign(target, key[1], value))
        return self._kept[key]

    def at_end(self, expr: expressions.Expr) -> expressions.Expr:
        match expr:
            case expressions.Time():
                return algebra.add(expr, expressions.Ref(STEP))
            case expressions.Ref(name) if name in self._clocks:
                return algebra.add(
                    expr, algebra.multiply(replace(expr, name=rhs_of(name)), expressions.Ref(STEP))
                )
            case expressions.Ref(name) if name in self.varies.names:
                for line in self._unwritten(name, "end"):
                    self.write(line, "end", self.at_end(line.value))
                return _beside(expr, "end")
        return map_children(expr, self.at_end)

    def rate(self, expr: expressions.Expr) -> expressions.Expr:
        """The derivative by t, with the state held still."""
        for line in prune(self.statements, names_in(expr)):
            if line.target.name in self._by_time.active and (line, "rate") not in self._written:
                self._written.add((line, "rate"))
                target, value = _beside(line.target, "rate"), self._by_time.of(line.value)
                self._arrays.dimensions[target.name] = self._arrays.dimensions[line.target.name]
                self._arrays.paces[target.name] = Pace.FREE
                self.statements.append(replace(line, target=target, value=value))
                if self.varies(value):
                    self.varies.names.add(target.name)
        return self._by_time.of(expr)

    def bounds(self, expr: expressions.Expr, loops: Loops) -> Interval:
        if not self.varies(expr):
            return Interval(expr, expr)
        low, high = self._bounds(expr, loops)
        return Interval(self.keep("low", low, loops), self.keep("high", high, loops))

    def product(self, first: Interval, second: Interval, loops: Loops) -> Interval:
        corners = dict.fromkeys(algebra.multiply(x, y) for x in first for y in second)
        values = [self.keep("corner", corner, loops) for corner in corners]
        return hull(*values) if len(values) > 1 else Interval(values[0], values[0])

    def write(self, line: Assign, role: str, value: expressions.Expr) -> None:
        """Assign to the array that has this role beside the line's own."""
        target = _beside(line.target, role)
        self._arrays.dimensions[target.name] = self._arrays.dimensions[line.target.name]
        self.lines.append(replace(line, target=target, value=value))

    def _unwritten(self, name: str, role: str) -> list[Assign]:
        """In their order, so that a long chain of lets needs no deep recursion."""
        if (name, role) in self._written:
            return []
        lines = [x for x in prune(self.statements, [name]) if x.target.name in self.varies.names]
        lines = [line for line in lines if (line.target.name, role) not in self._written]
        self._written.update((line.target.name, role) for line in lines)
        return lines

    def _bounds(self, expr: expressions.Expr, loops: Loops) -> Interval:
        if self._arrays.pace(expr) == Pace.STRAIGHT:
            ends = (self.keep("end", x, loops) for x in (expr, self.at_end(expr)))
            return hull(*ends)
        match expr:
            case expressions.Ref():
                return self._of_name(expr, loops)
            case expressions.Negate():
                low, high = self.bounds(expr.operand, loops)
                return Interval(algebra.negate(high), algebra.negate(low))
            case expressions.Add():
                lows, highs = zip(*(self.bounds(x, loops) for x in expr.terms), strict=True)
                return Interval(algebra.add(*lows), algebra.add(*highs))
            case expressions.Sum():
                low, high = self.bounds(expr.body, loops + expr.loops)
                return Interval(replace(expr, body=low), replace(expr, body=high))
            case expressions.If(condition) if self.varies(condition):
                return self._of_kink(expr, loops)
            case expressions.If():
                then, otherwise = self.bounds(expr.then, loops), self.bounds(expr.otherwise, loops)
                return Interval(
                    *map(functools.partial(expressions.If, expr.condition), then, otherwise)
                )
            case expressions.Product():
                return self._of_product(expr, loops)
            case expressions.Power():
                return self._of_power(expr, loops)
        assert isinstance(expr, expressions.Call)
        return _of_call(FUNCTIONS[expr.function], [self.bounds(x, loops) for x in expr.arguments])

    def _of_name(self, ref: expressions.Ref, loops: Loops) -> Interval:
        if ref.name in self._clocks:
            return hull(ref, self.at_end(ref))
        if ref.name in self._radii:
            radius = self.keep("radius", self._radii[ref.name](ref), loops)
            return Interval(algebra.subtract(ref, radius), algebra.add(ref, radius))
        for line in self._unwritten(ref.name, "bounds"):
            for role, bound in self.bounds(line.value, line.loops)._asdict().items():
                self.write(line, role, bound)
        return Interval(_beside(ref, "low"), _beside(ref, "high"))

    def _of_kink(self, expr: expressions.If, loops: Loops) -> Interval:
        """Only the slope of abs, min, max or a power has a condition that is not held."""
        assert isinstance(expr.condition, expressions.Compare)
        is_decided = algebra.compare(
            self.bounds(algebra.subtract(*expr.condition.operands), loops).smallest_size,
            ">",
            algebra.ZERO,
        )
        then, otherwise = self.bounds(expr.then, loops), self.bounds(expr.otherwise, loops)
        return Interval(
            *(
                expressions.If(
                    is_decided, expressions.If(expr.condition, x, y), algebra.call(function, x, y)
                )
                for function, x, y in zip(("min", "max"), then, otherwise, strict=True)
            )
        )

    def _of_product(self, expr: expressions.Product, loops: Loops) -> Interval:
        fixed = algebra.multiply(
            *(x for x in expr.factors if not self.varies(x)),
            over=tuple(x for x in expr.divisors if not self.varies(x)),
            division=expr.division if expr.division == "plain" else "derivative",
        )
        parts = [self.bounds(x, loops) for x in expr.factors if self.varies(x)]
        parts += [_reciprocal(self.bounds(x, loops)) for x in expr.divisors if self.varies(x)]
        if not algebra.is_one(fixed):
            parts.append(Interval(*[self.keep("factor", fixed, loops)] * 2))
        return functools.reduce(lambda x, y: self.product(x, y, loops), parts)

    def _of_power(self, expr: expressions.Power, loops: Loops) -> Interval:
        """A power is monotone in its exponent, and in its base on either side of 0."""
        (low, high), exponents = self.bounds(expr.base, loops), self.bounds(expr.exponent, loops)
        bases = [low]
        if low != high:
            nearest_zero = algebra.call("min", algebra.call("max", low, algebra.ZERO), high)
            is_whole = algebra.compare(algebra.call("floor", exponents.low), "==", exponents.high)
            bases = [expressions.If(is_whole, low, nearest_zero), nearest_zero, high]
        corners = (expressions.Power(x, y) for x in bases for y in dict.fromkeys(exponents))
        return hull(*(self.keep("corner", corner, loops) for corner in corners))


def _beside(ref: expressions.Ref, role: str) -> expressions.Ref:
    return replace(ref, name=f"{ref.name}'{role}")


def _reciprocal(x: Interval) -> Interval:
    is_apart = algebra.compare(x.smallest_size, ">", algebra.ZERO)
    low, high = (algebra.multiply(algebra.ONE, over=(bound,)) for bound in (x.high, x.low))
    return Interval(
        expressions.If(is_apart, low, algebra.negate(_HUGE)), expressions.If(is_apart, high, _HUGE)
    )


def _of_call(function: Function, arguments: list[Interval]) -> Interval:
    """Conditions are held, so a function that jumps never has an argument that varies."""

    def at(*values: expressions.Expr) -> expressions.Expr:
        return algebra.call(function.name, *values)

    x = arguments[0]
    if function.name == "abs":
        return Interval(x.smallest_size, x.largest_size)
    if function.name in ("min", "max"):
        return Interval(*map(at, *arguments))
    match function.shape:
        case "increasing" | "decreasing":
            ends = [at(_clip(bound, *function.domain)) for bound in x]
            return Interval(*(ends if function.shape == "increasing" else ends[::-1]))
        case "even":
            return Interval(at(x.smallest_size), at(x.largest_size))
        case "wave":
            low, high = hull(*map(at, x))
            has_trough = _contains_phase(x, function.phase + math.pi, math.tau)
            return Interval(
                expressions.If(has_trough, algebra.negate(algebra.ONE), low),
                expressions.If(_contains_phase(x, function.phase, math.tau), algebra.ONE, high),
            )
        case "tangent":
            has_pole = _contains_phase(x, function.phase, math.pi)
            return Interval(
                expressions.If(has_pole, algebra.negate(_HUGE), at(x.low)),
                expressions.If(has_pole, _HUGE, at(x.high)),
            )
    return hull(*map(at, x))


def _clip(x: expressions.Expr, low: float, high: float) -> expressions.Expr:
    for function, bound in (("max", low), ("min", high)):
        if math.isfinite(bound):
            x = algebra.call(function, x, expressions.Number(bound))
    return x


def _contains_phase(x: Interval, phase: float, period: float) -> expressions.Expr:
    """Whether x holds phase + k*period for some whole k."""
    cycles = (
        algebra.multiply(
            algebra.subtract(y, expressions.Number(phase)), over=(expressions.Number(period),)
        )
        for y in x
    )
    first, last = (algebra.call("floor", count) for count in cycles)
    return algebra.compare(first, "<", last)
