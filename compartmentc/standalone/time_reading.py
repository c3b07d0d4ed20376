"""Place the rows of a generated module's data on its time line, as `fit` does."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from compartmentc.standalone.description import Model
from compartmentc.standalone.time_choice import time_candidates
from compartmentc.standalone.time_headers import period_counted, period_edge
from compartmentc.standalone.time_meaning import (
    are_hours_incidental,
    end_doubt,
    hour_doubt,
    period_ends,
    period_length,
    restart_of,
    season_doubt,
    series_rows,
    start_doubt,
    unit_doubt,
)

# Any date is recognised, so that no other column is taken in its place.
LIKE_A_DATE = r"\d+[-/.]\d+[-/.]\d+.*|\d{4}[-/ ]?[-/WM]\d\d?|.*[^\W\d]{3}.*\b\d{4}"
TO_ISO_DATES = "'compartmentc data FILE -o clean.csv' writes ISO dates"


def read_row_times(
    model: Model,
    table: Mapping[str, list[str]],
    free: Mapping[str, list[str]],
    labels: Sequence[Sequence],
    widths: set[float],
    stated: str | None,
    dated: str | None,
) -> tuple[np.ndarray, list[str]]:
    """Each row's t, and any doubts. `free` are the columns without values or labels."""
    if dated not in (None, "start", "end"):
        raise ValueError(f"dated is 'start' or 'end', not {dated!r}")
    column = stated or chosen_time_column(model, free, dated)
    cells = table[column] if column in table else joined_dates(table, column)
    are_dates = spelled_as_dates(cells)
    if are_dates and not model.calendar:
        problem = f"no column gives t as finite numbers: {column!r} holds dates"
        raise ValueError(f"{problem}, but the model's time line has none")
    try:
        times = np.array([model.numbers(column, cell) for cell in cells])
    except ValueError as error:
        raise ValueError(f"{error}. {TO_ISO_DATES}" if are_dates else error) from None
    series, edge = series_rows(len(times), labels), dated or period_edge(column)[0]
    width = min(widths) if len(widths) == 1 else None
    origin, unit, doubt = 0, 1.0, None

    if are_dates:
        origin = np.datetime64(model.calendar.origin, "D").item().toordinal()
        unit = model.calendar.days
        times = np.round(origin + times * unit, 7)
        if are_hours_incidental(times, series, origin, model.time[2] * unit):
            times = np.floor(times)
        if not edge and max(widths, default=0) * unit > 1:
            doubt = start_doubt(column, times, table)
        elif not dated and widths:
            doubt = end_doubt(column, table)
        doubt = doubt and f"{doubt}. Set dated to 'start' or 'end'"
        doubt = doubt or hour_doubt(column, times, model.time[2] * unit, table)
    else:
        wrong = unit_doubt(column, model.unit, bool(model.calendar), table)
        if wrong and not stated:
            raise ValueError(f"{wrong}. If it does hold t, name the time_column")
        check_no_restart(table, column, times, series)
        doubt = season_doubt(column, times)

    if edge == "start" and len(times):
        width = width and round(width * unit, 9)
        if not (length := period_length(column, times, are_dates, width)):
            problem = f"the rows do not show how long the periods in {column!r} are"
            raise ValueError(f"{problem}: date each by its end, and set dated to 'end'")
        times = period_ends(times, length, are_dates)
    return (times - origin) / unit, [f"{doubt}."] if doubt else []


def chosen_time_column(model: Model, free: Mapping, dated: str | None) -> str:
    dates = [x for x in free if spelled_as_dates(free[x])]
    best = time_candidates(free, dates, bool(model.calendar), model.unit, dated)
    best = best[:1] + [x for x in best[1:] if free.get(x) != free.get(best[0])]
    if len(best) != 1:
        problem = f"any of {best} could hold" if best else "no column holds"
        raise ValueError(f"{problem} the times: name the time_column")
    return best[0]


def spelled_as_dates(cells: list[str]) -> bool:
    distinct = set(cells[:2000]) - {""}
    return 2 * sum(bool(re.fullmatch(LIKE_A_DATE, x)) for x in distinct) > len(distinct)


def joined_dates(table: Mapping[str, list[str]], column: str) -> list[str]:
    parts = [table[name] for name in column.split("+")]
    if len(parts) != 3:
        problem = f"the times are split over {column}, which this module does not read"
        raise ValueError(f"{problem}. With --time-column, {TO_ISO_DATES}")
    return [f"{y}-{m:0>2}-{d:0>2}" for y, m, d in zip(*parts, strict=True)]


def check_no_restart(
    table: Mapping[str, list[str]], column: str, times: np.ndarray, series: list
) -> None:
    beside = {x: np.array(table[x]) for x in table if period_counted(x) and x != column}
    for rows in series:
        own = {x: cells[rows] for x, cells in beside.items()}
        if (at := restart_of(column, times[rows], own)) is not None:
            problem = f"the numbers in {column!r} start again at {times[rows[at]]:g}"
            raise ValueError(f"{problem}: number the rows on, as in 52, 53, 54")
