"""Which dimensions are written out, and the boxes and flows that this gives."""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from compartmentc.codegen.equations import indices as ix
from compartmentc.diagnostics import InputError, refuse
from compartmentc.model import expressions as e
from compartmentc.model.elements import turns_of
from compartmentc.model.spec import Spec
from compartmentc.model.statements import End, Flow

MOST_BOXES, MOST_FLOWS = 60, 240
# Unasked, strata are written out only while the picture still fits a page.
_BOXES_ON_A_PAGE = 20


class Box(NamedTuple):
    """A compartment, at one position of each dimension that is written out and None elsewhere."""

    name: str
    positions: tuple[int | None, ...]


@dataclass(frozen=True)
class Strand:
    """The part of a flow family that joins one set of boxes. `loops` are those still left."""

    flow: Flow
    sources: tuple[End, ...]
    targets: tuple[End, ...]
    rate: e.Expr
    loops: tuple[e.Loop, ...]
    where: e.Expr | None


class Strata:
    def __init__(self, spec: Spec, expanded: Collection[str]) -> None:
        self.spec = spec
        self.expanded = frozenset(expanded)

    @classmethod
    def by_default(cls, spec: Spec) -> "Strata":
        """With the dimensions along which flows lead from one named label to another."""
        stages = {
            dimension
            for flow in spec.flows
            for source, target in itertools.product(flow.sources, flow.targets)
            if (start := source.compartment).name == (end := target.compartment).name
            for dimension, first, second in zip(
                spec.quantities[start.name].dimensions,
                start.subscripts,
                end.subscripts,
                strict=True,
            )
            if isinstance(first, e.Label) and isinstance(second, e.Label) and first != second
        }
        strata = cls(spec, stages)
        fits = strata._box_count() <= _BOXES_ON_A_PAGE and strata._flow_count() <= MOST_FLOWS
        return strata if fits else cls(spec, ())

    def boxes(self) -> list[Box]:
        if (count := self._box_count()) > MOST_BOXES:
            raise self._too_large(f"{MOST_BOXES} boxes", count)
        return [
            Box(compartment.name, positions)
            for compartment in self.spec.compartments
            for positions in itertools.product(
                *(
                    range(self.spec.size([name])) if name in self.expanded else [None]
                    for name in compartment.dimensions
                )
            )
        ]

    def box_of(self, ref: e.Ref) -> Box:
        pairs = zip(ref.subscripts, self.spec.quantities[ref.name].dimensions, strict=True)
        positions = (
            x.position if isinstance(x, e.Label) and name in self.expanded else None
            for x, name in pairs
        )
        return Box(ref.name, tuple(positions))

    def strands(self) -> Iterator[Strand]:
        if (count := self._flow_count()) > MOST_FLOWS:
            raise self._too_large(f"{MOST_FLOWS} flows", count)
        for flow in self.spec.flows + self.spec.transfers:
            loops, exists = self._written_out(flow)
            for turn in np.argwhere(exists).tolist():
                binding = {
                    loop.variable: e.Label(at, self.spec.dimensions[loop.dimension].labels[at])
                    for loop, at in zip(loops, turn, strict=True)
                }
                yield self._strand(flow, binding)

    def _strand(self, flow: Flow, binding: ix.Binding) -> Strand:
        def bound(end: End) -> End:
            ref = ix.rebound(self.spec, end.compartment, binding)
            assert isinstance(ref, e.Ref)
            return replace(end, compartment=ref)

        loops = tuple(loop for loop in flow.loops if loop.variable not in binding)
        tests = [ix.rebound(self.spec, test, binding) for test in ix.conjuncts(flow.where)]
        return Strand(
            flow,
            tuple(map(bound, flow.sources)),
            tuple(map(bound, flow.targets)),
            ix.rebound(self.spec, flow.rate, binding),
            loops,
            ix.all_of(ix.settled(self.spec, tests, loops) or ()),
        )

    def _written_out(self, flow: Flow) -> tuple[list[e.Loop], np.ndarray]:
        """The loops that choose between boxes, and which of their turns have a flow."""
        used = variables_at_ends(flow)
        loops = [x for x in flow.loops if x.dimension in self.expanded and x.variable in used]
        others = tuple(axis for axis, loop in enumerate(flow.loops) if loop not in loops)
        exists = turns_of(self.spec, flow).exists.reshape(self.spec.shape(flow.dimensions))
        return loops, np.asarray(exists.any(axis=others))

    def _box_count(self) -> int:
        return sum(
            self.spec.size([name for name in each.dimensions if name in self.expanded])
            for each in self.spec.compartments
        )

    def _flow_count(self) -> int:
        flows = self.spec.flows + self.spec.transfers
        return sum(int(self._written_out(flow)[1].sum()) for flow in flows)

    def _too_large(self, limit: str, count: int) -> InputError:
        hint = (
            "Write out fewer dimensions, or none, with --expand."
            if self.expanded
            else "Write compartments that are alike as strata, which share one box."
        )
        return refuse("E552", f"a diagram takes up to {limit}, not {count:,}", hint=hint)


def variables_at_ends(flow: Flow | Strand) -> set[str]:
    subscripts = (x for end in flow.sources + flow.targets for x in end.compartment.subscripts)
    return {x.variable for x in subscripts if isinstance(x, e.Each)}
