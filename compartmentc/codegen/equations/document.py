"""What is to be shown, before either format lays it out."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from compartmentc.model.expressions import Expr, Loop

# Words, which are escaped for the format, and mathematics among them.
Phrase: TypeAlias = tuple[str | Expr, ...]


@dataclass(frozen=True)
class Equation:
    """It holds for each turn of `loops` that meets `where`."""

    left: Expr
    right: Expr
    loops: tuple[Loop, ...] = ()
    where: Expr | None = None
    relation: str = "="
    remark: str = ""

    def mapped(
        self, left: Callable[[Expr], Expr], right: Callable[[Expr], Expr] = lambda x: x
    ) -> "Equation":
        return replace(self, left=left(self.left), right=right(self.right))


@dataclass(frozen=True)
class Paragraph:
    phrase: Phrase


@dataclass(frozen=True)
class Display:
    equations: Sequence[Equation]


@dataclass(frozen=True)
class Table:
    headings: Sequence[Phrase]
    rows: Sequence[Sequence[Phrase]]


@dataclass(frozen=True)
class Matrix:
    """Where it does not fit, `otherwise` is shown."""

    name: Expr
    rows: Sequence[Sequence[Expr]]
    otherwise: Sequence["Block"]


Block: TypeAlias = Paragraph | Display | Table | Matrix


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def say(*phrase: str | Expr) -> Paragraph:
    return Paragraph(phrase)


def shown(equations: Iterable[Equation], *lead_in: str | Expr) -> list[Block]:
    """The equations after their lead-in, or nothing if there are none."""
    listed = list(equations)
    if not listed:
        return []
    return [Paragraph(lead_in), Display(listed)] if lead_in else [Display(listed)]


def in_a_list(items: Iterable[Phrase]) -> Phrase:
    return tuple(part for item in items for part in (", ", *item))[1:]


def filled_table(headings: Sequence[str], rows: Sequence[Sequence[Phrase]]) -> list[Block]:
    """A table without its empty columns, or nothing if it has no rows."""
    kept = [k for k in range(len(headings)) if any(any(row[k]) for row in rows)]
    if not kept:
        return []
    return [Table([(headings[k],) for k in kept], [[row[k] for k in kept] for row in rows])]
