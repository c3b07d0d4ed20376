"""The arguments that table(...), series(...) and labels(...) share, and their rows' labels."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from compartmentc.diagnostics import Diagnostic, InputError, Place, listing, refuse, suggest
from compartmentc.language.context import Context, Symbol
from compartmentc.language.source import Node
from compartmentc.language.subscripts import Scope, bind_left
from compartmentc.model.expressions import Index, Loop, Values
from compartmentc.model.spec import DAYS_IN
from compartmentc.model.statements import Series
from compartmentc.standalone.time_choice import names_date, names_time, period_edge
from compartmentc.standalone.time_reading import months_later, unit_mismatch
from compartmentc.tables import ReadOptions, Table, Times, read_table
from compartmentc.tables.layout import TOTAL_KEPT, is_total, skipped_total
from compartmentc.tables.time_choice import (
    at_period_ends,
    choose_times,
    length_of_periods,
    ordered_times,
)

_READ_OPTIONS = tuple(option.name for option in fields(ReadOptions))
_SIGNATURES = {
    "labels": (2, (), 'labels("groups.csv", "age")'),
    "table": (2, ("keys", "missing"), 'table("population.csv", "people")'),
    "series": (3, ("keys", "time"), 'series("mobility.csv", "index", linear)'),
}


@dataclass(frozen=True)
class Request:
    """A call that reads a file."""

    context: Context
    call: Node
    file: str
    table: Table
    column: str | None
    arguments: list[Node]
    options: dict[str, Node]
    _by_folded: dict[str, dict[str, int | None]] = field(default_factory=dict)

    def error(self, code: str, message: str, hint: str, place: Place | None = None) -> InputError:
        place = place or self.context.place(self.call)
        return refuse(code, f"in '{self.file}', {message}", place, hint)

    def record(self, names: str, numbers: ArrayLike = ()) -> None:
        """Add to the file's digest. Saved fits hold it, and the order of lines does not count."""
        digests = self.context.file_digests
        content = names.encode() + np.asarray(numbers, "<f8").tobytes()
        digest = int(hashlib.sha256(content).hexdigest(), 16)
        digests[self.file] = f"{(int(digests.get(self.file, '0'), 16) + digest) % 2**64:016x}"

    def key_columns(self, loops: Sequence[Loop]) -> list[str] | None:
        """The columns that `keys` names, or else those that are named after the dimensions."""
        if written := self.options.get("keys"):
            items = written.children if written.kind == "list" else (written,)
            keys = [self.table.column(text_of(self.context, item)) for item in items]
            if len(keys) != len(loops) or len(set(keys)) < len(keys):
                wanted = listing(loop.dimension for loop in loops) or "there are none"
                message = f"keys needs a different column for each subscript: {wanted}"
                raise self.context.error("E240", message, written)
            return keys
        found = [self.table.find(loop.dimension) for loop in loops]
        named = [header for header in found if header is not None]
        return named if len(set(named)) == len(loops) else None

    def position(self, dimension: str, label: str) -> int | None:
        """As with headers, case is let go where no other label could be meant."""
        exact = self.context.position(dimension, label)
        if exact is not None:
            return exact
        if dimension not in self._by_folded:
            folded: dict[str, int | None] = {}
            for position, own in enumerate(self.context.dimensions[dimension].labels):
                folded[own.casefold()] = None if own.casefold() in folded else position
            self._by_folded[dimension] = folded
        return self._by_folded[dimension].get(" ".join(label.casefold().split()))

    def positions(self, column: str, dimension: str) -> np.ndarray:
        """Where each row's label stands in its dimension."""
        labels = self.table.labels(column)
        found = {label: self.position(dimension, label) for label in dict.fromkeys(labels)}
        for label, position in found.items():
            if position is None:
                raise self.unknown_label(label, dimension, self.table.place(labels.index(label)))
        return np.array([found[label] for label in labels], dtype=np.intp)

    def elements(self, keys: Sequence[str], dimensions: Sequence[str]) -> np.ndarray:
        """Each row's element, counted with the last subscript running fastest."""
        flat = np.zeros(len(self.table), dtype=np.intp)
        for key, dimension, size in zip(
            keys, dimensions, self.context.shape(dimensions), strict=True
        ):
            flat = flat * size + self.positions(key, dimension)
        return flat

    def spell(self, element: int, dimensions: Sequence[str]) -> str:
        return ", ".join(f"'{label}'" for label in self.context.labels_of(element, dimensions))

    def unknown_label(self, label: str, dimension: str, place: Place | None) -> InputError:
        if not label and place:
            hint = "Give it one. If it holds units or a remark, start its line with '# '."
            return self.error("E241", f"this row has no label of {dimension}", hint, place)
        labels = self.context.dimensions[dimension].labels
        hint = suggest(label, labels, f"Its labels are {listing(labels)}.")
        return self.error("E241", f"'{label}' is not a label of {dimension}", hint, place)


