"""Lay a flowchart out with Graphviz, then move labels off the arrows.

Graphviz is given only the sizes of texts, measured in Matplotlib's DejaVu Sans, so it needs no
fonts. Positions are complex numbers, in points from the lower left corner.
"""

import functools
import json
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.ft2font import FT2Font, LoadFlags

from compartmentc.diagnostics import fail, refuse
from compartmentc.diagram.chart import (
    NODE_STYLES,
    Arrow,
    Flowchart,
    NodeStyle,
    Span,
    Text,
    TextBlock,
)
from compartmentc.diagram.graph_formats import dot_graph

_STEPS = np.arange(-40, 41, 2)
_SHIFTS = sorted((_STEPS[:, None] + 1j * _STEPS).ravel().tolist(), key=abs)
# The cubic Bernstein basis, C(3, k) u^k (1 - u)^(3 - k), at 60 values of u.
_U, _K = np.linspace(0, 1, 60)[:, None], np.arange(4)
_BERNSTEIN = np.array([1, 3, 3, 1]) * _U**_K * (1 - _U) ** (3 - _K)

Widths = Callable[[TextBlock], list[float]]

CORNER_RADIUS = 5.0
_LEADING, _MARGIN, _GAP = 1.3, 8.0, 10.0
_HEAD_WIDTH = 0.36
# Graphviz keeps its state in globals.
_GRAPHVIZ = threading.Lock()

FONT_FILE = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
# A subscript's size, and how far it is lowered, as shares of the size of its line.
SUBSCRIPT_SCALE, SUBSCRIPT_DROP = 0.75, 0.22


class Rectangle(NamedTuple):
    centre: complex
    size: complex


def sample_bezier(points: Sequence[complex]) -> np.ndarray:
    """Points along a piecewise cubic Bézier curve."""
    return np.concatenate([_BERNSTEIN @ points[k : k + 4] for k in range(0, len(points) - 1, 3)])


def _displace_labels(
    labels: dict[int, Rectangle], curves: Sequence[Sequence[complex]], nodes: Sequence[Rectangle]
) -> Iterator[tuple[int, complex]]:
    """For each label, by the number of its curve, the nearest free place if there is one."""
    samples, labels = list(map(sample_bezier, curves)), dict(labels)
    for number, label in labels.items():
        others = np.concatenate([[], *samples[:number], *samples[number + 1 :]])
        others = others[_distances(label, others) < 2 * _STEPS[-1]]
        areas = np.array([*nodes, *(x for other, x in labels.items() if other != number)])
        for shift in _SHIFTS:
            moved = Rectangle(label.centre + shift, label.size)
            to_own = _distances(moved, samples[number]).min(initial=np.inf)
            to_others = _distances(moved, others).min(initial=np.inf)
            is_clear = min(to_own, to_others) > 1 and _distances(moved, *areas.T).min() > 0
            # A label that is moved has to stay plainly nearer to its own arrow than to any other.
            if is_clear and (not shift or to_own < min(to_others / 2, 6)):
                labels[number] = moved
                break
        yield number, labels[number].centre


def _distances(area: Rectangle, centres: np.ndarray, sizes: np.ndarray | complex = 0) -> np.ndarray:
    """How far each point or rectangle lies from the area. Negative within it."""
    apart, reach = centres - area.centre, (area.size + sizes) / 2
    return np.maximum(abs(apart.real) - reach.real, abs(apart.imag) - reach.imag)


class NodeBox(NamedTuple):
    corner: complex
    size: complex
    style: NodeStyle


class EdgePath(NamedTuple):
    """`points` are a start and then three for each cubic piece. `head` is a triangle."""

    points: list[complex]
    head: list[complex]
    colour: str
    is_open: bool
    is_dashed: bool


class TextLine(NamedTuple):
    """One line of a text block, with the middle of its baseline."""

    place: complex
    block: TextBlock
    number: int


@dataclass(frozen=True)
class DiagramLayout:
    size: complex
    frames: list[NodeBox]
    curves: list[EdgePath]
    lines: list[TextLine]


