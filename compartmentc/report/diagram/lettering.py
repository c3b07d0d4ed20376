"""Words and formulas as short lines of text."""

import itertools
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from compartmentc.codegen.notation import pieces as p
from compartmentc.codegen.notation.characters import GREEK, escaped, text_width, upright
from compartmentc.codegen.notation.latex import Latex
from compartmentc.codegen.notation.pieces import Piece, Row
from compartmentc.codegen.notation.plain import Plain, word
from compartmentc.codegen.notation.symbols import Symbols
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.report.diagram.chart import Passage, Span

_LINE_LETTERS, _LINE_EMS = 26, 15
_MOST_LINES = 8
_BY_COMMAND = {command: x for x, command in reversed(GREEK.items()) if len(x) == 1}
_LETTERS = {name: _BY_COMMAND.get(command, name) for name, command in GREEK.items()}
_HEAD = re.compile(rf"({'|'.join(sorted(GREEK, key=len, reverse=True))}|.)(.*)")
_SIGNS = {"*": "·", "-": "−", " - ": " − ", " <= ": " ≤ ", " >= ": " ≥ ", " != ": " ≠ "}


def words(text: str, size: float, width: int, most_lines: int = _MOST_LINES) -> Passage:
    """Wrapped at `width` letters. What is too long ends in an ellipsis."""
    lines = textwrap.wrap(printable(text), width, max_lines=most_lines, placeholder=" …")
    tex = tuple(Piece(escaped(line), text_width(line)) for line in lines)
    return Passage(tuple((Span(line),) for line in lines), tex, size)


class Lettering:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._symbols = Symbols(spec)

    def formula(
        self,
        parts: Sequence[str | e.Expr],
        size: float,
        loops: Sequence[e.Loop] = (),
        where: e.Expr | None = None,
    ) -> Passage:
        """Words and expressions in a row, in which the variables of `loops` keep their names."""
        plain = _Unicode(self._spec, symbols=self._symbols).within(loops)
        variables = {
            variable: name if len(name) == 1 and name.isascii() else upright(name)
            for variable, name in plain.variables.items()
        }
        latex = Latex(self._spec, self._symbols, _LINE_EMS, low=True, variables=variables)
        row: Row = []
        tex_row: Row = []
        for part in parts:
            if isinstance(part, str):
                row.append(word(part, p.AT_CLAUSE))
                tex_row.append(_tex_words(part))
            else:
                row += plain.row(part)
                tex_row += latex.row(part)
        if where is not None:
            row += [word(" where ", p.AT_CLAUSE), *plain.row(where)]
            tex_row += [_tex_words(" where "), *latex.condition(where)]

        lines = _cut(p.break_lines(row, _LINE_LETTERS), word("…"))
        tex_lines = _cut(p.break_lines(tex_row, _LINE_EMS), Piece(r"\dots", 1.2))
        tex = tuple(Piece(f"${p.flat(line)}$", p.width_of(line)) for line in tex_lines)
        return Passage(tuple(map(_spans, lines)), tex, size)


class _Subscript(Piece):
    __slots__ = ()


@dataclass(frozen=True)
class _Unicode(Plain):
    """The language's syntax, with the Greek letters and subscripts of the equations."""

    symbols: Symbols = field(kw_only=True)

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
    return Piece(before + tex, text_width(text) + 0.7, p.AT_CLAUSE, tex)


def _cut(lines: list[Row], ellipsis: Piece) -> list[Row]:
    return lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 1], [ellipsis]]


def _spans(row: Row) -> tuple[Span, ...]:
    runs = itertools.groupby(row, lambda piece: isinstance(piece, _Subscript))
    return tuple(Span(printable(p.flat(run)), is_subscript) for is_subscript, run in runs)


def printable(text: str) -> str:
    """XML cannot hold control characters, and a line break would end a line of Mermaid."""
    return "".join(x if x.isprintable() else " " for x in unicodedata.normalize("NFC", text))