def read_request(context: Context, call: Node) -> Request:
    most, own_options, example = _SIGNATURES[call.name]
    arguments = [node for node in call.rest if node.kind != "option"]
    if not 1 <= len(arguments) <= most or arguments[0].kind != "STRING":
        message = f"{call.name} takes the name of a file, in quotes, and then of a column"
        raise context.error("E240", message, call, f"For example: {example}")

    known = [x for x in (*own_options, *_READ_OPTIONS) if x != "dated" or call.name == "series"]
    options: dict[str, Node] = {}
    for option in call.all("option"):
        if option.name not in known or option.name in options:
            hint = suggest(option.name, set(known) - {option.name}, f"It takes {listing(known)}.")
            problem = "twice" if option.name in options else f"to {call.name}"
            raise context.error("E240", f"'{option.name}' cannot be given {problem}", option, hint)
        options[option.name] = option[1]

    file = arguments[0].text
    stated = {name: text_of(context, options[name]) for name in _READ_OPTIONS if name in options}
    try:
        # A path written on Windows has to work elsewhere too.
        table = read_table(context.folder / file.replace("\\", "/"), ReadOptions(**stated))
    except InputError as error:
        place = context.place(arguments[0])
        placed = (replace(each, place=each.place or place) for each in error.diagnostics)
        raise InputError(*placed) from None

    column = table.column(text_of(context, arguments[1])) if len(arguments) > 1 else None
    request = Request(context, call, file, table, column, arguments, options)
    if call.name == "table":
        request = _without_total(request)
    context.findings.add(*request.table.notes)
    return request


def _without_total(request: Request) -> Request:
    """The reader keeps a last row called Total, in case it is a label. The model knows better."""
    table = request.table
    doubt = next((note for note in table.notes if note.code == TOTAL_KEPT), None)
    dimensions = request.context.dimensions.values()
    if not doubt or any(is_total(label) for each in dimensions for label in each.labels):
        return request
    notes = (skipped_total(doubt) if note is doubt else note for note in table.notes)
    return replace(request, table=replace(table.select(range(len(table) - 1)), notes=tuple(notes)))


def text_of(context: Context, node: Node) -> str:
    if node.kind in ("STRING", "NUMBER") or node.word:
        return node.word or node.text
    raise context.error("E240", "text in quotes is needed here", node)


def first_repeat(elements: np.ndarray) -> int | None:
    """The first position whose value has come before."""
    is_repeat = np.ones(len(elements), dtype=bool)
    is_repeat[np.unique(elements, return_index=True)[1]] = False
    return int(is_repeat.argmax()) if is_repeat.any() else None


# MERGED
# table(...): numbers from a file, matched to labels and never to positions.


def read_table_values(
    context: Context, scope: Scope, call: Node, constant: Callable[[Context, Node], float]
) -> Values:
    if scope.axes is None:
        hint = "Name it first, as in 'param C[age, age] = table(...)', and use that name here."
        raise context.error("E240", "a table cannot be read in this kind of line", call, hint)

    request = read_request(context, call)
    dimensions = [loop.dimension for loop in scope.axes]
    numbers = _numbers(request, scope.axes, dimensions)

    if "missing" in request.options:
        numbers[np.isnan(numbers)] = constant(context, request.options["missing"])
    elif len(gaps := np.flatnonzero(np.isnan(numbers))):
        which = request.spell(gaps[0], dimensions) or "this name"
        others = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        hint = "Add it to the file, or fill what is missing: table(..., missing=0)."
        raise request.error("E242", f"there is no value for {which}{others}", hint)

    numbers = numbers.reshape(context.shape(dimensions))
    numbers.flags.writeable = False
    if not scope.scenario:
        request.record(scope.owner, numbers)
    return Values(numbers, tuple(Index(loop.variable) for loop in scope.axes), request.file)


