"""Lay a report out as one web page, which fetches nothing and runs nothing."""

import base64
import re
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any

import jinja2
from markupsafe import Markup, escape

from compartmentc.codegen.equations import document as d
from compartmentc.codegen.equations.as_latex import display_lines, inline_rows
from compartmentc.codegen.notation import pieces as p
from compartmentc.codegen.notation.latex import INDICATOR, Latex
from compartmentc.codegen.notation.symbols import Symbols
from compartmentc.report.document import blocks as b
from compartmentc.report.document.mathml import MathML

# In ems. A printed line holds 49, which leaves room for fonts wider than TeX's.
_WIDTH, _IN_A_CELL = 41.0, 12.0
_ALIGNMENT = re.compile(r"(?<!\\)&")
_MEDIA = {"svg": "image/svg+xml", "png": "image/png"}
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")

Laid = dict[str, Any]


def as_page(report: b.Report) -> str:
    layout = _Layout(report)
    environment = jinja2.Environment(
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        undefined=jinja2.StrictUndefined,
    )
    source = resources.files("compartmentc.templates").joinpath("report.html.j2").read_text("utf-8")
    page = environment.from_string(source).render(
        title=report.title,
        opening=list(layout.blocks(report.opening)),
        sections=[
            {"title": each.title, "blocks": list(layout.section(each))} for each in report.sections
        ],
    )
    return _CONTROLS.sub("\N{REPLACEMENT CHARACTER}", page)


class _Layout:
    def __init__(self, report: b.Report) -> None:
        self._latex = Latex(report.spec, Symbols(report.spec), _WIDTH)
        self._mathml = MathML(report.spec)
        self._has_indicator = False

    def section(self, section: b.Section) -> Iterator[Laid]:
        self._has_indicator = False
        yield from self.blocks(section.blocks)
        if self._has_indicator:
            sign = self._math(rf"{INDICATOR}[\,\cdot\,]")
            note = Markup("The factor {} is 1 where its condition holds. Elsewhere its term is 0.")
            yield {"kind": "paragraph", "text": note.format(sign)}

    def blocks(self, blocks: Sequence[b.Block]) -> Iterator[Laid]:
        for block in blocks:
            match block:
                case d.Paragraph():
                    yield {"kind": "paragraph", "text": self._phrase(block.phrase, _WIDTH / 2)}
                case d.Display():
                    lines = display_lines(self._latex, block.equations)
                    sides = (_ALIGNMENT.split(line, maxsplit=1) for line in lines)
                    cells = [[self._math(side, is_display=True) for side in x] for x in sides]
                    yield {"kind": "display", "lines": cells}
                case d.Table():
                    rows = (block.headings, *block.rows)
                    heading, *body = ([self._phrase(x, _IN_A_CELL) for x in row] for row in rows)
                    yield {"kind": "table", "heading": heading, "rows": body}
                case d.Matrix():
                    yield from self.blocks(block.otherwise)
                case b.Figure():
                    content = base64.b64encode(block.content).decode()
                    source = f"data:{_MEDIA[block.format]};base64,{content}"
                    yield {"kind": "figure", "source": source, "caption": block.caption}
                case b.Heading() | b.Listing():
                    yield {"kind": type(block).__name__.lower(), "text": block.text}
                case b.Notice():
                    yield {"kind": "notice", "notice": block}
                case b.Drawing():
                    yield {"kind": "drawing", "svg": Markup(block.source), "caption": block.caption}

    def _phrase(self, phrase: d.Phrase, room: float) -> Markup:
        return Markup().join(
            escape(part)
            if isinstance(part, str)
            else Markup(" ").join(
                self._math(p.flat(row)) for row in inline_rows(self._latex, part, room)
            )
            for part in phrase
        )

    def _math(self, latex: str, is_display: bool = False) -> Markup:
        self._has_indicator |= INDICATOR in latex
        return Markup(self._mathml(latex, is_display))
