"""The widths of text in DejaVu Sans, which comes with Matplotlib."""

import functools
from pathlib import Path

import matplotlib
from matplotlib.ft2font import FT2Font, LoadFlags

from compartmentc.report.diagram.chart import Passage, Span

FILE = Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
# A subscript's size, and how far it is lowered, as shares of the size of its line.
SUBSCRIPT, DROP = 0.75, 0.22


def line_widths(passage: Passage) -> list[float]:
    return [sum(span_width(span, passage.size) for span in line) for line in passage.lines]


def span_width(span: Span, size: float) -> float:
    return sum(map(_advance, span.text)) * size * (SUBSCRIPT if span.is_subscript else 1)


@functools.cache
def _advance(letter: str) -> float:
    """In ems. A letter that the font lacks is taken to be square."""
    font = FT2Font(str(FILE))
    if not font.get_char_index(ord(letter)):
        return 1.0
    font.set_size(100, 72)
    return font.load_char(ord(letter), LoadFlags.NO_HINTING).linearHoriAdvance / 65536 / 100
