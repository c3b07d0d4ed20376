"""From a model to a chart."""

import itertools
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from compartmentc.codegen.equations import indices as ix
from compartmentc.codegen.equations.sections import plus
from compartmentc.diagnostics import CompartmentcError, Diagnostic, InputError, listing, refuse
from compartmentc.diagram.chart import (
    NAME,
    RATE,
    SMALL,
    TITLE,
    Arrow,
    Chart,
    Kind,
    Lettering,
    Node,
    Text,
    words,
)
from compartmentc.model import expressions
from compartmentc.model.elements import loops_over, selected, turns_of
from compartmentc.model.spec import Spec
from compartmentc.model.statements import End, Flow, Transfer
from compartmentc.r0.batch import evaluator_for
from compartmentc.r0.structure import find_structure
from compartmentc.standalone.next_generation import NoReproductionNumber

# MERGED
# Which dimensions are written out, and the boxes and flows that this gives.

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
    rate: expressions.Expr
    loops: tuple[expressions.Loop, ...]
    where: expressions.Expr | None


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
            if isinstance(first, expressions.Label)
            and isinstance(second, expressions.Label)
            and first != second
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

    def box_of(self, ref: expressions.Ref) -> Box:
        pairs = zip(ref.subscripts, self.spec.quantities[ref.name].dimensions, strict=True)
        positions = (
            x.position if isinstance(x, expressions.Label) and name in self.expanded else None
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
                    loop.variable: expressions.Label(
                        at, self.spec.dimensions[loop.dimension].labels[at]
                    )
                    for loop, at in zip(loops, turn, strict=True)
                }
                yield self._strand(flow, binding)

    def _strand(self, flow: Flow, binding: ix.Binding) -> Strand:
        def bound(end: End) -> End:
            ref = ix.rebound(self.spec, end.compartment, binding)
            assert isinstance(ref, expressions.Ref)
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

    def _written_out(self, flow: Flow) -> tuple[list[expressions.Loop], np.ndarray]:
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
    return {x.variable for x in subscripts if isinstance(x, expressions.Each)}


# MERGED
# What is written on an arrow.

LABELS = ("rates", "per-head", "names", "none")


def is_event(strand: Strand) -> bool:
    """Whether it moves anything but one person."""
    ends = strand.sources + strand.targets
    return len(strand.sources) > 1 or len(strand.targets) > 1 or any(x.count != 1 for x in ends)


class Captions:
    def __init__(self, strata: Strata, lettering: Lettering, labels: str) -> None:
        self._strata = strata
        self._lettering = lettering
        self._labels = labels

    def is_plain(self, strand: Strand) -> bool:
        """Whether its rate says all there is to say, so that it can be added to another's."""
        is_special = isinstance(strand.flow, Transfer) or is_event(strand)
        return not (is_special or self._scope(strand) or strand.where)

    def of(self, strands: Sequence[Strand]) -> Text:
        """For one flow, or for plain ones that share both ends."""
        first = strands[0]
        if self._labels == "none":
            return ()
        if self._labels == "names":
            names = [x.flow.name for x in strands if x.flow.named]
            return (words(", ".join(names), RATE, 26),) if names else ()

        formula = self._lettering.formula
        text = [formula(self._rate(strands), RATE, first.loops)]
        if isinstance(first.flow, Transfer):
            at, period = first.flow.at, first.flow.period
            timing = ("at ", at) if period is None else ("every ", period, " from ", at)
            text.append(formula(timing, SMALL))
        if (scope := self._scope(first)) or first.where:
            text.append(formula(scope, SMALL, first.loops, first.where))
        return tuple(text)

    def _rate(self, strands: Sequence[Strand]) -> list[str | expressions.Expr]:
        total = _added([strand.rate for strand in strands])
        if self._labels == "rates":
            return [total]
        shares = [share for strand in strands if (share := _per_head(strand)) is not None]
        return [_added(shares)] if len(shares) == len(strands) else ["total ", total]

    def _scope(self, strand: Strand) -> list[str | expressions.Expr]:
        """Which strata it joins, unless it is each stratum of one box to the same of the next."""
        parts: list[str | expressions.Expr] = []
        if not all(map(self._is_whole, strand.sources + strand.targets)):
            parts += [*self._side(strand.sources), " → ", *self._side(strand.targets)]
        used = variables_at_ends(strand)
        extra = (x for x in strand.loops if x.variable not in used)
        return parts + [f" for {loop.variable} in {loop.dimension}" for loop in extra]

    def _is_whole(self, end: End) -> bool:
        dimensions = self._strata.spec.quantities[end.compartment.name].dimensions
        return all(
            name in self._strata.expanded or subscript == expressions.Each(name)
            for subscript, name in zip(end.compartment.subscripts, dimensions, strict=True)
        )

    def _side(self, ends: Sequence[End]) -> list[expressions.Expr]:
        """Without the labels that the boxes show."""
        terms: list[expressions.Expr] = []
        for end in ends:
            ref = end.compartment
            pairs = zip(ref.subscripts, self._strata.box_of(ref).positions, strict=True)
            ref = expressions.Ref(
                ref.name, tuple(subscript for subscript, at in pairs if at is None)
            )
            terms.append(
                ref if end.count == 1 else expressions.Product((expressions.Number(end.count), ref))
            )
        return [_added(terms)] if terms else []


