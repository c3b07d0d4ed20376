"""What a report holds, before either format lays it out. It extends the blocks of equations."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import matplotlib
import matplotlib.pyplot as plt
import numpy as np

from compartmentc.codegen.equations import document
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


Block: TypeAlias = document.Block | Heading | Figure | Drawing | Listing | Notice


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


# MERGED
# Plots, rearranged for an upright page and saved in a form that the format can hold.

# In inches. A page is narrower, so the type comes out about as large as a caption's.
_WIDTH, _ROW, _TALLEST, _SINGLE = 9.0, 2.9, 12.5, 3.9
_LARGEST_SVG = 1_500_000
# With no dates in them, the same report is the same bytes.
_METADATA: dict[str, dict[str, Any]] = {
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "pdf": {"CreationDate": None},
    "png": {},
}
# Journals refuse Type 3 fonts.
_SETTINGS: Any = {"svg.hashsalt": "compartmentc", "svg.fonttype": "path", "pdf.fonttype": 42}


def figure_of(panels: Any, name: str, caption: str, is_page: bool) -> Figure:
    """The figure that these panels are on. It is then closed."""
    panels = np.ravel(panels)
    figure = panels[0].figure
    try:
        # The first line of its title is the report's own. Any more say what was left out.
        if remarks := figure.get_suptitle().split("\n")[1:]:
            caption += f" It shows {', '.join(remarks)}."
        figure.suptitle("").set_visible(False)
        _two_across(figure, panels)

        format = "svg" if is_page else "pdf"
        content = _saved(figure, format)
        if is_page and len(content) > _LARGEST_SVG:
            format, content = "png", _saved(figure, "png")
        return Figure(name, caption, format, content)
    finally:
        plt.close(figure)


def _two_across(figure: Any, panels: np.ndarray) -> None:
    if len(panels) == 1:
        figure.set_size_inches(_WIDTH, _SINGLE)
        return
    rows = math.ceil(len(panels) / 2)
    grid = figure.add_gridspec(rows, 2)
    for place, axes in enumerate(panels):
        axes.set_subplotspec(grid[place])
    figure.set_size_inches(_WIDTH, min(_ROW * rows, _TALLEST))


def _saved(figure: Any, format: str) -> bytes:
    data = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS):
        figure.savefig(data, format=format, dpi=200, metadata=_METADATA[format])
    return data.getvalue()
