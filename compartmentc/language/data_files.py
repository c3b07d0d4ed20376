"""The arguments that table(...), series(...) and labels(...) share, and their rows' labels."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from compartmentc.diagnostics import InputError, Place, listing, refuse, suggest
from compartmentc.language.context import Context
from compartmentc.language.syntax import Node
from compartmentc.model.expressions import Loop
from compartmentc.tables import ReadOptions, Table, read_table
from compartmentc.tables.remarks import TOTAL_KEPT, is_total, skipped_total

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
