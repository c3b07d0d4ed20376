"""A table for a person to read. A wide one is wrapped into blocks, and a huge one is cut short."""

import math
import sys
from collections.abc import Iterator
from itertools import islice

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from compartmentc.cli.streams import harmless, show, tell
from compartmentc.report.sheet import Column, Sheet, plain_cells

_MOST_ROWS = 400
_ROWS_AT_EACH_END = 20
_MOST_BLOCKS = 6
_GAP = 3


def show_table(sheet: Sheet) -> None:
    console = Console(file=sys.stdout, color_system=None, highlight=False)
    blocks = list(islice(_blocks(sheet, console.width), _MOST_BLOCKS))
    with console.capture() as captured:
        for block in blocks:
            console.print(_table(sheet, block), end="")
    show(line.rstrip() + "\n" for line in captured.get().splitlines()[1:-1])

    if sheet.length > _MOST_ROWS or max(blocks[-1]) < len(sheet.headers) - 1:
        size = f"{sheet.length} rows and {len(sheet.headers)} columns"
        tell(f"This is part of a table of {size}. For all of it, add -o FILE.csv.")


def _blocks(sheet: Sheet, width: int) -> Iterator[dict[int, list[str]]]:
    """As many columns as fit, by position, each block starting with the keys."""
    keys = {position: _cells(sheet, position) for position in range(sheet.keys)}
    block = dict(keys)
    for position in range(sheet.keys, len(sheet.headers)):
        cells = _cells(sheet, position)
        needed = sum(max(map(cell_len, each)) + _GAP for each in (*block.values(), cells)) + 1
        if (
            needed > width
            and len(block) > len(keys)
            and not isinstance(sheet.columns[position], list)
        ):
            yield block
            block = dict(keys)
        block[position] = cells
    yield block


def _table(sheet: Sheet, block: dict[int, list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    for position, cells in block.items():
        is_text = isinstance(sheet.columns[position], list)
        table.add_column(Text(cells[0]), justify="left" if is_text else "right", overflow="fold")
    for row in islice(zip(*block.values(), strict=True), 1, None):
        table.add_row(*map(Text, row))
    return table


def _cells(sheet: Sheet, position: int) -> list[str]:
    """The header, then the cells that are shown."""
    column = sheet.columns[position]
    # Times such as 2008.25 need more digits to be told apart than results need to be read.
    digits = 10 if position < sheet.keys else sheet.digits

    def texts(part: Column) -> list[str]:
        return [_text(cell, digits, sheet.blank) for cell in plain_cells(part)]

    header = harmless(sheet.headers[position])
    if len(column) <= _MOST_ROWS:
        return [header, *texts(column)]
    return [header, *texts(column[:_ROWS_AT_EACH_END]), "...", *texts(column[-_ROWS_AT_EACH_END:])]


def _text(cell: str | float, digits: int, blank: str) -> str:
    if isinstance(cell, str):
        return harmless(cell)
    if math.isnan(cell):
        return blank
    return f"{cell:.0f}" if 10 ** (digits - 1) <= abs(cell) < 1e12 else f"{cell:.{digits}g}"
