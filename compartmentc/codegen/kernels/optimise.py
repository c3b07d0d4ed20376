"""Turn sums of products into chains of matrix products.

Written out, sum(C[a, b]*M[r, q]*I[b, q] for b in age for q in region) costs ages^2 * regions^2.
Summing over one variable at a time costs ages * regions * (ages + regions).
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

from compartmentc.codegen.kernels.memory import MemoryLayout
from compartmentc.model import expressions
from compartmentc.model.elements import indices_of
from compartmentc.model.expressions import children, free_variables, map_children, names_in, walk
from compartmentc.symbolic import algebra
from compartmentc.symbolic.program import STEP, TIME_SHIFT, Assign, Program, loops_used, rhs_of

# MERGED
# Move work out of inner loops and out of the rates, into arrays of its own.

Loops = tuple[expressions.Loop, ...]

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
        self._changing.update(map(rhs_of, program.states))
        for stage, lines in program.stages.items():
            if stage != "setup":
                self._changing.update(line.target.name for line in lines)
        self._known: dict[tuple[expressions.Expr, Loops], expressions.Ref] = {}

    def start_stage(self) -> None:
        self.lines = []
        self._known = {key: ref for key, ref in self._known.items() if self.is_constant(ref)}

    def size(self, loops: Sequence[expressions.Loop]) -> int:
        return math.prod(len(self._dimensions[loop.dimension].labels) for loop in loops)

    def is_constant(self, expr: expressions.Expr) -> bool:
        if isinstance(expr, expressions.Ref):
            return expr.name not in self._changing
        return not isinstance(expr, expressions.Time) and all(map(self.is_constant, children(expr)))

    def keep(self, expr: expressions.Expr, loops: Loops) -> expressions.Expr:
        """An array with an axis for each loop that `expr` uses, in the order given."""
        loops = loops_used(loops, expr)
        if self.size(loops) > LARGEST_TEMPORARY:
            return expr
        if (expr, loops) not in self._known:
            target = self._known[expr, loops] = expressions.Ref(
                f"kept'{len(self.arrays)}", indices_of(loops)
            )
            self.arrays[target.name] = tuple(loop.dimension for loop in loops)
            if self.is_constant(expr):
                self.setup.append(Assign(target, loops, expr))
            else:
                self._changing.add(target.name)
                self.lines.append(Assign(target, loops, expr))
        return self._known[expr, loops]

    def hoist_constants(self, expr: expressions.Expr, loops: Loops) -> expressions.Expr:
        if self.lines is self.setup:
            return expr
        if self.is_constant(expr):
            return self.keep(expr, loops) if self._is_worth_keeping(expr, loops) else expr
        if isinstance(expr, expressions.Product):
            expr = self._with_constants_together(expr, loops)
        inner = loops + expr.loops if isinstance(expr, expressions.Sum) else loops
        return map_children(expr, lambda child: self.hoist_constants(child, inner))

    def _is_worth_keeping(self, expr: expressions.Expr, loops: Loops) -> bool:
        if (
            isinstance(expr, expressions.Add | expressions.Product)
            and self.size(loops_used(loops, expr)) <= _SMALL
        ):
            return True
        return any(map(_is_costly, walk(expr)))

    def _with_constants_together(
        self, product: expressions.Product, loops: Loops
    ) -> expressions.Product:
        constant = expressions.Product(tuple(filter(self.is_constant, product.factors)))
        if len(constant.factors) < 2 or not self._is_worth_keeping(constant, loops):
            return product
        others = (factor for factor in product.factors if not self.is_constant(factor))
        return replace(product, factors=(constant, *others))


def _is_costly(node: expressions.Expr) -> bool:
    if isinstance(node, expressions.Product):
        return bool(node.divisors)
    return isinstance(node, expressions.Sum | expressions.Power | expressions.Call)


# MERGED
# Divide once and multiply many times, where loops would divide by the same number again.

# times_reciprocal(x, r) is x*r, but 0 for 0 times infinity, as 0/0 is in a rate.
TIMES_RECIPROCAL = "times_reciprocal"

_FEWEST_USES = 3


def with_reciprocals(expr: expressions.Expr, loops: Loops, kept: Temporaries) -> expressions.Expr:
    if isinstance(expr, expressions.Sum):
        return expr
    expr = map_children(expr, lambda child: with_reciprocals(child, loops, kept))
    if not isinstance(expr, expressions.Product) or not expr.divisors or expr.division == "plain":
        return expr
    above, below = expressions.Product(expr.factors), expressions.Product(expr.divisors)
    if kept.is_constant(expr) or kept.size(loops) < _FEWEST_USES * kept.size(
        loops_used(loops, below)
    ):
        return expr

    if expr.division == "derivative":
        return expressions.Product((above, kept.keep(_reciprocal(below, algebra.ZERO), loops)))
    at_zero = expressions.Product((algebra.ONE,), (below,))
    return expressions.Call(
        TIMES_RECIPROCAL, (above, kept.keep(_reciprocal(below, at_zero), loops))
    )


def _reciprocal(value: expressions.Expr, at_zero: expressions.Expr) -> expressions.Expr:
    """It stays finite when a population dwindles below 1e-308, where 1/x overflows."""
    most = sys.float_info.max
    finite = expressions.Call(
        "min", (expressions.Product((algebra.ONE,), (value,)), expressions.Number(most))
    )
    return expressions.If(
        expressions.Compare((value, algebra.ZERO), ("==",)),
        at_zero,
        expressions.Call("max", (finite, expressions.Number(-most))),
    )


# MERGED

# In terms. A smaller sum is left as it is written.
_WORTH_FACTORING = 32


@dataclass(frozen=True)
class _Factor:
    expr: expressions.Expr
    divides: expressions.Division | None = None


def tuned(program: Program) -> Program:
    """The same program, with sums factored and constant work moved to setup."""
    kept = Temporaries(program)
    stages = {}
    for stage, lines in program.stages.items():
        if stage != "setup":
            kept.start_stage()
        for line in lines:
            value = _without_sums(line.value, line.loops, kept)
            if stage == "rates":
                value = with_reciprocals(value, line.loops, kept)
            kept.lines.append(replace(line, value=kept.hoist_constants(value, line.loops)))
        stages[stage] = kept.lines
    return replace(program, arrays=kept.arrays, stages={k: tuple(v) for k, v in stages.items()})


def _without_sums(expr: expressions.Expr, loops: Loops, kept: Temporaries) -> expressions.Expr:
    if not isinstance(expr, expressions.Sum):
        return map_children(expr, lambda child: _without_sums(child, loops, kept))

    expr = replace(expr, body=_without_sums(expr.body, loops + expr.loops, kept))
    loops = loops_used(loops, expr)
    if kept.size(loops + expr.loops) < _WORTH_FACTORING:
        return kept.keep(kept.hoist_constants(expr, loops), loops)

    terms = [_factors(term) for term in _terms(expr.body)]
    fast = algebra.add(*(_contract(factors, expr.loops, loops, kept) for factors in terms))
    if not any(_can_be_zero_times_infinity(node) for node in walk(expr.body)):
        return fast
    # Regrouping can part a 0 from the empty group that it cancels. Then add up as written.
    return kept.keep(expressions.If(algebra.isnan(fast), expr, fast), loops)


def _can_be_zero_times_infinity(node: expressions.Expr) -> bool:
    return isinstance(node, expressions.If) or (
        isinstance(node, expressions.Product) and bool(node.divisors)
    )


def _terms(expr: expressions.Expr) -> list[expressions.Expr]:
    match expr:
        case expressions.Add():
            return [term for part in expr.terms for term in _terms(part)]
        case expressions.If(condition, expressions.Add() as then, otherwise) if algebra.is_zero(
            otherwise
        ):
            return [expressions.If(condition, term, otherwise) for term in _terms(then)]
    return [expr]


def _factors(expr: expressions.Expr) -> list[_Factor]:
    match expr:
        case expressions.Product():
            above = [factor for part in expr.factors for factor in _factors(part)]
            return above + [_Factor(divisor, expr.division) for divisor in expr.divisors]
        case expressions.Negate():
            return [_Factor(expressions.Number(-1.0)), *_factors(expr.operand)]
        case expressions.If(condition, then, otherwise) if algebra.is_zero(otherwise):
            return [_Factor(expressions.If(condition, algebra.ONE, algebra.ZERO)), *_factors(then)]
    return [_Factor(expr)]


def _product(factors: list[_Factor]) -> expressions.Expr:
    kinds = {factor.divides for factor in factors}
    division: expressions.Division = (
        "derivative" if "derivative" in kinds else "rate" if "rate" in kinds else "plain"
    )
    above = (factor.expr for factor in factors if not factor.divides)
    below = tuple(factor.expr for factor in factors if factor.divides)
    return algebra.multiply(*above, over=below, division=division)


def _split(factors: list[_Factor], loop: expressions.Loop) -> tuple[list[_Factor], list[_Factor]]:
    """The factors that use a loop's variable, and the rest."""
    using = [factor for factor in factors if loop.variable in free_variables(factor.expr)]
    return using, [factor for factor in factors if factor not in using]


