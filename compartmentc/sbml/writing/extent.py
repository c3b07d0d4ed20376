"""What of a model goes into SBML, and whether it is small enough to write out."""

from collections.abc import Sequence

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.model import expressions as e
from compartmentc.model.reach import nodes_reached, reads_incidence
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Output, Series
from compartmentc.model.trees import children

_MOST_TERMS = 500_000


def definitions(spec: Spec) -> list[Let | Output]:
    """An incidence looks back over a period, which would need a delay."""
    every: list[Let | Output] = [*spec.lets, *spec.outputs]
    return [each for each in every if not reads_incidence(spec, e.Ref(each.name))]


def names_in_rates(spec: Spec) -> set[str]:
    rates = [(flow.rate, ()) for flow in (*spec.flows, *spec.transfers)]
    rates += [(clause.value, ()) for variable in spec.variables for clause in variable.slopes]
    return {node.name for node, _ in nodes_reached(spec, rates) if isinstance(node, e.Ref)}


def omissions(spec: Spec) -> list[Diagnostic]:
    written = {each.name for each in definitions(spec)}
    found = []
    if lost := [each.name for each in (*spec.lets, *spec.outputs) if each.name not in written]:
        message = f"SBML has no incidence, so {listing(lost)} cannot be exported"
        found.append(Diagnostic("W591", message, hint="Export a cumulative, and take differences."))
    parts = {
        "measures": spec.measures,
        "scenarios": spec.scenarios,
        "observations": spec.observations,
    }
    if others := [name for name, some in parts.items() if some]:
        message = f"SBML holds the model's dynamics, but not its {listing(others)}"
        found.append(Diagnostic("N591", message))
    return found


def check_size(spec: Spec) -> None:
    terms = 0
    for each in (*spec.states, *spec.parameters, *spec.series, *definitions(spec)):
        knots = 8 * len(each.knots) if isinstance(each, Series) else 0
        terms += spec.size(each.dimensions) * (1 + knots)
        clauses = (*each.clauses, *getattr(each, "slopes", ()))
        terms += sum(_terms(spec, clause.value, clause.loops) for clause in clauses)
    terms += sum(_terms(spec, flow.rate, flow.loops) for flow in (*spec.flows, *spec.transfers))
    if terms > _MOST_TERMS:
        message = f"written out, this model has {terms:,} terms; the limit is {_MOST_TERMS:,}"
        raise refuse("E591", message, hint="SBML has no strata. Use generate for a large model.")


def _terms(spec: Spec, expr: e.Expr, loops: Sequence[e.Loop]) -> int:
    inner = expr.loops if isinstance(expr, e.Sum) else ()
    within = 1 + sum(_terms(spec, child, inner) for child in children(expr))
    return spec.size([loop.dimension for loop in loops]) * within
