"""From a table to the series that a model observes."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, Place, listing, refuse, suggest
from compartmentc.model.dependencies import incidence_widths
from compartmentc.model.expressions import Loop
from compartmentc.model.spec import DAYS_IN, Clock, Spec
from compartmentc.model.statements import Dimension, Observation
from compartmentc.standalone.likelihoods import Family
from compartmentc.standalone.time_reading import (
    are_hours_incidental,
    hour_warning,
    period_end_warning,
    period_start_warning,
    unit_mismatch,
)
from compartmentc.tables import Table, Times
from compartmentc.tables.time_choice import (
    TimeChoice,
    at_period_ends,
    choose_times,
    dated_by,
    ordered_times,
    rows_by_series,
)

# MERGED
# Which columns hold an observation, and which stratum each of their values belongs to.


@dataclass(frozen=True)
class Source:
    """A column of values. `turns` gives each row's stratum, as a turn of the observation."""

    column: str
    turns: np.ndarray


def element_names(spec: Spec, observation: Observation) -> list[str]:
    return spec.element_names(observation.name, [loop.dimension for loop in observation.loops])


def same_label(cell: str, label: str) -> bool:
    """Alike but for case and spaces, or the same number."""
    try:
        return float(cell.replace(",", ".")) == float(label)
    except ValueError:
        return cell.casefold().split() == label.casefold().split()


