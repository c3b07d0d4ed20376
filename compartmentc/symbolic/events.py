"""Event handling: everything in the rates that can jump or kink is held between events.

As in Modelica, each condition becomes a discrete variable that changes only at an event. Where it
is affine in t, its root is computed and scheduled as a time event. Any other gets a guard (a
zero-crossing function), whose root the solver locates as a state event.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from compartmentc.model import expressions as e
from compartmentc.model.expressions import children, loops_inside, map_children, names_in, walk
from compartmentc.model.functions import KINKS, REAL_LINE, function_of
from compartmentc.symbolic.algebra import (
    INF,
    ONE,
    ZERO,
    add,
    call,
    compare,
    if_else,
    is_one,
    is_zero,
    logical_and,
    logical_not,
    logical_or,
    multiply,
    negate,
    subtract,
)
from compartmentc.symbolic.intervals import Dependence
from compartmentc.symbolic.program import (
    AFFINE_IN_T,
    CONTINUOUS,
    CROSSED,
    DISCRETE,
    GAP,
    NEXT_EVENT,
    ArrayTable,
    Assign,
    Loops,
    loops_used,
    prune,
)

# Relative to the terms of a difference.
_ROUND_OFF = e.Number(1e-13)

# A crossing is located to the last digits of t, so a relative gap wider than this is a jump.
_MAX_EQUALITY_GAP = e.Number(1e-10)

# The suffixes of the arrays that hold the slope and the intercept of an affine let.
_SLOPE, _INTERCEPT = _PARTS = ("rise", "level")


class Corners(NamedTuple):
    """The points in the state past which a rate could turn on and off again within one step.

    A solver that stops at them sees only monotone pieces. An event has its cost, so a mere cap, as
    in min(a*I, K), is left to error control: passing it briefly changes the rate by little.
    """

    # The calls of abs, min and max that are held like conditions.
    kinks: frozenset[e.Expr] = frozenset()
    # Factors at whose zero a condition stops being monotone, as x - 500 in (x - 500)^2 < 1.
    turning_points: frozenset[e.Expr] = frozenset()


def find_corners(stmts: Sequence[Assign], states: Iterable[str], counts: Iterable[str]) -> Corners:
    """`stmts` are in an order in which they can be computed. `counts` are never negative."""
    nodes = [node for stmt in stmts for node in walk(stmt.value)]
    if not any(_is_kink(node) or isinstance(node, e.Compare) for node in nodes):
        return Corners()
    reads_state, counts = Dependence(stmts, states, time=False), set(counts)

    def inside(exprs: Iterable[e.Expr]) -> set[e.Expr]:
        exprs = list(exprs)
        lets = prune(stmts, {name for expr in exprs for name in names_in(expr)})
        return {node for expr in (*exprs, *(x.value for x in lets)) for node in walk(expr)}

    differences = {node for node in nodes if _is_difference(node) and reads_state(node)}

    def is_signed(expr: e.Expr) -> bool:
        return not differences.isdisjoint(inside([expr]))

    def is_cut_at_zero(kink: e.Expr) -> bool:
        others = [x for x in children(kink) if not (isinstance(x, e.Ref) and x.name in counts)]
        return any(map(is_zero, others)) and any(map(reads_state, others))

    # A held branch runs on past its kink, where a root or a quotient of it may have no value.
    restricted = inside(part for node in nodes for part in _restricted_operands(node))
    subtracted = inside(differences)
    kinks = {
        node
        for node in nodes
        if _is_kink(node) and reads_state(node) and node not in restricted
        if node in subtracted or is_signed(node) or is_cut_at_zero(node)
    }
    tested = inside([*kinks, *(node for node in nodes if isinstance(node, e.Compare))])
    turning_points = (part for node in tested for part in _nonlinear_factors(node, reads_state))
    return Corners(frozenset(kinks), frozenset(filter(is_signed, turning_points)))


def _is_kink(expr: e.Expr) -> bool:
    return isinstance(expr, e.Call) and expr.function in KINKS


def _is_difference(expr: e.Expr) -> bool:
    return isinstance(expr, e.Add) and any(isinstance(x, e.Negate) for x in walk(expr))


def _restricted_operands(expr: e.Expr) -> tuple[e.Expr, ...]:
    """The operands that have a restricted domain or a pole."""
    match expr:
        case e.Power(_, e.Number(value)) if value >= 0 and value % 1 == 0:
            return ()
        case e.Power(x):
            return (x,)
    function = function_of(expr)
    if function and (function.domain != REAL_LINE or function.shape == "tangent"):
        return children(expr)
    return expr.divisors if isinstance(expr, e.Product) else ()


def _nonlinear_factors(expr: e.Expr, reads_state: Callable[[e.Expr], bool]) -> Iterator[e.Expr]:
    """What reads the state, and is in a power, an even function or a product with another such."""
    if isinstance(expr, e.Power) and reads_state(expr.base):
        yield expr.base
    elif (function := function_of(expr)) and function.shape == "even":
        yield from filter(reads_state, children(expr))
    elif isinstance(expr, e.Product) and sum(map(reads_state, expr.factors)) > 1:
        yield from filter(reads_state, expr.factors)


@dataclass(frozen=True)
class ZeroCrossing:
    """Something switches where `left` passes `right`, or with None any integer."""

    left: e.Expr
    right: e.Expr | None
    loops: Loops

    @property
    def gap(self) -> e.Expr:
        return subtract(self.left, self.right or ZERO)


class EventLowering:
    """Rewrites statements to read held conditions, and collects the time events and guards."""

    def __init__(self, arrays: ArrayTable, stochastic: bool, corners: Corners) -> None:
        self._arrays, self._stochastic, self._corners = arrays, stochastic, corners
        self._defined: dict[str, list[Assign]] = {}
        self._cache: dict[tuple[e.Expr, Loops], e.Expr] = {}
        # All that changes over time, in an order in which it can be computed.
        self.statements: list[Assign] = []
        self.time_events: list[Assign] = []
        self.guards: list[Assign] = []
        self.crossings: list[ZeroCrossing] = []

    def define(self, statements: list[Assign]) -> None:
        """Add one array's statements, with their conditions held."""
        held = [replace(stmt, value=self.hold(stmt.value, stmt.loops)) for stmt in statements]
        name = held[0].target.name
        variability = max(DISCRETE, *(self._arrays.variability(stmt.value) for stmt in held))
        self._arrays.variabilities[name] = variability
        self.statements += held
        self._defined[name] = held
        if variability == AFFINE_IN_T:
            # Keep its slope and intercept, for the conditions that read it.
            for part, stmt in itertools.product(_PARTS, held):
                target = self._arrays.companion(stmt.target, part, DISCRETE)
                value = _affine_part(stmt.value, part, self._arrays)
                self.statements.append(Assign(target, stmt.loops, value))

    def schedule(self, time: e.Expr, loops: Loops, only_if: e.Expr | None = None) -> None:
        """Add a time event."""
        is_ahead = logical_not(call("reached", time))
        wanted = is_ahead if only_if is None else logical_and(only_if, is_ahead)
        self.time_events.append(Assign(e.Ref(NEXT_EVENT), loops, if_else(wanted, time, INF), "min"))

    def hold(self, expr: e.Expr, loops: Loops) -> e.Expr:
        """The expression with each condition, rounding and corner read from a discrete array."""
        inner = loops_inside(expr, loops)
        is_kink, is_turning = expr in self._corners.kinks, expr in self._corners.turning_points
        expr = map_children(expr, lambda child: self.hold(child, inner))
        if isinstance(expr, e.Compare | e.Call | e.If | e.Logic):
            key = expr, loops_used(loops, expr)
            if key not in self._cache:
                is_kink = is_kink and self._arrays.variability(expr) == CONTINUOUS
                self._cache[key] = self._hold_kink(*key) if is_kink else self._hold_node(*key)
            expr = self._cache[key]
        if is_turning:
            self._is_positive(expr, loops)
        return expr

    def truth(self, expr: e.Expr, loops: Loops) -> e.Expr:
        """A number that stands as a condition is a comparison with 0."""
        if self._arrays.variability(expr) <= DISCRETE:
            return expr
        return self._comparison(expr, "!=", ZERO, loops)

    def _hold_node(self, expr: e.Expr, loops: Loops) -> e.Expr:
        variability = self._arrays.variability
        match expr:
            case e.Call("lookup"):
                return self._latch("segment", expr, loops)
            case _ if variability(expr) <= DISCRETE:
                return expr
            case e.If():
                return replace(expr, condition=self.truth(expr.condition, loops))
            case e.Logic():
                return replace(expr, operands=tuple(self.truth(x, loops) for x in expr.operands))
            case e.Compare():
                return logical_and(*(self._comparison(*link, loops) for link in expr.links))
            case e.Call("floor", (x,)):
                return self._floor(x, loops)
            case e.Call("ceil", (x,)):
                return negate(self._floor(negate(x), loops))
            case e.Call("mod", (x, m)):
                return subtract(x, multiply(m, self._floor(multiply(x, over=(m,)), loops)))
            # Kinks in t can make a pulse that a solver would step over.
            case e.Call("abs", (x,)) if variability(x) == AFFINE_IN_T:
                return e.If(self._comparison(x, ">", ZERO, loops), x, negate(x))
            case e.Call("min" | "max", arguments) if (
                max(map(variability, arguments)) == AFFINE_IN_T
            ):
                operator = "<" if expr.function == "min" else ">"
                return functools.reduce(
                    lambda x, y: e.If(self._comparison(x, operator, y, loops), x, y), arguments
                )
        return expr

    def _hold_kink(self, expr: e.Expr, loops: Loops) -> e.Expr:
        """In a tie the first argument wins, but 0 wins over all, lest round-off change a sign."""
        assert isinstance(expr, e.Call)
        best, *others = sorted(expr.arguments, key=lambda x: not is_zero(x))
        if expr.function == "abs":
            return add(*(if_else(self._is_positive(x, loops), x) for x in (best, negate(best))))
        for x in others:
            lead = subtract(x, best) if expr.function == "max" else subtract(best, x)
            best = e.If(self._is_positive(lead, loops), x, best)
        return best

    def _is_positive(self, x: e.Expr, loops: Loops) -> e.Expr:
        """x > 0, held with hysteresis above round-off, since a state may well converge to 0."""
        if self._arrays.variability(x) < CONTINUOUS:
            return self._comparison(x, ">", ZERO, loops)
        loops = loops_used(loops, x)
        key = call("is_positive", x), loops
        if key not in self._cache:
            noise = multiply(_ROUND_OFF, self._magnitude(x))
            self._cache[key] = held = self._latch("switch", compare(x, ">", noise), loops)
            rises = compare(x, ">", multiply(e.Number(2.0), noise))
            flipped = e.If(held, compare(x, "<", ZERO), rises)
            self._guard(flipped, logical_not(held), ZeroCrossing(x, ZERO, loops))
        return self._cache[key]

    def _magnitude(self, x: e.Expr) -> e.Expr:
        """What x would be if none of its terms cancelled."""
        match x:
            case e.Negate():
                return self._magnitude(x.operand)
            case e.Add() | e.Product():
                return map_children(x, self._magnitude)
            case e.Sum():
                return replace(x, body=self._magnitude(x.body))
            case e.If():
                return e.If(x.condition, self._magnitude(x.then), self._magnitude(x.otherwise))
            case e.Number(value) if value >= 0:
                return x
            case e.Ref(name) if (
                name in self._defined and self._arrays.variabilities[name] == CONTINUOUS
            ):
                if f"{name}'size" not in self._arrays.variabilities:
                    for stmt in self._defined[name]:
                        target = self._arrays.companion(stmt.target, "size")
                        size = self._magnitude(stmt.value)
                        self.statements.append(replace(stmt, target=target, value=size))
                return replace(x, name=f"{name}'size")
        return call("abs", x)

    def _comparison(self, left: e.Expr, operator: str, right: e.Expr, loops: Loops) -> e.Expr:
        plain = compare(left, operator, right)
        gap = subtract(left, right)
        variability = self._arrays.variability(gap)
        if variability <= DISCRETE:
            return plain
        if operator in ("==", "!="):
            equal = logical_and(*(self._comparison(left, x, right, loops) for x in ("<=", ">=")))
            return equal if operator == "==" else logical_not(equal)

        loops = loops_used(loops, gap)
        strict = operator[0]
        # A narrow band can be passed unseen, but not its two edges.
        match left, right:
            case e.Call("abs", (x,)), _ if variability == CONTINUOUS:
                edges = (self._comparison(y, operator, right, loops) for y in (x, negate(x)))
                return logical_or(*edges) if strict == ">" else logical_and(*edges)
            case _, e.Call("abs", (x,)) if variability == CONTINUOUS:
                edges = (self._comparison(left, operator, y, loops) for y in (x, negate(x)))
                return logical_and(*edges) if strict == ">" else logical_or(*edges)
        if variability == CONTINUOUS:
            held = self._latch("switch", plain, loops)
            flipped = compare(plain, "!=", held)
            # In an ODE, a gap of exactly 0 is a state that stays on its threshold, not a crossing.
            if not self._stochastic:
                flipped = logical_and(flipped, compare(gap, "!=", ZERO))
            self._guard(flipped, compare(gap, ">", ZERO), ZeroCrossing(left, right, loops))
            return held

        slope, intercept = _affine_parts(gap, self._arrays)
        root = multiply(negate(intercept), over=(slope,))
        reached = call("reached", root)
        if is_one(slope) or is_one(negate(slope)):
            self.schedule(root, loops)
            is_rising = is_one(slope) == (strict == ">")
            return self._latch("switch", reached if is_rising else logical_not(reached), loops)

        is_sloped = compare(slope, "!=", ZERO)
        self.schedule(root, loops, is_sloped)
        moving = compare(reached, "==", compare(slope, strict, ZERO))
        return self._latch("switch", e.If(is_sloped, moving, plain), loops)

    def _floor(self, x: e.Expr, loops: Loops) -> e.Expr:
        plain = call("floor", x)
        if self._arrays.variability(x) == CONTINUOUS:
            held = self._latch("whole", plain, loops)
            moved = compare(call("abs", subtract(plain, held)), ">", ZERO)
            self._guard(moved, compare(plain, ">", held), ZeroCrossing(x, None, loops))
            return held

        # Count integers along x, or -x if it falls, and let the event times correct the count.
        slope, intercept = _affine_parts(x, self._arrays)
        falls, is_sloped = compare(slope, "<", ZERO), compare(slope, "!=", ZERO)
        nearest = call("floor", add(e.If(falls, negate(x), x), e.Number(0.5)))
        nearest = self._latch("nearest", nearest, loops)

        def time_of(integer: e.Expr) -> e.Expr:
            distance = subtract(integer, e.If(falls, negate(intercept), intercept))
            return multiply(distance, over=(call("abs", slope),))

        is_reached = call("reached", time_of(nearest))
        passed = self._latch("passed", e.If(is_reached, nearest, subtract(nearest, ONE)), loops)
        following = add(passed, ONE)
        self.schedule(time_of(following), loops, is_sloped)
        integer = e.If(is_sloped, e.If(falls, negate(following), passed), plain)
        return self._latch("whole", integer, loops)

    def _latch(self, role: str, value: e.Expr, loops: Loops) -> e.Expr:
        """A discrete array that takes this value at each event."""
        held = self._arrays.fresh(role, loops, DISCRETE)
        self.statements.append(Assign(held, loops, value))
        return held

    def _guard(self, flipped: e.Expr, is_upward: e.Expr, crossing: ZeroCrossing) -> None:
        self.crossings.append(crossing)
        gap, loops = crossing.gap, crossing.loops
        signed_gap = if_else(flipped, e.If(is_upward, gap, negate(gap)))
        self.guards.append(Assign(e.Ref(CROSSED), loops, flipped, "add"))
        self.guards.append(Assign(e.Ref(GAP), loops, signed_gap, "add"))


