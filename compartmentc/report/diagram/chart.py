"""What a diagram shows, before it is placed or written in any format."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from compartmentc.codegen.notation.pieces import Piece
from compartmentc.diagnostics import Diagnostic

# Sizes of type, in points.
TITLE, NAME, RATE, SMALL = 14.0, 15.0, 11.0, 9.0


class Span(NamedTuple):
    text: str
    is_subscript: bool = False


@dataclass(frozen=True)
class Passage:
    """Lines in one size of type. `tex` has the same for LaTeX, with each line's width in ems."""

    lines: tuple[tuple[Span, ...], ...]
    tex: tuple[Piece, ...]
    size: float


Text: TypeAlias = tuple[Passage, ...]
Kind: TypeAlias = Literal["uninfected", "infected", "partly", "event", "outside"]


class Look(NamedTuple):
    fill: str
    edge: str
    thickness: float


# The plots' blue and vermilion. The thickness of the edge tells them apart in print.
LOOKS: dict[Kind, Look] = {
    "uninfected": Look("#E5F1F7", "#0072B2", 0.9),
    "infected": Look("#FADFCC", "#D55E00", 2.4),
    "partly": Look("#E5F1F7", "#D55E00", 2.4),
    "event": Look("#FFFFFF", "#666666", 0.6),
}
INK, FAINT_INK = "#222222", "#666666"


@dataclass(frozen=True)
class Node:
    """`name` is ours, never the user's. Each open arrow has a node outside, with its rate."""

    name: str
    kind: Kind
    text: Text = ()


@dataclass(frozen=True)
class Arrow:
    source: str
    target: str
    text: Text = ()
    is_open: bool = False
    is_transfer: bool = False


@dataclass(frozen=True)
class Chart:
    """The nodes of each of `rows` stand side by side. Without rows, all flows run to the right."""

    name: str
    title: Text
    nodes: tuple[Node, ...]
    arrows: tuple[Arrow, ...]
    rows: tuple[tuple[str, ...], ...]
    key: Text
    notes: tuple[Diagnostic, ...] = ()


def flat(text: Text) -> str:
    """On one line, with subscripts in brackets."""
    return " ".join(
        "".join(f"[{span.text}]" if span.is_subscript else span.text for span in line)
        for passage in text
        for line in passage.lines
    )
