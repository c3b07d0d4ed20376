"""A flowchart's nodes, arrows and typeset labels, before layout."""

import itertools
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from compartmentc.codegen.notation import layout
from compartmentc.codegen.notation.characters import GREEK, escaped, text_width, upright
from compartmentc.codegen.notation.latex import LatexPrinter
from compartmentc.codegen.notation.layout import Piece, Row
from compartmentc.codegen.notation.plain import PlainPrinter, word
from compartmentc.codegen.notation.symbols import LatexSymbols
from compartmentc.diagnostics import Diagnostic
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec

# Font sizes, in points.
TITLE, NAME, RATE, SMALL = 14.0, 15.0, 11.0, 9.0
NodeKind: TypeAlias = Literal["uninfected", "infected", "partly", "event", "outside"]

_LINE_LETTERS, _LINE_EMS = 26, 15
_MAX_LINES = 8
_BY_COMMAND = {command: x for x, command in reversed(GREEK.items()) if len(x) == 1}
_LETTERS = {name: _BY_COMMAND.get(command, name) for name, command in GREEK.items()}
_HEAD = re.compile(rf"({'|'.join(sorted(GREEK, key=len, reverse=True))}|.)(.*)")
_SIGNS = {"*": "·", "-": "−", " - ": " − ", " <= ": " ≤ ", " >= ": " ≥ ", " != ": " ≠ "}


class Span(NamedTuple):
    text: str
    is_subscript: bool = False


@dataclass(frozen=True)
class TextBlock:
    """Lines in one font size. `tex` has the same for LaTeX, with each line's width in ems."""

    lines: tuple[tuple[Span, ...], ...]
    tex: tuple[Piece, ...]
    size: float


Text: TypeAlias = tuple[TextBlock, ...]


class NodeStyle(NamedTuple):
    fill: str
    edge: str
    thickness: float


# The plots' blue and vermilion. The thickness of the edge tells them apart in print.
NODE_STYLES: dict[NodeKind, NodeStyle] = {
    "uninfected": NodeStyle("#E5F1F7", "#0072B2", 0.9),
    "infected": NodeStyle("#FADFCC", "#D55E00", 2.4),
    "partly": NodeStyle("#E5F1F7", "#D55E00", 2.4),
    "event": NodeStyle("#FFFFFF", "#666666", 0.6),
}


@dataclass(frozen=True)
class ChartNode:
    """`name` is ours, never the user's. Each open arrow has a node outside, with its rate."""

    name: str
    kind: NodeKind
    text: Text = ()


@dataclass(frozen=True)
class Arrow:
    source: str
    target: str
    text: Text = ()
    is_open: bool = False
    is_transfer: bool = False

    @property
    def colour(self) -> str:
        return "#666666" if self.is_open else "#222222"


@dataclass(frozen=True)
class Flowchart:
    """The nodes of each of `rows` stand side by side. Without rows, all flows run to the right."""

    name: str
    title: Text
    nodes: tuple[ChartNode, ...]
    arrows: tuple[Arrow, ...]
    rows: tuple[tuple[str, ...], ...]
    key: Text
    notes: tuple[Diagnostic, ...] = ()


def flat(text: Text) -> str:
    """On one line, with subscripts in brackets."""
    return " ".join(
        "".join(f"[{span.text}]" if span.is_subscript else span.text for span in line)
        for block in text
        for line in block.lines
    )


def wrapped_text(text: str, size: float, width: int, max_lines: int = _MAX_LINES) -> TextBlock:
    """Wrapped at `width` letters. What is too long ends in an ellipsis."""
    lines = textwrap.wrap(printable(text), width, max_lines=max_lines, placeholder=" …")
    tex = tuple(Piece(escaped(line), text_width(line)) for line in lines)
    return TextBlock(tuple((Span(line),) for line in lines), tex, size)


class Typesetter:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._symbols = LatexSymbols(spec)

    def formula(
        self,
        parts: Sequence[str | e.Expr],
        size: float,
        loops: Sequence[e.Loop] = (),
        where: e.Expr | None = None,
    ) -> TextBlock:
        """Words and expressions in a row, in which the variables of `loops` keep their names."""
        plain = _Unicode(self._spec, symbols=self._symbols).within(loops)
        variables = {
            variable: name if len(name) == 1 and name.isascii() else upright(name)
            for variable, name in plain.variables.items()
        }
        latex = LatexPrinter(
            self._spec, self._symbols, _LINE_EMS, is_inline=True, variables=variables
        )
        row: Row = []
        tex_row: Row = []
        for part in parts:
            if isinstance(part, str):
                row.append(word(part, layout.AT_CLAUSE))
                tex_row.append(_tex_words(part))
            else:
                row += plain.row(part)
                tex_row += latex.row(part)
        if where is not None:
            row += [word(" where ", layout.AT_CLAUSE), *plain.row(where)]
            tex_row += [_tex_words(" where "), *latex.condition(where)]

        lines = _truncated(layout.break_lines(row, _LINE_LETTERS), word("…"))
        tex_lines = _truncated(layout.break_lines(tex_row, _LINE_EMS), Piece(r"\dots", 1.2))
        tex = tuple(Piece(f"${layout.flat(line)}$", layout.width_of(line)) for line in tex_lines)
        return TextBlock(tuple(map(_spans, lines)), tex, size)


class _Subscript(Piece):
    __slots__ = ()


@dataclass(frozen=True)
class _Unicode(PlainPrinter):
    """The language's syntax, with the Greek letters and subscripts of the equations."""

    symbols: LatexSymbols = field(kw_only=True)

    def _bare(self, expr: e.Expr) -> Row:
        if not isinstance(expr, e.Ref):
            return [_with_sign(piece) for piece in super()._bare(expr)]
        head, below = expr.name, []
        if not self.symbols.of(expr.name).is_word and (split := _HEAD.fullmatch(expr.name)):
            head, *below = (_LETTERS.get(x, x) for x in (split[1], *split[2].split("_")) if x)
        if self._subscripts(expr):
            below += [
                x.text if isinstance(x, e.Label) else self._subscript(x) for x in expr.subscripts
            ]
        text = ",".join(below)
        return [word(head), _Subscript(text, 0.7 * len(text))] if text else [word(head)]


def _with_sign(piece: Piece) -> Piece:
    if isinstance(piece, _Subscript) or piece.text not in _SIGNS:
        return piece
    return word(_SIGNS[piece.text], piece.cost)


def _tex_words(text: str) -> Piece:
    before, after = (r"\ " * (x == " ") for x in (text[0], text[-1]))
    tex = rf"\textnormal{{{escaped(text)}}}{after}"
    return Piece(before + tex, text_width(text) + 0.7, layout.AT_CLAUSE, tex)


def _truncated(lines: list[Row], ellipsis: Piece) -> list[Row]:
    return lines if len(lines) <= _MAX_LINES else [*lines[: _MAX_LINES - 1], [ellipsis]]


def _spans(row: Row) -> tuple[Span, ...]:
    runs = itertools.groupby(row, lambda piece: isinstance(piece, _Subscript))
    return tuple(Span(printable(layout.flat(run)), is_subscript) for is_subscript, run in runs)


def printable(text: str) -> str:
    """XML cannot hold control characters, and a line break would end a line of Mermaid."""
    return "".join(x if x.isprintable() else " " for x in unicodedata.normalize("NFC", text))
