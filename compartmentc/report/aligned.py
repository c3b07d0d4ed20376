"""A small table as plain text, for summaries."""

import math
from collections.abc import Sequence

from compartmentc.report.sheet import Sheet, plain_cells

_MOST_ROWS = 60


def number_text(value: float, digits: int = 7, blank: str = "undefined") -> str:
    if math.isnan(value):
        return blank
    is_long = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:.0f}" if is_long else f"{value + 0.0:.{digits}g}"


def aligned(sheet: Sheet, is_whole: bool = True) -> str:
    """Text is set to the left and numbers to the right. Unless whole, a long table is cut."""
    count = sheet.length if is_whole else min(sheet.length, _MOST_ROWS)
    columns = []
    for header, column in zip(sheet.headers, sheet.columns, strict=True):
        cells: Sequence[str] = [
            cell if isinstance(cell, str) else number_text(cell, sheet.digits, sheet.blank)
            for cell in (header, *plain_cells(column[:count]))
        ]
        width = max(map(len, cells))
        justify = str.ljust if isinstance(column, list) else str.rjust
        columns.append([justify(cell, width) for cell in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    if count < sheet.length:
        lines.append(f"and {sheet.length - count} more rows")
    return "\n".join(lines)
