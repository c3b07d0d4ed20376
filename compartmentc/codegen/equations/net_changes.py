"""What flows add to each compartment, with their rates written in and the strata kept indexed."""

import itertools
import math
from collections.abc import Iterator, Sequence

from compartmentc.codegen.equations import indices as ix
from compartmentc.codegen.equations.document import Equation
from compartmentc.codegen.notation.binding import sign_and_size
from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of, loops_over
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow, Quantity
from compartmentc.model.trees import free_variables, walk
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.balance import net_counts
from compartmentc.symbolic.label_sets import among

# Labels that flows single out get equations of their own, up to this many for a compartment.
_MOST_EQUATIONS = 24


def net_changes(spec: Spec, flows: Sequence[Flow]) -> list[Equation]:
    """Each has a part of a compartment on its left. Together they cover every element once."""
    ends: dict[str, list[tuple[Flow, e.Ref, float]]] = {x.name: [] for x in spec.compartments}
    for flow in flows:
        for end, count in net_counts(flow).items():
            ends[end.name].append((flow, end, count))

    equations = []
    for compartment in spec.compartments:
        own = ends[compartment.name]
        for part, loops, where in _parts(spec, compartment, [end for _, end, _ in own]):
            terms = (
                _times(count, rate)
                for flow, end, count in own
                if (rate := _rate_at(spec, flow, end, part, loops, where))
            )
            equations.append(Equation(part, a.add(*terms), loops, where))
    return equations


def filters(spec: Spec, flow: Flow, binding: ix.Binding) -> list[e.Expr]:
    """What a turn must meet to exist: both ends within range, then the user's filter."""
    tests = []
    for end in (end.compartment for end in flow.sources + flow.targets):
        for subscript, name in zip(
            end.subscripts, spec.quantities[end.name].dimensions, strict=True
        ):
            tests += ix.within_range(spec, ix.moved(spec, subscript, binding, name), name)
    return tests + [ix.rebound(spec, test, binding) for test in ix.conjuncts(flow.where)]


def _parts(
    spec: Spec, compartment: Quantity, ends: Sequence[e.Ref]
) -> Iterator[tuple[e.Ref, tuple[e.Loop, ...], e.Expr | None]]:
    loops = loops_over(compartment.dimensions)
    named = [
        {s.position for end in ends if isinstance(s := end.subscripts[axis], e.Label)}
        for axis in range(len(loops))
    ]
    while math.prod(len(labels) + 1 for labels in named) > _MOST_EQUATIONS:
        max(named, key=len).clear()

    choices = [_axis_parts(spec, loop, labels) for loop, labels in zip(loops, named, strict=True)]
    for choice in itertools.product(*choices):
        subscripts = tuple(subscript for subscript, _ in choice)
        kept = tuple(loop for loop in loops if e.Each(loop.variable) in subscripts)
        where = ix.all_of([test for _, test in choice if test])
        yield e.Ref(compartment.name, subscripts), kept, where


def _axis_parts(
    spec: Spec, loop: e.Loop, named: set[int]
) -> list[tuple[e.Subscript, e.Expr | None]]:
    dimension = spec.dimensions[loop.dimension]
    if not named:
        return [(e.Each(loop.variable), None)]
    rest = set(range(len(dimension.labels))) - named
    singles = named if len(rest) > 1 else named | rest
    parts: list[tuple[e.Subscript, e.Expr | None]]
    parts = [(e.Label(k, dimension.labels[k]), None) for k in sorted(singles)]
    if len(rest) > 1:
        parts.append((e.Each(loop.variable), among(loop.variable, dimension, rest)))
    return parts


def _rate_at(
    spec: Spec, flow: Flow, end: e.Ref, part: e.Ref, loops: Sequence[e.Loop], where: e.Expr | None
) -> e.Expr | None:
    """The total rate of the turns that have this end in the part, or None if there are none."""
    summed = [loop for loop in flow.loops if loop.variable not in free_variables(end)]
    inner = ix.fresh_loops(summed, {loop.variable for loop in loops})
    binding, tests = ix.matched(spec, end, part.subscripts, ix.renaming(summed, inner))

    if _can_be_written_in(spec, flow, binding):
        rate, tests = flow.rate, tests + filters(spec, flow, binding)
    else:
        rate = e.Ref(flow.name, each_of(flow.loops))

    needed = ix.settled(spec, tests, (*loops, *inner), where)
    if needed is None:
        return None
    variables = {loop.variable for loop in inner}
    inside = [test for test in needed if variables & free_variables(test)]
    rate = ix.rebound(spec, rate, binding)
    if inner:
        rate = e.Sum(inner, rate, ix.all_of(inside))
    return a.choose(ix.all_of([test for test in needed if test not in inside]), rate)


def _can_be_written_in(spec: Spec, flow: Flow, binding: ix.Binding) -> bool:
    """No formula gives the number of the label before, where labels are unevenly spaced."""
    offset = {name for name, own in binding.items() if isinstance(own, e.Each) and own.offset}
    nodes = itertools.chain(walk(flow.rate), walk(flow.where or a.ONE))
    read = (node.loop for node in nodes if isinstance(node, e.LabelValue))
    return all(ix.spacing(spec, x.dimension) for x in read if x.variable in offset)


def _times(count: float, rate: e.Expr) -> e.Expr:
    sign, size = sign_and_size(rate)
    if abs(count) != 1:
        factors, divisors = (
            (size.factors, size.divisors) if isinstance(size, e.Product) else ((size,), ())
        )
        size = e.Product((e.Number(abs(count)), *factors), divisors)
    return size if (sign == "+") == (count > 0) else e.Negate(size)
