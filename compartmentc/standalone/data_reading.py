"""Read observed series from a CSV file or from columns, refusing what is ambiguous."""

import csv
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.standalone.description import ModelInfo
from compartmentc.standalone.likelihoods import Family
from compartmentc.standalone.time_reading import read_row_times

# A published total is corrected downwards now and then, but rises far more often.
MIN_RISES_PER_FALL = 7
MIN_FRACTION_OF_PEAK = 0.8

BLANKS = ("", "na", "n/a", "nan", "<na>", "none", "null")


def like_running_total(values: np.ndarray) -> str | None:
    """Why the series looks cumulative, in words, if it does."""
    changes = np.diff(values)
    rises, falls = int((changes > 0).sum()), changes < 0
    if not falls.any():
        return "never falls" if rises else None
    # New cases that have just passed their peak fall twice running, and do not recover.
    is_past_peak = (falls[1:] & falls[:-1])[values.argmax() :].any()
    is_rare = rises >= MIN_RISES_PER_FALL * falls.sum()
    if is_past_peak or not is_rare or values[-2:].max() < MIN_FRACTION_OF_PEAK * values.max():
        return None
    return f"falls in only {falls.sum()} of its {len(values)} rows"


@dataclass(frozen=True)
class Observed:
    """A data column, its distribution, and the outputs that are its arguments."""

    name: str
    family: Family
    arguments: tuple[str, ...]
    # The longest period that an incidence covers, and whether that is just the step.
    period: float = 0.0
    counts_by_step: bool = False


@dataclass(frozen=True)
class DataSeries:
    """The values of one stratum, in order of time."""

    name: str
    observed: Observed
    index: tuple
    times: np.ndarray
    values: np.ndarray
    messages: tuple[str, ...] = ()


def read_columns(data: Any) -> dict[str, list[str]]:
    """The cells as text, from a CSV file, a DataFrame or a dictionary of columns."""
    if not isinstance(data, (str, os.PathLike)):
        columns = [[name, *cells] for name, cells in data.items()]
    else:
        with open(data, encoding="utf-8-sig", newline="") as file:
            lines = [line for line in file if line.strip() and line[0] != "#"]
        delimiter = max(",;\t", key="".join(lines[:1]).count)
        rows = list(csv.reader(lines, delimiter=delimiter))
        if len({len(row) for row in rows}) > 1:
            raise ValueError(f"the rows of {data} differ in length")
        columns = [list(cells) for cells in zip(*rows, strict=True)]
    table = {str(x[0]).strip(): [str(cell).strip() for cell in x[1:]] for x in columns}
    if len(table) < len(columns) or len({len(x) for x in columns}) > 1:
        raise ValueError("the columns must have different names and the same length")
    return table


def read_series(
    model: ModelInfo,
    observations: list[Observed],
    data: Any,
    columns: Mapping[str, str] | None = None,
    time_column: str | None = None,
    dated: str | None = None,
) -> list[DataSeries]:
    table = read_columns(data)
    known = {x.name: model.outputs[x.arguments[0]] for x in observations}
    for name, column in (columns or {}).items():
        model.find(name, known | dict.fromkeys(model.labels, ()))
        table[name] = cells_of(table, column)
    stems = tuple(f"{name}{mark}" for name in known for mark in "[_")
    taken = {*known, *model.labels, *(columns or {}).values()}
    free = {x: table[x] for x in table if x not in taken and not x.startswith(stems)}
    labels = [table[x] for x in model.labels if x in table]
    widths = {x.period for x in observations if x.period}
    for name in time_column.split("+") if time_column and time_column not in table else ():
        cells_of(table, name)
    times, time_warnings = read_row_times(model, table, free, labels, widths, time_column, dated)

    all_series = []
    for observed in observations:
        strata = []
        for name, index, rows, cells in strata_of(model, observed, table):
            rows = [row for row in rows if cells[row].casefold() not in BLANKS]
            rows.sort(key=times.__getitem__)
            values = np.array([data_value(name, cells[row]) for row in rows])
            messages = tuple(time_warnings)
            if observed.period and len(rows) > 4 and (how := like_running_total(values)):
                like = f"{name} {how}, like a running total"
                messages += (f"{like}, but is fitted as incidence.",)
            if rows:
                strata.append(DataSeries(name, observed, index, times[rows], values, messages))
        if not strata:
            raise ValueError(f"the data hold no value of {observed.name}")
        check_series(model, strata)
        all_series += strata
    for message in data_warnings(all_series):
        warnings.warn(message, stacklevel=4)
    return all_series


def data_warnings(data: list[DataSeries]) -> list[str]:
    return list(dict.fromkeys(text for series in data for text in series.messages))


def cells_of(table: dict[str, list[str]], column: str) -> list[str]:
    if column not in table:
        raise ValueError(f"the data have no column {column!r}, only {list(table)}")
    return table[column]


def data_value(name: str, cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        raise ValueError(f"{cell!r} in the data for {name} is not a number") from None


def strata_of(model: ModelInfo, observed: Observed, table: dict[str, list[str]]) -> Any:
    """For each stratum: its name and index, and its rows in a column of cells.

    Strata have a column each, as in cases[child], or a column for each dimension.
    """
    dimensions = model.outputs[observed.arguments[0]]
    strata = model.elements({observed.name: dimensions})
    is_long = observed.name in table or not dimensions
    if is_long:
        cells = cells_of(table, observed.name)
        if len(set(dimensions)) < len(dimensions):
            raise ValueError(f"each stratum needs a column, like {min(strata)}")
        for dimension in dimensions:
            for label in set(cells_of(table, dimension)) - {*model.labels[dimension]}:
                raise ValueError(f"{label!r} in the data is not a label of {dimension}")
    for column in table:
        if column.startswith(f"{observed.name}["):
            model.find(column, {observed.name: dimensions})
            if is_long or column not in strata:
                raise ValueError(f"the column {column!r} would be left out: rename it")

    for name, (_, index) in strata.items():
        labels = [model.labels[x][k] for x, k in zip(dimensions, index, strict=True)]
        if is_long:
            keys = zip(cells, *(table[x] for x in dimensions), strict=True)
            rows = [row for row, key in enumerate(keys) if list(key[1:]) == labels]
            yield name, index, rows, cells
        elif wide := table.get(name) or table.get("_".join([observed.name, *labels])):
            yield name, index, range(len(wide)), wide


def check_series(model: ModelInfo, all_series: list[DataSeries]) -> None:
    begin, end, step = model.time
    observed = all_series[0].observed
    for series in all_series:
        name, times, values = series.name, series.times, series.values
        family, is_finite = observed.family, np.isfinite(values)
        for value in values[~is_finite | ~family.in_support(np.nan_to_num(values))]:
            raise ValueError(f"{name} = {value:g} is no value of a {family.name}")
        for t in times[1:][np.diff(times) == 0]:
            raise ValueError(f"{name} has two values at t = {t:g}")
        first = times[0] - observed.period
        if first < begin - 1e-3 * observed.period or times[-1] > end + 1e-9:
            span = f"the data for {name} cover t = {first:g} to {times[-1]:g}"
            raise ValueError(f"{span}, but the model runs from {begin:g} to {end:g}")

    gap = min(np.diff(series.times).min(initial=np.inf) for series in all_series)
    slack = 0.1 if model.calendar and model.calendar.days > 7 else 1e-3
    if observed.counts_by_step and slack * step < abs(gap - step) < np.inf:
        problem = f"rows of {observed.name} are {gap:g} apart, but each covers {step:g}"
        raise ValueError(f"{problem}. State the period, as in incidence(..., {gap:g}).")