class Layout:
    """A dimension with a column of its own runs down the rows; the others run across headers."""

    def __init__(self, spec: Spec, table: Table, renamed: Mapping[str, str]) -> None:
        self._spec, self._table = spec, table
        self._renamed = {name.replace(" ", ""): column for name, column in renamed.items()}
        known = [*spec.dimensions]
        for observation in spec.observations:
            known += [observation.name, *(loop.variable for loop in observation.loops)]
            known += element_names(spec, observation)
        unknown = set(self._renamed) - {name.replace(" ", "") for name in known}
        if unknown:
            name = min(unknown)
            observed = listing(each.name for each in spec.observations)
            hint = suggest(name, known, f"The model observes {observed}. Write MODEL_NAME=COLUMN.")
            raise refuse("E433", f"'{name}' is neither observed nor a dimension", hint=hint)

    def column_of(self, name: str) -> str | None:
        stated = self._renamed.get(name.replace(" ", ""))
        return self._table.find(name) if stated is None else self._table.column(stated)

    def sources(self, observation: Observation) -> list[Source]:
        loops = observation.loops
        down = {loop: self._label_column(observation, loop) for loop in loops}
        labels = {loop: self._spec.dimensions[loop.dimension].labels for loop in loops}
        across = [loop for loop in loops if down[loop] is None]
        positions: dict[Loop, np.ndarray | int] = {
            loop: self._positions(column, self._spec.dimensions[loop.dimension])
            for loop, column in down.items()
            if column is not None
        }

        sources = []
        for turn in itertools.product(*(range(len(labels[loop])) for loop in across)):
            positions |= dict(zip(across, turn, strict=True))
            words = [labels[loop][at] for loop, at in zip(across, turn, strict=True)]
            if column := self._value_column(observation, words):
                turns = np.zeros(len(self._table), dtype=int)
                for loop in loops:
                    turns = turns * len(labels[loop]) + positions[loop]
                sources.append(Source(column, turns))

        self._check_headers(observation, across, {source.column for source in sources})
        if not sources:
            raise self._no_column(observation, across)
        return sources

    def _label_column(self, observation: Observation, loop: Loop) -> str | None:
        is_repeated = sum(each.dimension == loop.dimension for each in observation.loops) > 1
        by_variable = self.column_of(loop.variable)
        return by_variable if is_repeated else self.column_of(loop.dimension) or by_variable

    def _stem(self, observation: Observation) -> str:
        return self._renamed.get(observation.name, observation.name)

    def _value_column(self, observation: Observation, labels: Sequence[str]) -> str | None:
        if not labels:
            return self.column_of(observation.name)
        if stated := self._renamed.get(f"{observation.name}[{','.join(labels)}]".replace(" ", "")):
            return self._table.column(stated)

        stem = self._stem(observation)
        spellings = [f"{stem}[{comma.join(labels)}]" for comma in (",", ", ")]
        spellings += [joint.join([stem, *labels]) for joint in "_. "]
        spellings += [joint.join([*labels, stem]) for joint in "_ "]
        found = list(dict.fromkeys(filter(None, map(self._table.find, spellings))))
        if len(found) > 1:
            message = f"the columns {listing(found)} could each hold {spellings[0]}"
            hint = f"Choose with --column '{spellings[0]}={found[0]}'."
            raise refuse("E434", message, Place(self._table.name), hint)
        if not found and sum(bool(each.loops) for each in self._spec.observations) == 1:
            return self._table.find("_".join(labels))
        return found[0] if found else None

    def _positions(self, column: str, dimension: Dimension) -> np.ndarray:
        cells = self._table.labels(column)
        known = {label: at for at, label in enumerate(dimension.labels)}
        for cell in dict.fromkeys(cells):
            if cell in known:
                continue
            alike = [at for at, label in enumerate(dimension.labels) if same_label(cell, label)]
            if len(alike) != 1:
                message = f"'{cell}' in column '{column}' is not a label of {dimension.name}"
                otherwise = f"The labels are {listing(dimension.labels)}; --where chooses rows."
                hint = suggest(cell, dimension.labels, otherwise)
                raise refuse("E436", message, self._table.place(cells.index(cell)), hint)
            known[cell] = alike[0]
        return np.array([known[cell] for cell in cells])

    def _check_headers(self, observation: Observation, across: list[Loop], used: set[str]) -> None:
        """A header such as cases[chlid] is meant for this observation, so it has to fit."""
        opening = f"{self._stem(observation)}[".casefold()
        stray = [c for c in self._table.columns if c.casefold().startswith(opening)]
        stray = [column for column in stray if column not in used]
        if stray and across and not any("[" in name for name in self._renamed):
            dimensions = [self._spec.dimensions[loop.dimension] for loop in across]
            message = f"the column '{stray[0]}' names no stratum of {observation.name}"
            hint = " ".join(f"The labels of {d.name} are {listing(d.labels)}." for d in dimensions)
            raise refuse("E436", message, Place(self._table.name), hint)

    def _no_column(self, observation: Observation, across: list[Loop]) -> Exception:
        name, table = observation.name, self._table
        if across and self.column_of(name):
            dimension = self._spec.dimensions[across[0].dimension]
            message = f"the model observes {name} by {dimension.name}, but the data are not split"
            hint = (
                f"Name the column of labels with --column {dimension.name}=NAME, or give columns "
                f"such as {name}[{dimension.labels[0]}]. For a total, observe a sum(...)."
            )
            return refuse("E435", message, table.place(0), hint)

        for dimension in self._spec.dimensions.values():
            label = dimension.labels[0]
            if not across and (table.find(f"{name}[{label}]") or table.find(f"{name}_{label}")):
                return pooling_error(observation, dimension.name, table.place(0))

        close = suggest(name, table.columns, f"The columns are {listing(table.columns, 20)}.")
        hint = f"{close} Name it with --column {name}=NAME."
        return refuse("E434", f"{table.name} has no column for '{name}'", observation.place, hint)


def pooling_error(observation: Observation, dimension: str, place: Place) -> Exception:
    name = observation.name
    message = f"the data give {name} by {dimension}, but the model's observation is not split so"
    hint = f"Write 'observe {name}[{dimension}] ~ ...', or add the rows up yourself."
    return refuse("E435", message, place, hint)


# MERGED
# Place the rows of a table on the model's time line.


