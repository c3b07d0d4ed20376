"""A different LaTeX symbol for each name of a model, and a letter for each dimension."""

import itertools
import re
from collections import defaultdict
from dataclasses import dataclass

from compartmentc.codegen.notation.characters import GREEK, escaped, text_width, upright
from compartmentc.codegen.notation.layout import Piece
from compartmentc.model.spec import Spec

SCRIPT_SCALE = 0.82
_NUMBERED = re.compile(r"(\D+)([0-9]+)")
_GREEK_THEN_CAPITAL = re.compile(r"([a-z]+|[α-ω])([A-Z])")


@dataclass(frozen=True)
class LatexSymbol:
    head: Piece
    subscripts: tuple[Piece, ...] = ()
    is_word: bool = False

    def piece(self, *indices: Piece) -> Piece:
        subscripts = self.subscripts + indices
        if not subscripts:
            return self.head
        width = SCRIPT_SCALE * sum(part.width + 0.3 for part in subscripts) - 0.15
        text = ",".join(part.text for part in subscripts)
        return Piece(f"{self.head.text}_{{{text}}}", self.head.width + width)


class LatexSymbols:
    """Of names that would look alike, one gets the symbol and the rest are set as typed."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._symbols: dict[str, LatexSymbol] = {}
        self.letters = dimension_letters(spec)

        # X_1 beside a stratified X would read as one of its elements.
        stratified = {_pretty(x.name) for x in spec.quantities.values() if x.dimensions}
        indices = {label(x).text for axis in spec.dimensions.values() for x in axis.labels}
        indices.update(self.letters.values())
        by_symbol = defaultdict(list)
        for name in spec.quantities:
            by_symbol[_pretty(name)].append(name)
        for symbol, names in by_symbol.items():
            is_like_element = any(
                part.text in indices
                and LatexSymbol(symbol.head, symbol.subscripts[:k], symbol.is_word) in stratified
                for k, part in enumerate(symbol.subscripts)
            )
            self._symbols.update({name: _as_typed(name) for name in names})
            if not is_like_element:
                first = min(names, key=lambda name: (name.isascii(), "_" not in name))
                self._symbols[first] = symbol

    def of(self, name: str) -> LatexSymbol:
        return self._symbols.get(name) or _pretty(name)

    def index(self, variable: str, dimension: str) -> str:
        """A variable of one letter keeps it. Any other takes its dimension's letter."""
        is_letter = len(variable) == 1 and variable.isascii()
        if is_letter and variable not in self._spec.quantities:
            return variable
        return self.letters.get(dimension) or upright(variable)


def label(text: str) -> Piece:
    return Piece(upright(text), text_width(text))


def label_set(dimension: str) -> Piece:
    """A dimension of one letter is also its own index, so the set needs another face."""
    if len(dimension) == 1 and "a" <= dimension <= "z":
        return Piece(rf"\mathcal{{{dimension.upper()}}}", 1)
    return label(dimension)


def _pretty(name: str) -> LatexSymbol:
    head, *subscripts = name.split("_")
    if not (head and all(subscripts)):
        return _as_typed(name)
    if split := _NUMBERED.fullmatch(head):
        head, subscripts = split[1], [split[2], *subscripts]
    if (split := _GREEK_THEN_CAPITAL.fullmatch(head)) and split[1] in GREEK:
        head, subscripts = split[1], [split[2], *subscripts]
    is_word = len(head) > 1 and head not in GREEK
    if is_word and any(len(part) > 1 and not part.isdigit() for part in subscripts):
        return LatexSymbol(label(name), is_word=True)
    return LatexSymbol(_part(head), tuple(map(_part, subscripts)), is_word)


def _part(text: str) -> Piece:
    if text in GREEK:
        return Piece(GREEK[text], 0.82 if GREEK[text][1].isupper() else 0.66)
    if len(text) > 1 or text.isdigit():
        return label(text)
    tex = text if text.isascii() else rf"\textit{{{escaped(text)}}}"
    return Piece(tex, text_width(text) + 0.14)


def _as_typed(name: str) -> LatexSymbol:
    width = text_width(name) + 0.16 * len(name)
    return LatexSymbol(Piece(rf"\texttt{{{escaped(name)}}}", width), is_word=True)


def dimension_letters(spec: Spec) -> dict[str, str]:
    taken = {"t", "d", "e", "o", *spec.quantities}
    letters = {}
    for name in sorted(spec.dimensions, key=lambda name: len(name) > 1):
        primed = ("i" + "'" * count for count in itertools.count(1))
        choices = itertools.chain(name[0].lower(), "ijklmnqrsuvw", primed)
        letters[name] = next(x for x in choices if "a" <= x[0] <= "z" and x not in taken)
        taken.add(letters[name])
    return letters
