"""Step-size limits from interval arithmetic, so that no pulse or brief switch is stepped over.

A solver's error estimate sees only the points that it samples. So before a step is tried, every
function of t in the model must vary little enough over it for those points to resolve it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.expressions import children, loops_inside, names_in, walk
from compartmentc.model.functions import FUNCTIONS, PERIODIC, function_of
from compartmentc.symbolic.algebra import (
    ONE,
    ZERO,
    add,
    call,
    compare,
    logical_and,
    multiply,
    subtract,
)
from compartmentc.symbolic.events import ZeroCrossing
from compartmentc.symbolic.intervals import Dependence, Interval, StepBounds
from compartmentc.symbolic.program import (
    STEP,
    SWITCHES,
    UNRESOLVED,
    ArrayTable,
    Assign,
    Loops,
    loops_used,
    prune,
    rhs_of,
)

# The most that the argument of a periodic function may move in a step: under pi/2.
_MAX_PHASE_CHANGE = e.Number(1.5)
# An exponent x may move by 3 + |x|/4, so steps shrink geometrically on the way to a pulse.
_MAX_EXPONENT_CHANGE, _EXPONENT_GRADING = e.Number(3.0), e.Number(0.25)
# Beyond this exponent, a power is 0 or infinite in double precision.
_EXP_RANGE = 750.0
# A polynomial of this degree has no pulse narrow enough to fall between a step's samples.
_MAX_SAFE_DEGREE = 4
# Relative to the two sides of a comparison.
_ROUND_OFF = e.Number(1e-13)


def look_ahead(
    arrays: ArrayTable,
    statements: Sequence[Assign],
    crossings: Sequence[ZeroCrossing],
    states: Iterable[str],
    clocks: Sequence[str],
    variables: Iterable[str],
) -> tuple[Assign, ...]:
    """The stage that counts what a step of length STEP would pass.

    Clocks, and variables that could make a pulse, keep their dy/dt. Other states stand still.
    UNRESOLVED counts the functions of t that move too much, and the conditions and kinks that may
    switch twice. Where it is 0, SWITCHES counts those in t alone that change once.
    """
    exprs = [(stmt.value, stmt.loops) for stmt in statements]
    exprs += [(x.gap, x.loops) for x in crossings]
    pulsing = _read_by_pulses((expr for expr, _ in exprs), statements).intersection(variables)
    step = StepBounds(arrays, statements, [*clocks, *pulsing])
    if not (step.varies.names or any(step.varies(x.gap) for x in crossings)):
        return ()
    nodes = dict.fromkeys(node for item in exprs for node in _varying_nodes(step, *item))
    kinks = (kink for node in nodes for kink in _kinks(*node))

    tests = [
        _count(UNRESOLVED, test, loops)
        for node, loops in nodes
        for test in _resolution_tests(step, node, loops)
    ]
    reads_state = Dependence(statements, set(states) - set(clocks), time=False)
    for crossing in dict.fromkeys([*crossings, *kinks]):
        if step.varies(crossing.gap):
            may_recross, changes = _crossing_tests(step, crossing)
            tests.append(_count(UNRESOLVED, may_recross, crossing.loops))
            if not reads_state(crossing.gap):
                tests.append(_count(SWITCHES, changes, crossing.loops))
    return _stage(step, tests, (UNRESOLVED, SWITCHES))


def near_thresholds(
    arrays: ArrayTable,
    statements: Sequence[Assign],
    crossings: Iterable[ZeroCrossing],
    states: Iterable[str],
    clocks: Sequence[str],
    compartments: Iterable[str],
) -> tuple[Assign, ...]:
    """The stage that counts in UNRESOLVED the conditions on the state that a leap could change.

    In place of a compartment's dy/dt, the solver gives how far its count could move.
    """
    moving = set(states) - set(clocks)

    def from_solver(ref: e.Ref) -> e.Expr:
        return replace(ref, name=rhs_of(ref.name))

    def from_rhs(ref: e.Ref) -> e.Expr:
        """Twice the drift, and for a count of events 3 standard deviations more."""
        drift = call("abs", multiply(replace(ref, name=f"{rhs_of(ref.name)}'now"), e.Ref(STEP)))
        spread = multiply(e.Number(3.0), call("sqrt", drift)) if "'" in ref.name else ZERO
        return add(multiply(e.Number(2.0), drift), spread)

    radii = dict.fromkeys(moving, from_rhs) | dict.fromkeys(compartments, from_solver)
    step = StepBounds(arrays, statements, clocks, radii)
    rhs_names = set(map(rhs_of, moving))
    for stmt in statements:
        if stmt.target.name in rhs_names:
            step.write(stmt, "now", stmt.value)

    reads_state, tests = Dependence(statements, moving, time=False), []
    for crossing in filter(lambda x: reads_state(x.gap), crossings):
        low, high = step.bounds(crossing.gap, crossing.loops)
        reaches: e.Expr = e.Compare((low, ZERO, high), ("<=", "<="))
        if crossing.right is None:
            reaches = compare(call("floor", low), "<", call("floor", high))
        may_change = logical_and(reaches, compare(low, "<", high))
        tests.append(_count(UNRESOLVED, may_change, crossing.loops))
    return _stage(step, tests, (UNRESOLVED,))


def _read_by_pulses(exprs: Iterable[e.Expr], statements: Sequence[Assign]) -> set[str]:
    """The arrays inside the functions that can pulse or oscillate unseen by a long step."""
    nodes = (node for expr in exprs for node in walk(expr))
    names = {y for x in nodes if (f := function_of(x)) and f.can_pulse for y in names_in(x)}
    return names.union(*(names_in(stmt.value) for stmt in prune(statements, names)))


def _stage(step: StepBounds, tests: list[Assign], counts: tuple[str, ...]) -> tuple[Assign, ...]:
    clear = [Assign(e.Ref(name), (), ZERO) for name in counts if tests]
    return prune([*step.statements, *step.emitted, *clear, *dict.fromkeys(tests)], counts)


def _count(name: str, test: e.Expr, loops: Loops) -> Assign:
    return Assign(e.Ref(name), loops_used(loops, test), test, "add")


def _varying_nodes(step: StepBounds, expr: e.Expr, loops: Loops) -> Iterator[tuple[e.Expr, Loops]]:
    if step.varies(expr):
        yield expr, loops_used(loops, expr)
        for child in children(expr):
            yield from _varying_nodes(step, child, loops_inside(expr, loops))


def _kinks(expr: e.Expr, loops: Loops) -> Iterator[ZeroCrossing]:
    match expr:
        case e.Call("abs", (x,)):
            yield ZeroCrossing(x, ZERO, loops)
        case e.Call("min" | "max", arguments):
            for count, x in enumerate(arguments[1:], 1):
                best = call(expr.function, *arguments[:count]) if count > 1 else arguments[0]
                yield ZeroCrossing(best, x, loops)


def _resolution_tests(step: StepBounds, expr: e.Expr, loops: Loops) -> Iterator[e.Expr]:
    """Conditions that this node varies too much. x^y is tested as exp(y*log|x|), and so is 1/x."""

    def too_steep(x: Interval, saturation: float = _EXP_RANGE) -> e.Expr:
        low, high = e.Number(-saturation), e.Number(saturation)
        clipped = (call("min", call("max", y, low), high) for y in x)
        x = Interval(*(step.temporary("exponent", y, loops) for y in clipped))
        allowed = add(_MAX_EXPONENT_CHANGE, multiply(_EXPONENT_GRADING, x.mignitude))
        return compare(x.width, ">", allowed)

    def logarithm(x: e.Expr, floor: e.Expr = ZERO) -> Interval:
        sizes = step.bounds(call("abs", x), loops)
        return Interval(*(call("log", call("max", size, floor)) for size in sizes))

    match expr:
        case e.Call(name, (x,)) if name in PERIODIC:
            yield compare(step.bounds(x, loops).width, ">", _MAX_PHASE_CHANGE)
            if FUNCTIONS[name].shape == "tangent":
                # Its poles are the zeros of this divisor.
                divisor = call("sin", subtract(x, e.Number(FUNCTIONS[name].phase)))
                yield too_steep(logarithm(divisor))
        case e.Call(_, (x,)) if (function := function_of(expr)) and function.saturation:
            yield too_steep(step.bounds(x, loops), function.saturation)
        case e.Product():
            yield from (too_steep(logarithm(x)) for x in expr.divisors if step.varies(x))
        case e.Power(e.Power(base, inner), outer):
            yield from _resolution_tests(step, e.Power(base, multiply(inner, outer)), loops)
        case e.Power(_, e.Number(value)) if 0 <= value <= _MAX_SAFE_DEGREE:
            pass
        case e.Power(base, exponent):
            # A base may pass through 0, near which a positive power has nothing to show.
            exponents = step.bounds(exponent, loops)
            floor: e.Expr = ZERO
            if step.varies(base):
                floor = e.If(compare(exponents.low, ">=", ZERO), e.Number(0.5), ZERO)
            yield too_steep(step.product(exponents, logarithm(base, floor), loops))


def _crossing_tests(step: StepBounds, crossing: ZeroCrossing) -> tuple[e.Expr, e.Expr]:
    """Whether the threshold may be crossed more than once, and whether its side changes.

    It is crossed once at most if the gap is monotone, too far from 0, or 0 throughout.
    """
    gap, loops = crossing.gap, crossing.loops
    first, last = (step.temporary("gap", x, loops) for x in (gap, step.at_end(gap)))
    sides = (call("abs", x) for x in (crossing.left, crossing.right) if x is not None)
    noise = step.temporary("noise", multiply(_ROUND_OFF, add(*sides)), loops)
    (low, high), slopes = step.bounds(gap, loops), step.bounds(step.time_derivative(gap), loops)

    if crossing.right is None:
        straddles = compare(add(call("floor", low), ONE), "<", high)
        changes = compare(call("floor", first), "!=", call("floor", last))
        distance = call("abs", subtract(first, call("floor", add(first, e.Number(0.5)))))
    else:
        straddles = e.Compare((low, ZERO, high), ("<", "<"))
        differs = compare(compare(first, ">", ZERO), "!=", compare(last, ">", ZERO))
        changes = logical_and(differs, compare(call("abs", last), ">", noise))
        distance = call("abs", first)
    may_turn = e.Compare((slopes.low, ZERO, slopes.high), ("<", "<"))
    is_near = compare(distance, "<", multiply(e.Ref(STEP), slopes.magnitude))
    moves = compare(add(distance, call("abs", subtract(last, first))), ">", noise)
    return logical_and(straddles, may_turn, is_near, moves), changes