@dataclass(frozen=True)
class RowTimes:
    """`kind` is what a row stands for: a number, a day, a week or a month."""

    column: str
    kind: str
    values: np.ndarray
    notes: tuple[Diagnostic, ...]


def row_times(
    clock: Clock, table: Table, choice: TimeChoice, labels: Sequence[str], widths: set[float]
) -> RowTimes:
    """`labels` are the columns of strata, and `widths` those of the observed incidences."""
    column, notes = choice.column, choice.notes
    times = ordered_times(table, column, notes, labels)
    width = min(widths) if len(widths) == 1 else None
    if times.kind == "number":
        if not choice.is_stated:
            _check_unit(clock, table, choice)
        if clock.origin is not None:
            message = f"'{column}' holds numbers, read as {clock.unit}s since {clock.origin}"
            notes.append(Diagnostic("N430", message, Place(table.name)))
        times = at_period_ends(table, column, times, notes, width)
        return RowTimes(column, times.kind, times.values, tuple(notes))

    if clock.origin is None:
        message = f"the column '{column}' holds dates, but the model's time line has none"
        hint = "Write it with dates, as in 'time 2020-03-01 to 2020-09-01 unit day'."
        raise refuse("E438", message, table.place(0), hint)
    origin, unit = clock.origin.toordinal(), DAYS_IN[clock.unit]
    if are_hours_incidental(times.values, rows_by_series(table, labels), origin, clock.step * unit):
        times = Times(times.kind, np.floor(times.values))
        message = f"the hours in '{column}' are left out, so each row stands at its day"
        hint = "If they matter, give the model's time line a step of less than a day."
        notes.append(Diagnostic("N412", message, table.place(0), hint))

    doubt = None
    if times.kind == "day" and not dated_by(table, column):
        if max(widths, default=0) * unit > 1:
            doubt = period_start_warning(column, times.values, table.columns)
    elif times.kind == "day" and widths and not table.options.dated:
        doubt = period_end_warning(column, table.cells())
    if doubt:
        hint = "If periods begin on that day, add --dated start. If not, --dated end says so."
        notes.append(Diagnostic("W411", doubt, table.place(0), hint))
    if doubt := hour_warning(column, times.values, clock.step * unit, table.columns):
        hint = "Write the two in one column, as in 2020-11-02 08:00."
        notes.append(Diagnostic("W410", doubt, table.place(0), hint))
    times = at_period_ends(table, column, times, notes, width and round(width * unit, 9))
    return RowTimes(column, times.kind, (times.values - origin) / unit, tuple(notes))


def _check_unit(clock: Clock, table: Table, choice: TimeChoice) -> None:
    unit = clock.unit if clock.unit in DAYS_IN else ""
    if doubt := unit_mismatch(choice.column, unit, clock.origin is not None, table.cells()):
        hint = (
            "Use one unit in both, or give whole dates. If it does hold t, say so with "
            f"--time-column {choice.column}."
        )
        raise refuse("E438", doubt, table.place(0), hint)


# MERGED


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

    @property
    def family(self) -> Family:
        return self.observation.distribution

    @property
    def omits_sd(self) -> bool:
        """Whether the sd is left out of the `observe` line, and so is profiled out."""
        return self.family.omits_sd(self.observation.arguments)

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
        table = table.select(rows_where(table, where, found))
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
    widths = {
        width.value
        for each in spec.observations
        for width in incidence_widths(spec, each.arguments)
    }
    times = row_times(clock, table, choice, labels, widths)

    series: list[ObservedSeries] = []
    for observation, its_sources in zip(spec.observations, sources, strict=True):
        its_series = _split(spec, observation, its_sources, table, times, found)
        for each in its_series:
            _check_not_pooled(each, label_columns)
            _check_one_row_a_time(spec, each, taken)
        series += its_series
    return Dataset(tuple(series), times.kind, (*found, *times.notes))


def rows_where(table: Table, where: Mapping[str, Any], found: list[Diagnostic]) -> list[int]:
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
