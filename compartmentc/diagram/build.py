"""Build a model's flowchart: expand the chosen strata, label the arrows, mark the infected."""

import itertools
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from compartmentc.codegen.equations import indices as ix
from compartmentc.codegen.equations.sections import flat_sum
from compartmentc.diagnostics import CompartmentcError, Diagnostic, InputError, listing, refuse
from compartmentc.diagram.chart import (
    NAME,
    RATE,
    SMALL,
    TITLE,
    Arrow,
    ChartNode,
    Flowchart,
    NodeKind,
    Text,
    Typesetter,
    wrapped_text,
)
from compartmentc.model import expressions as e
from compartmentc.model.elements import expand_flow, loops_over, selected
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Endpoint, Flow, Transfer
from compartmentc.r0.numeric import evaluator_for
from compartmentc.r0.structure import find_structure
from compartmentc.standalone.next_generation import NoReproductionNumber

MAX_BOXES, MAX_FLOWS = 60, 240
# Unasked, strata are written out only while the diagram still fits a page.
_BOXES_ON_A_PAGE = 20

LABELS = ("rates", "per-head", "names", "none")

_MAX_PERMUTED_ROWS = 6


class Box(NamedTuple):
    """A compartment, at one position of each dimension that is written out and None elsewhere."""

    name: str
    positions: tuple[int | None, ...]


class Strata:
    """A model's boxes and flows when the dimensions `expanded` have a box for each label."""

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
        fits = strata._box_count() <= _BOXES_ON_A_PAGE and strata._flow_count() <= MAX_FLOWS
        return strata if fits else cls(spec, ())

    def boxes(self) -> list[Box]:
        if (count := self._box_count()) > MAX_BOXES:
            raise self._too_large(f"{MAX_BOXES} boxes", count)
        boxes = []
        for compartment in self.spec.compartments:
            axes = (
                range(self.spec.size([name])) if name in self.expanded else [None]
                for name in compartment.dimensions
            )
            boxes += [Box(compartment.name, positions) for positions in itertools.product(*axes)]
        return boxes

    def box_of(self, ref: e.Ref) -> Box:
        pairs = zip(ref.subscripts, self.spec.quantities[ref.name].dimensions, strict=True)
        positions = (
            x.position if isinstance(x, e.Label) and name in self.expanded else None
            for x, name in pairs
        )
        return Box(ref.name, tuple(positions))

    def parts(self) -> Iterator[Flow]:
        """Each flow, in parts that join one set of boxes. A part keeps the loops still left."""
        if (count := self._flow_count()) > MAX_FLOWS:
            raise self._too_large(f"{MAX_FLOWS} flows", count)
        for flow in self.spec.flows + self.spec.transfers:
            loops, exists = self._expanded_loops(flow)
            for index_tuple in np.argwhere(exists).tolist():
                binding = {
                    loop.variable: self.spec.dimensions[loop.dimension].label(position)
                    for loop, position in zip(loops, index_tuple, strict=True)
                }
                yield self._flow_part(flow, binding)

    def _flow_part(self, flow: Flow, binding: ix.Binding) -> Flow:
        def bind(expr: e.Expr) -> Any:
            return ix.substitute_indices(self.spec, expr, binding)

        sources, targets = (
            tuple(replace(end, compartment=bind(end.compartment)) for end in side)
            for side in (flow.sources, flow.targets)
        )
        loops = tuple(loop for loop in flow.loops if loop.variable not in binding)
        tests = ix.undecided_tests(self.spec, list(map(bind, ix.conjuncts(flow.where))), loops)
        rate, where = bind(flow.rate), ix.all_of(tests or ())
        return replace(flow, sources=sources, targets=targets, rate=rate, loops=loops, where=where)

    def _expanded_loops(self, flow: Flow) -> tuple[list[e.Loop], np.ndarray]:
        """The loops that choose between boxes, and which of their index tuples have a flow."""
        used = _variables_at_ends(flow)
        loops = [x for x in flow.loops if x.dimension in self.expanded and x.variable in used]
        others = tuple(axis for axis, loop in enumerate(flow.loops) if loop not in loops)
        exists = expand_flow(self.spec, flow).exists.reshape(self.spec.shape(flow.dimensions))
        return loops, np.asarray(exists.any(axis=others))

    def _box_count(self) -> int:
        return sum(
            self.spec.size([name for name in compartment.dimensions if name in self.expanded])
            for compartment in self.spec.compartments
        )

    def _flow_count(self) -> int:
        flows = self.spec.flows + self.spec.transfers
        return sum(int(self._expanded_loops(flow)[1].sum()) for flow in flows)

    def _too_large(self, limit: str, count: int) -> InputError:
        hint = (
            "Write out fewer dimensions, or none, with --expand."
            if self.expanded
            else "Write compartments that are alike as strata, which share one box."
        )
        return refuse("E552", f"a diagram takes up to {limit}, not {count:,}", hint=hint)


