"""What an expression reads, itself or through the lets, outputs and flows that it names."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from compartmentc.model.expressions import (
    INTEGRALS,
    Add,
    Call,
    Compare,
    Expr,
    If,
    Logic,
    Loop,
    Negate,
    Number,
    Power,
    Product,
    Ref,
    Sum,
    Time,
    children,
    walk,
)
from compartmentc.model.functions import FUNCTIONS, JUMPS, KINKS, PERIODIC, function_of
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow, Let, Output, Parameter, Quantity, Series

# An expression with the loops that it stands in.
ExprInLoops = tuple[Expr, tuple[Loop, ...]]


def walk_definitions(spec: Spec, starts: Iterable[ExprInLoops]) -> Iterator[ExprInLoops]:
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
    nodes = walk_definitions(spec, [(expr, ())])
    return any(isinstance(node, Call) and node.function == "incidence" for node, _ in nodes)


def rates_read_time(spec: Spec) -> bool:
    """Whether a rate does."""
    return any(
        isinstance(node, Time)
        or (isinstance(node, Ref) and isinstance(spec.quantities.get(node.name), Series))
        for node in _in_rates(spec)
    )


def rates_read_integrals(spec: Spec) -> bool:
    """Whether a rate reads a running total."""
    return any(isinstance(node, Call) and node.function in INTEGRALS for node in _in_rates(spec))


def names_in_rates(spec: Spec) -> set[str]:
    return {node.name for node in _in_rates(spec) if isinstance(node, Ref)}


def nonfinite_hint(spec: Spec) -> str:
    """What to look for when a value is not a finite number."""
    formulas = [clause.value for x in spec.quantities.values() for clause in x.clauses]
    called = {function_of(node) for x in formulas + _formulas(spec) for node in walk(x)}
    hint = "Look for a division by zero, or the root or logarithm of a negative number."
    for function in FUNCTIONS.values():
        low, high = function.domain
        if function in called and function.derivative and math.isfinite(low):
            if math.isfinite(high):
                hint += f" The argument of {function.name} must lie between {low:g} and {high:g}."
            elif low:
                hint += f" The argument of {function.name} must be above {low:g}."
    return hint


def _in_rates(spec: Spec) -> list[Expr]:
    rates = [(flow.rate, flow.loops) for flow in spec.flows]
    rates += [
        (each.value, each.loops) for variable in spec.variables for each in variable.derivatives
    ]
    return [node for node, _ in walk_definitions(spec, rates)]


# MERGED
# The parameters that decide where a model switches: a likelihood is rough or flat in them.


class SwitchParameters(NamedTuple):
    """Names of parameters. Each set lies within the one before it.

    `every` one is read by a condition, a rounding, a kink, or the time of a start or a transfer.
    The `timed` ones help to set a time. The `times` are such a time, in the model's own unit.
    """

    every: frozenset[str]
    timed: frozenset[str]
    times: frozenset[str]


def switch_parameters(spec: Spec) -> SwitchParameters:
    """Only what can bear on the states or on the observations is counted."""
    moments = [x for each in spec.transfers for x in (each.at, each.period) if x is not None]
    alone = [each.at for each in spec.transfers]
    if spec.clock.start is not None:
        moments, alone = [*moments, spec.clock.start], [*alone, spec.clock.start]

    timed = _names(_behind(spec, moments))
    every = set(timed)
    for node in _behind(spec, [*_formulas(spec), *moments]):
        read = list(_behind(spec, _deciding(spec, node)))
        every |= _names(read)
        if Time() in read:
            timed |= _names(read)
        alone += _set_against_time(spec, node)

    parameters = frozenset(each.name for each in spec.parameters)
    unscaled = frozenset(each.name for each in spec.parameters if each.scale == 1)
    return SwitchParameters(parameters & every, parameters & timed, unscaled & _names(alone))


def pulse_parameters(spec: Spec) -> tuple[set[str], set[str]]:
    """The names in the centres and in the widths of smooth pulses.

    A pulse has a power of `t - T`, as in `exp(-((t - T)/w)^2)`, or a rise and a fall, as in
    `tanh(t - T) - tanh(t - T - D)`. A lone step, or the phase of a wave, needs no search.
    """
    nodes = list(_behind(spec, _formulas(spec)))
    if Time() not in nodes:
        return set(), set()
    shapes: list[Expr] = [x for x in nodes if (f := function_of(x)) and f.saturation]
    powers: list[Expr] = [x for x in nodes if isinstance(x, Power)]
    waves = [x for x in nodes if isinstance(x, Call) and x.function in PERIODIC]
    centres = _origins(spec, powers)
    if len(steps := [x for x in shapes if _origins(spec, [x])]) > 1:
        centres |= _origins(spec, steps)
    centres -= _origins(spec, waves)
    pulses = [x for x in (*shapes, *powers) if _origins(spec, [x]) & centres]
    return centres, _names(_behind(spec, pulses)) - centres


def _origins(spec: Spec, formulas: Iterable[Expr]) -> set[str]:
    """T in each `t - T`, `T - t` or `t - T - D`."""
    names = set()
    for node in _behind(spec, formulas):
        if isinstance(node, Add):
            terms = [x.operand if isinstance(x, Negate) else x for x in node.terms]
            if Time() in terms:
                names |= _names([x for x in terms if isinstance(x, Ref)][:1])
    return names


def _formulas(spec: Spec) -> list[Expr]:
    formulas = [flow.rate for flow in (*spec.flows, *spec.transfers)]
    formulas += [clause.value for state in spec.states for clause in state.clauses]
    formulas += [clause.value for variable in spec.variables for clause in variable.derivatives]
    return formulas + [argument for each in spec.observations for argument in each.arguments]


def _deciding(spec: Spec, node: Expr) -> tuple[Expr, ...]:
    """What settles which side of a jump or a kink this node is on."""
    match node:
        case Compare() | Logic():
            return node.operands
        case If():
            return (node.condition,)
        case Call(function, arguments) if function in JUMPS:
            return arguments
        case Call(function, arguments) if function in KINKS:
            # max(rho*I, 1e-9) only keeps a value valid; max(0, t - T) and min(g*I, beds) switch.
            varying = [each for each in arguments if not isinstance(each, Number)]
            if len(varying) > 1 or any(isinstance(x, Negate) for x in _behind(spec, varying)):
                return arguments
    return ()


def _set_against_time(spec: Spec, node: Expr) -> Iterator[Expr]:
    """T in `t < T` and `min(t, T)`; also in `t - T > 0`, `max(0, (t - T)/d)` and `abs(t - T)`."""
    sides = _deciding(spec, node)
    if isinstance(node, Call) and node.function not in KINKS:
        return
    if Time() in sides:
        yield from sides
    varying = [x for x in sides if not (isinstance(x, Number) and x.value == 0)]
    if len(varying) == 1:
        for factor in varying[0].factors if isinstance(varying[0], Product) else varying:
            match factor:
                case Add((Time(), Negate(moment)) | (moment, Negate(Time()))):
                    yield moment


def _behind(spec: Spec, formulas: Iterable[Expr]) -> Iterator[Expr]:
    """Every node of the formulas, and of the definitions of all that they read but states."""
    pending, seen = list(formulas), set()
    while pending:
        for node in walk(pending.pop()):
            yield node
            if isinstance(node, Ref) and node.name not in seen:
                seen.add(node.name)
                pending += _definition(spec.quantities.get(node.name))


def _definition(quantity: Quantity | None) -> list[Expr]:
    if isinstance(quantity, Let | Output | Parameter):
        return [clause.value for clause in quantity.clauses]
    return [quantity.rate] if isinstance(quantity, Flow) else []


def _names(nodes: Iterable[Expr]) -> set[str]:
    return {node.name for node in nodes if isinstance(node, Ref)}