def _numbers(request: Request, loops: Sequence[Loop], dimensions: list[str]) -> np.ndarray:
    """One number for each element, and NaN where the file has none."""
    keys = request.key_columns(loops)
    if keys is not None:
        return _long(request, keys, dimensions)
    if len(dimensions) == 1:
        return _one_dimension(request, dimensions[0])
    if len(dimensions) == 2 and request.column is None:
        first, second = dimensions
        # Two dimensions can share labels, so a header that names one says which way round they are.
        if first != second and request.table.find(second) is not None:
            return _matrix(request, second, first).T.flatten()
        return _matrix(request, first, second).ravel()
    example = ", ".join(f'"column{n + 1}"' for n in range(len(dimensions)))
    hint = f"Name them in the order of the subscripts: keys=[{example}]."
    raise request.error("E240", "it is not clear which columns hold the labels", hint)


def _long(request: Request, keys: list[str], dimensions: list[str]) -> np.ndarray:
    table = request.table
    elements = _distinct_elements(request, keys, dimensions)
    others = [header for header in table.columns if header not in keys and header]
    if request.column is None and len(others) > 1:
        others = [header for header in others if not _is_text(request, header)]
    if request.column is None and len(others) != 1:
        hint = f"Name it after the file. The columns are {listing(table.columns)}."
        raise request.error("E240", "it is not clear which column holds the values", hint)

    numbers = np.full(math.prod(request.context.shape(dimensions)), np.nan)
    numbers[elements] = table.numbers(others[0] if request.column is None else request.column)
    return numbers


def _one_dimension(request: Request, dimension: str) -> np.ndarray:
    table = request.table
    if (
        len(table) == 1
        and request.column is None
        and _are_labels(request, table.columns, dimension)
    ):
        return _across(request, table.columns, dimension)[0]

    # An unnamed column comes last, since it often holds row numbers.
    columns = sorted(
        (each for each in table.columns if each != request.column), key=lambda c: not c
    )
    if not columns or (len(columns) == 1 and request.column is None):
        hint = f"Values are matched by label, so add a column with the labels of {dimension}."
        raise request.error("E240", "there is no column of labels", hint)
    matching = (each for each in columns if _are_labels(request, table.labels(each), dimension))
    return _long(request, [next(matching, columns[0])], [dimension])


def _matrix(request: Request, down: str, across: str) -> np.ndarray:
    table, context = request.table, request.context
    others = [each for each in table.columns if request.position(across, each) is None]
    named_first = sorted(others, key=lambda header: not header)
    matching = (each for each in named_first if _are_labels(request, table.labels(each), down))
    key = next(matching, table.columns[0])
    remarks = {each for each in others if _is_text(request, each)}
    headers = [each for each in table.columns if each != key and each not in remarks]
    if set(headers) <= set(others):
        hint = (
            f"A matrix has the labels of {down} in its first column and those of {across} in its "
            'header. For a row per pair, name the columns: keys=["from", "to"].'
        )
        raise request.error("E241", f"the header has no labels of {across}", hint)

    numbers = np.full(context.shape([down, across]), np.nan)
    numbers[_distinct_elements(request, [key], [down])] = _across(request, headers, across)
    return numbers


def _across(request: Request, headers: Sequence[str], dimension: str) -> np.ndarray:
    """The columns that labels head, put in the order of the labels."""
    context = request.context
    numbers = np.full((len(request.table), *context.shape([dimension])), np.nan)
    seen = set()
    for header in headers:
        position = request.position(dimension, header)
        if position is None:
            raise request.unknown_label(header, dimension, None)
        if position in seen:
            raise request.error("E243", f"'{header}' heads two columns", "Keep one of them.")
        seen.add(position)
        numbers[:, position] = request.table.numbers(header)
    return numbers


