"""Tables on a terminal, drawn by Rich. Wide ones wrap into blocks, and long ones are truncated."""

import sys
from collections.abc import Iterator
from itertools import islice
from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from compartmentc.cli.streams import replace_controls, show, tell
from compartmentc.results.table import Column, OutputTable, number_text, python_values

_MAX_ROWS = 400
_ROWS_AT_EACH_END = 20
_MAX_BLOCKS = 6
_GAP = 3


def show_table(table: OutputTable) -> None:
    console = Console(file=sys.stdout, color_system=None, highlight=False)
    blocks = list(islice(_blocks(table, console.width), _MAX_BLOCKS))
    with console.capture() as captured:
        for block in blocks:
            console.print(_rich_table(table, block), end="")
    show(line.rstrip() + "\n" for line in captured.get().splitlines()[1:-1])

    if table.length > _MAX_ROWS or max(blocks[-1]) < len(table.headers) - 1:
        size = f"{table.length} rows and {len(table.headers)} columns"
        tell(f"This is part of a table of {size}. For all of it, add -o FILE.csv.")


def _blocks(table: OutputTable, width: int) -> Iterator[dict[int, list[str]]]:
    """As many columns as fit, by position, each block starting with the keys."""
    keys = {position: _cells(table, position) for position in range(table.keys)}
    block = dict(keys)
    for position in range(table.keys, len(table.headers)):
        cells = _cells(table, position)
        needed = sum(max(map(cell_len, x)) + _GAP for x in (*block.values(), cells)) + 1
        is_text = isinstance(table.columns[position], list)
        if needed > width and len(block) > len(keys) and not is_text:
            yield block
            block = dict(keys)
        block[position] = cells
    yield block


def _rich_table(table: OutputTable, block: dict[int, list[str]]) -> Table:
    rich_table = Table(box=box.SIMPLE_HEAD)
    for position, cells in block.items():
        side: Any = "left" if isinstance(table.columns[position], list) else "right"
        rich_table.add_column(Text(cells[0]), justify=side, overflow="fold")
    for row in islice(zip(*block.values(), strict=True), 1, None):
        rich_table.add_row(*map(Text, row))
    return rich_table


def _cells(table: OutputTable, position: int) -> list[str]:
    """The header, then the cells that are shown."""
    column = table.columns[position]
    # Times such as 2008.25 need more digits to be told apart than results need to be read.
    digits = 10 if position < table.keys else table.digits

    def texts(part: Column) -> list[str]:
        return [
            replace_controls(x) if isinstance(x, str) else number_text(x, digits, table.blank)
            for x in python_values(part)
        ]

    header = replace_controls(table.headers[position])
    if len(column) <= _MAX_ROWS:
        return [header, *texts(column)]
    return [header, *texts(column[:_ROWS_AT_EACH_END]), "...", *texts(column[-_ROWS_AT_EACH_END:])]