def _contract(
    factors: list[_Factor], summed: Loops, outer: Loops, kept: Temporaries
) -> expressions.Expr:
    every = outer + summed

    def work(loop: expressions.Loop) -> int:
        return kept.size(loops_used(every, _product(_split(factors, loop)[0])))

    remaining = list(summed)
    while remaining:
        over = min(remaining, key=work)
        remaining.remove(over)
        using, factors = _split(factors, over)
        free = tuple(loop for loop in loops_used(every, _product(using)) if loop != over)
        factors.append(_Factor(_sum_over(over, using, free, kept)))
    return _product(factors)


def _sum_over(
    over: expressions.Loop, factors: list[_Factor], free: Loops, kept: Temporaries
) -> expressions.Expr:
    """One sum, laid out where possible so that its innermost loop runs along a row."""
    if free:
        along = max(reversed(free), key=lambda loop: kept.size([loop]))
        others = tuple(loop for loop in free if loop != along)
        row, weight = map(_product, _split(factors, along))
        order = (*others, over, along)
        is_laid_out = isinstance(row, expressions.Ref) and row.subscripts[-1] == expressions.Index(
            along.variable
        )
        if is_laid_out or kept.is_constant(row) or len(loops_used(order, row)) < len(order):
            row = row if is_laid_out else kept.keep(row, order)
            weight = (
                weight
                if isinstance(weight, expressions.Ref | expressions.Number)
                else kept.keep(weight, order)
            )
            return kept.keep(
                expressions.Sum((over,), expressions.Product((weight, row))), (*others, along)
            )
    return kept.keep(kept.hoist_constants(expressions.Sum((over,), _product(factors)), free), free)


# MERGED
# Find the arrays that the rates need only in passing, which can then live in registers.


def local_arrays(memory: MemoryLayout) -> list[str]:
    """Those that every other stage either leaves alone, or works out afresh for itself."""
    stages = memory.program.stages
    own = _writers(stages["rates"])
    names = [name for name in own if memory.is_scratch(name)]
    for lines in stages.values():
        written = _writers(lines)
        touched = {*written, *(name for line in lines for name in names_in(line.value))}
        names = [name for name in names if name not in touched or written.get(name) == own[name]]
    return names


def _writers(lines: Sequence[Assign]) -> dict[str, list[object]]:
    writers: dict[str, list[object]] = {}
    for line in lines:
        writers.setdefault(line.target.name, []).append((line.target, line.loops, line.mode))
    return writers
