"""From a model to a chart."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace

from compartmentc.diagnostics import listing, refuse
from compartmentc.model import expressions as e
from compartmentc.model.elements import loops_over
from compartmentc.model.spec import Spec
from compartmentc.model.statements import End, Transfer
from compartmentc.report.diagram.captions import Captions, is_event
from compartmentc.report.diagram.chart import (
    NAME,
    RATE,
    SMALL,
    TITLE,
    Arrow,
    Chart,
    Kind,
    Node,
    Text,
)
from compartmentc.report.diagram.grids import rows_of
from compartmentc.report.diagram.infected import infected_states, kind_of
from compartmentc.report.diagram.lettering import Lettering, words
from compartmentc.report.diagram.strata import Box, Strand, Strata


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
    ref = e.Ref(box.name, tuple(e.Each(loop.variable) for loop in loops))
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
