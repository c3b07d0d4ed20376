"""Read one sheet of an Excel workbook."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from compartmentc.diagnostics import Diagnostic, InputError, Place, listing, refuse, suggest
from compartmentc.standalone.quiet import ignoring_warnings
from compartmentc.tables.cells import cell_of, is_value
from compartmentc.tables.decoding import TOO_LARGE_HINT
from compartmentc.tables.grid import MOST_CELLS, Cell, Grid, Origin, Row, extent, filled
from compartmentc.tables.sheet_layout import Merge, ShownAsMonth, with_merges, with_months

LARGEST_UNPACKED = 200_000_000
_MOST_ROWS = 1_048_576
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]{1,3}\d+:[A-Z]{1,3}\d+)""")
_HIDDEN_ROW = re.compile(rb"""row(?=\s)(?=[^<>]*\shidden=["'][1t])[^<>]*\sr=["'](\d+)""")


def read_workbook(data: bytes, name: str, sheet: str | None) -> Grid:
    try:
        # openpyxl warns of styles and extensions that have no bearing on the values.
        with ignoring_warnings():
            _check_size(data, name)
            return _read_sheet(data, name, sheet)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail in the zip, the XML or openpyxl.
        message = f"'{name}' is not an Excel workbook that can be read"
        raise refuse("E404", message, hint="Save the table as CSV or .xlsx.") from error


def _check_size(data: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > LARGEST_UNPACKED:
            message = f"'{name}' unpacks to more than the limit of {LARGEST_UNPACKED // 10**6} MB"
            raise refuse("E403", message, hint=TOO_LARGE_HINT)


def _read_sheet(data: bytes, name: str, wanted: str | None) -> Grid:
    from openpyxl import load_workbook

    with closing(load_workbook(io.BytesIO(data), read_only=True)) as book:
        sheet = _choose_sheet(book.worksheets, name, wanted)
        title, several = sheet.title, len(book.worksheets) > 1
        rows = dict(_rows(sheet, name))
        merges, hidden = _merged_and_hidden(sheet)

    # Formulas are read first, since one that was never calculated would pass for an empty cell.
    if any(str(cell).startswith("=") for row in rows.values() for cell in row):
        with closing(load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            rows = dict(_rows(book[title], name, formulas=rows))

    width = max(map(len, rows.values()), default=0)
    _check_cells(width * len(rows), name)
    notes = []
    if several and wanted is None:
        message = f"read the sheet '{title}', the only one with a table"
        notes.append(Diagnostic("N408", message, Place(name), "Set the option sheet for another."))
    origin = Origin(f"{name}[{title}]" if several else name)
    if hidden := [line for line in hidden if line in rows]:
        message = f"hidden rows were read like the others: {listing(hidden)}"
        hint = "To leave rows out, delete them or choose with --where."
        notes.append(Diagnostic("N414", message, origin.place(hidden[0]), hint))
    padded = [row + ("",) * (width - len(row)) for row in with_months(rows).values()]
    return with_merges(Grid(origin, padded, list(rows), tuple(notes)), merges)


def _merged_and_hidden(sheet: Any) -> tuple[list[Merge], list[int]]:
    """openpyxl gives these only for a workbook that it holds in memory whole."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        xml = source.read()
    ranges = (range_boundaries(found.decode()) for found in _MERGED.findall(xml))
    merges = [Merge(left - 1, top, right - 1, bottom) for left, top, right, bottom in ranges]
    return merges, list(map(int, _HIDDEN_ROW.findall(xml)))


def _choose_sheet(sheets: list[Any], name: str, wanted: str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == wanted.strip().casefold():
                return sheet
        hint = suggest(wanted, titles, f"Its sheets are {listing(titles)}.")
        raise refuse("E410", f"there is no sheet '{wanted}'", Place(name), hint)

    starts = {
        sheet: [row for _, row in islice(_rows(sheet, name), 100)]
        for sheet in sheets
        if sheet.sheet_state == "visible"
    }
    in_use = [sheet for sheet, rows in starts.items() if rows] or sheets[:1]
    tables = [sheet for sheet in in_use if _holds_table(starts.get(sheet, []))] or in_use
    if len(tables) > 1:
        titles = [f'"{sheet.title}"' for sheet in tables]
        hint = f"Set the option sheet to one of {listing(titles)}."
        raise refuse("E410", "the workbook has several sheets with data", Place(name), hint)
    return tables[0]


def _holds_table(rows: list[Row]) -> bool:
    return any(any(map(is_value, row)) or len(filled(row)) > 1 for row in rows[1:])


def _rows(
    sheet: Any, name: str, formulas: dict[int, Row] | None = None
) -> Iterator[tuple[int, Row]]:
    # Some programs record a wrong size, at which openpyxl would stop reading.
    sheet.reset_dimensions()
    count = 0
    for line, cells in enumerate(sheet.iter_rows(), 1):
        # openpyxl makes up an empty row for each number that the file skips.
        if line > _MOST_ROWS:
            message = f"the sheet has more than Excel's {_MOST_ROWS:,} rows"
            raise refuse("E403", message, Place(name), "The file may be damaged. Save it again.")
        if not cells:
            continue
        count += len(cells)
        _check_cells(count, name)
        row = [_cell(cell) for cell in cells]
        if formulas:
            for column, formula in enumerate(formulas.get(line, ())):
                if cells[column].value is None and cells[column].data_type == "n":
                    row[column] = formula
        if length := extent(tuple(row)):
            yield line, tuple(row[:length])


def _cell(cell: Any) -> Cell:
    value = cell.value
    if cell.data_type == "f" and not isinstance(value, str):
        return "=formula"
    if isinstance(value, datetime.date):
        shown = re.sub(r'\[.*?\]|".*?"', "", cell.number_format).lower()
        if "m" in shown and "y" in shown and "d" not in shown:
            return ShownAsMonth(cell_of(value))
    return cell_of(value)


def _check_cells(count: int, name: str) -> None:
    if count > MOST_CELLS:
        message = f"the sheet has more than {MOST_CELLS:,} cells"
        raise refuse("E403", message, Place(name), TOO_LARGE_HINT)
