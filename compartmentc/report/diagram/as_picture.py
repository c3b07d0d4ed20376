"""A chart as PNG or PDF, drawn by Matplotlib in its own font, so alike on every machine."""

import io
import math
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path

from compartmentc.report.diagram import typeface
from compartmentc.report.diagram.chart import Chart
from compartmentc.report.diagram.placing import CORNER, Curve, Line, placed

_DOTS_AN_INCH, _MOST_DOTS, _LONGEST_SIDE = 200, 30e6, 30_000
# Journals refuse Type 3 fonts.
_SETTINGS: Any = {"pdf.fonttype": 42, "text.usetex": False, "text.hinting": "no_hinting"}


def as_picture(chart: Chart, format: str) -> bytes:
    drawing = placed(chart, typeface.line_widths)
    width, height = drawing.size.real / 72, drawing.size.imag / 72
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure((width, height))
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 72 * width), ylim=(0, 72 * height))
        axes.set_axis_off()
        for corner, size, look in drawing.frames:
            frame = FancyBboxPatch(
                (corner.real, corner.imag),
                size.real,
                size.imag,
                f"round,pad=0,rounding_size={CORNER}",
            )
            frame.set(facecolor=look.fill, edgecolor=look.edge, linewidth=look.thickness)
            axes.add_patch(frame)
        for curve in drawing.curves:
            _draw_curve(axes, curve)
        for line in drawing.lines:
            _write(axes, line)

        limits = math.sqrt(_MOST_DOTS / (width * height)), _LONGEST_SIDE / max(width, height)
        data = io.BytesIO()
        figure.savefig(data, format=format, dpi=min(_DOTS_AN_INCH, *limits), facecolor="white")
    return data.getvalue()


def _draw_curve(axes: Axes, curve: Curve) -> None:
    path = Path(_pairs(curve.points), [Path.MOVETO] + [Path.CURVE4] * (len(curve.points) - 1))
    dashes = "dashed" if curve.is_dashed else "solid"
    axes.add_patch(PathPatch(path, fill=False, edgecolor=curve.colour, linestyle=dashes, lw=1))
    fill = "white" if curve.is_open else curve.colour
    axes.add_patch(Polygon(_pairs(curve.head), facecolor=fill, edgecolor=curve.colour, lw=1))


def _write(axes: Axes, line: Line) -> None:
    size, spans = line.passage.size, line.passage.lines[line.number]
    widths = [typeface.span_width(span, size) for span in spans]
    left = line.place.real - sum(widths) / 2
    for span, width in zip(spans, widths, strict=True):
        scale, drop = (typeface.SUBSCRIPT, typeface.DROP) if span.is_subscript else (1, 0)
        font = FontProperties(fname=typeface.FILE, size=scale * size)
        baseline = line.place.imag - drop * size
        axes.text(left, baseline, span.text, fontproperties=font, color="black", parse_math=False)
        left += width


def _pairs(points: Sequence[complex]) -> list[tuple[float, float]]:
    return [(point.real, point.imag) for point in points]