def _variables_at_ends(flow: Flow) -> set[str]:
    subscripts = (x for end in flow.sources + flow.targets for x in end.compartment.subscripts)
    return {x.variable for x in subscripts if isinstance(x, e.Index)}


def is_event(part: Flow) -> bool:
    """Whether it moves anything but one person."""
    ends = part.sources + part.targets
    return len(part.sources) > 1 or len(part.targets) > 1 or any(x.count != 1 for x in ends)


class EdgeLabels:
    def __init__(self, strata: Strata, typesetter: Typesetter, labels: str) -> None:
        self._strata = strata
        self._typesetter = typesetter
        self._labels = labels

    def is_plain(self, part: Flow) -> bool:
        """Whether its rate says all there is to say, so that it can be added to another's."""
        is_special = isinstance(part, Transfer) or is_event(part)
        return not (is_special or self._scope(part) or part.where)

    def of(self, parts: Sequence[Flow]) -> Text:
        """The label of one flow, or of plain ones that share both ends."""
        first = parts[0]
        if self._labels == "none":
            return ()
        if self._labels == "names":
            names = [x.name for x in parts if x.named]
            return (wrapped_text(", ".join(names), RATE, 26),) if names else ()

        formula = self._typesetter.formula
        text = [formula(self._rate(parts), RATE, first.loops)]
        if isinstance(first, Transfer):
            time, period = first.at, first.period
            timing = ("at ", time) if period is None else ("every ", period, " from ", time)
            text.append(formula(timing, SMALL))
        if (scope := self._scope(first)) or first.where:
            text.append(formula(scope, SMALL, first.loops, first.where))
        return tuple(text)

    def _rate(self, parts: Sequence[Flow]) -> list[str | e.Expr]:
        total = _added([part.rate for part in parts])
        if self._labels == "rates":
            return [total]
        shares = [share for part in parts if (share := _per_capita(part)) is not None]
        return [_added(shares)] if len(shares) == len(parts) else ["total ", total]

    def _scope(self, part: Flow) -> list[str | e.Expr]:
        """Which strata it joins, unless it is each stratum of one box to the same of the next."""
        parts: list[str | e.Expr] = []
        if not all(map(self._is_whole, part.sources + part.targets)):
            parts += [*self._side(part.sources), " → ", *self._side(part.targets)]
        used = _variables_at_ends(part)
        extra = (x for x in part.loops if x.variable not in used)
        return parts + [f" for {loop.variable} in {loop.dimension}" for loop in extra]

    def _is_whole(self, end: Endpoint) -> bool:
        dimensions = self._strata.spec.quantities[end.compartment.name].dimensions
        return all(
            name in self._strata.expanded or subscript == e.Index(name)
            for subscript, name in zip(end.compartment.subscripts, dimensions, strict=True)
        )

    def _side(self, ends: Sequence[Endpoint]) -> list[e.Expr]:
        """Without the labels that the boxes show."""
        terms: list[e.Expr] = []
        for end in ends:
            ref = end.compartment
            pairs = zip(ref.subscripts, self._strata.box_of(ref).positions, strict=True)
            ref = e.Ref(ref.name, tuple(subscript for subscript, k in pairs if k is None))
            terms.append(ref if end.count == 1 else e.Product((e.Number(end.count), ref)))
        return [_added(terms)] if terms else []


