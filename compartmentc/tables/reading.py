"""The stages of reading: bytes, text, a grid of cells, the table's body."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartmentc.diagnostics import Place, refuse
from compartmentc.tables.cells import to_cell
from compartmentc.tables.decoding import decode, read_bytes
from compartmentc.tables.delimited import split_text
from compartmentc.tables.grid import Cell, ReadOptions, TableBody, TableSource
from compartmentc.tables.json_records import is_json, read_json
from compartmentc.tables.layout import extract_body
from compartmentc.tables.table import Table
from compartmentc.tables.workbook import read_workbook

if TYPE_CHECKING:
    import pandas

_DETECT_ALL = ReadOptions()
_ZIP_SIGNATURE = b"PK\x03\x04"


def _read_frame(frame: Any) -> TableBody:
    """Rows are counted from 1, in place of lines."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        message = f"a table is a path or a DataFrame, not a {type(frame).__name__}"
        raise refuse("E402", message)
    if frame.columns.nlevels > 1:
        message = "the DataFrame has several levels of column names"
        raise refuse("E408", message, hint="Give each column one name.")

    headers = [str(to_cell(column)) for column in frame.columns]
    cells = [_cells(frame.iloc[:, position]) for position in range(len(headers))]

    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if index.name is not None:
            header = str(to_cell(index.name))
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
    return TableBody(TableSource("DataFrame"), tuple(headers), 0, cells, range(1, len(frame) + 1))


def _cells(values: Any) -> list[Cell]:
    pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
    return ["" if missing else to_cell(value) for value, missing in pairs]


def read_table(
    source: "str | os.PathLike[str] | pandas.DataFrame", options: ReadOptions = _DETECT_ALL
) -> Table:
    """Read a text, JSON or Excel file, or a DataFrame."""
    if isinstance(source, str | os.PathLike):
        return Table.of(_read_file(Path(source), options), options)
    return Table.of(_read_frame(source), options)


def _read_file(path: Path, options: ReadOptions) -> TableBody:
    name = str(path)
    data = read_bytes(path)
    # The content decides, since exports often carry the wrong extension.
    if data.startswith(_ZIP_SIGNATURE):
        return extract_body(read_workbook(data, name, options.sheet))

    text, notes = decode(data, name, options.encoding)
    if options.sheet is not None:
        message = f"there is no sheet '{options.sheet}': the file is text, not a workbook"
        raise refuse("E410", message, Place(name), "Leave the option sheet out.")
    if text[:200].lstrip().lower().startswith(("<!doctype", "<html", "<?xml", "<table")):
        message = f"'{name}' holds a web page or XML, not a table"
        raise refuse("E404", message, hint="Save the table as CSV or .xlsx.")

    if is_json(text):
        body = read_json(text, name)
    else:
        body = extract_body(split_text(text, name, options.decimal))
    return replace(body, notes=(*notes, *body.notes))
