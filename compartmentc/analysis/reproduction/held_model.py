"""A model whose denominators and conditions read a second copy of the state.

Differentiating beta*S*I/N by I in mid-epidemic would also count that one more case makes N larger.
With N held, what is left is the rate at which each case infects.
"""

from collections.abc import Callable
from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of, loops_over, turn_condition
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Let, Variable
from compartmentc.model.trees import map_children, names_in
from compartmentc.standalone.next_generation import TRACE
from compartmentc.symbolic.arrays import loops_used

_NEXT_TO_NONE = e.Number(TRACE**0.5)


def with_running_totals(spec: Spec) -> Spec:
    """The same model, with a last variable for each `cumulative` that a rate or a let reads."""
    totals: list[Variable] = []

    def rewritten(expr: e.Expr, loops: tuple[e.Loop, ...]) -> e.Expr:
        inner = loops + expr.loops if isinstance(expr, e.Sum) else loops
        expr = map_children(expr, lambda child: rewritten(child, inner))
        if not (isinstance(expr, e.Call) and expr.function == "cumulative"):
            return expr
        loops, name = loops_used(loops, expr), f"cumulative'{len(totals)}'total"
        slope = Clause(each_of(loops), loops, expr.arguments[0])
        dimensions = tuple(loop.dimension for loop in loops)
        totals.append(Variable(name=name, dimensions=dimensions, slopes=(slope,)))
        return e.Ref(name, each_of(loops))

    def clauses(some: tuple[Clause, ...]) -> tuple[Clause, ...]:
        return tuple(replace(each, value=rewritten(each.value, each.loops)) for each in some)

    flows = tuple(replace(flow, rate=rewritten(flow.rate, flow.loops)) for flow in spec.flows)
    lets = tuple(replace(let, clauses=clauses(let.clauses)) for let in spec.lets)
    variables = [replace(each, slopes=clauses(each.slopes)) for each in spec.variables]
    return replace(spec, flows=flows, lets=lets, variables=(*variables, *totals))


def with_held_copy(spec: Spec) -> Spec:
    """Its state vector is that of `spec` twice over. The second half is the one that is held."""
    changing = {each.name for each in (*spec.states, *spec.lets, *spec.flows)}

    def held(expr: e.Expr) -> e.Expr:
        if isinstance(expr, e.Ref) and expr.name in changing:
            return replace(expr, name=_held(expr.name))
        return map_children(expr, held)

    def live(expr: e.Expr) -> e.Expr:
        match expr:
            case e.Product():
                factors, divisors = live_factors(expr.factors), tuple(map(held, expr.divisors))
                return replace(expr, factors=factors, divisors=divisors)
            case e.Power(_, e.Negate()) | e.Compare():
                return held(expr)
            case e.Power(_, e.Number(exponent)) if exponent < 0:
                return held(expr)
        return map_children(expr, live)

    def live_factors(factors: tuple[e.Expr, ...]) -> tuple[e.Expr, ...]:
        """Beside a factor that vanishes with the infected, one that does not is held.

        So is the mixing weight in `weight[b]*I[b]`, which counts the infected among everyone.
        """
        alive = [live(factor) for factor in factors]
        rebuilt: list[e.Expr] = []
        moving = [k for k, factor in enumerate(factors) if changing & set(names_in(factor))]
        for k, factor in enumerate(factors):
            others = tuple(alive[j] for j in moving if j != k)
            is_state = isinstance(factor, e.Ref) and factor.name in spec.state_slices
            if k in moving and others and not is_state:
                sizes = (e.Call("abs", (x,)) for x in (e.Product(others), _NEXT_TO_NONE, alive[k]))
                rebuilt.append(e.If(e.Compare(tuple(sizes), ("<", "<")), held(factor), alive[k]))
            else:
                rebuilt.append(alive[k])
        return tuple(rebuilt)

    def rewritten(clauses: tuple[Clause, ...], how: Callable) -> tuple[Clause, ...]:
        return tuple(replace(clause, value=how(clause.value)) for clause in clauses)

    lets = [replace(let, clauses=rewritten(let.clauses, live)) for let in spec.lets]
    lets += [
        replace(let, name=_held(let.name), clauses=rewritten(let.clauses, held))
        for let in spec.lets
    ]
    for flow in spec.flows:
        rate, exists = held(flow.rate), turn_condition(spec, flow)
        rate = rate if exists is None else e.If(exists, rate, e.Number(0))
        clause = Clause(each_of(flow.loops), flow.loops, rate)
        lets.append(Let(name=_held(flow.name), dimensions=flow.dimensions, clauses=(clause,)))

    variables = [replace(each, slopes=rewritten(each.slopes, live)) for each in spec.variables]
    for state in spec.states:
        loops = loops_over(state.dimensions)
        still = (Clause(each_of(loops), loops, e.Number(0)),)
        variables.append(
            Variable(name=_held(state.name), dimensions=state.dimensions, slopes=still)
        )
    flows = tuple(replace(flow, rate=live(flow.rate)) for flow in spec.flows)
    return replace(spec, lets=tuple(lets), flows=flows, variables=tuple(variables))


def _held(name: str) -> str:
    return f"{name}'held"
