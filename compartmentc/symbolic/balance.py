"""Add flows up into what each compartment gains and loses."""

from collections import defaultdict
from collections.abc import Sequence

from compartmentc.model.elements import each_of, loops_over
from compartmentc.model.expressions import Each, Expr, Number, Ref
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.program import Assign, slope


def net_counts(flow: Flow) -> dict[Ref, float]:
    """What one event adds to each of its ends. An end that it leaves unchanged is left out."""
    counts: dict[Ref, float] = defaultdict(float)
    for sign, side in ((-1, flow.sources), (1, flow.targets)):
        for end in side:
            counts[end.compartment] += sign * end.count
    return {compartment: count for compartment, count in counts.items() if count}


def slopes(spec: Spec) -> list[Assign]:
    """One line for each compartment, then additions for flows that reach only a part of it."""
    whole: dict[str, list[Expr]] = defaultdict(list)
    partial = []
    for flow in spec.flows:
        for end, count in net_counts(flow).items():
            if (rate := _aligned(spec, flow, end)) is not None:
                whole[end.name].append(_times(count, rate))
            else:
                partial.append(_addition(Ref(slope(end.name), end.subscripts), flow, count))

    lines = []
    for compartment in spec.compartments:
        loops = loops_over(compartment.dimensions)
        target = Ref(slope(compartment.name), each_of(loops))
        lines.append(Assign(target, loops, a.add(*whole[compartment.name])))
    return lines + partial


def movements(transfers: Sequence[Flow]) -> list[Assign]:
    return [
        _addition(end, transfer, count)
        for transfer in transfers
        for end, count in net_counts(transfer).items()
    ]


def _addition(target: Ref, flow: Flow, count: float) -> Assign:
    return Assign(target, flow.loops, _times(count, Ref(flow.name, each_of(flow.loops))), "add")


def _aligned(spec: Spec, flow: Flow, end: Ref) -> Ref | None:
    """The flow in its end's own index variables, if it has one turn for each element of the end."""
    turns = each_of(flow.loops)
    if len(turns) != len(end.subscripts) or set(turns) != set(end.subscripts):
        return None
    own: tuple[Each, ...] = each_of(loops_over(spec.quantities[end.name].dimensions))
    return Ref(flow.name, tuple(own[end.subscripts.index(turn)] for turn in turns))


def _times(count: float, rate: Expr) -> Expr:
    term = a.multiply(Number(abs(count)), rate)
    return term if count > 0 else a.negate(term)
