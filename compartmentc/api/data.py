"""A data file as it is understood."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.api.arguments import PathLike, wrong_type
from compartmentc.api.remarks import announce
from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse, suggest
from compartmentc.language import bundled
from compartmentc.report.sheet import Column, Sheet, days_after
from compartmentc.tables import ReadOptions, Table, Times, read_table
from compartmentc.tables.cells import is_missing, is_number, is_value
from compartmentc.tables.time_columns import period_named_by

if TYPE_CHECKING:
    import pandas

_DAY_ONE = np.datetime64("0001-01-01")
_OPTIONS = [option.name for option in fields(ReadOptions)]


def read_data(
    file: PathLike, *, time_column: str | None = None, **reading: str | None
) -> "pandas.DataFrame":
    """Read a CSV, TSV or Excel file as `fit` would, into numbers, dates and text.

    What the file leaves open is settled by `encoding`, `decimal` ("." or ","), `dates` ("dmy",
    "mdy" or "ymd"), `weeks` ("iso" or "mmwr") and `sheet`. A `time_column` has to read as times,
    and comes first; "YEAR+WEEK" joins two columns.
    """
    return read_sheet(file, time_column, reading).to_frame()


def read_sheet(file: PathLike, time_column: str | None, reading: Mapping[str, Any]) -> Sheet:
    table = read_table(locate_data(file), read_options(reading))
    announce(table.notes)

    columns: dict[str, Column] = {}
    if time_column is not None:
        if not isinstance(time_column, str):
            raise wrong_type("time_column", time_column, "a column's name")
        header = table.find(time_column) or time_column
        columns[header] = _moments(header, table.times(time_column))
    for header in table.columns:
        if header not in columns:
            columns[header] = _understood(table, header)
    return Sheet(list(columns), list(columns.values()), digits=12, blank="missing")


def read_options(reading: Mapping[str, Any]) -> ReadOptions:
    for name in reading:
        if name not in _OPTIONS:
            hint = suggest(name, _OPTIONS, f"The options for reading are {listing(_OPTIONS)}.")
            raise refuse("E504", f"there is no argument '{name}'", hint=hint)
    return ReadOptions(**reading)


def locate_data(data: Any) -> Any:
    """The name of a bundled table stands for that table, unless the user has such a file."""
    if isinstance(data, str) and not os.path.exists(data):
        return bundled.data_file(data) or data
    return data


def _understood(table: Table, header: str) -> Column:
    """Dates if it holds dates, else numbers, else text. Doubt about a column is never silent."""
    labels = table.labels(header)
    # A long column holds few different cells, so each is looked at once.
    present = Counter({cell: n for cell, n in Counter(labels).items() if not is_missing(cell)})
    numerals = sum(n for cell, n in present.items() if is_number(cell))
    are_dates = 2 * numerals < present.total()
    # 202013 is a week in a column of times, but anywhere else it is a count.
    may_be_times = header == table.columns[0] or period_named_by(header) is not None
    try:
        if are_dates or (may_be_times and present.total() == len(labels)):
            return _moments(header, table.times(header))
        return table.numbers(header)
    except InputError as error:
        if 2 * sum(n for cell, n in present.items() if is_value(cell)) > present.total():
            problem = error.diagnostics[0]
            message = f"column '{header}' is left as text: {problem.message} ({problem.code})"
            announce([Diagnostic("W520", message, problem.place, problem.hint)])
        return labels


def _moments(header: str, times: Times) -> np.ndarray:
    if times.kind == "number":
        return times.values
    if times.kind != "day":
        message = f"column '{header}' holds {times.kind}s, each of which stands at its last day"
        announce([Diagnostic("N520", message)])
    return days_after(_DAY_ONE, times.values - 1)
