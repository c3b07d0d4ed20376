"""Find everything in the rates that can jump or kink, and hold it from one stop to the next.

Where a condition is a straight line in t, the time at which it flips is worked out and scheduled.
Any other condition gets a guard, whose crossing the solver locates.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from compartmentc.model import expressions
from compartmentc.model.expressions import children, map_children, names_in, walk
from compartmentc.model.functions import KINKS, REAL_LINE, function_of
from compartmentc.symbolic import algebra
from compartmentc.symbolic.intervals import Dependence
from compartmentc.symbolic.program import (
    CROSSED,
    GAP,
    NEXT_EVENT,
    Arrays,
    Assign,
    Pace,
    loops_used,
    prune,
)

# MERGED
# Find the points in the state past which a rate could turn on and off again within one step.
#
# A solver that stops at them sees only monotone pieces. A stop has its price, so a mere cap, as in
# min(a*I, K), is left to error control: passing it briefly changes the rate by little.


class Corners(NamedTuple):
    # The calls of abs, min and max that are held like conditions.
    kinks: frozenset[expressions.Expr] = frozenset()
    # What turns a condition round where it passes 0, as x - 500 does in (x - 500)^2 < 1.
    turns: frozenset[expressions.Expr] = frozenset()


def find_corners(lines: Sequence[Assign], states: Iterable[str], counts: Iterable[str]) -> Corners:
    """`lines` are in an order in which they can be computed. `counts` are never negative."""
    nodes = [node for line in lines for node in walk(line.value)]
    if not any(_is_kink(node) or isinstance(node, expressions.Compare) for node in nodes):
        return Corners()
    moves, counts = Dependence(lines, states, time=False), set(counts)

    def inside(exprs: Iterable[expressions.Expr]) -> set[expressions.Expr]:
        exprs = list(exprs)
        lets = prune(lines, {name for expr in exprs for name in names_in(expr)})
        return {node for expr in (*exprs, *(x.value for x in lets)) for node in walk(expr)}

    differences = {node for node in nodes if _is_difference(node) and moves(node)}

    def is_signed(expr: expressions.Expr) -> bool:
        return not differences.isdisjoint(inside([expr]))

    def is_cut_at_zero(kink: expressions.Expr) -> bool:
        others = [
            x for x in children(kink) if not (isinstance(x, expressions.Ref) and x.name in counts)
        ]
        return any(map(algebra.is_zero, others)) and any(map(moves, others))

    # A held branch runs on past its kink, where a root or a quotient of it may have no value.
    needed_whole = inside(part for node in nodes for part in _restricted(node))
    subtracted = inside(differences)
    kinks = {
        node
        for node in nodes
        if _is_kink(node) and moves(node) and node not in needed_whole
        if node in subtracted or is_signed(node) or is_cut_at_zero(node)
    }
    tested = inside([*kinks, *(node for node in nodes if isinstance(node, expressions.Compare))])
    turns = (part for node in tested for part in _multiplied(node, moves))
    return Corners(frozenset(kinks), frozenset(filter(is_signed, turns)))


def _is_kink(expr: expressions.Expr) -> bool:
    return isinstance(expr, expressions.Call) and expr.function in KINKS


def _is_difference(expr: expressions.Expr) -> bool:
    return isinstance(expr, expressions.Add) and any(
        isinstance(x, expressions.Negate) for x in walk(expr)
    )


def _restricted(expr: expressions.Expr) -> tuple[expressions.Expr, ...]:
    """The operands that may not be just any number."""
    match expr:
        case expressions.Power(_, expressions.Number(value)) if value >= 0 and value % 1 == 0:
            return ()
        case expressions.Power(x):
            return (x,)
    if (function := function_of(expr)) and (
        function.domain != REAL_LINE or function.shape == "tangent"
    ):
        return children(expr)
    return expr.divisors if isinstance(expr, expressions.Product) else ()


def _multiplied(
    expr: expressions.Expr, moves: Callable[[expressions.Expr], bool]
) -> Iterator[expressions.Expr]:
    """What moves, and is multiplied by itself or by something else that does."""
    if isinstance(expr, expressions.Power) and moves(expr.base):
        yield expr.base
    elif isinstance(expr, expressions.Product) and sum(map(moves, expr.factors)) > 1:
        yield from filter(moves, expr.factors)


# MERGED
# Split an expression that is a straight line in t into `rise*t + level`.

_PARTS = ("rise", "level")


def line_of(expr: expressions.Expr, arrays: Arrays) -> tuple[expressions.Expr, expressions.Expr]:
    return _part(expr, "rise", arrays), _part(expr, "level", arrays)


def line_statements(statements: list[Assign], arrays: Arrays) -> list[Assign]:
    """Keep both parts of a straight let, for the conditions that read it."""
    name = statements[0].target.name
    for part in _PARTS:
        arrays.dimensions[f"{name}'{part}"] = arrays.dimensions[name]
        arrays.paces[f"{name}'{part}"] = Pace.HELD
    return [
        Assign(_part_of(each.target, part), each.loops, _part(each.value, part, arrays))
        for part in _PARTS
        for each in statements
    ]


def _part_of(ref: expressions.Ref, part: str) -> expressions.Ref:
    return replace(ref, name=f"{ref.name}'{part}")


def _part(expr: expressions.Expr, part: str, arrays: Arrays) -> expressions.Expr:
    def inner(child: expressions.Expr) -> expressions.Expr:
        return _part(child, part, arrays)

    if arrays.pace(expr) <= Pace.HELD:
        return algebra.ZERO if part == "rise" else expr
    match expr:
        case expressions.Ref():
            return _part_of(expr, part)
        case expressions.Add():
            return algebra.add(*map(inner, expr.terms))
        case expressions.Negate():
            return algebra.negate(inner(expr.operand))
        case expressions.Sum():
            return replace(expr, body=inner(expr.body))
        case expressions.If():
            return algebra.if_else(expr.condition, inner(expr.then), inner(expr.otherwise))
        case expressions.Product():
            factors = (x if arrays.pace(x) <= Pace.HELD else inner(x) for x in expr.factors)
            return algebra.multiply(*factors, over=expr.divisors, division=expr.division)
    assert isinstance(expr, expressions.Time)
    return algebra.ONE if part == "rise" else algebra.ZERO


# MERGED

Loops = tuple[expressions.Loop, ...]

# Relative to the terms of a difference.
_ROUND_OFF = expressions.Number(1e-13)


@dataclass(frozen=True)
class Threshold:
    """Something switches where `left` passes `right`, or with None any whole number."""

    left: expressions.Expr
    right: expressions.Expr | None
    loops: Loops

    @property
    def gap(self) -> expressions.Expr:
        return algebra.subtract(self.left, self.right or algebra.ZERO)


class Switches:
    def __init__(self, arrays: Arrays, stochastic: bool, corners: Corners) -> None:
        self._arrays, self._by_events, self._corners = arrays, stochastic, corners
        self._defined: dict[str, list[Assign]] = {}
        self._known: dict[tuple[expressions.Expr, Loops], expressions.Expr] = {}
        # All that changes over time, in an order in which it can be computed.
        self.statements: list[Assign] = []
        self.stops: list[Assign] = []
        self.guards: list[Assign] = []
        self.thresholds: list[Threshold] = []

    def define(self, statements: list[Assign]) -> None:
        """Add one array's statements, with their conditions held."""
        held = [replace(each, value=self.hold(each.value, each.loops)) for each in statements]
        name = held[0].target.name
        pace = max(Pace.HELD, *(self._arrays.pace(each.value) for each in held))
        self._arrays.paces[name] = pace
        self.statements += held
        self._defined[name] = held
        if pace == Pace.STRAIGHT:
            self.statements += line_statements(held, self._arrays)

    def schedule(
        self, time: expressions.Expr, loops: Loops, only_if: expressions.Expr | None = None
    ) -> None:
        is_ahead = algebra.logical_not(algebra.call("reached", time))
        wanted = is_ahead if only_if is None else algebra.logical_and(only_if, is_ahead)
        self.stops.append(
            Assign(
                expressions.Ref(NEXT_EVENT),
                loops,
                algebra.if_else(wanted, time, algebra.INF),
                "min",
            )
        )

    def hold(self, expr: expressions.Expr, loops: Loops) -> expressions.Expr:
        inner = loops + expr.loops if isinstance(expr, expressions.Sum) else loops
        is_kink, turns = expr in self._corners.kinks, expr in self._corners.turns
        expr = map_children(expr, lambda child: self.hold(child, inner))
        if isinstance(
            expr, expressions.Compare | expressions.Call | expressions.If | expressions.Logic
        ):
            key = expr, loops_used(loops, expr)
            if key not in self._known:
                is_kink = is_kink and self._arrays.pace(expr) == Pace.FREE
                self._known[key] = self._hold_kink(*key) if is_kink else self._hold_node(*key)
            expr = self._known[key]
        if turns:
            self._is_positive(expr, loops)
        return expr

    def truth(self, expr: expressions.Expr, loops: Loops) -> expressions.Expr:
        """A number that stands as a condition is a comparison with 0."""
        if self._arrays.pace(expr) <= Pace.HELD:
            return expr
        return self._comparison(expr, "!=", algebra.ZERO, loops)

    def _hold_node(self, expr: expressions.Expr, loops: Loops) -> expressions.Expr:
        pace = self._arrays.pace
        match expr:
            case expressions.Call("lookup"):
                return self._keep("segment", expr, loops)
            case _ if pace(expr) <= Pace.HELD:
                return expr
            case expressions.If():
                return replace(expr, condition=self.truth(expr.condition, loops))
            case expressions.Logic():
                return replace(expr, operands=tuple(self.truth(x, loops) for x in expr.operands))
            case expressions.Compare(operands, operators):
                links = zip(operands, operators, operands[1:], strict=False)
                return algebra.logical_and(*(self._comparison(*link, loops) for link in links))
            case expressions.Call("floor", (x,)):
                return self._floor(x, loops)
            case expressions.Call("ceil", (x,)):
                return algebra.negate(self._floor(algebra.negate(x), loops))
            case expressions.Call("mod", (x, m)):
                return algebra.subtract(
                    x, algebra.multiply(m, self._floor(algebra.multiply(x, over=(m,)), loops))
                )
            # Kinks in t can make a pulse that a solver would step over.
            case expressions.Call("abs", (x,)) if pace(x) == Pace.STRAIGHT:
                return expressions.If(
                    self._comparison(x, ">", algebra.ZERO, loops), x, algebra.negate(x)
                )
            case expressions.Call("min" | "max", arguments) if (
                max(map(pace, arguments)) == Pace.STRAIGHT
            ):
                operator = "<" if expr.function == "min" else ">"
                return functools.reduce(
                    lambda x, y: expressions.If(self._comparison(x, operator, y, loops), x, y),
                    arguments,
                )
        return expr

    def _hold_kink(self, expr: expressions.Expr, loops: Loops) -> expressions.Expr:
        """In a tie the first argument wins, but 0 wins over all, lest round-off change a sign."""
        assert isinstance(expr, expressions.Call)
        best, *others = sorted(expr.arguments, key=lambda x: not algebra.is_zero(x))
        if expr.function == "abs":
            return algebra.add(
                *(
                    algebra.if_else(self._is_positive(x, loops), x)
                    for x in (best, algebra.negate(best))
                )
            )
        for x in others:
            lead = (
                algebra.subtract(x, best) if expr.function == "max" else algebra.subtract(best, x)
            )
            best = expressions.If(self._is_positive(lead, loops), x, best)
        return best

    def _is_positive(self, x: expressions.Expr, loops: Loops) -> expressions.Expr:
        """Held. It turns true only beyond round-off, as a state may well come to rest at 0."""
        if self._arrays.pace(x) < Pace.FREE:
            return self._comparison(x, ">", algebra.ZERO, loops)
        loops = loops_used(loops, x)
        key = algebra.call("is_positive", x), loops
        if key not in self._known:
            noise = algebra.multiply(_ROUND_OFF, self._size(x))
            self._known[key] = held = self._keep("switch", algebra.compare(x, ">", noise), loops)
            rises = algebra.compare(x, ">", algebra.multiply(expressions.Number(2.0), noise))
            flipped = expressions.If(held, algebra.compare(x, "<", algebra.ZERO), rises)
            self._guard(flipped, algebra.logical_not(held), Threshold(x, algebra.ZERO, loops))
        return self._known[key]

    def _size(self, x: expressions.Expr) -> expressions.Expr:
        """What x would be if none of its terms cancelled."""
        match x:
            case expressions.Negate():
                return self._size(x.operand)
            case expressions.Add() | expressions.Product():
                return map_children(x, self._size)
            case expressions.Sum():
                return replace(x, body=self._size(x.body))
            case expressions.If():
                return expressions.If(x.condition, self._size(x.then), self._size(x.otherwise))
            case expressions.Number(value) if value >= 0:
                return x
            case expressions.Ref(name) if (
                name in self._defined and self._arrays.paces[name] == Pace.FREE
            ):
                size = f"{name}'size"
                if size not in self._arrays.paces:
                    self._arrays.dimensions[size] = self._arrays.dimensions[name]
                    self._arrays.paces[size] = Pace.FREE
                    for line in self._defined[name]:
                        target, sized = replace(line.target, name=size), self._size(line.value)
                        self.statements.append(replace(line, target=target, value=sized))
                return replace(x, name=size)
        return algebra.call("abs", x)

    def _comparison(
        self, left: expressions.Expr, operator: str, right: expressions.Expr, loops: Loops
    ) -> expressions.Expr:
        plain = algebra.compare(left, operator, right)
        gap = algebra.subtract(left, right)
        pace = self._arrays.pace(gap)
        if pace <= Pace.HELD:
            return plain
        if operator in ("==", "!="):
            equal = algebra.logical_and(
                *(self._comparison(left, side, right, loops) for side in ("<=", ">="))
            )
            return equal if operator == "==" else algebra.logical_not(equal)

        loops = loops_used(loops, gap)
        upward = ">" if operator[0] == ">" else "<"
        # A narrow band can be passed unseen, but not its two edges.
        match left, right:
            case expressions.Call("abs", (x,)), _ if pace == Pace.FREE:
                edges = (
                    self._comparison(y, operator, right, loops) for y in (x, algebra.negate(x))
                )
                return algebra.logical_or(*edges) if upward == ">" else algebra.logical_and(*edges)
            case _, expressions.Call("abs", (x,)) if pace == Pace.FREE:
                edges = (self._comparison(left, operator, y, loops) for y in (x, algebra.negate(x)))
                return algebra.logical_and(*edges) if upward == ">" else algebra.logical_or(*edges)
        if pace == Pace.FREE:
            held = self._keep("switch", plain, loops)
            flipped = algebra.compare(plain, "!=", held)
            # In an ODE, a gap of exactly 0 is a state resting on its threshold, not a crossing.
            if not self._by_events:
                flipped = algebra.logical_and(flipped, algebra.compare(gap, "!=", algebra.ZERO))
            self._guard(
                flipped, algebra.compare(gap, ">", algebra.ZERO), Threshold(left, right, loops)
            )
            return held

        rise, level = line_of(gap, self._arrays)
        root = algebra.multiply(algebra.negate(level), over=(rise,))
        reached = algebra.call("reached", root)
        if algebra.is_one(rise) or algebra.is_one(algebra.negate(rise)):
            self.schedule(root, loops)
            turns_on = algebra.is_one(rise) == (upward == ">")
            return self._keep(
                "switch", reached if turns_on else algebra.logical_not(reached), loops
            )

        slopes = algebra.compare(rise, "!=", algebra.ZERO)
        self.schedule(root, loops, slopes)
        moving = algebra.compare(reached, "==", algebra.compare(rise, upward, algebra.ZERO))
        return self._keep("switch", expressions.If(slopes, moving, plain), loops)

    def _floor(self, x: expressions.Expr, loops: Loops) -> expressions.Expr:
        plain = algebra.call("floor", x)
        if self._arrays.pace(x) == Pace.FREE:
            held = self._keep("whole", plain, loops)
            moved = algebra.compare(
                algebra.call("abs", algebra.subtract(plain, held)), ">", algebra.ZERO
            )
            self._guard(moved, algebra.compare(plain, ">", held), Threshold(x, None, loops))
            return held

        # Count whole numbers along the line turned upward, and let the stop times correct it.
        rise, level = line_of(x, self._arrays)
        falls, slopes = (
            algebra.compare(rise, "<", algebra.ZERO),
            algebra.compare(rise, "!=", algebra.ZERO),
        )
        nearest = algebra.call(
            "floor",
            algebra.add(expressions.If(falls, algebra.negate(x), x), expressions.Number(0.5)),
        )
        nearest = self._keep("nearest", nearest, loops)

        def time_of(whole: expressions.Expr) -> expressions.Expr:
            distance = algebra.subtract(whole, expressions.If(falls, algebra.negate(level), level))
            return algebra.multiply(distance, over=(algebra.call("abs", rise),))

        has_come = algebra.call("reached", time_of(nearest))
        passed = self._keep(
            "passed",
            expressions.If(has_come, nearest, algebra.subtract(nearest, algebra.ONE)),
            loops,
        )
        following = algebra.add(passed, algebra.ONE)
        self.schedule(time_of(following), loops, slopes)
        whole = expressions.If(
            slopes, expressions.If(falls, algebra.negate(following), passed), plain
        )
        return self._keep("whole", whole, loops)

    def _keep(self, role: str, value: expressions.Expr, loops: Loops) -> expressions.Expr:
        held = self._arrays.fresh(role, loops, Pace.HELD)
        self.statements.append(Assign(held, loops, value))
        return held

    def _guard(
        self, flipped: expressions.Expr, rose: expressions.Expr, threshold: Threshold
    ) -> None:
        self.thresholds.append(threshold)
        gap, loops = threshold.gap, threshold.loops
        growing = algebra.if_else(flipped, expressions.If(rose, gap, algebra.negate(gap)))
        self.guards += [
            Assign(expressions.Ref(CROSSED), loops, flipped, "add"),
            Assign(expressions.Ref(GAP), loops, growing, "add"),
        ]