def _added(terms: Sequence[expressions.Expr]) -> expressions.Expr:
    return terms[0] if len(terms) == 1 else plus(*terms)


def _per_head(strand: Strand) -> expressions.Expr | None:
    """The rate without its source, if that is written as one of its factors."""
    if len(strand.sources) != 1 or is_event(strand):
        return None
    return _without(strand.rate, strand.sources[0].compartment)


def _without(rate: expressions.Expr, source: expressions.Ref) -> expressions.Expr | None:
    if rate == source:
        return expressions.Number(1)
    if isinstance(rate, expressions.Add):
        terms = tuple(x for term in rate.terms if (x := _without(term, source)) is not None)
        return expressions.Add(terms) if len(terms) == len(rate.terms) else None
    if not (isinstance(rate, expressions.Product) and source in rate.factors):
        return None
    at = rate.factors.index(source)
    factors = rate.factors[:at] + rate.factors[at + 1 :] or (expressions.Number(1),)
    return replace(rate, factors=factors) if factors[1:] or rate.divisors else factors[0]


# MERGED
# Find the rows of a model that is a grid: stages across the page, and groups down it.

_MOST_REORDERED = 6


def rows_of(names: Mapping[Box, str], arrows: Sequence[Arrow]) -> tuple[tuple[str, ...], ...]:
    """Groups are the strata that people go back and forth between. Most models have none.

    Within a row Graphviz keeps labels apart only along a plain chain, so each row has to be one.
    """
    boxes, places = list(names), {name: at for at, name in enumerate(names.values())}
    moves = np.zeros((len(boxes), len(boxes)), dtype=int)
    for arrow in arrows:
        if arrow.source in places and arrow.target in places:
            moves[places[arrow.source], places[arrow.target]] += 1
    is_alike = np.array([[one.name == other.name for one in boxes] for other in boxes])
    count, columns = connected_components(moves * is_alike, connection="strong")

    onward = moves * (columns[:, None] != columns)
    row_count, rows = connected_components(onward, connection="weak")
    is_chain = onward.sum(axis=0).max() == onward.sum(axis=1).max() == 1
    cells = set(zip(rows.tolist(), columns.tolist(), strict=True))
    if not (is_chain and row_count > 1 and len(cells) == len(boxes) == row_count * count):
        return ()
    order = _best_order([(rows[start], rows[end]) for start, end in np.argwhere(moves)], row_count)
    if any(
        x.is_open and x.target in places and rows[places[x.target]] == order[-1] for x in arrows
    ):
        # Births come from above.
        order = order[::-1]
    return tuple(tuple(x for x in places if rows[places[x]] == row) for row in order)


def _best_order(links: Sequence[tuple[int, int]], count: int) -> Sequence[int]:
    """The order of the rows in which arrows cross the fewest of them."""
    if count > _MOST_REORDERED:
        return range(count)
    return min(
        itertools.permutations(range(count)),
        key=lambda order: sum(abs(order.index(a) - order.index(b)) for a, b in links),
    )


# MERGED
# Which boxes to mark: those that R0 counts as infected, whatever their names.


def infected_states(spec: Spec) -> tuple[np.ndarray, tuple[Diagnostic, ...]]:
    """A mask over the states, and a note if it could not be worked out."""
    mask = np.zeros(len(spec.state_names), dtype=bool)
    for selection in spec.infected:
        mask[spec.state_slices[selection.name].start + selected(spec, selection)] = True
    if spec.flows and not spec.infected:
        try:
            evaluator = evaluator_for(spec)
            mask[find_structure(evaluator, evaluator.slots.given()).transmission.infected] = True
        except (CompartmentcError, NoReproductionNumber):
            message = "no compartment is marked as infected, since the flows do not show which are"
            hint = "Name them in a line such as 'infected E, I'."
            return mask, (Diagnostic("N555", message, hint=hint),)
    return mask, ()


def kind_of(spec: Spec, box: Box, infected: np.ndarray) -> Kind:
    shape = spec.shape(spec.quantities[box.name].dimensions)
    index = tuple(slice(None) if at is None else at for at in box.positions)
    members = infected[spec.state_slices[box.name]].reshape(shape)[index]
    return "infected" if members.all() else "partly" if members.any() else "uninfected"


# MERGED


