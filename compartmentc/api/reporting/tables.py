"""Numbers and rows as a report's tables show them."""

import math
from collections.abc import Iterator, Sequence

from compartmentc.codegen.equations import document as d
from compartmentc.codegen.equations.numbers import rounded
from compartmentc.model.expressions import Expr

_MOST_ROWS = 60

Cell = str | float | Expr


def table(headings: Sequence[str], rows: Sequence[Sequence[Cell]], rest: str) -> Iterator[d.Block]:
    """A long table is cut, and `rest` names the command that gives all of it."""
    yield from d.filled_table(headings, [list(map(_phrase, row)) for row in rows[:_MOST_ROWS]])
    if len(rows) > _MOST_ROWS:
        yield d.say(f"These are {_MOST_ROWS} of {len(rows):,} rows. '{rest}' gives them all.")


def number(value: float) -> Expr:
    return rounded(round(value) if 1e6 <= abs(value) < 1e12 else value, 7)


def _phrase(cell: Cell) -> d.Phrase:
    if isinstance(cell, float | int):
        return ("undefined" if math.isnan(cell) else number(cell),)
    return (cell,)
