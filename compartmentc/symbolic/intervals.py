"""What an expression does over the coming step: bounds on its values and on its slope.

The bounds are those of interval arithmetic, so they hold but may be too wide.
R. E. Moore (1966), Interval Analysis.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from compartmentc.model import expressions as e
from compartmentc.model.trees import map_children, names_in, walk
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.arrays import Arrays, Pace, loops_used
from compartmentc.symbolic.chain_rule import ChainRule
from compartmentc.symbolic.program import STEP, Assign, prune, slope

Loops = tuple[e.Loop, ...]

# Stands for infinity, which would make a product with 0 undefined.
_HUGE = e.Number(1e150)


class Interval(NamedTuple):
    low: e.Expr
    high: e.Expr

    @property
    def width(self) -> e.Expr:
        return a.subtract(self.high, self.low)

    @property
    def smallest_size(self) -> e.Expr:
        return a.call("max", self.low, a.negate(self.high), a.ZERO)

    @property
    def largest_size(self) -> e.Expr:
        return a.call("max", a.negate(self.low), self.high)


def hull(*values: e.Expr) -> Interval:
    return Interval(a.call("min", *values), a.call("max", *values))


class Dependence:
    """Tells whether an expression reads some arrays or t, directly or through `statements`."""

    def __init__(self, statements: Sequence[Assign], names: Iterable[str], time: bool) -> None:
        self.names, self._time = set(names), time
        for line in statements:
            if self(line.value):
                self.names.add(line.target.name)

    def __call__(self, expr: e.Expr) -> bool:
        return any(
            node.name in self.names if isinstance(node, e.Ref) else self._time
            for node in walk(expr)
            if isinstance(node, e.Ref | e.Time)
        )


@dataclass(frozen=True)
class _InTime(ChainRule):
    """The derivative by t. Plain runs need it, so it does without SymPy."""

    clocks: frozenset[str] = frozenset()

    def of(self, expr: e.Expr) -> e.Expr:
        match expr:
            case e.Time():
                return a.ONE
            case e.Ref(name) if name in self.active:
                return replace(expr, name=slope(name) if name in self.clocks else f"{name}'rate")
            case e.Call(function, (x,)) if function != "abs":
                outer = {
                    "log": e.Power(x, e.Number(-1.0)),
                    "sqrt": a.multiply(e.Number(0.5), e.Power(x, e.Number(-0.5))),
                    "sin": a.call("cos", x),
                    "cos": a.negate(a.call("sin", x)),
                    "tanh": a.subtract(a.ONE, e.Power(expr, e.Number(2.0))),
                    "factorial": a.multiply(expr, a.call("log", a.add(x, e.Number(0.54)))),
                }
                return a.multiply(outer.get(function, expr), self.of(x))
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
        radii: Mapping[str, Callable[[e.Ref], e.Expr]] | None = None,
    ) -> None:
        self._arrays, self.statements = arrays, list(statements)
        self._clocks, self._radii = set(clocks), radii or {}
        self.varies = Dependence(statements, [*self._clocks, *self._radii], time=True)
        self._by_time = _InTime(set(self.varies.names), clocks=frozenset(self._clocks))
        self.lines: list[Assign] = []
        self._written: set[tuple[object, str]] = set()
        self._kept: dict[tuple[e.Expr, Loops], e.Expr] = {}

    def keep(self, role: str, value: e.Expr, loops: Loops) -> e.Expr:
        """A name for a value that is read more than once."""
        if isinstance(value, e.Ref | e.Number | e.Time):
            return value
        key = value, loops_used(loops, value)
        if key not in self._kept:
            self._kept[key] = target = self._arrays.fresh(role, key[1], Pace.FREE)
            self.lines.append(Assign(target, key[1], value))
        return self._kept[key]

    def at_end(self, expr: e.Expr) -> e.Expr:
        match expr:
            case e.Time():
                return a.add(expr, e.Ref(STEP))
            case e.Ref(name) if name in self._clocks:
                return a.add(expr, a.multiply(replace(expr, name=slope(name)), e.Ref(STEP)))
            case e.Ref(name) if name in self.varies.names:
                for line in self._unwritten(name, "end"):
                    self.write(line, "end", self.at_end(line.value))
                return _beside(expr, "end")
        return map_children(expr, self.at_end)

    def rate(self, expr: e.Expr) -> e.Expr:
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

    def bounds(self, expr: e.Expr, loops: Loops) -> Interval:
        if not self.varies(expr):
            return Interval(expr, expr)
        low, high = self._bounds(expr, loops)
        return Interval(self.keep("low", low, loops), self.keep("high", high, loops))

    def product(self, first: Interval, second: Interval, loops: Loops) -> Interval:
        corners = dict.fromkeys(a.multiply(x, y) for x in first for y in second)
        values = [self.keep("corner", corner, loops) for corner in corners]
        return hull(*values) if len(values) > 1 else Interval(values[0], values[0])

    def write(self, line: Assign, role: str, value: e.Expr) -> None:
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

    def _bounds(self, expr: e.Expr, loops: Loops) -> Interval:
        if self._arrays.pace(expr) == Pace.STRAIGHT:
            ends = (self.keep("end", x, loops) for x in (expr, self.at_end(expr)))
            return hull(*ends)
        match expr:
            case e.Ref():
                return self._of_name(expr, loops)
            case e.Negate():
                low, high = self.bounds(expr.operand, loops)
                return Interval(a.negate(high), a.negate(low))
            case e.Add():
                lows, highs = zip(*(self.bounds(x, loops) for x in expr.terms), strict=True)
                return Interval(a.add(*lows), a.add(*highs))
            case e.Sum():
                low, high = self.bounds(expr.body, loops + expr.loops)
                return Interval(replace(expr, body=low), replace(expr, body=high))
            case e.If(condition) if self.varies(condition):
                return self._of_kink(expr, loops)
            case e.If():
                then, otherwise = self.bounds(expr.then, loops), self.bounds(expr.otherwise, loops)
                return Interval(*map(functools.partial(e.If, expr.condition), then, otherwise))
            case e.Product():
                return self._of_product(expr, loops)
            case e.Power():
                return self._of_power(expr, loops)
        assert isinstance(expr, e.Call)
        return _of_call(expr.function, [self.bounds(x, loops) for x in expr.arguments])

    def _of_name(self, ref: e.Ref, loops: Loops) -> Interval:
        if ref.name in self._clocks:
            return hull(ref, self.at_end(ref))
        if ref.name in self._radii:
            radius = self.keep("radius", self._radii[ref.name](ref), loops)
            return Interval(a.subtract(ref, radius), a.add(ref, radius))
        for line in self._unwritten(ref.name, "bounds"):
            for role, bound in self.bounds(line.value, line.loops)._asdict().items():
                self.write(line, role, bound)
        return Interval(_beside(ref, "low"), _beside(ref, "high"))

    def _of_kink(self, expr: e.If, loops: Loops) -> Interval:
        """Only the slope of abs, min, max or a power has a condition that is not held."""
        assert isinstance(expr.condition, e.Compare)
        is_decided = a.compare(
            self.bounds(a.subtract(*expr.condition.operands), loops).smallest_size, ">", a.ZERO
        )
        then, otherwise = self.bounds(expr.then, loops), self.bounds(expr.otherwise, loops)
        return Interval(
            *(
                e.If(is_decided, e.If(expr.condition, x, y), a.call(function, x, y))
                for function, x, y in zip(("min", "max"), then, otherwise, strict=True)
            )
        )

    def _of_product(self, expr: e.Product, loops: Loops) -> Interval:
        fixed = a.multiply(
            *(x for x in expr.factors if not self.varies(x)),
            over=tuple(x for x in expr.divisors if not self.varies(x)),
            division=expr.division if expr.division == "plain" else "slope",
        )
        parts = [self.bounds(x, loops) for x in expr.factors if self.varies(x)]
        parts += [_reciprocal(self.bounds(x, loops)) for x in expr.divisors if self.varies(x)]
        if not a.is_one(fixed):
            parts.append(Interval(*[self.keep("factor", fixed, loops)] * 2))
        return functools.reduce(lambda x, y: self.product(x, y, loops), parts)

    def _of_power(self, expr: e.Power, loops: Loops) -> Interval:
        """A power is monotone in its exponent, and in its base on either side of 0."""
        (low, high), exponents = self.bounds(expr.base, loops), self.bounds(expr.exponent, loops)
        bases = [low]
        if low != high:
            nearest_zero = a.call("min", a.call("max", low, a.ZERO), high)
            is_whole = a.compare(a.call("floor", exponents.low), "==", exponents.high)
            bases = [e.If(is_whole, low, nearest_zero), nearest_zero, high]
        corners = (e.Power(x, y) for x in bases for y in dict.fromkeys(exponents))
        return hull(*(self.keep("corner", corner, loops) for corner in corners))


def _beside(ref: e.Ref, role: str) -> e.Ref:
    return replace(ref, name=f"{ref.name}'{role}")


def _reciprocal(x: Interval) -> Interval:
    is_apart = a.compare(x.smallest_size, ">", a.ZERO)
    low, high = (a.multiply(a.ONE, over=(bound,)) for bound in (x.high, x.low))
    return Interval(e.If(is_apart, low, a.negate(_HUGE)), e.If(is_apart, high, _HUGE))


def _of_call(function: str, arguments: list[Interval]) -> Interval:
    """Conditions are held, so floor, ceil and mod of what varies do not come here."""
    x = arguments[0]
    match function:
        case "abs":
            return Interval(x.smallest_size, x.largest_size)
        case "min" | "max":
            return Interval(*(a.call(function, *ends) for ends in zip(*arguments, strict=True)))
        case "log" | "sqrt":
            return Interval(*(a.call(function, a.call("max", bound, a.ZERO)) for bound in x))
        case "sin" | "cos":
            ends = hull(*(a.call(function, bound) for bound in x))
            crest = math.pi / 2 if function == "sin" else 0.0
            low = e.If(_passes_phase(x, crest + math.pi), a.negate(a.ONE), ends.low)
            return Interval(low, e.If(_passes_phase(x, crest), a.ONE, ends.high))
        case "factorial":
            return hull(*(a.call(function, bound) for bound in x))
    return Interval(*(a.call(function, bound) for bound in x))


def _passes_phase(x: Interval, phase: float) -> e.Expr:
    turns = (a.multiply(a.subtract(y, e.Number(phase)), over=(e.Number(math.tau),)) for y in x)
    first, last = (a.call("floor", each) for each in turns)
    return a.compare(first, "<", last)
