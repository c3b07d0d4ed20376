"""Tables and numbers for output: aligned text, CSV, JSON, LaTeX and DataFrames."""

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

_MAX_TEXT_ROWS = 60
# CSV is written in chunks. Each column has a fixed cost, so even a wide chunk has several rows.
_CHUNK_CELLS, _CHUNK_ROWS = 1_000_000, 10_000
_FORMULA_STARTS = ("=", "+", "-", "@")
_NOT_FINITE = {"nan": "NaN", "inf": "Inf", "-inf": "-Inf"}


@dataclass(frozen=True)
class OutputTable:
    """Columns with headers. The first `keys` columns identify the rows.

    As text, numbers have `digits` significant digits, and NaN is `blank`.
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
        """The text in chunks, with every number to full precision."""
        yield _csv_rows([map(_escape_formula, self.headers)], delimiter)
        step = min(max(1, _CHUNK_CELLS // len(self.columns)), _CHUNK_ROWS)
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
    """Whole days if all are whole, and otherwise datetimes to the second."""
    moments = origin + np.round(days * 86400).astype("timedelta64[s]")
    whole = moments.astype("datetime64[D]")
    return whole if (whole == moments).all() else moments


def python_values(column: Column) -> list[Any]:
    """Built-in numbers and text, with dates in ISO form."""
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
    """Convert nested containers and arrays to JSON types, with None for NaN and infinity."""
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
        return [_escape_formula(text) for text in column]
    texts = map(str, python_values(column))
    return [_NOT_FINITE.get(text) or text.removesuffix(".0") for text in texts]


def _escape_formula(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def number_text(value: float, digits: int = 7, blank: str = "undefined") -> str:
    """`digits` significant digits, but no exponent for a large number below 1e12."""
    if math.isnan(value):
        return blank
    is_long = 10 ** (digits - 1) <= abs(value) < 1e12
    return f"{value:.0f}" if is_long else f"{value + 0.0:.{digits}g}"


def text_table(table: OutputTable, truncate: bool = False, align: str = "") -> str:
    """`align` is as in `align_rows`. By default text is to the left and numbers to the right."""
    count = min(table.length, _MAX_TEXT_ROWS) if truncate else table.length
    columns = (
        [
            cell if isinstance(cell, str) else number_text(cell, table.digits, table.blank)
            for cell in python_values(column[:count])
        ]
        for column in table.columns
    )
    lines = align_rows([table.headers, *zip(*columns, strict=True)], align or _alignment(table))
    if count < table.length:
        lines.append(f"and {table.length - count} more rows")
    return "\n".join(lines)


def align_rows(rows: Sequence[Sequence[str]], align: str = "l", indent: str = "") -> list[str]:
    """Pad cells into columns. `align` has "l" or "r" for each column; its last letter repeats."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if side == "l" else str.rjust for side in align.ljust(len(widths), align[-1])]
    padded = ((pad(x, n) for pad, x, n in zip(pads, row, widths, strict=False)) for row in rows)
    return [(indent + "  ".join(cells)).rstrip() for cells in padded]


def _alignment(table: OutputTable) -> str:
    return "".join("l" if isinstance(column, list) else "r" for column in table.columns)


def latex_table(table: OutputTable, comments: Iterable[str] = ()) -> str:
    """A booktabs tabular, with all text escaped."""
    rows = zip(*map(python_values, table.columns), strict=True)
    lines = [
        *(f"% {escaped(comment)}" for comment in comments),
        rf"\begin{{tabular}}{{{_alignment(table)}}}",
        r"\toprule",
        _latex_row(map(escaped, table.headers)),
        r"\midrule",
        *(_latex_row(_latex_cell(cell, table) for cell in row) for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_row(cells: Iterable[str]) -> str:
    text = " & ".join(cells)
    # Braces keep a first [ or * from being read as part of the row before.
    return "{}" * text.startswith(("[", "*")) + text + r" \\"


def _latex_cell(cell: str | float, table: OutputTable) -> str:
    if isinstance(cell, str):
        return escaped(cell)
    if math.isnan(cell):
        return escaped(table.blank)
    text = number_text(cell, table.digits).replace("inf", r"\infty")
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) + "$"
