"""Warnings about a model that is valid, but probably not what was meant."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.language.context import Context
from compartmentc.language.reciprocity import reciprocity_warnings
from compartmentc.language.syntax import Node
from compartmentc.language.vanishing import check_rates_vanish
from compartmentc.model.evaluation import evaluate
from compartmentc.model.expressions import Expr, Number
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Parameter


def warn(context: Context, spec: Spec, order: list[str]) -> None:
    _check_parameters_used(context)
    _check_reachable(context, spec)
    check_rates_vanish(context, spec, order)
    _check_transfer_times(context, spec, order)
    _check_pi(context)
    context.findings.add(*reciprocity_warnings(spec))


def _check_parameters_used(context: Context) -> None:
    used = {use.name for use in context.uses}
    for symbol in context.of_kind("parameter", "input"):
        if symbol.name not in used:
            hint = "Changing it changes nothing. Use it, or remove it."
            context.report("W301", f"{symbol.called} is never used", symbol.node, hint)


def _check_reachable(context: Context, spec: Spec) -> None:
    """Without `init` lines, people may start in any compartment that has an arrow."""
    filled = {
        compartment.name
        for compartment in spec.compartments
        if any(clause.value != Number(0) for clause in compartment.clauses)
    }
    arrows = spec.flows + spec.transfers
    if not context.lines("init"):
        filled |= {end.compartment.name for arrow in arrows for end in arrow.sources}
    filled |= {setting.name for scenario in spec.scenarios for setting in scenario.settings}

    outside = ""
    onward: dict[str, set[str]] = defaultdict(set)
    for arrow in arrows:
        for source in [end.compartment.name for end in arrow.sources] or [outside]:
            onward[source].update(end.compartment.name for end in arrow.targets)
    pending = [outside, *filled]
    while pending:
        reached = onward.pop(pending.pop(), set())
        filled |= reached
        pending.extend(reached)

    for symbol in context.of_kind("compartment"):
        if symbol.name not in filled:
            hint = "Give it an 'init' line or a flow into it, or check its spelling."
            context.report("W302", f"nobody can ever be in '{symbol.name}'", symbol.node, hint)


def _check_transfer_times(context: Context, spec: Spec, order: list[str]) -> None:
    clock = spec.clock
    if not spec.transfers or clock.end is None:
        return

    values = _single_values(spec, order)
    start = _value(clock.start or Number(clock.begin), values)
    for transfer in spec.transfers:
        at = _value(transfer.at, values)
        if at > clock.end or (at < start and transfer.period is None):
            message = (
                f"this transfer at {clock.describe(at)} is outside the run, so it never happens"
            )
            hint = f"The run is from {clock.describe(start)} to {clock.describe(clock.end)}."
            context.findings.add(Diagnostic("W304", message, transfer.place, hint))


def _single_values(spec: Spec, order: list[str]) -> dict[str, np.ndarray]:
    """The constants that have a value and no subscripts."""
    values: dict[str, np.ndarray] = {}
    for name in order:
        quantity = spec.quantities.get(name)
        if isinstance(quantity, Parameter | Let) and quantity.clauses and not quantity.dimensions:
            scale = quantity.scale if isinstance(quantity, Parameter) else 1
            values[name] = np.array(scale * _value(quantity.clauses[0].value, values))
    return values


def _value(expr: Expr, values: dict[str, np.ndarray]) -> float:
    with contextlib.suppress(KeyError):
        return float(evaluate(expr, values=values))
    return np.nan


def _check_pi(context: Context) -> None:
    """Many papers call the birth rate pi, and every other undeclared name would be a parameter."""

    def outside_geometry(node: Node) -> Iterator[Node]:
        if node.word == "pi":
            yield node
        elif not (node.calls("sin") or node.calls("cos") or node.calls("sqrt")):
            for child in node.children:
                yield from outside_geometry(child)

    if not context.declares_parameters and "pi" not in context.symbols:
        for node in (node for line in context.lines("flow") for node in outside_geometry(line)):
            hint = "If it is a rate, declare the parameters: param pi, ..."
            context.report("W309", "pi is 3.14159 here, not a parameter", node, hint)