def _are_labels(request: Request, texts: Sequence[str], dimension: str) -> bool:
    return all(request.position(dimension, text) is not None for text in texts)


def _is_text(request: Request, header: str) -> bool:
    """Such as a column of remarks. A digit anywhere in a cell could be a value, badly written."""
    return not any(letter.isdigit() for cell in request.table.labels(header) for letter in cell)


def _distinct_elements(request: Request, keys: list[str], dimensions: list[str]) -> np.ndarray:
    elements = request.elements(keys, dimensions)
    if (row := first_repeat(elements)) is not None:
        which = request.spell(elements[row], dimensions) or "a name without subscripts"
        hint = "Keep one row for each, adding them up first if that is what they mean."
        place = request.table.place(row)
        raise request.error("E243", f"there is more than one row for {which}", hint, place)
    return elements


# MERGED
# `input` lines: values over time, from a file.

_EXAMPLE = 'For example: input mobility = series("mobility.csv", "index", linear)'


def read_input(context: Context, symbol: Symbol) -> Series:
    line = symbol.lines[0]
    call = line[1][0]
    if not call.calls("series"):
        raise context.error("E240", "an input is read with series(...)", call, _EXAMPLE)
    request = read_request(context, call)
    interpolation = _interpolation(request)
    assert request.column is not None

    scope, _ = bind_left(context, Scope("input"), [line[0]], line.all("loop"))
    keys = request.key_columns(scope.loops)
    if keys is None:
        hint = 'Name them in the order of the subscripts: keys=["age"].'
        raise request.error("E240", "it is not clear which columns hold the labels", hint)

    times = _times(request, keys, symbol, interpolation)
    knots = np.unique(times)
    values, given = _on_knots(request, symbol, keys, times, knots, interpolation)
    knots.flags.writeable = values.flags.writeable = False
    request.record(symbol.name, np.append(knots, values))
    return Series(
        name=symbol.name,
        dimensions=symbol.dimensions,
        description=line.description,
        place=context.place(symbol.node),
        knots=knots,
        values=values,
        observed=given,
        interpolation=interpolation,
        file=request.file,
        column=request.column,
    )


def _interpolation(request: Request) -> Literal["linear", "step"]:
    written = request.arguments[2:]
    word = text_of(request.context, written[0]) if written else ""
    if word not in ("linear", "step"):
        message = "series takes a file, a column, and then 'linear' or 'step'"
        raise request.context.error("E240", message, (*written, request.call)[0], _EXAMPLE)
    return "linear" if word == "linear" else "step"


def _times(request: Request, keys: list[str], symbol: Symbol, interpolation: str) -> np.ndarray:
    clock, table = request.context.clock, request.table
    header = _time_column(request, keys, symbol)
    found: list[Diagnostic] = []
    times = ordered_times(table, header, found, keys)
    request.context.findings.add(*found)
    if times.kind != "number" and clock.origin is None:
        hint = "Give the run in dates, as in 'time 2020-03-01 to 2020-09-01'."
        raise request.error("E244", "the times are dates, but the model's are not", hint)

    if table.options.dated:
        values = _in_periods(table, header, times, interpolation)
    else:
        values = times.values
        _say_where_values_stand(request, symbol, header, times, interpolation)
    return values if times.kind == "number" else np.array([clock.time_of(day) for day in values])


def _time_column(request: Request, keys: list[str], symbol: Symbol) -> str:
    context, table, clock = request.context, request.table, request.context.clock
    if written := request.options.get("time"):
        return text_of(context, written)
    taken, is_dated = [*keys, request.column or ""], clock.origin is not None
    choice = choose_times(table, None, taken, dates_first=is_dated, unit=clock.unit)
    if not choice.best:
        raise request.error("E244", "there is no column of times", "Add one, called t or date.")
    header = next(filter(None, choice.best), "")
    is_plain = (names_time(header) or names_date(header)) and len(choice.related) == 1
    if not is_plain and len(table.columns) > len(taken) + 1:
        message = f"the times of '{symbol.name}' are read from the column '{header}'"
        context.report("N303", message, request.call, 'To choose another, add time="column".')
    unit = clock.unit if clock.unit in DAYS_IN else ""
    doubt = unit_mismatch(header, unit, is_dated, table.cells())
    if doubt and not table.holds_dates(header):
        hint = f'Use one unit in both. If it does hold t, say so with time="{header}".'
        context.report("W413", doubt, request.call, hint)
    return header


