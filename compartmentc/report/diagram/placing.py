"""Have Graphviz place a chart. It is given only the sizes of texts, so it needs no fonts."""

import json
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from compartmentc.diagnostics import fail, refuse
from compartmentc.report.diagram.as_dot import graph_of, statements
from compartmentc.report.diagram.chart import (
    FAINT_INK,
    INK,
    LOOKS,
    Arrow,
    Chart,
    Look,
    Passage,
    Text,
)
from compartmentc.report.diagram.nudging import Area, nudged

# Places are complex numbers, in points from the lower left corner.
Widths = Callable[[Passage], list[float]]

CORNER = 5.0
_LEADING, _MARGIN, _GAP = 1.3, 8.0, 10.0
_HEAD_WIDTH = 0.36
# Graphviz keeps its state in globals.
_GRAPHVIZ = threading.Lock()


class Frame(NamedTuple):
    corner: complex
    size: complex
    look: Look


class Curve(NamedTuple):
    """`points` are a start and then three for each cubic piece. `head` is a triangle."""

    points: list[complex]
    head: list[complex]
    colour: str
    is_open: bool
    is_dashed: bool


class Line(NamedTuple):
    """One line of a passage, with the middle of its baseline."""

    place: complex
    passage: Passage
    number: int


@dataclass(frozen=True)
class Drawing:
    size: complex
    frames: list[Frame]
    curves: list[Curve]
    lines: list[Line]


def placed(chart: Chart, widths: Widths) -> Drawing:
    """`widths` measures each line of a passage, in the type that it will be set in."""

    def size_of(text: Text) -> complex:
        lines = [(width, passage.size) for passage in text for width in widths(passage)]
        return complex(max((x for x, _ in lines), default=0), _LEADING * sum(y for _, y in lines))

    def blank(text: Text) -> str:
        size = size_of(text) + 6 + 3j
        width, height = (min(math.ceil(x), 20_000) for x in (size.real, size.imag))
        cell = f'<td fixedsize="true" width="{width}" height="{height}"></td>'
        return f'<table border="0" cellspacing="0" cellpadding="0"><tr>{cell}</tr></table>'

    def lines_of(text: Text, centre: complex) -> Iterator[Line]:
        top = centre + 0.5j * size_of(text).imag
        for passage in text:
            for number in range(len(widths(passage))):
                yield Line(top - 0.95j * passage.size, passage, number)
                top -= _LEADING * 1j * passage.size

    layout = _laid_out(graph_of(list(statements(chart, blank))))
    body = complex(*map(float, layout["bb"].split(",")[2:]))
    title, key = size_of(chart.title), size_of(chart.key)
    above, below = (_MARGIN + (x.imag and x.imag + _GAP) for x in (title, key))
    width = max(body.real, title.real, key.real) + 2 * _MARGIN
    size = complex(width, below + body.imag + above)
    origin = complex((width - body.real) / 2, below)

    frames, curves, areas, labels = [], [], [], {}
    lines = [
        *lines_of(chart.title, complex(width / 2, size.imag - _MARGIN - title.imag / 2)),
        *lines_of(chart.key, complex(width / 2, _MARGIN + key.imag / 2)),
    ]
    nodes = {each["name"]: each for each in layout["objects"]}
    for node in chart.nodes:
        found = nodes[node.name]
        centre = origin + _point(found["pos"])
        lines += lines_of(node.text, centre)
        extent = 72 * complex(float(found["width"]), float(found["height"]))
        areas.append(Area(centre, extent))
        if node.kind != "outside":
            frames.append(Frame(centre - extent / 2, extent, LOOKS[node.kind]))
    edges = {each["id"]: each for each in layout.get("edges", ()) if "id" in each}
    for number, arrow in enumerate(chart.arrows):
        found = edges[f"a{number}"]
        if "pos" not in found or (arrow.text and "lp" not in found):
            hint = "Write out fewer dimensions with --expand, or try --labels none."
            raise fail("E556", "Graphviz found no room for one of the arrows", hint=hint)
        curves.append(_curve(arrow, found["pos"], origin))
        if arrow.text:
            labels[number] = Area(origin + _point(found["lp"]), size_of(arrow.text))
    # Unseen walls keep the labels within the body of the picture.
    walls = (
        origin + body / 2 + x for x in (body.real, -body.real, 1j * body.imag, -1j * body.imag)
    )
    areas += [Area(wall, body) for wall in walls]
    for number, centre in nudged(labels, [curve.points for curve in curves], areas):
        lines += lines_of(chart.arrows[number].text, centre)
    return Drawing(size, frames, curves, lines)


def _laid_out(dot: str) -> dict[str, Any]:
    try:
        import pygraphviz
    except ImportError:
        hint = (
            "Install it with: pip install 'compartmentc[diagram]'. "
            "The formats dot and mermaid need nothing more."
        )
        message = "laying out a diagram needs pygraphviz, which is not installed"
        raise refuse("E550", message, hint=hint) from None
    with _GRAPHVIZ:
        return json.loads(pygraphviz.AGraph(string=dot).draw(format="json0", prog="dot"))


def _curve(arrow: Arrow, spline: str, origin: complex) -> Curve:
    """Graphviz gives the tip first, as e,x,y if it is at the end and s,x,y if at the start."""
    tip, *points = (origin + _point(x) for x in spline[2:].split())
    if spline.startswith("s"):
        points.reverse()
    across = (tip - points[-1]) * _HEAD_WIDTH * 1j
    head = [tip, points[-1] + across, points[-1] - across]
    colour = FAINT_INK if arrow.is_open else INK
    return Curve(points, head, colour, arrow.is_open, arrow.is_transfer)


def _point(text: str) -> complex:
    return complex(*map(float, text.split(",")))
