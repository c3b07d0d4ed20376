"""Give each `cumulative` and `incidence` a state of its own."""

from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.trees import map_children
from compartmentc.symbolic.arrays import Arrays, Pace, loops_used
from compartmentc.symbolic.program import Assign, slope


class Integrals:
    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._known: dict[tuple[e.Expr, tuple[e.Loop, ...]], e.Ref] = {}
        self.slopes: dict[str, Assign] = {}
        # For each incidence, the width of its period.
        self.widths: dict[str, float] = {}

    def extract(self, expr: e.Expr, loops: tuple[e.Loop, ...]) -> e.Expr:
        inner = loops + expr.loops if isinstance(expr, e.Sum) else loops
        expr = map_children(expr, lambda child: self.extract(child, inner))
        if not (isinstance(expr, e.Call) and expr.function in e.INTEGRALS):
            return expr

        loops = loops_used(loops, expr)
        if (expr, loops) not in self._known:
            state = self._known[expr, loops] = self._arrays.fresh(expr.function, loops, Pace.FREE)
            integrand, *width = expr.arguments
            target = replace(state, name=slope(state.name))
            self.slopes[state.name] = Assign(target, loops, integrand)
            if width:
                assert isinstance(width[0], e.Number)
                self.widths[state.name] = width[0].value
        return self._known[expr, loops]
