"""A chart as SVG, with no ids or style sheet that could clash with a page around it."""

from collections.abc import Iterable, Iterator
from html import escape

from compartmentc.report.diagram.chart import Chart, flat
from compartmentc.report.diagram.lettering import printable
from compartmentc.report.diagram.placing import CORNER, Drawing, Line, placed
from compartmentc.report.diagram.typeface import DROP, SUBSCRIPT, line_widths


def as_svg(chart: Chart) -> str:
    drawing = placed(chart, line_widths)
    width, height = f"{drawing.size.real:.0f}", f"{drawing.size.imag:.0f}"
    name = escape(flat(chart.title) or printable(chart.name))
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}pt" height="{height}pt" '
        f'viewBox="0 0 {width} {height}" role="img" text-anchor="middle" '
        'font-family="DejaVu Sans, Verdana, sans-serif" style="max-width:100%;height:auto">'
    )
    lines = [opening, f"<title>Flow diagram: {name}</title>", *_elements(drawing), "</svg>"]
    return "\n".join(lines) + "\n"


def _elements(drawing: Drawing) -> Iterator[str]:
    top = drawing.size.imag

    def listed(points: Iterable[complex]) -> str:
        return " ".join(f"{point.real:.1f},{top - point.imag:.1f}" for point in points)

    yield '<rect width="100%" height="100%" fill="white"/>'
    for corner, size, look in drawing.frames:
        yield (
            f'<rect x="{corner.real:.1f}" y="{top - (corner + size).imag:.1f}" '
            f'width="{size.real:.1f}" height="{size.imag:.1f}" rx="{CORNER:g}" '
            f'fill="{look.fill}" stroke="{look.edge}" stroke-width="{look.thickness}"/>'
        )
    for curve in drawing.curves:
        dashes = ' stroke-dasharray="4 3"' * curve.is_dashed
        path = f"M{listed(curve.points[:1])} C{listed(curve.points[1:])}"
        yield f'<path d="{path}" fill="none" stroke="{curve.colour}"{dashes}/>'
        fill = "white" if curve.is_open else curve.colour
        yield f'<polygon points="{listed(curve.head)}" fill="{fill}" stroke="{curve.colour}"/>'
    for line in drawing.lines:
        place = f'x="{line.place.real:.1f}" y="{top - line.place.imag:.1f}"'
        yield f'<text {place} font-size="{line.passage.size:g}">{"".join(_spans(line))}</text>'


def _spans(line: Line) -> Iterator[str]:
    """With dy, since not every browser knows baseline-shift."""
    size, depth = line.passage.size, 0.0
    for span in line.passage.lines[line.number]:
        wanted = DROP * size * span.is_subscript
        attributes = f' dy="{wanted - depth:.1f}"' * (wanted != depth)
        attributes += f' font-size="{SUBSCRIPT * size:g}"' * span.is_subscript
        yield f"<tspan{attributes}>{escape(span.text)}</tspan>" if attributes else escape(span.text)
        depth = wanted
