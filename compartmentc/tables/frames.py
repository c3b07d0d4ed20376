"""Read a pandas DataFrame. Its rows are counted from 1."""

from typing import Any

from compartmentc.diagnostics import refuse
from compartmentc.tables.cells import cell_of
from compartmentc.tables.grid import Body, Cell, Origin

_NAME = "DataFrame"


def read_frame(frame: Any) -> Body:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        message = f"a table is a path or a DataFrame, not a {type(frame).__name__}"
        raise refuse("E402", message)
    if frame.columns.nlevels > 1:
        message = "the DataFrame has several levels of column names"
        raise refuse("E408", message, hint="Give each column one name.")

    headers = [str(cell_of(column)) for column in frame.columns]
    cells = [_cells(frame.iloc[:, position]) for position in range(len(headers))]

    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is not None:
            header = str(cell_of(index.name))
        elif index.inferred_type in ("datetime64", "datetime", "date", "period"):
            header = "" if "date" in map(str.lower, headers) else "date"
        elif index.inferred_type == "string":
            header = ""  # Row names, as in a matrix with an empty corner.
        else:
            continue
        values = _cells(index)
        # set_index(drop=False) leaves the same column twice.
        if header not in headers or cells[headers.index(header)] != values:
            headers.insert(0, header)
            cells.insert(0, values)

    if not headers or not len(frame):
        raise refuse("E407", "the DataFrame is empty")
    return Body(Origin(_NAME), tuple(headers), 0, cells, range(1, len(frame) + 1))


def _cells(values: Any) -> list[Cell]:
    pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
    return ["" if missing else cell_of(value) for value, missing in pairs]
