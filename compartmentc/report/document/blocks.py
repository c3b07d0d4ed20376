"""What a report holds, before either format lays it out. It extends the blocks of equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from compartmentc.codegen.equations import document as d
from compartmentc.diagnostics import Diagnostic
from compartmentc.model.spec import Spec


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Figure:
    """`name` is ours, never the user's. `format` is "svg", "png" or "pdf"."""

    name: str
    caption: str
    format: str
    content: bytes


@dataclass(frozen=True)
class Drawing:
    """SVG for the page or TikZ for the supplement, with the user's text in it escaped."""

    caption: str
    source: str


@dataclass(frozen=True)
class Listing:
    text: str


@dataclass(frozen=True)
class Notice:
    """A warning, a note, or the reason for a gap. `kind` is "warning", "note" or "gap"."""

    kind: str
    lead: str
    lines: Sequence[str]


Block: TypeAlias = d.Block | Heading | Figure | Drawing | Listing | Notice


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Report:
    """`spec` gives the names in the formulas their symbols."""

    spec: Spec
    title: str
    opening: Sequence[Block]
    sections: Sequence[Section]


def notice_of(diagnostic: Diagnostic) -> Notice:
    """Of a place only the line is kept, since a reader has no use for the author's folders."""
    place, code = diagnostic.place, diagnostic.code
    message = diagnostic.message + (f" (line {place.line})" if place and place.line else "")
    lines = [f"{message.rstrip('.')}.", *filter(None, map(str.strip, diagnostic.hint.split("\n")))]
    if diagnostic.severity == "error":
        return Notice("gap", f"Not worked out ({code}):", lines)
    return Notice(diagnostic.severity, f"{diagnostic.severity.capitalize()} {code}:", lines)
