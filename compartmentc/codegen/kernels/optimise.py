"""Optimisation passes over a program, before it is written as LLVM IR.

- Sums of products are contracted one index at a time, as by einsum. Written out,
  sum(C[a, b]*M[r, q]*I[b, q] for b in age for q in region) costs ages^2 * regions^2. As a chain of
  matrix products it costs ages * regions * (ages + regions).
- A division that a loop would repeat becomes a multiplication by a stored reciprocal.
- Subexpressions that are constant over a run are hoisted into `setup`.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

from compartmentc.codegen.kernels.memory import MemoryLayout
from compartmentc.model import expressions as e
from compartmentc.model.elements import indices_of
from compartmentc.model.expressions import children, free_variables, map_children, names_in, walk
from compartmentc.symbolic import algebra
from compartmentc.symbolic.program import STEP, TIME_SHIFT, Assign, Program, loops_used, rhs_of

Loops = tuple[e.Loop, ...]

# In elements. Beyond this, recomputing is cheaper than the memory.
_MAX_TEMPORARY_SIZE = 4_000_000
# Up to this many elements, even a plain sum or product is worth an array.
_MAX_CHEAP_SIZE = 32
# In terms. A smaller sum is left as it is written.
_MIN_TERMS_TO_FACTOR = 32
_MIN_RECIPROCAL_USES = 3

# times_reciprocal(x, r) is x*r, but 0 for 0 times infinity, as 0/0 is in a rate.
TIMES_RECIPROCAL = "times_reciprocal"


def optimise_program(program: Program) -> Program:
    """The same program, with sums factored and constant work moved to setup."""
    temps = _Temporaries(program)
    stages = {}
    for stage, lines in program.stages.items():
        if stage != "setup":
            temps.start_stage()
        for line in lines:
            value = _factor_sums(line.value, line.loops, temps)
            if stage == "rates":
                value = _with_reciprocals(value, line.loops, temps)
            temps.lines.append(replace(line, value=temps.hoist_constants(value, line.loops)))
        stages[stage] = temps.lines
    return replace(program, arrays=temps.arrays, stages={k: tuple(v) for k, v in stages.items()})


class _Temporaries:
    """Statements go to `lines`, or to `setup` if they are constant over a run."""

    def __init__(self, program: Program) -> None:
        self.arrays = dict(program.arrays)
        self.setup: list[Assign] = []
        self.lines = self.setup
        self._dimensions = program.dimensions
        self._varying = {STEP, TIME_SHIFT, *program.states, *program.state_tangents}
        self._varying.update(map(rhs_of, program.states))
        for stage, lines in program.stages.items():
            if stage != "setup":
                self._varying.update(line.target.name for line in lines)
        self._stored: dict[tuple[e.Expr, Loops], e.Ref] = {}

    def start_stage(self) -> None:
        self.lines = []
        self._stored = {key: ref for key, ref in self._stored.items() if self.is_constant(ref)}

    def size(self, loops: Sequence[e.Loop]) -> int:
        return math.prod(len(self._dimensions[loop.dimension].labels) for loop in loops)

    def is_constant(self, expr: e.Expr) -> bool:
        if isinstance(expr, e.Ref):
            return expr.name not in self._varying
        return not isinstance(expr, e.Time) and all(map(self.is_constant, children(expr)))

    def store(self, expr: e.Expr, loops: Loops) -> e.Expr:
        """An array with an axis for each loop that `expr` uses, in the order given."""
        loops = loops_used(loops, expr)
        if self.size(loops) > _MAX_TEMPORARY_SIZE:
            return expr
        if (expr, loops) not in self._stored:
            target = self._stored[expr, loops] = e.Ref(
                f"kept'{len(self.arrays)}", indices_of(loops)
            )
            self.arrays[target.name] = tuple(loop.dimension for loop in loops)
            if self.is_constant(expr):
                self.setup.append(Assign(target, loops, expr))
            else:
                self._varying.add(target.name)
                self.lines.append(Assign(target, loops, expr))
        return self._stored[expr, loops]

    def hoist_constants(self, expr: e.Expr, loops: Loops) -> e.Expr:
        if self.lines is self.setup:
            return expr
        if self.is_constant(expr):
            return self.store(expr, loops) if self._is_worth_storing(expr, loops) else expr
        if isinstance(expr, e.Product):
            expr = self._group_constants(expr, loops)
        inner = loops + expr.loops if isinstance(expr, e.Sum) else loops
        return map_children(expr, lambda child: self.hoist_constants(child, inner))

    def _is_worth_storing(self, expr: e.Expr, loops: Loops) -> bool:
        if (
            isinstance(expr, e.Add | e.Product)
            and self.size(loops_used(loops, expr)) <= _MAX_CHEAP_SIZE
        ):
            return True
        return any(map(_is_costly, walk(expr)))

    def _group_constants(self, product: e.Product, loops: Loops) -> e.Product:
        constant = e.Product(tuple(filter(self.is_constant, product.factors)))
        if len(constant.factors) < 2 or not self._is_worth_storing(constant, loops):
            return product
        others = (factor for factor in product.factors if not self.is_constant(factor))
        return replace(product, factors=(constant, *others))


def _is_costly(node: e.Expr) -> bool:
    if isinstance(node, e.Product):
        return bool(node.divisors)
    return isinstance(node, e.Sum | e.Power | e.Call)


def _with_reciprocals(expr: e.Expr, loops: Loops, temps: _Temporaries) -> e.Expr:
    if isinstance(expr, e.Sum):
        return expr
    expr = map_children(expr, lambda child: _with_reciprocals(child, loops, temps))
    if not isinstance(expr, e.Product) or not expr.divisors or expr.division == "plain":
        return expr
    numerator, denominator = e.Product(expr.factors), e.Product(expr.divisors)
    uses = temps.size(loops) // temps.size(loops_used(loops, denominator))
    if temps.is_constant(expr) or uses < _MIN_RECIPROCAL_USES:
        return expr

    if expr.division == "derivative":
        return e.Product((numerator, temps.store(_reciprocal(denominator, algebra.ZERO), loops)))
    at_zero = e.Product((algebra.ONE,), (denominator,))
    return e.Call(
        TIMES_RECIPROCAL, (numerator, temps.store(_reciprocal(denominator, at_zero), loops))
    )


def _reciprocal(value: e.Expr, at_zero: e.Expr) -> e.Expr:
    """It stays finite when a population dwindles below 1e-308, where 1/x overflows."""
    largest = sys.float_info.max
    finite = e.Call("min", (e.Product((algebra.ONE,), (value,)), e.Number(largest)))
    return e.If(
        e.Compare((value, algebra.ZERO), ("==",)),
        at_zero,
        e.Call("max", (finite, e.Number(-largest))),
    )


@dataclass(frozen=True)
class _Factor:
    expr: e.Expr
    divides: e.Division | None = None


def _factor_sums(expr: e.Expr, loops: Loops, temps: _Temporaries) -> e.Expr:
    if not isinstance(expr, e.Sum):
        return map_children(expr, lambda child: _factor_sums(child, loops, temps))

    expr = replace(expr, body=_factor_sums(expr.body, loops + expr.loops, temps))
    loops = loops_used(loops, expr)
    if temps.size(loops + expr.loops) < _MIN_TERMS_TO_FACTOR:
        return temps.store(temps.hoist_constants(expr, loops), loops)

    terms = [_factors(term) for term in _terms(expr.body)]
    fast = algebra.add(*(_contract(factors, expr.loops, loops, temps) for factors in terms))
    if not any(_can_be_zero_times_infinity(node) for node in walk(expr.body)):
        return fast
    # Regrouping can separate a 0 from the empty group that it cancels. Then sum as written.
    return temps.store(e.If(algebra.isnan(fast), expr, fast), loops)


def _can_be_zero_times_infinity(node: e.Expr) -> bool:
    return isinstance(node, e.If) or (isinstance(node, e.Product) and bool(node.divisors))


def _terms(expr: e.Expr) -> list[e.Expr]:
    match expr:
        case e.Add():
            return [term for part in expr.terms for term in _terms(part)]
        case e.If(condition, e.Add() as then, otherwise) if algebra.is_zero(otherwise):
            return [e.If(condition, term, otherwise) for term in _terms(then)]
    return [expr]


def _factors(expr: e.Expr) -> list[_Factor]:
    match expr:
        case e.Product():
            numerator = [factor for part in expr.factors for factor in _factors(part)]
            return numerator + [_Factor(divisor, expr.division) for divisor in expr.divisors]
        case e.Negate():
            return [_Factor(e.Number(-1.0)), *_factors(expr.operand)]
        case e.If(condition, then, otherwise) if algebra.is_zero(otherwise):
            return [_Factor(e.If(condition, algebra.ONE, algebra.ZERO)), *_factors(then)]
    return [_Factor(expr)]


def _product(factors: list[_Factor]) -> e.Expr:
    kinds = {factor.divides for factor in factors}
    division: e.Division = (
        "derivative" if "derivative" in kinds else "rate" if "rate" in kinds else "plain"
    )
    numerator = (factor.expr for factor in factors if not factor.divides)
    denominator = tuple(factor.expr for factor in factors if factor.divides)
    return algebra.multiply(*numerator, over=denominator, division=division)


def _split(factors: list[_Factor], loop: e.Loop) -> tuple[list[_Factor], list[_Factor]]:
    """The factors that use a loop's variable, and the rest."""
    using = [factor for factor in factors if loop.variable in free_variables(factor.expr)]
    return using, [factor for factor in factors if factor not in using]


