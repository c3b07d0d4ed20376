"""From a model to its program."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from compartmentc.model.expressions import Call, Expr, If
from compartmentc.model.spec import Spec
from compartmentc.model.trees import map_children
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.chain_rule import ChainRule
from compartmentc.symbolic.instants import has_come, lookup_time
from compartmentc.symbolic.lowering import Lowering
from compartmentc.symbolic.program import Probe, Program, given, tangent
from compartmentc.symbolic.tangents import active_arrays, with_tangents


def derive(
    spec: Spec,
    *,
    outputs: bool = True,
    probes: Sequence[Probe] = (),
    varied: Iterable[str] | None = None,
    by_events: bool = False,
    by_leaps: bool = False,
) -> Program:
    """The program of a model, reporting its outputs (unless told not to) and the probes.

    With `varied`, the names of parameters and of states whose initial values may move, it also
    carries a tangent. An empty `varied` is enough for the Jacobian. With `by_events` it gives
    the flows and the transfers' amounts, but leaves it to the solver to move people.
    `by_leaps` adds the stage `near`, which says whether a leap could change a condition.
    """
    program = Lowering(spec, outputs, probes, by_events, by_leaps).program()
    arrays = program.arrays | {given(name): program.arrays[name] for name in program.settable}
    stages, rule = program.stages, None

    if varied is not None:
        varied = frozenset(varied)
        active = active_arrays(program, varied)
        arrays |= {tangent(name): arrays[name] for name in arrays if name in active}
        stages, rule = with_tangents(program, active), ChainRule(active)

    stages = {
        stage: tuple(replace(line, value=_spelled_out(line.value, stage, rule)) for line in lines)
        for stage, lines in stages.items()
    }
    return replace(program, arrays=arrays, stages=stages, varied=varied)


def _spelled_out(expr: Expr, stage: str, rule: ChainRule | None) -> Expr:
    """Replace the three calls that lowering leaves, whose meaning depends on the tangent."""
    match expr:
        case Call("override", (value, formula)):
            expr = If(a.is_undefined(value), formula, value)
        case Call("reached", (time,)):
            expr = has_come(time, rule.of(time) if rule else None)
        case Call("lookup", (knots, table)):
            return a.call("lookup", knots, table, lookup_time(bool(rule) and stage != "report"))
    return map_children(expr, lambda child: _spelled_out(child, stage, rule))