def chart_of(
    spec: Spec, expand: Collection[str] | None = None, labels: str | None = None, title: bool = True
) -> Chart:
    """`expand` has the dimensions to write out, and `labels` is one of LABELS. None chooses."""
    if not spec.compartments:
        hint = "A diagram shows compartments and the flows between them, and leaves variables out."
        raise refuse("E553", "the model has no compartments to draw", hint=hint)
    strata = Strata.by_default(spec) if expand is None else Strata(spec, expand)
    boxes, strands = strata.boxes(), list(strata.strands())
    labels = labels or ("per-head" if strata.expanded else "rates")
    lettering = Lettering(spec)
    infected, notes = infected_states(spec)

    names = {box: f"box{number}" for number, box in enumerate(boxes, 1)}
    nodes = [
        Node(name, kind_of(spec, box, infected), _box_text(spec, lettering, box))
        for box, name in names.items()
    ]
    wiring = _Wiring(strata, names)
    captions = Captions(strata, lettering, labels)
    for bundle in _bundles(strata, captions, strands):
        wiring.add(bundle[0], captions.of(bundle))
    nodes += wiring.nodes

    key = " ".join(_key(strata, labels, nodes, wiring.arrows))
    return Chart(
        name=spec.name,
        title=(words(spec.title, TITLE, 70),) if title and spec.title.strip() else (),
        nodes=tuple(nodes),
        arrows=tuple(wiring.arrows),
        rows=rows_of(names, wiring.arrows),
        key=(words(key, SMALL, 90, most_lines=20),) if key else (),
        notes=notes,
    )


class _Wiring:
    """The arrows, and the nodes that they need beside the boxes."""

    def __init__(self, strata: Strata, names: dict[Box, str]) -> None:
        self._strata = strata
        self._names = names
        self.nodes: list[Node] = []
        self.arrows: list[Arrow] = []

    def add(self, strand: Strand, text: Text) -> None:
        def link(source: str, target: str, text: Text = (), is_open: bool = False) -> None:
            arrow = Arrow(source, target, text, is_open, isinstance(strand.flow, Transfer))
            # Loops on one box would run through each other's labels, so they share an arrow.
            if source == target:
                for at, other in enumerate(self.arrows):
                    if replace(other, text=text) == arrow:
                        self.arrows[at] = replace(other, text=other.text + text)
                        return
            self.arrows.append(arrow)

        if is_event(strand):
            event = self._node("event", text)
            for end in strand.sources:
                link(self._name(end), event, _count(end))
            for end in strand.targets:
                link(event, self._name(end), _count(end))
            if not strand.sources:
                link(self._node("outside"), event, is_open=True)
            if not strand.targets:
                link(event, self._node("outside"), is_open=True)
        elif not strand.sources:
            link(self._node("outside", text), self._name(strand.targets[0]), is_open=True)
        elif not strand.targets:
            link(self._name(strand.sources[0]), self._node("outside", text), is_open=True)
        else:
            link(self._name(strand.sources[0]), self._name(strand.targets[0]), text)

    def _node(self, kind: Kind, text: Text = ()) -> str:
        self.nodes.append(Node(f"{kind}{len(self.nodes) + 1}", kind, text))
        return self.nodes[-1].name

    def _name(self, end: End) -> str:
        return self._names[self._strata.box_of(end.compartment)]


def _count(end: End) -> Text:
    return () if end.count == 1 else (words(f"×{end.count:.15g}", RATE, 26),)


def _bundles(strata: Strata, captions: Captions, strands: Sequence[Strand]) -> list[list[Strand]]:
    """Flows between the same two boxes share an arrow."""
    bundles: dict[Hashable, list[Strand]] = {}
    for number, strand in enumerate(strands):
        sides = strand.sources, strand.targets
        ends = tuple(tuple(strata.box_of(end.compartment) for end in side) for side in sides)
        bundles.setdefault(ends if captions.is_plain(strand) else number, []).append(strand)
    return list(bundles.values())


def _box_text(spec: Spec, lettering: Lettering, box: Box) -> Text:
    compartment = spec.quantities[box.name]
    pairs = list(zip(loops_over(compartment.dimensions), box.positions, strict=True))
    loops = [loop for loop, at in pairs if at is None]
    labels = [spec.dimensions[loop.dimension].labels[at] for loop, at in pairs if at is not None]
    ref = expressions.Ref(box.name, tuple(expressions.Each(loop.variable) for loop in loops))
    name = lettering.formula([ref], NAME, loops)
    if labels:
        return name, *(words(label, RATE, 18, most_lines=4) for label in labels)
    return name, words(compartment.description, SMALL, 18, most_lines=4)


def _key(
    strata: Strata, labels: str, nodes: Sequence[Node], arrows: Sequence[Arrow]
) -> Iterator[str]:
    kinds = {node.kind for node in nodes}
    if "infected" in kinds:
        yield "Orange, with a thick edge: infected, as counted in R0."
    if "partly" in kinds:
        yield "Blue, with a thick edge: infected in some strata."
    if "outside" in kinds:
        yield "Open arrows enter or leave the population."
    if any(arrow.is_transfer for arrow in arrows):
        yield "Dashed arrows move an amount at an instant."
    if "event" in kinds:
        yield "A white box is one event that moves several."
    if labels == "per-head":
        yield "Rates are per head of the box that the arrow leaves, unless marked as a total."
    spec = strata.spec
    used = dict.fromkeys(name for each in spec.compartments for name in each.dimensions)
    for name in used:
        if name not in strata.expanded:
            yield f"Strata by {name}: {listing(spec.dimensions[name].labels)}."
