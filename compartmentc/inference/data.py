"""From a table to the series that a model observes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, Place, listing, refuse, suggest
from compartmentc.inference.data_columns import (
    Layout,
    Source,
    element_names,
    pooling_error,
    same_label,
)
from compartmentc.inference.data_times import RowTimes, row_times
from compartmentc.model.expressions import Call, Number, Ref
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Observation, Output
from compartmentc.model.trees import walk
from compartmentc.tables import Table
from compartmentc.tables.time_choice import choose_times


@dataclass(frozen=True, eq=False)
class ObservedSeries:
    """One turn of an observation, in order of time and without its missing values."""

    name: str
    observation: Observation
    turn: int
    times: np.ndarray
    values: np.ndarray
    table: Table
    rows: np.ndarray

    def place(self, point: int | np.integer) -> Place:
        return self.table.place(int(self.rows[point]))


@dataclass(frozen=True)
class Dataset:
    series: tuple[ObservedSeries, ...]
    time_kind: str
    diagnostics: tuple[Diagnostic, ...]

    @property
    def points(self) -> int:
        return sum(len(each.values) for each in self.series)


def match_data(
    spec: Spec,
    table: Table,
    columns: Mapping[str, str],
    time_column: str | None,
    where: Mapping[str, Any],
) -> Dataset:
    found = list(table.notes)
    filters = set(map(table.column, where))
    whole = table
    if where:
        table = table.select(chosen_rows(table, where, found))
        message = f"--where keeps {len(table)} of the {len(whole)} rows"
        found.append(Diagnostic("N431", message, Place(table.name)))

    layout = Layout(spec, table, columns)
    sources = [layout.sources(observation) for observation in spec.observations]
    label_columns = {name: layout.column_of(name) for name in spec.dimensions}
    variables = (loop.variable for each in spec.observations for loop in each.loops)
    labels = sorted({x for x in (*label_columns.values(), *map(layout.column_of, variables)) if x})
    taken = {*labels, *(source.column for each in sources for source in each)}

    clock = spec.clock
    choice = choose_times(
        whole,
        time_column or None,
        taken,
        dates_first=clock.origin is not None,
        unit=clock.unit,
        filters=filters,
    )
    widths = {width.value for each in spec.observations for width in incidence_widths(spec, each)}
    times = row_times(clock, table, choice, labels, widths)

    series: list[ObservedSeries] = []
    for observation, its_sources in zip(spec.observations, sources, strict=True):
        its_series = _split(spec, observation, its_sources, table, times, found)
        for each in its_series:
            _check_not_pooled(each, label_columns)
            _check_one_row_a_time(spec, each, taken)
        series += its_series
    return Dataset(tuple(series), times.kind, (*found, *times.notes))


def incidence_widths(spec: Spec, observation: Observation) -> list[Number]:
    """The width of each `incidence` that an observation reads, through lets and outputs too."""
    widths, seen, pending = [], set(), list(observation.arguments)
    while pending:
        for node in walk(pending.pop()):
            match node:
                case Call("incidence", (_, Number() as width)):
                    widths.append(width)
                case Ref(name) if name not in seen:
                    seen.add(name)
                    if isinstance(quantity := spec.quantities[name], Let | Output):
                        pending += [clause.value for clause in quantity.clauses]
    return widths


def chosen_rows(table: Table, where: Mapping[str, Any], found: list[Diagnostic]) -> list[int]:
    rows = list(range(len(table)))
    for column, wanted in where.items():
        cells = table.labels(column)
        present = dict.fromkeys(cells[row] for row in rows)
        kept: set[str] = set()
        for value in map(str, wanted if isinstance(wanted, list | tuple | set) else [wanted]):
            alike = [value] if value in present else [c for c in present if same_label(c, value)]
            if not alike:
                hint = suggest(value, present, f"The column holds {listing(present)}.")
                raise refuse("E439", f"no row has {column} = '{value}'", Place(table.name), hint)
            kept.update(alike)
        # A merged cell that is saved as text leaves its label in the first of its rows alone.
        blank = (row for row in rows if row and not cells[row] and cells[row - 1] in kept)
        if "" not in kept and (row := next(blank, None)) is not None:
            message = f"this row has no '{column}', so --where leaves it out"
            hint = f"If '{cells[row - 1]}' above holds for it too, write the label in every row."
            found.append(Diagnostic("W412", message, table.place(row), hint))
        rows = [row for row in rows if cells[row] in kept]
    if not rows:
        raise refuse("E439", "--where keeps no row", Place(table.name))
    return rows


def _split(
    spec: Spec,
    observation: Observation,
    sources: list[Source],
    table: Table,
    times: RowTimes,
    found: list[Diagnostic],
) -> list[ObservedSeries]:
    names, series = element_names(spec, observation), []
    by_time = np.argsort(times.values, kind="stable")
    for source in sources:
        values = table.numbers(source.column)
        if len(missing := np.flatnonzero(np.isnan(values))):
            message = f"'{source.column}' has no value in {len(missing)} of {len(values)} rows"
            found.append(Diagnostic("N432", message, table.place(int(missing[0]))))
        usable = by_time[~np.isnan(values[by_time])]
        for turn in np.unique(source.turns[usable]).tolist():
            rows = usable[source.turns[usable] == turn]
            at = times.values[rows]
            series.append(
                ObservedSeries(names[turn], observation, turn, at, values[rows], table, rows)
            )

    if not series:
        message = f"every value of '{sources[0].column}' is missing"
        raise refuse("E434", message, table.place(0))
    seen = {each.turn for each in series}
    if lacking := [name for turn, name in enumerate(names) if turn not in seen]:
        message = f"there are no data for {listing(lacking)}"
        found.append(Diagnostic("W430", message, Place(table.name), "The rest were fitted."))
    return sorted(series, key=lambda each: each.turn)


def _check_not_pooled(series: ObservedSeries, label_columns: Mapping[str, str | None]) -> None:
    split_by = {loop.dimension for loop in series.observation.loops}
    for dimension, column in label_columns.items():
        if column is None or dimension in split_by:
            continue
        cells = series.table.labels(column)
        labels = [cells[row] for row in series.rows]
        other = next((at for at, label in enumerate(labels) if label != labels[0]), None)
        if other is not None:
            raise pooling_error(series.observation, dimension, series.place(other))


def _check_one_row_a_time(spec: Spec, series: ObservedSeries, taken: set[str]) -> None:
    repeats = np.flatnonzero(np.diff(series.times) == 0)
    if not len(repeats):
        return
    at, table = repeats[0], series.table
    pair = table.select(series.rows[at : at + 2].tolist())
    hint = "Remove one row, or add the two up."
    for column in table.columns:
        if column not in taken and table.columns.count(column) == 1:
            first, second = pair.labels(column)
            if first != second:
                hint = (
                    f"They differ in '{column}'. Choose with --where '{column}={first}', "
                    "or split the observation by that dimension."
                )
                break
    when = spec.clock.describe(series.times[at])
    message = f"{series.name} has two values at {when}; the other is at {series.place(at)}"
    raise refuse("E440", message, series.place(at + 1), hint)
