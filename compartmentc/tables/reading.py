"""The stages of reading: bytes, text, a grid of cells, the table's body."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from compartmentc.diagnostics import Place, refuse
from compartmentc.tables.decoding import decode, read_bytes
from compartmentc.tables.delimited import split_text
from compartmentc.tables.frames import read_frame
from compartmentc.tables.grid import Body
from compartmentc.tables.json_records import is_json, read_json
from compartmentc.tables.layout import cut_body
from compartmentc.tables.options import ReadOptions
from compartmentc.tables.table import Table
from compartmentc.tables.workbook import read_workbook

if TYPE_CHECKING:
    import pandas

_DETECT_ALL = ReadOptions()
_ZIP_SIGNATURE = b"PK\x03\x04"


def read_table(
    source: "str | os.PathLike[str] | pandas.DataFrame", options: ReadOptions = _DETECT_ALL
) -> Table:
    """Read a text, JSON or Excel file, or a DataFrame."""
    if isinstance(source, str | os.PathLike):
        return Table.of(_read_file(Path(source), options), options)
    return Table.of(read_frame(source), options)


def _read_file(path: Path, options: ReadOptions) -> Body:
    name = str(path)
    data = read_bytes(path)
    # The content decides, since exports often carry the wrong extension.
    if data.startswith(_ZIP_SIGNATURE):
        return cut_body(read_workbook(data, name, options.sheet))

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
        body = cut_body(split_text(text, name, options.decimal))
    return replace(body, notes=(*notes, *body.notes))
