"""Test from the expressions themselves whether a step would pass over something.

A solver's error estimate sees only the points that it samples. So before a step is tried, every
function of t in the model must be gentle enough over it for those points to show all that it does.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from compartmentc.model import expressions
from compartmentc.model.expressions import children, names_in, walk
from compartmentc.model.functions import PERIODIC, function_of
from compartmentc.symbolic import algebra
from compartmentc.symbolic.events import Threshold
from compartmentc.symbolic.intervals import Dependence, Interval, Loops, OverTheStep
from compartmentc.symbolic.program import (
    STEP,
    SWITCHES,
    UNRESOLVED,
    Arrays,
    Assign,
    loops_used,
    prune,
    rhs_of,
)

# The most that the argument of sin or cos may move in a step: under a quarter of a period.
_PHASE = expressions.Number(1.5)
# An exponent x may move by 3 + |x|/4, so steps shrink geometrically on the way to a pulse.
_E_FOLDS, _GRADE = expressions.Number(3.0), expressions.Number(0.25)
# Beyond this exponent, a power is 0 or infinite in double precision.
_LAST_EXPONENT = 750.0
# A polynomial of this degree has no pulse narrow enough to fall between a step's samples.
_GENTLE_POWER = 4
# Relative to the two sides of a comparison.
_ROUND_OFF = expressions.Number(1e-13)


def look_ahead(
    arrays: Arrays,
    statements: Sequence[Assign],
    thresholds: Sequence[Threshold],
    states: Iterable[str],
    clocks: Sequence[str],
    variables: Iterable[str],
) -> tuple[Assign, ...]:
    """The stage that counts what a step of length STEP would pass.

    Clocks, and variables that could make a pulse, keep their slope. Other states stand still.
    UNRESOLVED counts the functions of t that move too much, and the conditions and kinks that may
    come and go. Where it is 0, SWITCHES counts those in t alone that change once.
    """
    written = [(line.value, line.loops) for line in statements]
    written += [(x.gap, x.loops) for x in thresholds]
    pulsing = _read_by_pulses((expr for expr, _ in written), statements).intersection(variables)
    step = OverTheStep(arrays, statements, [*clocks, *pulsing])
    if not (step.varies.names or any(step.varies(x.gap) for x in thresholds)):
        return ()
    nodes = dict.fromkeys(node for each in written for node in _varying_nodes(step, *each))
    kinks = (kink for node in nodes for kink in _kinks(*node))

    tests = [
        _count(UNRESOLVED, test, loops)
        for node, loops in nodes
        for test in _moves_too_much(step, node, loops)
    ]
    reads_state = Dependence(statements, set(states) - set(clocks), time=False)
    for threshold in dict.fromkeys([*thresholds, *kinks]):
        if step.varies(threshold.gap):
            comes_and_goes, changes = _crossing(step, threshold)
            tests.append(_count(UNRESOLVED, comes_and_goes, threshold.loops))
            if not reads_state(threshold.gap):
                tests.append(_count(SWITCHES, changes, threshold.loops))
    return _stage(step, tests, (UNRESOLVED, SWITCHES))


def near_thresholds(
    arrays: Arrays,
    statements: Sequence[Assign],
    thresholds: Iterable[Threshold],
    states: Iterable[str],
    clocks: Sequence[str],
    compartments: Iterable[str],
) -> tuple[Assign, ...]:
    """The stage that counts in UNRESOLVED the conditions on the state that a leap could change.

    In place of a compartment's slope, the solver gives how far its count could move.
    """
    moving = set(states) - set(clocks)

    def given(ref: expressions.Ref) -> expressions.Expr:
        return replace(ref, name=rhs_of(ref.name))

    def from_slope(ref: expressions.Ref) -> expressions.Expr:
        """Twice the drift, and for a count of events 3 standard deviations more."""
        drift = algebra.call(
            "abs",
            algebra.multiply(replace(ref, name=f"{rhs_of(ref.name)}'now"), expressions.Ref(STEP)),
        )
        spread = (
            algebra.multiply(expressions.Number(3.0), algebra.call("sqrt", drift))
            if "'" in ref.name
            else algebra.ZERO
        )
        return algebra.add(algebra.multiply(expressions.Number(2.0), drift), spread)

    radii = dict.fromkeys(moving, from_slope) | dict.fromkeys(compartments, given)
    step = OverTheStep(arrays, statements, clocks, radii)
    slopes = set(map(rhs_of, moving))
    for line in statements:
        if line.target.name in slopes:
            step.write(line, "now", line.value)

    reads_state, tests = Dependence(statements, moving, time=False), []
    for threshold in filter(lambda x: reads_state(x.gap), thresholds):
        low, high = step.bounds(threshold.gap, threshold.loops)
        reaches: expressions.Expr = expressions.Compare((low, algebra.ZERO, high), ("<=", "<="))
        if threshold.right is None:
            reaches = algebra.compare(algebra.call("floor", low), "<", algebra.call("floor", high))
        may_change = algebra.logical_and(reaches, algebra.compare(low, "<", high))
        tests.append(_count(UNRESOLVED, may_change, threshold.loops))
    return _stage(step, tests, (UNRESOLVED,))


def _read_by_pulses(exprs: Iterable[expressions.Expr], statements: Sequence[Assign]) -> set[str]:
    """The arrays inside the functions that can pulse or oscillate with no warning from afar."""
    nodes = (node for expr in exprs for node in walk(expr))
    names = {y for x in nodes if (f := function_of(x)) and f.can_pulse for y in names_in(x)}
    return names.union(*(names_in(line.value) for line in prune(statements, names)))


def _stage(step: OverTheStep, tests: list[Assign], counts: tuple[str, ...]) -> tuple[Assign, ...]:
    clear = [Assign(expressions.Ref(name), (), algebra.ZERO) for name in counts if tests]
    return prune([*step.statements, *step.lines, *clear, *dict.fromkeys(tests)], counts)


def _count(name: str, test: expressions.Expr, loops: Loops) -> Assign:
    return Assign(expressions.Ref(name), loops_used(loops, test), test, "add")


def _varying_nodes(
    step: OverTheStep, expr: expressions.Expr, loops: Loops
) -> Iterator[tuple[expressions.Expr, Loops]]:
    if step.varies(expr):
        yield expr, loops_used(loops, expr)
        for child in children(expr):
            inner = loops + expr.loops if isinstance(expr, expressions.Sum) else loops
            yield from _varying_nodes(step, child, inner)


def _kinks(expr: expressions.Expr, loops: Loops) -> Iterator[Threshold]:
    match expr:
        case expressions.Call("abs", (x,)):
            yield Threshold(x, algebra.ZERO, loops)
        case expressions.Call("min" | "max", arguments):
            for count, x in enumerate(arguments[1:], 1):
                best = (
                    algebra.call(expr.function, *arguments[:count]) if count > 1 else arguments[0]
                )
                yield Threshold(best, x, loops)


def _moves_too_much(
    step: OverTheStep, expr: expressions.Expr, loops: Loops
) -> Iterator[expressions.Expr]:
    """Powers and divisions are tested as exponentials: x^y is exp(y*log|x|)."""

    def too_steep(x: Interval, last: float = _LAST_EXPONENT) -> expressions.Expr:
        clipped = (
            algebra.call(
                "min", algebra.call("max", y, expressions.Number(-last)), expressions.Number(last)
            )
            for y in x
        )
        x = Interval(*(step.keep("exponent", y, loops) for y in clipped))
        return algebra.compare(
            x.width, ">", algebra.add(_E_FOLDS, algebra.multiply(_GRADE, x.smallest_size))
        )

    def logarithm(x: expressions.Expr, least: expressions.Expr = algebra.ZERO) -> Interval:
        sizes = step.bounds(algebra.call("abs", x), loops)
        return Interval(*(algebra.call("log", algebra.call("max", size, least)) for size in sizes))

    match expr:
        case expressions.Call(name, (x,)) if name in PERIODIC:
            yield algebra.compare(step.bounds(x, loops).width, ">", _PHASE)
        case expressions.Call(_, (x,)) if (function := function_of(expr)) and function.saturation:
            yield too_steep(step.bounds(x, loops), function.saturation)
        case expressions.Product():
            yield from (too_steep(logarithm(x)) for x in expr.divisors if step.varies(x))
        case expressions.Power(expressions.Power(base, inner), outer):
            yield from _moves_too_much(
                step, expressions.Power(base, algebra.multiply(inner, outer)), loops
            )
        case expressions.Power(_, expressions.Number(value)) if 0 <= value <= _GENTLE_POWER:
            pass
        case expressions.Power(base, exponent):
            # A base may pass through 0, near which a positive power has nothing to show.
            exponents = step.bounds(exponent, loops)
            least: expressions.Expr = algebra.ZERO
            if step.varies(base):
                least = expressions.If(
                    algebra.compare(exponents.low, ">=", algebra.ZERO),
                    expressions.Number(0.5),
                    algebra.ZERO,
                )
            yield too_steep(step.product(exponents, logarithm(base, least), loops))


def _crossing(step: OverTheStep, threshold: Threshold) -> tuple[expressions.Expr, expressions.Expr]:
    """Whether the threshold may be crossed more than once, and whether its side changes.

    It is crossed once at most if the gap is monotone, or too far from it, or rests on it.
    """
    gap, loops = threshold.gap, threshold.loops
    first, last = (step.keep("gap", x, loops) for x in (gap, step.at_end(gap)))
    sides = (algebra.call("abs", x) for x in (threshold.left, threshold.right) if x is not None)
    noise = step.keep("noise", algebra.multiply(_ROUND_OFF, algebra.add(*sides)), loops)
    (low, high), slopes = step.bounds(gap, loops), step.bounds(step.rate(gap), loops)

    if threshold.right is None:
        straddles = algebra.compare(algebra.add(algebra.call("floor", low), algebra.ONE), "<", high)
        changes = algebra.compare(algebra.call("floor", first), "!=", algebra.call("floor", last))
        distance = algebra.call(
            "abs",
            algebra.subtract(
                first, algebra.call("floor", algebra.add(first, expressions.Number(0.5)))
            ),
        )
    else:
        straddles = expressions.Compare((low, algebra.ZERO, high), ("<", "<"))
        differs = algebra.compare(
            algebra.compare(first, ">", algebra.ZERO),
            "!=",
            algebra.compare(last, ">", algebra.ZERO),
        )
        changes = algebra.logical_and(
            differs, algebra.compare(algebra.call("abs", last), ">", noise)
        )
        distance = algebra.call("abs", first)
    turns = expressions.Compare((slopes.low, algebra.ZERO, slopes.high), ("<", "<"))
    is_near = algebra.compare(
        distance, "<", algebra.multiply(expressions.Ref(STEP), slopes.largest_size)
    )
    moves = algebra.compare(
        algebra.add(distance, algebra.call("abs", algebra.subtract(last, first))), ">", noise
    )
    return algebra.logical_and(straddles, turns, is_near, moves), changes
