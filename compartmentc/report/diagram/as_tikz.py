"""A chart as a TikZ picture, with the symbols of the typeset equations."""

from collections.abc import Iterator

from compartmentc.codegen.notation.characters import CYRILLIC_FONT
from compartmentc.report.diagram.chart import Chart, Passage
from compartmentc.report.diagram.placing import CORNER, Drawing, placed

# TeX has no length beyond 16,383 points.
_LONGEST_SIDE = 8000


def as_tikz(chart: Chart) -> str:
    drawing = placed(chart, _line_widths)
    scale = min(1, _LONGEST_SIDE / max(drawing.size.real, drawing.size.imag))
    body = "\n  ".join(_commands(drawing, scale))
    return (
        "% In the preamble:\n"
        f"%   \\usepackage[{'T2A,' * (CYRILLIC_FONT in body)}T1]{{fontenc}}\n"
        "%   \\usepackage{lmodern,amsmath,tikz}\n"
        "% To fit a page, put it in \\resizebox{\\linewidth}{!}{...}.\n"
        "\\begin{tikzpicture}[x=1pt, y=1pt, line width=0.8pt,\n"
        f"    every node/.style={{anchor=base, inner sep=0pt, scale={scale:.4g}}}]\n"
        f"  {body}\n"
        "\\end{tikzpicture}\n"
    )


def _line_widths(passage: Passage) -> list[float]:
    return [line.width * passage.size for line in passage.tex]


def _commands(drawing: Drawing, scale: float) -> Iterator[str]:
    def at(point: complex) -> str:
        return f"({scale * point.real:.1f},{scale * point.imag:.1f})"

    for corner, size, look in drawing.frames:
        colours = f"fill={_colour(look.fill)}, draw={_colour(look.edge)}"
        edge = f"line width={look.thickness}pt, rounded corners={scale * CORNER:.2g}pt"
        yield rf"\path[{colours}, {edge}] {at(corner)} rectangle {at(corner + size)};"
    for curve in drawing.curves:
        start, *rest = map(at, curve.points)
        pieces = (".. controls {} and {} .. {}".format(*rest[k:]) for k in range(0, len(rest), 3))
        colour = _colour(curve.colour)
        yield rf"\path[draw={colour}{', dashed' * curve.is_dashed}] {start} {' '.join(pieces)};"
        fill = "white" if curve.is_open else colour
        yield rf"\path[draw={colour}, fill={fill}] {' -- '.join(map(at, curve.head))} -- cycle;"
    for place, passage, number in drawing.lines:
        font = rf"\fontsize{{{passage.size:g}}}{{{passage.size:g}}}\selectfont"
        yield rf"\node at {at(place)} {{{font} {passage.tex[number].text}}};"


def _colour(code: str) -> str:
    red, green, blue = bytes.fromhex(code[1:])
    return f"{{rgb,255:red,{red};green,{green};blue,{blue}}}"
