"""Find the rows of a model that is a grid: stages across the page, and groups down it."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from compartmentc.report.diagram.chart import Arrow
from compartmentc.report.diagram.strata import Box

_MOST_REORDERED = 6


def rows_of(names: Mapping[Box, str], arrows: Sequence[Arrow]) -> tuple[tuple[str, ...], ...]:
    """Groups are the strata that people go back and forth between. Most models have none.

    Within a row Graphviz keeps labels apart only along a plain chain, so each row has to be one.
    """
    boxes, places = list(names), {name: at for at, name in enumerate(names.values())}
    moves = np.zeros((len(boxes), len(boxes)), dtype=int)
    for arrow in arrows:
        if arrow.source in places and arrow.target in places:
            moves[places[arrow.source], places[arrow.target]] += 1
    is_alike = np.array([[one.name == other.name for one in boxes] for other in boxes])
    count, columns = connected_components(moves * is_alike, connection="strong")

    onward = moves * (columns[:, None] != columns)
    row_count, rows = connected_components(onward, connection="weak")
    is_chain = onward.sum(axis=0).max() == onward.sum(axis=1).max() == 1
    cells = set(zip(rows.tolist(), columns.tolist(), strict=True))
    if not (is_chain and row_count > 1 and len(cells) == len(boxes) == row_count * count):
        return ()
    order = _best_order([(rows[start], rows[end]) for start, end in np.argwhere(moves)], row_count)
    if any(
        x.is_open and x.target in places and rows[places[x.target]] == order[-1] for x in arrows
    ):
        # Births come from above.
        order = order[::-1]
    return tuple(tuple(x for x in places if rows[places[x]] == row) for row in order)


def _best_order(links: Sequence[tuple[int, int]], count: int) -> Sequence[int]:
    """The order of the rows in which arrows cross the fewest of them."""
    if count > _MOST_REORDERED:
        return range(count)
    return min(
        itertools.permutations(range(count)),
        key=lambda order: sum(abs(order.index(a) - order.index(b)) for a, b in links),
    )
