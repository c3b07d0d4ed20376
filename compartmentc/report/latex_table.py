"""A small table as LaTeX, in which users' text stays text."""

import math
import re
from collections.abc import Iterable

from compartmentc.codegen.notation.characters import escaped
from compartmentc.report.aligned import number_text
from compartmentc.report.sheet import Sheet, plain_cells


def latex_table(sheet: Sheet, comments: Iterable[str] = ()) -> str:
    alignment = "".join("l" if isinstance(column, list) else "r" for column in sheet.columns)
    rows = zip(*map(plain_cells, sheet.columns), strict=True)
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


def _cell(cell: str | float, sheet: Sheet) -> str:
    if isinstance(cell, str):
        return escaped(cell)
    if math.isnan(cell):
        return escaped(sheet.blank)
    text = number_text(cell, sheet.digits).replace("inf", r"\infty")
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) + "$"
