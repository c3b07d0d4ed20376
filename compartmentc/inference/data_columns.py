"""Which columns hold an observation, and which stratum each of their values belongs to."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import Place, listing, refuse, suggest
from compartmentc.model.expressions import Loop
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Dimension, Observation
from compartmentc.tables import Table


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