def _in_periods(table: Table, header: str, times: Times, interpolation: str) -> np.ndarray:
    """A step holds from the first day of its period. A line runs through the last days."""
    if interpolation == "linear":
        return at_period_ends(table, header, times, []).values
    if table.options.dated == "start" and times.kind in ("number", "day"):
        return times.values
    count, in_months = length_of_periods(table, header, times)
    if in_months:
        return months_later(times.values + 1, -count)
    return times.values - count + (times.kind != "number" and count >= 1)


def _say_where_values_stand(
    request: Request, symbol: Symbol, header: str, times: Times, interpolation: str
) -> None:
    """Only `dated` moves the values of an input, which need not describe a period."""
    report, edge = request.context.report, period_edge(header)[0]
    if times.kind in ("week", "month"):
        message = f"each value of '{symbol.name}' stands at the last day of its {times.kind}"
        hint = "To place it elsewhere, date it by a day."
        if interpolation == "step":
            hint = f'To hold it throughout its own {times.kind}, add dated="end".'
        report("N303", message, request.call, hint)
    elif edge == "end" and interpolation == "step":
        message = f"each value of '{symbol.name}' holds from its '{header}' on, after its period"
        report("W413", message, request.call, 'To hold it throughout that period, add dated="end".')
    elif edge == "start" and interpolation == "linear":
        message = f"each value of '{symbol.name}' stands at the start of its period"
        report("N303", message, request.call, 'To place it at the end, add dated="start".')


def _on_knots(
    request: Request,
    symbol: Symbol,
    keys: list[str],
    times: np.ndarray,
    knots: np.ndarray,
    interpolation: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Each element's values at the times of all elements, and which of them the file gave."""
    context, table = request.context, request.table
    shape = context.shape(symbol.dimensions)
    context.check_size(symbol.dimensions, request.call, each=len(knots))
    elements = request.elements(keys, symbol.dimensions)
    cells = elements * len(knots) + np.searchsorted(knots, times)
    if (row := first_repeat(cells)) is not None:
        hint = 'Keep one row for each time. If this is the wrong column, add time="column".'
        raise request.error("E243", "this row repeats an earlier time", hint, table.place(row))

    numbers = table.numbers(request.column or "")
    if gaps := int(np.isnan(numbers).sum()):
        message = f"'{symbol.name}' has no value in {gaps} of its {len(table)} rows"
        context.report("W307", message, request.call, "They are bridged from the other rows.")

    values = np.full((math.prod(shape), len(knots)), np.nan)
    values.flat[cells] = numbers
    in_file = ~np.isnan(values)
    for element, (curve, given) in enumerate(zip(values, in_file, strict=True)):
        if not given.any():
            name = context.element_name(symbol, element)
            raise request.error("E242", f"there are no values for {name}", "Add rows for it.")
        own = knots[given]
        _check_coverage(request, symbol, own[0], own[-1], interpolation)
        if interpolation == "linear":
            curve[:] = np.interp(knots, own, curve[given])
        else:
            curve[:] = curve[given][np.maximum(np.searchsorted(own, knots, "right") - 1, 0)]
    return values.reshape(*shape, len(knots)), in_file


def _check_coverage(
    request: Request, symbol: Symbol, first: float, last: float, interpolation: str
) -> None:
    """The last value of a step series is meant to hold, unless it comes before the run."""
    clock = request.context.clock
    if clock.end is None:
        return
    needed = clock.end if interpolation == "linear" else clock.begin
    if first > clock.begin or last < needed:
        span = f"{clock.describe(first)} to {clock.describe(last)}"
        message = f"'{symbol.name}' has values from {span}, which does not cover the run"
        hint = "Beyond them, the first and the last value hold."
        request.context.report("W305", message, request.call, hint)
