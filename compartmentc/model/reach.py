"""What an expression reads, itself or through the lets, outputs and flows that it names."""

from collections.abc import Iterable, Iterator

from compartmentc.model.expressions import INTEGRALS, Call, Expr, Loop, Ref, Sum, Time
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow, Let, Output, Series
from compartmentc.model.trees import children

# An expression with the loops that it stands in.
Looped = tuple[Expr, tuple[Loop, ...]]


def nodes_reached(spec: Spec, starts: Iterable[Looped]) -> Iterator[Looped]:
    """Every node of these expressions and of the definitions behind them."""
    pending, seen = list(starts), set()
    while pending:
        node, loops = pending.pop()
        yield node, loops
        inner = loops + node.loops if isinstance(node, Sum) else loops
        pending += [(child, inner) for child in children(node)]
        if isinstance(node, Ref) and node.name not in seen:
            seen.add(node.name)
            match spec.quantities.get(node.name):
                case Let() | Output() as defined:
                    pending += [(clause.value, clause.loops) for clause in defined.clauses]
                case Flow() as flow:
                    pending.append((flow.rate, flow.loops))


def reads_incidence(spec: Spec, expr: Expr) -> bool:
    nodes = nodes_reached(spec, [(expr, ())])
    return any(isinstance(node, Call) and node.function == "incidence" for node, _ in nodes)


def reads_time(spec: Spec) -> bool:
    """Whether a rate does."""
    return any(
        isinstance(node, Time)
        or (isinstance(node, Ref) and isinstance(spec.quantities.get(node.name), Series))
        for node in _in_rates(spec)
    )


def reads_history(spec: Spec) -> bool:
    """Whether a rate reads a running total."""
    return any(isinstance(node, Call) and node.function in INTEGRALS for node in _in_rates(spec))


def names_in_rates(spec: Spec) -> set[str]:
    return {node.name for node in _in_rates(spec) if isinstance(node, Ref)}


def _in_rates(spec: Spec) -> list[Expr]:
    rates = [(flow.rate, flow.loops) for flow in spec.flows]
    rates += [(each.value, each.loops) for variable in spec.variables for each in variable.slopes]
    return [node for node, _ in nodes_reached(spec, rates)]