class EqualityEvents:
    """Equalities that hold for an instant, as in first_time(I == 1000) and first_time(t == 30).

    The solver stops just past each crossing, so the two sides are seldom exactly equal there. They
    count as equal if they have changed places since the last event, other than by a jump.
    """

    def __init__(self, arrays: ArrayTable, events: EventLowering) -> None:
        self._arrays, self._events = arrays, events
        # What is remembered from one event to the next: at the start, and after each event.
        self.resets: list[Assign] = []
        self.updates: list[Assign] = []

    def lower(self, stmts: list[Assign]) -> list[Assign]:
        """These statements, whose values are then right at an event, and not between events."""
        return [replace(stmt, value=self._lower_expr(stmt.value, stmt.loops)) for stmt in stmts]

    def _lower_expr(self, expr: e.Expr, loops: Loops) -> e.Expr:
        inner = loops_inside(expr, loops)
        expr = map_children(expr, lambda child: self._lower_expr(child, inner))
        if not (isinstance(expr, e.Compare) and "==" in expr.operators):
            return expr
        links = (
            self._equality(x, y, loops) if operator == "==" else compare(x, operator, y)
            for x, operator, y in expr.links
        )
        return logical_and(*links)

    def _equality(self, left: e.Expr, right: e.Expr, loops: Loops) -> e.Expr:
        arrays, hold = self._arrays, self._events.hold
        loops = loops_used(loops, left, right)
        x, y = hold(left, loops), hold(right, loops)
        if arrays.variability(subtract(x, y)) <= DISCRETE:
            return compare(left, "==", right)

        side = subtract(*(hold(compare(left, o, right), loops) for o in (">=", "<=")))
        last_side, largest, met = (
            arrays.fresh(role, loops, DISCRETE) for role in ("side", "largest", "met")
        )
        size = call("max", largest, call("abs", x), call("abs", y))
        is_near = compare(call("abs", subtract(x, y)), "<=", multiply(_MAX_EQUALITY_GAP, size))
        has_passed = logical_and(compare(multiply(side, last_side), "<", ZERO), is_near)
        is_equal = logical_or(compare(x, "==", y), has_passed)

        self._events.statements.append(Assign(met, loops, is_equal))
        self.resets += [Assign(last_side, loops, ZERO), Assign(largest, loops, ZERO)]
        self.updates += [Assign(last_side, loops, side), Assign(largest, loops, size)]
        return met


def _affine_parts(expr: e.Expr, arrays: ArrayTable) -> tuple[e.Expr, e.Expr]:
    """The slope and the intercept of an expression that is affine in t."""
    return _affine_part(expr, _SLOPE, arrays), _affine_part(expr, _INTERCEPT, arrays)


def _affine_part(expr: e.Expr, part: str, arrays: ArrayTable) -> e.Expr:
    def inner(child: e.Expr) -> e.Expr:
        return _affine_part(child, part, arrays)

    if arrays.variability(expr) <= DISCRETE:
        return ZERO if part == _SLOPE else expr
    match expr:
        case e.Ref():
            return arrays.companion(expr, part, DISCRETE)
        case e.Add():
            return add(*map(inner, expr.terms))
        case e.Negate():
            return negate(inner(expr.operand))
        case e.Sum():
            return replace(expr, body=inner(expr.body))
        case e.If():
            return if_else(expr.condition, inner(expr.then), inner(expr.otherwise))
        case e.Product():
            factors = (x if arrays.variability(x) <= DISCRETE else inner(x) for x in expr.factors)
            return multiply(*factors, over=expr.divisors, division=expr.division)
    assert isinstance(expr, e.Time)
    return ONE if part == _SLOPE else ZERO
