"""A model's equations in Jupyter: as MathML for the browser, and as LaTeX for a PDF of it."""

import re
from collections.abc import Iterator
from html import escape

from compartmentc.codegen.equations.as_latex import display_lines
from compartmentc.codegen.equations.document import Display
from compartmentc.codegen.equations.sections import model_sections
from compartmentc.codegen.equations.system import EquationSystem
from compartmentc.codegen.notation.latex import LatexPrinter
from compartmentc.codegen.notation.symbols import LatexSymbols
from compartmentc.model.spec import Spec
from compartmentc.report.html import MathML
from compartmentc.results.base import html_output

_WIDTH, _MOST_LINES = 45.0, 80
_ALIGNMENT = re.compile(r"(?<!\\)&")
_CELL = '<td style="text-align: {}; vertical-align: baseline; padding: 0.3em 0.1em">{}</td>'


def equations_bundle(spec: Spec) -> dict[str, str]:
    """The differential equations and the definitions that they rest on, by media type."""
    lines = list(_lines(spec))
    left_out = ["timed transfers"] * bool(spec.transfers)
    if len(lines) > _MOST_LINES:
        left_out.append(f"{len(lines) - _MOST_LINES:,} more lines")
        del lines[_MOST_LINES:]
    remark = f"model.equations() also has {' and '.join(left_out)}." if left_out else ""

    mathml = MathML(spec)
    rows = []
    for line in lines:
        left, right = (mathml(side, is_display=True) for side in _ALIGNMENT.split(line, maxsplit=1))
        cells = _CELL.format("right", left) + _CELL.format("left", right)
        rows.append(f'<tr style="background: none">{cells}</tr>')
    page = [
        f"<p><strong>{escape(spec.title or spec.name)}</strong></p>",
        *('<table role="presentation" style="font-size: 115%">', *rows, "</table>"),
        f"<p>{remark}</p>" if remark else "",
    ]
    aligned = " \\\\\n".join(lines)
    latex = f"\\begin{{align*}}\n{aligned}\n\\end{{align*}}\n{remark}"
    return {"text/html": html_output(page), "text/latex": latex}


def _lines(spec: Spec) -> Iterator[str]:
    latex = LatexPrinter(spec, LatexSymbols(spec), _WIDTH)
    for block in model_sections(EquationSystem(spec))[0].blocks:
        if isinstance(block, Display):
            yield from display_lines(latex, block.equations)