def lay_out(chart: Flowchart, widths: Widths) -> DiagramLayout:
    """`widths` measures each line of a text block, in the font that it will be set in."""

    def size_of(text: Text) -> complex:
        lines = [(width, block.size) for block in text for width in widths(block)]
        return complex(max((x for x, _ in lines), default=0), _LEADING * sum(y for _, y in lines))

    def blank(text: Text) -> str:
        size = size_of(text) + 6 + 3j
        width, height = (min(math.ceil(x), 20_000) for x in (size.real, size.imag))
        cell = f'<td fixedsize="true" width="{width}" height="{height}"></td>'
        return f'<table border="0" cellspacing="0" cellpadding="0"><tr>{cell}</tr></table>'

    def lines_of(text: Text, centre: complex) -> Iterator[TextLine]:
        top = centre + 0.5j * size_of(text).imag
        for block in text:
            for number in range(len(widths(block))):
                yield TextLine(top - 0.95j * block.size, block, number)
                top -= _LEADING * 1j * block.size

    layout = _run_graphviz(dot_graph(chart, blank))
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
    nodes = {record["name"]: record for record in layout["objects"]}
    for node in chart.nodes:
        record = nodes[node.name]
        centre = origin + _point(record["pos"])
        lines += lines_of(node.text, centre)
        extent = 72 * complex(float(record["width"]), float(record["height"]))
        areas.append(Rectangle(centre, extent))
        if node.kind != "outside":
            frames.append(NodeBox(centre - extent / 2, extent, NODE_STYLES[node.kind]))
    edges = {record["id"]: record for record in layout.get("edges", ()) if "id" in record}
    for number, arrow in enumerate(chart.arrows):
        record = edges[f"a{number}"]
        if "pos" not in record or (arrow.text and "lp" not in record):
            hint = "Write out fewer dimensions with --expand, or try --labels none."
            raise fail("E556", "Graphviz found no room for one of the arrows", hint=hint)
        curves.append(_curve(arrow, record["pos"], origin))
        if arrow.text:
            labels[number] = Rectangle(origin + _point(record["lp"]), size_of(arrow.text))
    # Invisible rectangles on all four sides keep the labels inside the diagram.
    offsets = body.real, -body.real, 1j * body.imag, -1j * body.imag
    areas += [Rectangle(origin + body / 2 + offset, body) for offset in offsets]
    for number, centre in _displace_labels(labels, [curve.points for curve in curves], areas):
        lines += lines_of(chart.arrows[number].text, centre)
    return DiagramLayout(size, frames, curves, lines)


def _run_graphviz(dot: str) -> dict[str, Any]:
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


def _curve(arrow: Arrow, spline: str, origin: complex) -> EdgePath:
    """Graphviz gives the tip first, as e,x,y if it is at the end and s,x,y if at the start."""
    tip, *points = (origin + _point(x) for x in spline[2:].split())
    if spline.startswith("s"):
        points.reverse()
    across = (tip - points[-1]) * _HEAD_WIDTH * 1j
    head = [tip, points[-1] + across, points[-1] - across]
    return EdgePath(points, head, arrow.colour, arrow.is_open, arrow.is_transfer)


def _point(text: str) -> complex:
    return complex(*map(float, text.split(",")))


def line_widths(block: TextBlock) -> list[float]:
    return [sum(span_width(span, block.size) for span in line) for line in block.lines]


def span_width(span: Span, size: float) -> float:
    return sum(map(_advance, span.text)) * size * (SUBSCRIPT_SCALE if span.is_subscript else 1)


@functools.cache
def _advance(letter: str) -> float:
    """In ems. A letter that the font lacks is taken to be square."""
    font = FT2Font(str(FONT_FILE))
    if not font.get_char_index(ord(letter)):
        return 1.0
    font.set_size(100, 72)
    return font.load_char(ord(letter), LoadFlags.NO_HINTING).linearHoriAdvance / 65536 / 100