def _contract(factors: list[_Factor], summed: Loops, outer: Loops, temps: _Temporaries) -> e.Expr:
    all_loops = outer + summed

    def work(loop: e.Loop) -> int:
        return temps.size(loops_used(all_loops, _product(_split(factors, loop)[0])))

    remaining = list(summed)
    while remaining:
        over = min(remaining, key=work)
        remaining.remove(over)
        using, factors = _split(factors, over)
        free = tuple(loop for loop in loops_used(all_loops, _product(using)) if loop != over)
        factors.append(_Factor(_sum_over(over, using, free, temps)))
    return _product(factors)


def _sum_over(over: e.Loop, factors: list[_Factor], free: Loops, temps: _Temporaries) -> e.Expr:
    """One sum, laid out where possible so that its innermost loop runs along a row."""
    if free:
        along = max(reversed(free), key=lambda loop: temps.size([loop]))
        others = tuple(loop for loop in free if loop != along)
        row, weight = map(_product, _split(factors, along))
        order = (*others, over, along)
        is_laid_out = isinstance(row, e.Ref) and row.subscripts[-1] == e.Index(along.variable)
        if is_laid_out or temps.is_constant(row) or len(loops_used(order, row)) < len(order):
            row = row if is_laid_out else temps.store(row, order)
            if not isinstance(weight, e.Ref | e.Number):
                weight = temps.store(weight, order)
            return temps.store(e.Sum((over,), e.Product((weight, row))), (*others, along))
    return temps.store(temps.hoist_constants(e.Sum((over,), _product(factors)), free), free)


def local_arrays(memory: MemoryLayout) -> list[str]:
    """The arrays of `rates` that can stay in registers: other stages ignore or recompute them."""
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
