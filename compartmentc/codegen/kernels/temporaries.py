"""Move work out of inner loops and out of the rates, into arrays of its own."""

import math
from collections.abc import Sequence
from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of
from compartmentc.model.trees import children, map_children, walk
from compartmentc.symbolic.arrays import loops_used
from compartmentc.symbolic.program import STEP, TIME_SHIFT, Assign, Program, slope

Loops = tuple[e.Loop, ...]

# In elements. Beyond this, recomputing is cheaper than the memory.
LARGEST_TEMPORARY = 4_000_000
# Up to this many elements, even a plain sum or product is worth an array.
_SMALL = 32


class Temporaries:
    """Statements go to `lines`, or to `setup` if they give the same answer all through a run."""

    def __init__(self, program: Program) -> None:
        self.arrays = dict(program.arrays)
        self.setup: list[Assign] = []
        self.lines = self.setup
        self._dimensions = program.dimensions
        self._changing = {STEP, TIME_SHIFT, *program.states, *program.state_tangents}
        self._changing.update(map(slope, program.states))
        for stage, lines in program.stages.items():
            if stage != "setup":
                self._changing.update(line.target.name for line in lines)
        self._known: dict[tuple[e.Expr, Loops], e.Ref] = {}

    def start_stage(self) -> None:
        self.lines = []
        self._known = {key: ref for key, ref in self._known.items() if self.is_constant(ref)}

    def size(self, loops: Sequence[e.Loop]) -> int:
        return math.prod(len(self._dimensions[loop.dimension].labels) for loop in loops)

    def is_constant(self, expr: e.Expr) -> bool:
        if isinstance(expr, e.Ref):
            return expr.name not in self._changing
        return not isinstance(expr, e.Time) and all(map(self.is_constant, children(expr)))

    def keep(self, expr: e.Expr, loops: Loops) -> e.Expr:
        """An array with an axis for each loop that `expr` uses, in the order given."""
        loops = loops_used(loops, expr)
        if self.size(loops) > LARGEST_TEMPORARY:
            return expr
        if (expr, loops) not in self._known:
            target = self._known[expr, loops] = e.Ref(f"kept'{len(self.arrays)}", each_of(loops))
            self.arrays[target.name] = tuple(loop.dimension for loop in loops)
            if self.is_constant(expr):
                self.setup.append(Assign(target, loops, expr))
            else:
                self._changing.add(target.name)
                self.lines.append(Assign(target, loops, expr))
        return self._known[expr, loops]

    def hoist_constants(self, expr: e.Expr, loops: Loops) -> e.Expr:
        if self.lines is self.setup:
            return expr
        if self.is_constant(expr):
            return self.keep(expr, loops) if self._is_worth_keeping(expr, loops) else expr
        if isinstance(expr, e.Product):
            expr = self._with_constants_together(expr, loops)
        inner = loops + expr.loops if isinstance(expr, e.Sum) else loops
        return map_children(expr, lambda child: self.hoist_constants(child, inner))

    def _is_worth_keeping(self, expr: e.Expr, loops: Loops) -> bool:
        if isinstance(expr, e.Add | e.Product) and self.size(loops_used(loops, expr)) <= _SMALL:
            return True
        return any(map(_is_costly, walk(expr)))

    def _with_constants_together(self, product: e.Product, loops: Loops) -> e.Product:
        constant = e.Product(tuple(filter(self.is_constant, product.factors)))
        if len(constant.factors) < 2 or not self._is_worth_keeping(constant, loops):
            return product
        others = (factor for factor in product.factors if not self.is_constant(factor))
        return replace(product, factors=(constant, *others))


def _is_costly(node: e.Expr) -> bool:
    if isinstance(node, e.Product):
        return bool(node.divisors)
    return isinstance(node, e.Sum | e.Power | e.Call)
