"""The series of cases, read from a table."""

from dataclasses import dataclass

import numpy as np

from compartmentc.api.arguments import wrong_type
from compartmentc.api.remarks import announce
from compartmentc.diagnostics import Diagnostic, Place, listing, refuse
from compartmentc.standalone.running_totals import like_running_total
from compartmentc.surveillance.backcalculation.arguments import one_of
from compartmentc.surveillance.backcalculation.periods import Periods, read_periods
from compartmentc.tables import Table
from compartmentc.tables.cells import is_number
from compartmentc.tables.time_choice import choose_times_without_model

MOST_PERIODS = 2000
_LARGEST_COUNT = 1e12
# Fewer counts than this may well rise by chance.
_SUSPICIOUS_RISE = 8


@dataclass(frozen=True, eq=False)
class Cases:
    name: str
    periods: Periods
    new: np.ndarray
    is_cumulative: bool
    weights: np.ndarray | None
    warnings: tuple[Diagnostic, ...]


def read_cases(
    table: Table,
    column: str | None,
    counts: str | None,
    time_column: str | None,
    unit: str | None,
    weights: str | None,
) -> Cases:
    for argument, name in {
        "column": column,
        "time_column": time_column,
        "weights": weights,
    }.items():
        if not isinstance(name, str | None):
            raise wrong_type(argument, name, "a column's name")
    if not 3 <= len(table) <= MOST_PERIODS:
        message = f"back-calculation takes 3 to {MOST_PERIODS} periods, not {len(table)}"
        raise refuse("E931", message, Place(table.name))

    found: list[Diagnostic] = []
    column, time_column = _columns(table, column, time_column, weights)
    periods, table = read_periods(table, time_column, unit, found)
    values = _counts(table, column)
    falls = np.diff(values) < 0
    if counts is None:
        seen = like_running_total(values) or ("falls at times" if falls.any() else "never falls")
        hint = f"Add --counts cumulative or --counts per-period. The column {seen}."
        raise refuse("E934", f"say whether '{column}' holds running totals", hint=hint)
    is_cumulative = one_of("counts", counts, ["cumulative", "per-period"]) == "cumulative"
    if is_cumulative and falls.any():
        hint = "Correct the row, or use --counts per-period if these are new cases."
        place = table.place(int(np.argmax(falls)) + 1)
        raise refuse("E931", f"the running total '{column}' falls", place, hint)

    likeness = like_running_total(values)
    if not is_cumulative and likeness and len(set(values)) >= _SUSPICIOUS_RISE:
        message = f"'{column}' {likeness}, but is read as new cases in each period"
        found.append(Diagnostic("W935", message, hint="For totals, use --counts cumulative."))
    new = np.diff(values, prepend=0) if is_cumulative else values
    shape = None if weights is None else _counts(table, table.column(weights))
    return Cases(column, periods, new, is_cumulative, shape, tuple(found))


def _columns(
    table: Table, column: str | None, time_column: str | None, weights: str | None
) -> tuple[str, str | None]:
    taken = {table.column(name) for name in (column, weights) if name is not None}
    others = [header for header in table.columns if header not in taken]
    choice = choose_times_without_model(table, time_column, taken)
    if choice.best and (time_column is not None or len(others) > (column is None)):
        time_column = choice.column
        announce(choice.notes)
    if column is not None:
        return table.column(column), time_column

    times = {table.find(x) for x in [time_column, *time_column.split("+")]} if time_column else ()
    others = [x for x in others if x not in times and any(map(is_number, table.labels(x)))]
    others = [x for x in others if x not in choice.related] or others
    if len(others) != 1:
        message = f"the cases could be in any of the columns {listing(others)}"
        message = message if others else "the data have no column of cases"
        raise refuse("E931", message, Place(table.name), "Name it with --column NAME.")
    return others[0], time_column


def _counts(table: Table, column: str) -> np.ndarray:
    values = table.numbers(column)
    for is_wrong, complaint in [
        (np.isnan(values), "is missing; write 0 if there were none"),
        (values < 0, "is negative"),
        (values > _LARGEST_COUNT, f"is over {_LARGEST_COUNT:g}"),
    ]:
        if is_wrong.any():
            place = table.place(int(np.argmax(is_wrong)))
            raise refuse("E931", f"a value of '{column}' {complaint}", place)
    if not values.any():
        raise refuse("E931", f"'{column}' is 0 in every row", Place(table.name))
    return values
