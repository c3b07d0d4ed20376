"""Write totals over elements as indexed expressions, such as S[age] + I[age] for each age."""

import bisect
import itertools
import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of, loops_over
from compartmentc.model.spec import Spec
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.label_sets import among

Place = tuple[int, ...]
# For each axis, the positions that a block spans, or the number of the total's own label there.
Axes = tuple[Place | int, ...]
Pattern = tuple[tuple[tuple[str, int, Axes], ...], tuple[str, ...]]


@dataclass(frozen=True)
class Total:
    """One conserved total for each turn of `loops` that meets `where`."""

    expr: e.Expr
    loops: tuple[e.Loop, ...] = ()
    where: e.Expr | None = None


def as_families(spec: Spec, totals: Sequence[Mapping[int, int]]) -> list[Total]:
    starts = [span.start for span in spec.state_slices.values()]
    places = [
        p
        for state in spec.states
        for p in itertools.product(*map(range, spec.shape(state.dimensions)))
    ]
    alike: dict[Pattern, list[Place]] = defaultdict(list)
    for weights in totals:
        parts = defaultdict(list)
        for state, weight in weights.items():
            parts[spec.states[bisect.bisect(starts, state) - 1].name, weight].append(places[state])
        pattern, labels = _pattern(spec, parts)
        alike[pattern].append(labels)
    return [
        _family(spec, pattern, block)
        for pattern, members in alike.items()
        for block in _blocks(members)
    ]


def _blocks(places: Sequence[Place]) -> Iterator[tuple[Place, ...]]:
    """Cut places into blocks, each with every combination of some positions on each axis."""
    axes = tuple(tuple(sorted(set(axis))) for axis in zip(*places, strict=True))
    if math.prod(map(len, axes)) == len(places):
        yield axes
        return
    tails, heads = defaultdict(list), defaultdict(list)
    for place in places:
        tails[place[0]].append(place[1:])
    for head, tail in tails.items():
        heads[tuple(sorted(tail))].append(head)
    for shared, group in heads.items():
        yield from ((tuple(sorted(group)), *block) for block in _blocks(shared))


def _pattern(spec: Spec, parts: Mapping[tuple[str, int], list[Place]]) -> tuple[Pattern, Place]:
    """A total without its single labels, so that its fellows look the same, and those labels."""
    labels: dict[tuple[str, int], int] = {}
    terms = []
    for (name, weight), places in parts.items():
        for block in _blocks(places):
            axes = tuple(
                labels.setdefault((dimension, axis[0]), len(labels)) if len(axis) == 1 else axis
                for dimension, axis in zip(spec.quantities[name].dimensions, block, strict=True)
            )
            terms.append((name, weight, axes))
    return (tuple(terms), tuple(name for name, _ in labels)), tuple(k for _, k in labels)


def _family(spec: Spec, pattern: Pattern, block: tuple[Place, ...]) -> Total:
    parts, dimensions = pattern
    loops, where, own = _over(spec, loops_over(dimensions), block)

    # Compartments that are added over the same labels share one sum.
    sums = defaultdict(list)
    largest = max(abs(weight) for _, weight, _ in parts)
    for name, weight, axes in parts:
        pairs = list(zip(spec.quantities[name].dimensions, axes, strict=True))
        spans = [(dimension, axis) for dimension, axis in pairs if isinstance(axis, tuple)]
        outer = [loop.dimension for loop in loops_over(dimensions)] if loops else []
        inner = loops_over([*outer, *(dimension for dimension, _ in spans)])[len(outer) :]
        summed = iter(each_of(inner))
        subscripts = tuple(own[axis] if isinstance(axis, int) else next(summed) for axis in axes)
        # Whole weights can outgrow a float, and any multiple of a total is conserved too.
        size = abs(weight) / largest if largest > sys.float_info.max else abs(weight)
        term = a.multiply(e.Number(size), e.Ref(name, subscripts))
        sums[inner, tuple(axis for _, axis in spans)].append(term if weight > 0 else e.Negate(term))

    terms: list[e.Expr] = []
    for (inner, spanned), added in sums.items():
        terms += [e.Sum(inner, a.add(*added), _over(spec, inner, spanned)[1])] if inner else added
    return Total(a.add(*terms), loops, where)


def _over(
    spec: Spec, loops: Sequence[e.Loop], block: Sequence[Place]
) -> tuple[tuple[e.Loop, ...], e.Expr | None, list[e.Subscript]]:
    """The loops and the filter that run through a block, and the subscript on each axis."""
    kept, tests = [], []
    subscripts: list[e.Subscript] = []
    for loop, positions in zip(loops, block, strict=True):
        dimension = spec.dimensions[loop.dimension]
        if len(positions) == 1:
            subscripts.append(e.Label(positions[0], dimension.labels[positions[0]]))
            continue
        kept.append(loop)
        subscripts.append(e.Each(loop.variable))
        if len(positions) < len(dimension.labels):
            tests.append(among(loop.variable, dimension, positions))
    return tuple(kept), a.both(*tests) if tests else None, subscripts
