"""Lay a report out as one web page, which fetches nothing and runs nothing."""

import base64
import html
import re
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any
from xml.etree.ElementTree import Element, tostring

import jinja2
from latex2mathml.converter import convert_to_element
from markupsafe import Markup, escape

from compartmentc.codegen.equations import document
from compartmentc.codegen.equations.as_latex import display_lines, inline_rows
from compartmentc.codegen.notation import layout as p
from compartmentc.codegen.notation.characters import CYRILLIC_FONT, escaped
from compartmentc.codegen.notation.latex import INDICATOR, LatexPrinter
from compartmentc.codegen.notation.symbols import LatexSymbols
from compartmentc.model.spec import Spec
from compartmentc.report import blocks as b

# MERGED
# Our LaTeX as MathML, so that the page and the supplement show the very same formulas.
#
# latex2mathml reads the structure. It misreads escaped text and writes it unescaped, so words are
# lifted out before it runs, and put back into its tree as text.

_WORDS = re.compile(r"\\(text|textnormal|textit|texttt|mathrm|operatorname)\{")
_BRACES = re.compile(r"\\.|[{}]")
_CYRILLIC = re.compile(r"\{" + re.escape(CYRILLIC_FONT) + r" ([^}]*)\}")
_STAND_IN = re.compile(r"word(\d+)")
_STYLES = {"textit": "font-style: italic", "texttt": "font-family: monospace"}
# What latex2mathml misreads, or browsers do not draw, and what has the same look.
_RESPELLED = {
    r"\\[2ex]": r"\\",
    r"\\[2.5ex]": r"\\",
    r"\displaystyle ": "",
    r"\sim ": r"\thicksim ",
    r"\mathbin{\hat{}}": r"\wedge",
}


class MathML:
    def __init__(self, spec: Spec) -> None:
        labels = [label for each in spec.dimensions.values() for label in each.labels]
        self._labels = {escaped(label): label for label in labels}
        characters = sorted({*spec.text, *"".join(labels), "_"})
        self._characters = {escaped(x): x for x in characters if escaped(x) not in ("", x)}
        spellings = sorted(self._characters, key=len, reverse=True)
        self._spelled = re.compile("|".join(map(re.escape, spellings)))

    def __call__(self, latex: str, is_display: bool = False) -> str:
        """A <math> element, in which all text is escaped."""
        if not latex.strip():
            return ""
        bare, words = self._without_words(latex)
        for old, new in _RESPELLED.items():
            bare = bare.replace(old, new)
        # An empty group first makes a leading sign an operator between two things.
        lead = "{}" if is_display else ""
        root = convert_to_element(lead + bare, display="block" if is_display else "inline")
        root.attrib = {"displaystyle": "true"} if is_display else {}
        for element in root.iter():
            element.text = html.unescape(element.text or "")
            if element.tag == "mtext" and (found := _STAND_IN.fullmatch(element.text)):
                _put_back(element, *words[int(found[1])])
            else:
                _for_browsers(element, is_display)
        return tostring(root, encoding="unicode", short_empty_elements=False)

    def _without_words(self, latex: str) -> tuple[str, list[tuple[str, str]]]:
        parts, words, start = [], list[tuple[str, str]](), 0
        while found := _WORDS.search(latex, start):
            end = _closing_brace(latex, found.end())
            parts += [latex[start : found.start()], rf"\text{{word{len(words)}}}"]
            words.append((found[1], self._as_typed(latex[found.end() : end])))
            start = end + 1
        return "".join(parts) + latex[start:], words

    def _as_typed(self, text: str) -> str:
        if text in self._labels:
            return self._labels[text]
        return self._spelled.sub(lambda x: self._characters[x[0]], _CYRILLIC.sub(r"\1", text))


def _closing_brace(latex: str, start: int) -> int:
    depth = 1
    for found in _BRACES.finditer(latex, start):
        depth += {"{": 1, "}": -1}.get(found[0], 0)
        if not depth:
            return found.start()
    raise ValueError(f"a brace is left open in {latex}")


def _put_back(element: Element, command: str, text: str) -> None:
    # Browsers space an operator beside <mtext> as if nothing stood there.
    element.tag, element.attrib = "mi", {"mathvariant": "normal"}
    element.text = text.replace(" ", "\N{NO-BREAK SPACE}")
    if command in _STYLES:
        element.set("style", _STYLES[command])


def _for_browsers(element: Element, is_display: bool) -> None:
    """Browsers have MathML Core, which leaves out faces and alignment, and stretches more."""
    text = element.text or ""
    if text == "∼":
        element.tag = "mo"
    elif element.tag == "mi" and len(text) == 1 and "Α" <= text <= "Ω":
        element.set("mathvariant", "normal")
    elif element.tag == "mo" and text in ("|", "/", "⌊", "⌋", "⌈", "⌉") and not element.attrib:
        element.attrib = {"stretchy": "false", "lspace": "0", "rspace": "0"}
    elif element.tag == "mo" and text.isalpha():
        element.attrib = {"lspace": "0", "rspace": "0"}
    elif element.tag == "msub" and element[0].text in ("∑", "&#x02211;") and is_display:
        element.tag = "munder"
    elif element.get("mathvariant") == "bold":
        element.attrib = {"style": "font-weight: bold"}
    elif element.get("columnalign") == "left":
        element.attrib = {"class": "left"}


# MERGED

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
        self._latex = LatexPrinter(report.spec, LatexSymbols(report.spec), _WIDTH)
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
                case document.Paragraph():
                    yield {"kind": "paragraph", "text": self._phrase(block.phrase, _WIDTH / 2)}
                case document.Display():
                    lines = display_lines(self._latex, block.equations)
                    sides = (_ALIGNMENT.split(line, maxsplit=1) for line in lines)
                    cells = [[self._math(side, is_display=True) for side in x] for x in sides]
                    yield {"kind": "display", "lines": cells}
                case document.PhraseTable():
                    rows = (block.headings, *block.rows)
                    heading, *body = ([self._phrase(x, _IN_A_CELL) for x in row] for row in rows)
                    yield {"kind": "table", "heading": heading, "rows": body}
                case document.Matrix():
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

    def _phrase(self, phrase: document.Phrase, room: float) -> Markup:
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