def _added(terms: Sequence[e.Expr]) -> e.Expr:
    return terms[0] if len(terms) == 1 else flat_sum(*terms)


def _per_capita(part: Flow) -> e.Expr | None:
    """The rate without its source, if that is written as one of its factors."""
    if len(part.sources) != 1 or is_event(part):
        return None
    return _without(part.rate, part.sources[0].compartment)


def _without(rate: e.Expr, source: e.Ref) -> e.Expr | None:
    if rate == source:
        return e.Number(1)
    if isinstance(rate, e.Add):
        terms = tuple(x for term in rate.terms if (x := _without(term, source)) is not None)
        return e.Add(terms) if len(terms) == len(rate.terms) else None
    if not (isinstance(rate, e.Product) and source in rate.factors):
        return None
    k = rate.factors.index(source)
    factors = rate.factors[:k] + rate.factors[k + 1 :] or (e.Number(1),)
    return replace(rate, factors=factors) if factors[1:] or rate.divisors else factors[0]


def _grid_rows(names: Mapping[Box, str], arrows: Sequence[Arrow]) -> tuple[tuple[str, ...], ...]:
    """The rows of a model that is a grid: stages across the page, and groups down it.

    Groups are the strata that people go back and forth between. Most models have none.
    Within a row Graphviz keeps labels apart only along a plain chain, so each row has to be one.
    """
    boxes, places = list(names), {name: k for k, name in enumerate(names.values())}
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
    entered = (places[x.target] for x in arrows if x.is_open and x.target in places)
    if any(rows[box] == order[-1] for box in entered):
        # Births come from above.
        order = order[::-1]
    return tuple(tuple(x for x in places if rows[places[x]] == row) for row in order)


def _best_order(links: Sequence[tuple[int, int]], count: int) -> Sequence[int]:
    """The order of the rows in which arrows cross the fewest of them."""
    if count > _MAX_PERMUTED_ROWS:
        return range(count)
    return min(
        itertools.permutations(range(count)),
        key=lambda order: sum(abs(order.index(a) - order.index(b)) for a, b in links),
    )


def _infected_states(spec: Spec) -> tuple[np.ndarray, tuple[Diagnostic, ...]]:
    """A mask of the states that R0 counts as infected, and a note if it could not be worked out."""
    mask = np.zeros(len(spec.state_names), dtype=bool)
    for selection in spec.infected:
        mask[spec.state_slices[selection.name].start + selected(spec, selection)] = True
    if spec.flows and not spec.infected:
        try:
            evaluator = evaluator_for(spec)
            structure = find_structure(evaluator, evaluator.slots.overrides())
            mask[structure.transmission.infected] = True
        except (CompartmentcError, NoReproductionNumber):
            message = "no compartment is marked as infected, since the flows do not show which are"
            hint = "Name them in a line such as 'infected E, I'."
            return mask, (Diagnostic("N555", message, hint=hint),)
    return mask, ()


def _kind_of(spec: Spec, box: Box, infected: np.ndarray) -> NodeKind:
    shape = spec.shape(spec.quantities[box.name].dimensions)
    index = tuple(slice(None) if k is None else k for k in box.positions)
    members = infected[spec.state_slices[box.name]].reshape(shape)[index]
    return "infected" if members.all() else "partly" if members.any() else "uninfected"


def build_flowchart(
    spec: Spec, expand: Collection[str] | None = None, labels: str | None = None, title: bool = True
) -> Flowchart:
    """`expand` has the dimensions to write out, and `labels` is one of LABELS. None chooses."""
    if not spec.compartments:
        hint = "A diagram shows compartments and the flows between them, and leaves variables out."
        raise refuse("E553", "the model has no compartments to draw", hint=hint)
    strata = Strata.by_default(spec) if expand is None else Strata(spec, expand)
    boxes, parts = strata.boxes(), list(strata.parts())
    labels = labels or ("per-head" if strata.expanded else "rates")
    typesetter = Typesetter(spec)
    infected, notes = _infected_states(spec)

    names = {box: f"box{number}" for number, box in enumerate(boxes, 1)}
    nodes = [
        ChartNode(name, _kind_of(spec, box, infected), _box_text(spec, typesetter, box))
        for box, name in names.items()
    ]
    edges = _Edges(strata, names)
    edge_labels = EdgeLabels(strata, typesetter, labels)
    for group in _parallel_flows(strata, edge_labels, parts):
        edges.add(group[0], edge_labels.of(group))
    nodes += edges.nodes

    key = " ".join(_legend(strata, labels, nodes, edges.arrows))
    return Flowchart(
        name=spec.name,
        title=(wrapped_text(spec.title, TITLE, 70),) if title and spec.title.strip() else (),
        nodes=tuple(nodes),
        arrows=tuple(edges.arrows),
        rows=_grid_rows(names, edges.arrows),
        key=(wrapped_text(key, SMALL, 90, max_lines=20),) if key else (),
        notes=notes,
    )