# MERGED
# Equalities that hold for an instant, as in first_time(I == 1000) and first_time(t == 30).
#
# The solver stops just past each crossing, so the two sides are seldom exactly equal there. They
# count as equal if they have changed places since the last stop, other than by a jump.

# A crossing is located to the last digits of t, so a relative gap wider than this is a jump.
_WIDEST_GAP = expressions.Number(1e-10)


class Equalities:
    def __init__(self, arrays: Arrays, switches: Switches) -> None:
        self._arrays, self._switches = arrays, switches
        # What is remembered from one stop to the next: at the start, and after each stop.
        self.resets: list[Assign] = []
        self.updates: list[Assign] = []

    def located(self, lines: list[Assign]) -> list[Assign]:
        """These statements, whose values are then right at a stop, and not between stops."""
        return [replace(line, value=self._within(line.value, line.loops)) for line in lines]

    def _within(self, expr: expressions.Expr, loops: Loops) -> expressions.Expr:
        inner = loops + expr.loops if isinstance(expr, expressions.Sum) else loops
        expr = map_children(expr, lambda child: self._within(child, inner))
        if not (isinstance(expr, expressions.Compare) and "==" in expr.operators):
            return expr
        links = zip(expr.operands, expr.operators, expr.operands[1:], strict=False)
        return algebra.logical_and(
            *(
                self._met(x, y, loops) if o == "==" else algebra.compare(x, o, y)
                for x, o, y in links
            )
        )

    def _met(
        self, left: expressions.Expr, right: expressions.Expr, loops: Loops
    ) -> expressions.Expr:
        arrays, hold = self._arrays, self._switches.hold
        loops = loops_used(loops, left, right)
        x, y = hold(left, loops), hold(right, loops)
        if arrays.pace(algebra.subtract(x, y)) <= Pace.HELD:
            return algebra.compare(left, "==", right)

        side = algebra.subtract(
            *(hold(algebra.compare(left, o, right), loops) for o in (">=", "<="))
        )
        last_side, largest, met = (
            arrays.fresh(role, loops, Pace.HELD) for role in ("side", "largest", "met")
        )
        size = algebra.call("max", largest, algebra.call("abs", x), algebra.call("abs", y))
        is_near = algebra.compare(
            algebra.call("abs", algebra.subtract(x, y)), "<=", algebra.multiply(_WIDEST_GAP, size)
        )
        has_passed = algebra.logical_and(
            algebra.compare(algebra.multiply(side, last_side), "<", algebra.ZERO), is_near
        )
        is_equal = algebra.logical_or(algebra.compare(x, "==", y), has_passed)

        self._switches.statements.append(Assign(met, loops, is_equal))
        self.resets += [
            Assign(last_side, loops, algebra.ZERO),
            Assign(largest, loops, algebra.ZERO),
        ]
        self.updates += [Assign(last_side, loops, side), Assign(largest, loops, size)]
        return met
