"""Find the points in the state past which a rate could turn on and off again within one step.

A solver that stops at them sees only monotone pieces. A stop has its price, so a mere cap, as in
min(a*I, K), is left to error control: passing it briefly changes the rate by little.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from compartmentc.model import expressions as e
from compartmentc.model.trees import children, names_in, walk
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.intervals import Dependence
from compartmentc.symbolic.program import Assign, prune


class Corners(NamedTuple):
    # The calls of abs, min and max that are held like conditions.
    kinks: frozenset[e.Expr] = frozenset()
    # What turns a condition round where it passes 0, as x - 500 does in (x - 500)^2 < 1.
    turns: frozenset[e.Expr] = frozenset()


def find_corners(lines: Sequence[Assign], states: Iterable[str], counts: Iterable[str]) -> Corners:
    """`lines` are in an order in which they can be computed. `counts` are never negative."""
    nodes = [node for line in lines for node in walk(line.value)]
    if not any(_is_kink(node) or isinstance(node, e.Compare) for node in nodes):
        return Corners()
    moves, counts = Dependence(lines, states, time=False), set(counts)

    def inside(exprs: Iterable[e.Expr]) -> set[e.Expr]:
        exprs = list(exprs)
        lets = prune(lines, {name for expr in exprs for name in names_in(expr)})
        return {node for expr in (*exprs, *(x.value for x in lets)) for node in walk(expr)}

    differences = {node for node in nodes if _is_difference(node) and moves(node)}

    def is_signed(expr: e.Expr) -> bool:
        return not differences.isdisjoint(inside([expr]))

    def is_cut_at_zero(kink: e.Expr) -> bool:
        others = [x for x in children(kink) if not (isinstance(x, e.Ref) and x.name in counts)]
        return any(map(a.is_zero, others)) and any(map(moves, others))

    # A held branch runs on past its kink, where a root or a quotient of it may have no value.
    needed_whole = inside(part for node in nodes for part in _restricted(node))
    subtracted = inside(differences)
    kinks = {
        node
        for node in nodes
        if _is_kink(node) and moves(node) and node not in needed_whole
        if node in subtracted or is_signed(node) or is_cut_at_zero(node)
    }
    tested = inside([*kinks, *(node for node in nodes if isinstance(node, e.Compare))])
    turns = (part for node in tested for part in _multiplied(node, moves))
    return Corners(frozenset(kinks), frozenset(filter(is_signed, turns)))


def _is_kink(expr: e.Expr) -> bool:
    return isinstance(expr, e.Call) and expr.function in ("abs", "min", "max")


def _is_difference(expr: e.Expr) -> bool:
    return isinstance(expr, e.Add) and any(isinstance(x, e.Negate) for x in walk(expr))


def _restricted(expr: e.Expr) -> tuple[e.Expr, ...]:
    """The operands that may not be just any number."""
    match expr:
        case e.Power(_, e.Number(value)) if value >= 0 and value % 1 == 0:
            return ()
        case e.Power(x) | e.Call("sqrt" | "log" | "factorial", (x,)):
            return (x,)
    return expr.divisors if isinstance(expr, e.Product) else ()


def _multiplied(expr: e.Expr, moves: Callable[[e.Expr], bool]) -> Iterator[e.Expr]:
    """What moves, and is multiplied by itself or by something else that does."""
    if isinstance(expr, e.Power) and moves(expr.base):
        yield expr.base
    elif isinstance(expr, e.Product) and sum(map(moves, expr.factors)) > 1:
        yield from filter(moves, expr.factors)