class _Edges:
    """The arrows, and the nodes that they need beside the boxes."""

    def __init__(self, strata: Strata, names: dict[Box, str]) -> None:
        self._strata = strata
        self._names = names
        self.nodes: list[ChartNode] = []
        self.arrows: list[Arrow] = []

    def add(self, part: Flow, text: Text) -> None:
        def link(source: str, target: str, text: Text = (), is_open: bool = False) -> None:
            arrow = Arrow(source, target, text, is_open, isinstance(part, Transfer))
            # Loops on one box would run through each other's labels, so they share an arrow.
            if source == target:
                for k, other in enumerate(self.arrows):
                    if replace(other, text=text) == arrow:
                        self.arrows[k] = replace(other, text=other.text + text)
                        return
            self.arrows.append(arrow)

        if is_event(part):
            event = self._node("event", text)
            for end in part.sources:
                link(self._name(end), event, _count(end))
            for end in part.targets:
                link(event, self._name(end), _count(end))
            if not part.sources:
                link(self._node("outside"), event, is_open=True)
            if not part.targets:
                link(event, self._node("outside"), is_open=True)
        elif not part.sources:
            link(self._node("outside", text), self._name(part.targets[0]), is_open=True)
        elif not part.targets:
            link(self._name(part.sources[0]), self._node("outside", text), is_open=True)
        else:
            link(self._name(part.sources[0]), self._name(part.targets[0]), text)

    def _node(self, kind: NodeKind, text: Text = ()) -> str:
        self.nodes.append(ChartNode(f"{kind}{len(self.nodes) + 1}", kind, text))
        return self.nodes[-1].name

    def _name(self, end: Endpoint) -> str:
        return self._names[self._strata.box_of(end.compartment)]


def _count(end: Endpoint) -> Text:
    return () if end.count == 1 else (wrapped_text(f"×{end.count:.15g}", RATE, 26),)


def _parallel_flows(
    strata: Strata, edge_labels: EdgeLabels, parts: Sequence[Flow]
) -> list[list[Flow]]:
    """Flows between the same two boxes share an arrow."""
    groups: dict[Hashable, list[Flow]] = {}
    for number, part in enumerate(parts):
        sides = part.sources, part.targets
        ends = tuple(tuple(strata.box_of(end.compartment) for end in side) for side in sides)
        groups.setdefault(ends if edge_labels.is_plain(part) else number, []).append(part)
    return list(groups.values())


def _box_text(spec: Spec, typesetter: Typesetter, box: Box) -> Text:
    compartment = spec.quantities[box.name]
    pairs = list(zip(loops_over(compartment.dimensions), box.positions, strict=True))
    loops = [loop for loop, k in pairs if k is None]
    labels = [spec.dimensions[loop.dimension].labels[k] for loop, k in pairs if k is not None]
    ref = e.Ref(box.name, tuple(e.Index(loop.variable) for loop in loops))
    name = typesetter.formula([ref], NAME, loops)
    if labels:
        return name, *(wrapped_text(label, RATE, 18, max_lines=4) for label in labels)
    return name, wrapped_text(compartment.description, SMALL, 18, max_lines=4)


def _legend(
    strata: Strata, labels: str, nodes: Sequence[ChartNode], arrows: Sequence[Arrow]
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
    for name in spec.compartment_dimensions:
        if name not in strata.expanded:
            yield f"Strata by {name}: {listing(spec.dimensions[name].labels)}."
