"""Equalities that hold for an instant, as in first_time(I == 1000) and first_time(t == 30).

The solver stops just past each crossing, so the two sides are seldom exactly equal there. They
count as equal if they have changed places since the last stop, other than by a jump.
"""

from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.trees import map_children
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.arrays import Arrays, Pace, loops_used
from compartmentc.symbolic.program import Assign
from compartmentc.symbolic.switches import Loops, Switches

# A crossing is located to the last digits of t, so a relative gap wider than this is a jump.
_WIDEST_GAP = e.Number(1e-10)


class Equalities:
    def __init__(self, arrays: Arrays, switches: Switches) -> None:
        self._arrays, self._switches = arrays, switches
        # What is remembered from one stop to the next: at the start, and after each stop.
        self.resets: list[Assign] = []
        self.updates: list[Assign] = []

    def located(self, lines: list[Assign]) -> list[Assign]:
        """These statements, whose values are then right at a stop, and not between stops."""
        return [replace(line, value=self._within(line.value, line.loops)) for line in lines]

    def _within(self, expr: e.Expr, loops: Loops) -> e.Expr:
        inner = loops + expr.loops if isinstance(expr, e.Sum) else loops
        expr = map_children(expr, lambda child: self._within(child, inner))
        if not (isinstance(expr, e.Compare) and "==" in expr.operators):
            return expr
        links = zip(expr.operands, expr.operators, expr.operands[1:], strict=False)
        return a.both(
            *(self._met(x, y, loops) if o == "==" else a.compare(x, o, y) for x, o, y in links)
        )

    def _met(self, left: e.Expr, right: e.Expr, loops: Loops) -> e.Expr:
        arrays, hold = self._arrays, self._switches.hold
        loops = loops_used(loops, left, right)
        x, y = hold(left, loops), hold(right, loops)
        if arrays.pace(a.subtract(x, y)) <= Pace.HELD:
            return a.compare(left, "==", right)

        side = a.subtract(*(hold(a.compare(left, o, right), loops) for o in (">=", "<=")))
        last_side, largest, met = (
            arrays.fresh(role, loops, Pace.HELD) for role in ("side", "largest", "met")
        )
        size = a.call("max", largest, a.call("abs", x), a.call("abs", y))
        is_near = a.compare(a.call("abs", a.subtract(x, y)), "<=", a.multiply(_WIDEST_GAP, size))
        has_passed = a.both(a.compare(a.multiply(side, last_side), "<", a.ZERO), is_near)
        is_equal = a.either(a.compare(x, "==", y), has_passed)

        self._switches.statements.append(Assign(met, loops, is_equal))
        self.resets += [Assign(last_side, loops, a.ZERO), Assign(largest, loops, a.ZERO)]
        self.updates += [Assign(last_side, loops, side), Assign(largest, loops, size)]
        return met
