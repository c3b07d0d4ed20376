"""Find everything in the rates that can jump or kink, and hold it from one stop to the next.

Where a condition is a straight line in t, the time at which it flips is worked out and scheduled.
Any other condition gets a guard, whose crossing the solver locates.
"""

import functools
from dataclasses import dataclass, replace

from compartmentc.model import expressions as e
from compartmentc.model.trees import map_children
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.arrays import Arrays, Pace, loops_used
from compartmentc.symbolic.corners import Corners
from compartmentc.symbolic.program import CROSSED, GAP, NEXT_STOP, Assign
from compartmentc.symbolic.straight_lines import line_of, line_statements

Loops = tuple[e.Loop, ...]

# Relative to the terms of a difference.
_ROUND_OFF = e.Number(1e-13)


@dataclass(frozen=True)
class Threshold:
    """Something switches where `left` passes `right`, or with None any whole number."""

    left: e.Expr
    right: e.Expr | None
    loops: Loops

    @property
    def gap(self) -> e.Expr:
        return a.subtract(self.left, self.right or a.ZERO)


class Switches:
    def __init__(self, arrays: Arrays, by_events: bool, corners: Corners) -> None:
        self._arrays, self._by_events, self._corners = arrays, by_events, corners
        self._defined: dict[str, list[Assign]] = {}
        self._known: dict[tuple[e.Expr, Loops], e.Expr] = {}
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

    def schedule(self, time: e.Expr, loops: Loops, only_if: e.Expr | None = None) -> None:
        is_ahead = a.opposite(a.call("reached", time))
        wanted = is_ahead if only_if is None else a.both(only_if, is_ahead)
        self.stops.append(Assign(e.Ref(NEXT_STOP), loops, a.choose(wanted, time, a.NEVER), "min"))

    def hold(self, expr: e.Expr, loops: Loops) -> e.Expr:
        inner = loops + expr.loops if isinstance(expr, e.Sum) else loops
        is_kink, turns = expr in self._corners.kinks, expr in self._corners.turns
        expr = map_children(expr, lambda child: self.hold(child, inner))
        if isinstance(expr, e.Compare | e.Call | e.If | e.Logic):
            key = expr, loops_used(loops, expr)
            if key not in self._known:
                is_kink = is_kink and self._arrays.pace(expr) == Pace.FREE
                self._known[key] = self._hold_kink(*key) if is_kink else self._hold_node(*key)
            expr = self._known[key]
        if turns:
            self._is_positive(expr, loops)
        return expr

    def truth(self, expr: e.Expr, loops: Loops) -> e.Expr:
        """A number that stands as a condition is a comparison with 0."""
        if self._arrays.pace(expr) <= Pace.HELD:
            return expr
        return self._comparison(expr, "!=", a.ZERO, loops)

    def _hold_node(self, expr: e.Expr, loops: Loops) -> e.Expr:
        pace = self._arrays.pace
        match expr:
            case e.Call("lookup"):
                return self._keep("segment", expr, loops)
            case _ if pace(expr) <= Pace.HELD:
                return expr
            case e.If():
                return replace(expr, condition=self.truth(expr.condition, loops))
            case e.Logic():
                return replace(expr, operands=tuple(self.truth(x, loops) for x in expr.operands))
            case e.Compare(operands, operators):
                links = zip(operands, operators, operands[1:], strict=False)
                return a.both(*(self._comparison(*link, loops) for link in links))
            case e.Call("floor", (x,)):
                return self._floor(x, loops)
            case e.Call("ceil", (x,)):
                return a.negate(self._floor(a.negate(x), loops))
            case e.Call("mod", (x, m)):
                return a.subtract(x, a.multiply(m, self._floor(a.multiply(x, over=(m,)), loops)))
            # Kinks in t can make a pulse that a solver would step over.
            case e.Call("abs", (x,)) if pace(x) == Pace.STRAIGHT:
                return e.If(self._comparison(x, ">", a.ZERO, loops), x, a.negate(x))
            case e.Call("min" | "max", arguments) if max(map(pace, arguments)) == Pace.STRAIGHT:
                operator = "<" if expr.function == "min" else ">"
                return functools.reduce(
                    lambda x, y: e.If(self._comparison(x, operator, y, loops), x, y), arguments
                )
        return expr

    def _hold_kink(self, expr: e.Expr, loops: Loops) -> e.Expr:
        """In a tie the first argument wins, but 0 wins over all, lest round-off change a sign."""
        assert isinstance(expr, e.Call)
        best, *others = sorted(expr.arguments, key=lambda x: not a.is_zero(x))
        if expr.function == "abs":
            return a.add(
                *(a.choose(self._is_positive(x, loops), x) for x in (best, a.negate(best)))
            )
        for x in others:
            lead = a.subtract(x, best) if expr.function == "max" else a.subtract(best, x)
            best = e.If(self._is_positive(lead, loops), x, best)
        return best

    def _is_positive(self, x: e.Expr, loops: Loops) -> e.Expr:
        """Held. It turns true only beyond round-off, as a state may well come to rest at 0."""
        if self._arrays.pace(x) < Pace.FREE:
            return self._comparison(x, ">", a.ZERO, loops)
        loops = loops_used(loops, x)
        key = a.call("is_positive", x), loops
        if key not in self._known:
            noise = a.multiply(_ROUND_OFF, self._size(x))
            self._known[key] = held = self._keep("switch", a.compare(x, ">", noise), loops)
            rises = a.compare(x, ">", a.multiply(e.Number(2.0), noise))
            flipped = e.If(held, a.compare(x, "<", a.ZERO), rises)
            self._guard(flipped, a.opposite(held), Threshold(x, a.ZERO, loops))
        return self._known[key]

    def _size(self, x: e.Expr) -> e.Expr:
        """What x would be if none of its terms cancelled."""
        match x:
            case e.Negate():
                return self._size(x.operand)
            case e.Add() | e.Product():
                return map_children(x, self._size)
            case e.Sum():
                return replace(x, body=self._size(x.body))
            case e.If():
                return e.If(x.condition, self._size(x.then), self._size(x.otherwise))
            case e.Number(value) if value >= 0:
                return x
            case e.Ref(name) if name in self._defined and self._arrays.paces[name] == Pace.FREE:
                size = f"{name}'size"
                if size not in self._arrays.paces:
                    self._arrays.dimensions[size] = self._arrays.dimensions[name]
                    self._arrays.paces[size] = Pace.FREE
                    for line in self._defined[name]:
                        target, sized = replace(line.target, name=size), self._size(line.value)
                        self.statements.append(replace(line, target=target, value=sized))
                return replace(x, name=size)
        return a.call("abs", x)

    def _comparison(self, left: e.Expr, operator: str, right: e.Expr, loops: Loops) -> e.Expr:
        plain = a.compare(left, operator, right)
        gap = a.subtract(left, right)
        pace = self._arrays.pace(gap)
        if pace <= Pace.HELD:
            return plain
        if operator in ("==", "!="):
            equal = a.both(*(self._comparison(left, side, right, loops) for side in ("<=", ">=")))
            return equal if operator == "==" else a.opposite(equal)

        loops = loops_used(loops, gap)
        upward = ">" if operator[0] == ">" else "<"
        # A narrow band can be passed unseen, but not its two edges.
        match left, right:
            case e.Call("abs", (x,)), _ if pace == Pace.FREE:
                edges = (self._comparison(y, operator, right, loops) for y in (x, a.negate(x)))
                return a.either(*edges) if upward == ">" else a.both(*edges)
            case _, e.Call("abs", (x,)) if pace == Pace.FREE:
                edges = (self._comparison(left, operator, y, loops) for y in (x, a.negate(x)))
                return a.both(*edges) if upward == ">" else a.either(*edges)
        if pace == Pace.FREE:
            held = self._keep("switch", plain, loops)
            flipped = a.compare(plain, "!=", held)
            # In an ODE, a gap of exactly 0 is a state resting on its threshold, not a crossing.
            if not self._by_events:
                flipped = a.both(flipped, a.compare(gap, "!=", a.ZERO))
            self._guard(flipped, a.compare(gap, ">", a.ZERO), Threshold(left, right, loops))
            return held

        rise, level = line_of(gap, self._arrays)
        root = a.multiply(a.negate(level), over=(rise,))
        reached = a.call("reached", root)
        if a.is_one(rise) or a.is_one(a.negate(rise)):
            self.schedule(root, loops)
            turns_on = a.is_one(rise) == (upward == ">")
            return self._keep("switch", reached if turns_on else a.opposite(reached), loops)

        slopes = a.compare(rise, "!=", a.ZERO)
        self.schedule(root, loops, slopes)
        moving = a.compare(reached, "==", a.compare(rise, upward, a.ZERO))
        return self._keep("switch", e.If(slopes, moving, plain), loops)

    def _floor(self, x: e.Expr, loops: Loops) -> e.Expr:
        plain = a.call("floor", x)
        if self._arrays.pace(x) == Pace.FREE:
            held = self._keep("whole", plain, loops)
            moved = a.compare(a.call("abs", a.subtract(plain, held)), ">", a.ZERO)
            self._guard(moved, a.compare(plain, ">", held), Threshold(x, None, loops))
            return held

        # Count whole numbers along the line turned upward, and let the stop times correct it.
        rise, level = line_of(x, self._arrays)
        falls, slopes = a.compare(rise, "<", a.ZERO), a.compare(rise, "!=", a.ZERO)
        nearest = a.call("floor", a.add(e.If(falls, a.negate(x), x), e.Number(0.5)))
        nearest = self._keep("nearest", nearest, loops)

        def time_of(whole: e.Expr) -> e.Expr:
            distance = a.subtract(whole, e.If(falls, a.negate(level), level))
            return a.multiply(distance, over=(a.call("abs", rise),))

        has_come = a.call("reached", time_of(nearest))
        passed = self._keep("passed", e.If(has_come, nearest, a.subtract(nearest, a.ONE)), loops)
        following = a.add(passed, a.ONE)
        self.schedule(time_of(following), loops, slopes)
        whole = e.If(slopes, e.If(falls, a.negate(following), passed), plain)
        return self._keep("whole", whole, loops)

    def _keep(self, role: str, value: e.Expr, loops: Loops) -> e.Expr:
        held = self._arrays.fresh(role, loops, Pace.HELD)
        self.statements.append(Assign(held, loops, value))
        return held

    def _guard(self, flipped: e.Expr, rose: e.Expr, threshold: Threshold) -> None:
        self.thresholds.append(threshold)
        gap, loops = threshold.gap, threshold.loops
        growing = a.choose(flipped, e.If(rose, gap, a.negate(gap)))
        self.guards += [
            Assign(e.Ref(CROSSED), loops, flipped, "add"),
            Assign(e.Ref(GAP), loops, growing, "add"),
        ]
