"""Turn sums of products into chains of matrix products.

Written out, sum(C[a, b]*M[r, q]*I[b, q] for b in age for q in region) costs ages^2 * regions^2.
Summing over one variable at a time costs ages * regions * (ages + regions).
"""

from dataclasses import dataclass, replace

from compartmentc.codegen.kernels.reciprocals import with_reciprocals
from compartmentc.codegen.kernels.temporaries import Loops, Temporaries
from compartmentc.model import expressions as e
from compartmentc.model.trees import free_variables, map_children, walk
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.arrays import loops_used
from compartmentc.symbolic.program import Program

# In terms. A smaller sum is left as it is written.
_WORTH_FACTORING = 32


@dataclass(frozen=True)
class _Factor:
    expr: e.Expr
    divides: e.Division | None = None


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


def _without_sums(expr: e.Expr, loops: Loops, kept: Temporaries) -> e.Expr:
    if not isinstance(expr, e.Sum):
        return map_children(expr, lambda child: _without_sums(child, loops, kept))

    expr = replace(expr, body=_without_sums(expr.body, loops + expr.loops, kept))
    loops = loops_used(loops, expr)
    if kept.size(loops + expr.loops) < _WORTH_FACTORING:
        return kept.keep(kept.hoist_constants(expr, loops), loops)

    terms = [_factors(term) for term in _terms(expr.body)]
    fast = a.add(*(_contract(factors, expr.loops, loops, kept) for factors in terms))
    if not any(_can_be_zero_times_infinity(node) for node in walk(expr.body)):
        return fast
    # Regrouping can part a 0 from the empty group that it cancels. Then add up as written.
    return kept.keep(e.If(a.is_undefined(fast), expr, fast), loops)


def _can_be_zero_times_infinity(node: e.Expr) -> bool:
    return isinstance(node, e.If) or (isinstance(node, e.Product) and bool(node.divisors))


def _terms(expr: e.Expr) -> list[e.Expr]:
    match expr:
        case e.Add():
            return [term for part in expr.terms for term in _terms(part)]
        case e.If(condition, e.Add() as then, otherwise) if a.is_zero(otherwise):
            return [e.If(condition, term, otherwise) for term in _terms(then)]
    return [expr]


def _factors(expr: e.Expr) -> list[_Factor]:
    match expr:
        case e.Product():
            above = [factor for part in expr.factors for factor in _factors(part)]
            return above + [_Factor(divisor, expr.division) for divisor in expr.divisors]
        case e.Negate():
            return [_Factor(e.Number(-1.0)), *_factors(expr.operand)]
        case e.If(condition, then, otherwise) if a.is_zero(otherwise):
            return [_Factor(e.If(condition, a.ONE, a.ZERO)), *_factors(then)]
    return [_Factor(expr)]


def _product(factors: list[_Factor]) -> e.Expr:
    kinds = {factor.divides for factor in factors}
    division: e.Division = "slope" if "slope" in kinds else "rate" if "rate" in kinds else "plain"
    above = (factor.expr for factor in factors if not factor.divides)
    below = tuple(factor.expr for factor in factors if factor.divides)
    return a.multiply(*above, over=below, division=division)


def _split(factors: list[_Factor], loop: e.Loop) -> tuple[list[_Factor], list[_Factor]]:
    """The factors that use a loop's variable, and the rest."""
    using = [factor for factor in factors if loop.variable in free_variables(factor.expr)]
    return using, [factor for factor in factors if factor not in using]


def _contract(factors: list[_Factor], summed: Loops, outer: Loops, kept: Temporaries) -> e.Expr:
    every = outer + summed

    def work(loop: e.Loop) -> int:
        return kept.size(loops_used(every, _product(_split(factors, loop)[0])))

    remaining = list(summed)
    while remaining:
        over = min(remaining, key=work)
        remaining.remove(over)
        using, factors = _split(factors, over)
        free = tuple(loop for loop in loops_used(every, _product(using)) if loop != over)
        factors.append(_Factor(_sum_over(over, using, free, kept)))
    return _product(factors)


def _sum_over(over: e.Loop, factors: list[_Factor], free: Loops, kept: Temporaries) -> e.Expr:
    """One sum, laid out where possible so that its innermost loop runs along a row."""
    if free:
        along = max(reversed(free), key=lambda loop: kept.size([loop]))
        others = tuple(loop for loop in free if loop != along)
        row, weight = map(_product, _split(factors, along))
        order = (*others, over, along)
        is_laid_out = isinstance(row, e.Ref) and row.subscripts[-1] == e.Each(along.variable)
        if is_laid_out or kept.is_constant(row) or len(loops_used(order, row)) < len(order):
            row = row if is_laid_out else kept.keep(row, order)
            weight = weight if isinstance(weight, e.Ref | e.Number) else kept.keep(weight, order)
            return kept.keep(e.Sum((over,), e.Product((weight, row))), (*others, along))
    return kept.keep(kept.hoist_constants(e.Sum((over,), _product(factors)), free), free)
