"""What an expression depends on, directly or through the definitions of the names in it."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from compartmentc.diagnostics import listing
from compartmentc.model import expressions as e
from compartmentc.model.expressions import INTEGRALS, children, walk, walk_in_loops
from compartmentc.model.functions import FUNCTIONS, JUMPS, KINKS, PERIODIC, function_of
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow, Let, Output, Parameter, Quantity, Series


def definition_of(quantity: Quantity | None) -> list[e.ExprInLoops]:
    """The formulas that a name stands for. A state or an input has none."""
    if isinstance(quantity, Let | Output | Parameter):
        return [(clause.value, clause.loops) for clause in quantity.clauses]
    return [(quantity.rate, quantity.loops)] if isinstance(quantity, Flow) else []


def formulas_of(quantity: Quantity | None) -> list[e.Expr]:
    return [formula for formula, _ in definition_of(quantity)]


def walk_definitions(
    spec: Spec, roots: Iterable[e.ExprInLoops], *, parameters: bool = False, opaque: str = ""
) -> Iterator[e.ExprInLoops]:
    """Every node of these expressions and of the definitions that they read, the nearest first.

    The formulas of parameters are entered only if asked for, and that of `opaque` never.
    """
    queue, seen = list(roots), {opaque}
    for root in queue:
        for node, loops in walk_in_loops(*root):
            yield node, loops
            if isinstance(node, e.Ref) and node.name not in seen:
                seen.add(node.name)
                quantity = spec.quantities.get(node.name)
                if parameters or not isinstance(quantity, Parameter):
                    queue += definition_of(quantity)


def transitive_nodes(spec: Spec, exprs: Iterable[e.Expr], opaque: str = "") -> Iterator[e.Expr]:
    """The nodes of `walk_definitions` without their loops, through parameters too."""
    roots = [(expr, ()) for expr in exprs]
    return (node for node, _ in walk_definitions(spec, roots, parameters=True, opaque=opaque))


def transitive_names(spec: Spec, exprs: Iterable[e.Expr], opaque: str = "") -> list[str]:
    """The names among `transitive_nodes`, the nearest first."""
    nodes = transitive_nodes(spec, exprs, opaque)
    return list(dict.fromkeys(node.name for node in nodes if isinstance(node, e.Ref)))


def incidence_widths(spec: Spec, exprs: Iterable[e.Expr]) -> list[e.Number]:
    """The width of each `incidence` that these expressions depend on."""
    calls = (x for x in transitive_nodes(spec, exprs) if isinstance(x, e.Call))
    widths = (call.arguments[1] for call in calls if call.function == "incidence")
    return [width for width in widths if isinstance(width, e.Number)]


def reads_incidence(spec: Spec, expr: e.Expr) -> bool:
    return bool(incidence_widths(spec, [expr]))


def rates_read_time(spec: Spec) -> bool:
    """Whether the system is non-autonomous: a rate reads t or an input."""
    return any(
        isinstance(node, e.Time)
        or (isinstance(node, e.Ref) and isinstance(spec.quantities.get(node.name), Series))
        for node in _rate_nodes(spec)
    )


def rates_read_integrals(spec: Spec) -> bool:
    return any(
        isinstance(node, e.Call) and node.function in INTEGRALS for node in _rate_nodes(spec)
    )


def names_in_rates(spec: Spec) -> set[str]:
    return _names(_rate_nodes(spec))


def nonfinite_hint(spec: Spec) -> str:
    """What to look for when a value is not finite, with the domains of the functions in use."""
    formulas = [clause.value for x in spec.quantities.values() for clause in x.clauses]
    called = {function_of(node) for x in formulas + _model_formulas(spec) for node in walk(x)}
    hint = "Look for a division by zero, or the root or logarithm of a negative number."
    for function in FUNCTIONS.values():
        low, high = function.domain
        if function in called and function.derivative and math.isfinite(low):
            if math.isfinite(high):
                hint += f" The argument of {function.name} must lie between {low:g} and {high:g}."
            elif low:
                hint += f" The argument of {function.name} must be above {low:g}."
    if overflowing := [x.name for x in FUNCTIONS.values() if x.overflows and x in called]:
        hint += f" An argument beyond about 710 makes {listing(overflowing)} overflow."
    return hint


class SwitchParameters(NamedTuple):
    """The parameters in which a likelihood is not smooth. Each set lies within the one before it.

    `every` one is read by a condition, a rounding, a kink, or the time of a start or a transfer.
    The `timed` ones help to set a time. The `times` are such a time, in the model's own unit.
    """

    every: frozenset[str]
    timed: frozenset[str]
    times: frozenset[str]


def switch_parameters(spec: Spec) -> SwitchParameters:
    """Only what can affect the states or the observations is counted."""
    times = [transfer.at for transfer in spec.transfers]
    if spec.clock.start is not None:
        times.append(spec.clock.start)
    schedule = times + [x.period for x in spec.transfers if x.period is not None]

    timed = set(transitive_names(spec, schedule))
    every = set(timed)
    for node in transitive_nodes(spec, [*_model_formulas(spec), *schedule]):
        if operands := _switch_operands(spec, node):
            nodes = list(transitive_nodes(spec, operands))
            every |= _names(nodes)
            if e.Time() in nodes:
                timed |= _names(nodes)
            times += _compared_with_time(node, operands)

    parameters = frozenset(x.name for x in spec.parameters)
    unscaled = frozenset(x.name for x in spec.parameters if x.scale == 1)
    return SwitchParameters(parameters & every, parameters & timed, unscaled & _names(times))


def pulse_parameters(spec: Spec) -> tuple[set[str], set[str]]:
    """The names in the centres and in the widths of smooth pulses.

    A pulse has a power of `t - T`, as in `exp(-((t - T)/w)^2)`, or a rise and a fall, as in
    `tanh(t - T) - tanh(t - T - D)`. A lone step, or the phase of a wave, needs no search.
    """
    nodes = list(transitive_nodes(spec, _model_formulas(spec)))
    if e.Time() not in nodes:
        return set(), set()
    sigmoids = [x for x in nodes if (function := function_of(x)) and function.saturation]
    powers = [x for x in nodes if isinstance(x, e.Power)]
    waves = [x for x in nodes if isinstance(x, e.Call) and x.function in PERIODIC]
    centres = _time_offsets(spec, powers)
    if len(steps := [x for x in sigmoids if _time_offsets(spec, [x])]) > 1:
        centres |= _time_offsets(spec, steps)
    centres -= _time_offsets(spec, waves)
    pulses = [x for x in (*sigmoids, *powers) if _time_offsets(spec, [x]) & centres]
    return centres, set(transitive_names(spec, pulses)) - centres


def _rate_nodes(spec: Spec) -> list[e.Expr]:
    rates = [(flow.rate, flow.loops) for flow in spec.flows]
    rates += [(x.value, x.loops) for variable in spec.variables for x in variable.derivatives]
    return [node for node, _ in walk_definitions(spec, rates)]


def _model_formulas(spec: Spec) -> list[e.Expr]:
    """Rates, amounts, initial values and the arguments of observations."""
    formulas = [flow.rate for flow in (*spec.flows, *spec.transfers)]
    formulas += [clause.value for state in spec.states for clause in state.clauses]
    formulas += [clause.value for variable in spec.variables for clause in variable.derivatives]
    return formulas + [x for observation in spec.observations for x in observation.arguments]


def _time_offsets(spec: Spec, exprs: Iterable[e.Expr]) -> set[str]:
    """T in each `t - T`, `T - t` or `t - T - D`."""
    names = set()
    for node in transitive_nodes(spec, exprs):
        if isinstance(node, e.Add):
            terms = [x.operand if isinstance(x, e.Negate) else x for x in node.terms]
            if e.Time() in terms:
                names |= _names([x for x in terms if isinstance(x, e.Ref)][:1])
    return names


def _switch_operands(spec: Spec, node: e.Expr) -> tuple[e.Expr, ...]:
    """What decides which side of a jump or a kink this node is on."""
    match node:
        case e.Compare() | e.Logic():
            return children(node)
        case e.If():
            return (node.condition,)
        case e.Call(function, arguments) if function in JUMPS:
            return arguments
        case e.Call(function, arguments) if function in KINKS:
            # max(rho*I, 1e-9) only keeps a value valid; max(0, t - T) and min(g*I, beds) switch.
            varying = [x for x in arguments if not isinstance(x, e.Number)]
            has_difference = (isinstance(x, e.Negate) for x in transitive_nodes(spec, varying))
            if len(varying) > 1 or any(has_difference):
                return arguments
    return ()


def _compared_with_time(node: e.Expr, operands: tuple[e.Expr, ...]) -> Iterator[e.Expr]:
    """T in `t < T` and `min(t, T)`; also in `t - T > 0`, `max(0, (t - T)/d)` and `abs(t - T)`."""
    if isinstance(node, e.Call) and node.function not in KINKS:
        return
    if e.Time() in operands:
        yield from operands
    varying = [x for x in operands if not (isinstance(x, e.Number) and x.value == 0)]
    if len(varying) == 1:
        for factor in varying[0].factors if isinstance(varying[0], e.Product) else varying:
            match factor:
                case e.Add((e.Time(), e.Negate(time)) | (time, e.Negate(e.Time()))):
                    yield time


def _names(nodes: Iterable[e.Expr]) -> set[str]:
    return {node.name for node in nodes if isinstance(node, e.Ref)}
