"""A table for output, and its forms as CSV, JSON and a DataFrame."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from compartmentc.codegen.notation.characters import escaped
from compartmentc.model.spec import DAYS_IN, Clock

if TYPE_CHECKING:
    import pandas

# Numbers and dates are arrays; text is a list.
Column: TypeAlias = np.ndarray | list[str]

# Each column of a piece has a fixed cost, so even a very wide piece should have several rows.
_CELLS_AT_ONCE, _ROWS_AT_ONCE = 1_000_000, 10_000
_FORMULA_STARTS = ("=", "+", "-", "@")
_NOT_FINITE = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}


@dataclass(frozen=True)
class OutputTable:
    """The first `keys` columns tell the rows apart.

    A person reading it is shown `digits` digits of each number, and `blank` for a NaN.
    """

    headers: Sequence[str]
    columns: Sequence[Column]
    keys: int = 1
    digits: int = 6
    blank: str = "undefined"

    @property
    def length(self) -> int:
        return len(self.columns[0])

    def csv(self, delimiter: str = ",") -> Iterator[str]:
        """The text in pieces, with every number to full precision."""
        yield _csv_rows([map(_inert, self.headers)], delimiter)
        step = min(max(1, _CELLS_AT_ONCE // len(self.columns)), _ROWS_AT_ONCE)
        for start in range(0, self.length, step):
            cells = (_csv_cells(column[start : start + step]) for column in self.columns)
            yield _csv_rows(zip(*cells, strict=True), delimiter)

    def to_dict(self) -> dict[str, list[Any]]:
        return dict(zip(self.headers, map(python_values, self.columns), strict=True))

    def to_frame(self) -> "pandas.DataFrame":
        import pandas

        frame = pandas.DataFrame(dict(enumerate(self.columns)))
        frame.columns = list(self.headers)
        return frame


def dates_of(clock: Clock, times: np.ndarray) -> np.ndarray:
    return days_after(np.datetime64(clock.origin), times * DAYS_IN[clock.unit])


def days_after(origin: np.datetime64, days: np.ndarray) -> np.ndarray:
    """Whole days if all are whole, and otherwise moments to the second."""
    moments = origin + np.round(days * 86400).astype("timedelta64[s]")
    whole = moments.astype("datetime64[D]")
    return whole if (whole == moments).all() else moments


def python_values(column: Column) -> list[Any]:
    """Python's own numbers and text, with dates in ISO form."""
    if isinstance(column, list):
        return column
    return (column.astype(str) if column.dtype.kind == "M" else column).tolist()


def json_text(value: Any) -> str:
    """Strict JSON, one key to a line. What is not a finite number is null."""
    lines = (
        f"  {json.dumps(key, ensure_ascii=False)}: {json.dumps(item, ensure_ascii=False)}"
        for key, item in finite_or_none(value).items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def finite_or_none(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: finite_or_none(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite_or_none(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _csv_rows(rows: Any, delimiter: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _csv_cells(column: Column) -> list[str]:
    if isinstance(column, list):
        return [_inert(text) for text in column]
    texts = map(str, python_values(column))
    return [_NOT_FINITE.get(text) or text.removesuffix(".0") for text in texts]


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


# MERGED
# A small table as plain text, for summaries.

_MOST_ROWS = 60


def number_text(value: float, digits: int = 7, blank: str = "undefined") -> str:
    if math.isnan(value):
        return blank
    is_long = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:.0f}" if is_long else f"{value + 0.0:.{digits}g}"


def text_table(sheet: OutputTable, truncate: bool = False) -> str:
    """Text is set to the left and numbers to the right. Unless whole, a long table is cut."""
    count = min(sheet.length, _MOST_ROWS) if truncate else sheet.length
    columns = []
    for header, column in zip(sheet.headers, sheet.columns, strict=True):
        cells: Sequence[str] = [
            cell if isinstance(cell, str) else number_text(cell, sheet.digits, sheet.blank)
            for cell in (header, *python_values(column[:count]))
        ]
        width = max(map(len, cells))
        justify = str.ljust if isinstance(column, list) else str.rjust
        columns.append([justify(cell, width) for cell in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    if count < sheet.length:
        lines.append(f"and {sheet.length - count} more rows")
    return "\n".join(lines)


# MERGED
# A small table as LaTeX, in which users' text stays text.


def latex_table(sheet: OutputTable, comments: Iterable[str] = ()) -> str:
    alignment = "".join("l" if isinstance(column, list) else "r" for column in sheet.columns)
    rows = zip(*map(python_values, sheet.columns), strict=True)
    lines = [
        *(f"% {escaped(comment)}" for comment in comments),
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        _row(map(escaped, sheet.headers)),
        r"\midrule",
        *(_row(_cell(cell, sheet) for cell in row) for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _row(cells: Iterable[str]) -> str:
    text = " & ".join(cells)
    # Braces keep a first [ or * from being read as part of the row before.
    return "{}" * text.startswith(("[", "*")) + text + r" \\"


def _cell(cell: str | float, sheet: OutputTable) -> str:
    if isinstance(cell, str):
        return escaped(cell)
    if math.isnan(cell):
        return escaped(sheet.blank)
    text = number_text(cell, sheet.digits).replace("inf", r"\infty")
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) + "$"
