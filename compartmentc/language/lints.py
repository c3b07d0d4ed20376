"""Warnings about a model that is valid, but probably not what was meant."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.language.context import Context
from compartmentc.language.population import counters_in_total, undivided_rates
from compartmentc.language.reading import formulas_of, names_behind
from compartmentc.language.reciprocity import reciprocity_warnings
from compartmentc.language.syntax import Node
from compartmentc.language.vanishing import check_rates_vanish
from compartmentc.model import expressions as e
from compartmentc.model.evaluation import evaluate
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Parameter
from compartmentc.model.trees import children, walk


def warn(context: Context, spec: Spec, order: list[str]) -> None:
    _check_parameters_used(context)
    _check_reachable(context, spec)
    check_rates_vanish(context, spec, order)
    _check_transfer_times(context, spec, order)
    _check_pi(context)
    context.findings.add(
        *_instants(spec, order),
        *counters_in_total(spec),
        *undivided_rates(spec, order),
        *reciprocity_warnings(spec),
    )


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
        if any(clause.value != e.Number(0) for clause in compartment.clauses)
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
    start = _value(clock.start or e.Number(clock.begin), values)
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


def _value(expr: e.Expr, values: dict[str, np.ndarray]) -> float:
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


def _instants(spec: Spec, order: list[str]) -> Iterator[Diagnostic]:
    """A rate under `t == 30` acts for no time at all. One under `floor(t) == 30` acts for a day."""
    clocks = {each.name: 2 for each in spec.states + spec.series}

    def times_in(expr: e.Expr) -> int:
        """1 if this runs steadily with t and 0 if it is constant. With more it may stand still."""
        if isinstance(expr, e.Time | e.Ref):
            return clocks.get(expr.name, 0) if isinstance(expr, e.Ref) else 1
        is_steady = not isinstance(expr, e.Compare | e.Logic | e.If | e.Sum) and not (
            isinstance(expr, e.Call) and expr.function in ("floor", "ceil", "min", "max")
        )
        return min(2, sum(map(times_in, children(expr))) * (1 if is_steady else 2))

    def is_instant(node: e.Expr) -> bool:
        return isinstance(node, e.Compare) and any(
            operator in ("==", "!=") and times_in(left) + times_in(right) == 1
            for left, operator, right in zip(
                node.operands, node.operators, node.operands[1:], strict=False
            )
        )

    for name in order:
        if definition := formulas_of(spec.quantities.get(name)):
            clocks[name] = max(map(times_in, definition))
    rates = [(flow.rate, flow.place) for flow in spec.flows]
    rates += [(each.value, each.place) for variable in spec.variables for each in variable.slopes]
    behind = (spec.quantities[x] for x in names_behind(spec, (rate for rate, _ in rates)))
    rates += [
        (each.value, each.place) for let in behind if isinstance(let, Let) for each in let.clauses
    ]
    for formula, place in rates:
        if any(map(is_instant, walk(formula))):
            message = "this tests for an instant of time, in which a rate moves nobody"
            hint = (
                "To move people at once, write 'at 30: S -> V : 100', or 'every 7 from 0: ...'. "
                "For a whole day, test '30 <= t < 31'."
            )
            yield Diagnostic("W310", message, place, hint)
