"""What the stages of the front end share: diagnostics, the symbol table, and literals."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, InputError, Place, refuse, suggest
from compartmentc.language import limits
from compartmentc.language.source import Node, SourceText, describe_confusable, skeleton
from compartmentc.model.expressions import Number
from compartmentc.model.spec import Clock
from compartmentc.model.statements import Dimension


class DiagnosticCollector:
    """Gathers errors, so that one pass reports several, and the warnings and notes of a model."""

    def __init__(self, file: str) -> None:
        self._file = file
        self._errors: dict[Diagnostic, None] = {}
        self._warnings: dict[Diagnostic, None] = {}

    @contextmanager
    def recover(self) -> Iterator[None]:
        """Record an error in the block, and resume after it."""
        try:
            yield
        except InputError as error:
            self.add(*error.diagnostics)

    def add(self, *diagnostics: Diagnostic) -> None:
        for diagnostic in diagnostics:
            if diagnostic.severity != "error":
                self._warnings[diagnostic] = None
            elif len(self._errors) < limits.ERRORS_SHOWN:
                self._errors[diagnostic] = None
        if len(self._errors) == limits.ERRORS_SHOWN:
            self.stop_on_errors()

    def stop_on_errors(self) -> None:
        """The next stage would only report the consequences of these."""
        if self._errors:
            raise InputError(*self._sorted(self._errors)) from None

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return self._sorted(self._warnings)

    def _sorted(self, diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
        def position(diagnostic: Diagnostic) -> tuple[bool, int, int]:
            place = diagnostic.place
            return (place.file != self._file, place.line, place.column) if place else (True, 0, 0)

        return tuple(sorted(diagnostics, key=position))


@dataclass
class Symbol:
    """A name, with the lines that define it. An implicit one has none."""

    name: str
    kind: str
    node: Node
    dimensions: tuple[str, ...] = ()
    lines: list[Node] = field(default_factory=list)

    @property
    def phrase(self) -> str:
        """As messages name it: "the parameter 'beta'" and so on."""
        return f"the {self.kind} '{self.name}'"


@dataclass(frozen=True)
class Use:
    """A line about `owner` reads `name`: a quantity, `t`, or a function such as `incidence()`.

    `role` is the kind of line, and `within` the functions of the run around the name.
    """

    owner: str
    role: str
    name: str
    node: Node
    within: tuple[str, ...]
    scenario: str = ""


@dataclass
class Context:
    """The statements of one file, and what is known of them so far."""

    source: SourceText
    statements: list[Node]
    collector: DiagnosticCollector
    folder: Path

    def __post_init__(self) -> None:
        self.clock = Clock()
        self.dimensions: dict[str, Dimension] = {}
        self.label_count = 0
        self.symbols: dict[str, Symbol] = {}
        self.uses: list[Use] = []
        self.file_digests: dict[str, str] = {}
        # For each thing measured, such as length, the one unit that the model uses.
        self.physical_units: dict[str, str] = {}
        self.declares_parameters = bool(self.lines("param"))
        self._unknown: set[str] = set()
        self._positions: dict[str, dict[str | float, int]] = {}

    def lines(self, *kinds: str) -> list[Node]:
        return [statement for statement in self.statements if statement.kind in kinds]

    def of_kind(self, *kinds: str) -> list[Symbol]:
        return [symbol for symbol in self.symbols.values() if symbol.kind in kinds]

    def place(self, node: Node) -> Place:
        return self.source.place(node.start, node.end)

    def quantity_fields(self, symbol: Symbol) -> dict[str, Any]:
        """The fields that every kind of `Quantity` has, but for its clauses."""
        return {
            "name": symbol.name,
            "dimensions": symbol.dimensions,
            "description": next((x.description for x in symbol.lines if x.description), ""),
            "place": self.place(symbol.node),
        }

    def text(self, node: Node) -> str:
        return " ".join(self.source.text[node.start : node.end][:80].split())

    def error(self, code: str, message: str, node: Node, hint: str = "") -> InputError:
        return refuse(code, message, self.place(node), hint)

    def report(self, code: str, message: str, node: Node, hint: str = "") -> None:
        self.collector.add(Diagnostic(code, message, self.place(node), hint))

    def unknown(self, name: Node, what: str, known: Iterable[str], otherwise: str) -> InputError:
        """The error for a name that nothing defines, with the likeliest one that was meant."""
        # One unknown name is one mistake, however often it is used.
        if name.text in self._unknown:
            return self.abandon()
        self._unknown.add(name.text)

        known = list(known)
        similar = next((word for word in known if skeleton(word) == skeleton(name.text)), None)
        if similar and similar != name.text:
            hint = f"It only looks like '{similar}'. {describe_confusable(name.text, similar)}"
        else:
            hint = suggest(name.text, known, otherwise)
        return self.error("E201", f"there is no {what} '{name.text}'", name, hint)

    def lookup(self, name: Node, *kinds: str) -> Symbol:
        """The symbol of this name, which has to be of one of these kinds."""
        symbol = self.symbols.get(name.text)
        what = " or ".join(kinds)
        if symbol is None:
            known = (other for other, symbol in self.symbols.items() if symbol.kind in kinds)
            raise self.unknown(name, what, known, "Check its spelling, or declare it.")
        if symbol.kind not in kinds:
            hint = f"It is defined on line {self.place(symbol.node).line}."
            raise self.error("E203", f"{symbol.phrase} is not a {what}", name, hint)
        return symbol

    def position(self, dimension: str, label: str) -> int | None:
        """Where a label stands in its dimension. Numeric labels match by value: 1.0 is 1."""
        if dimension not in self._positions:
            declared = self.dimensions[dimension]
            keys: tuple[str | float, ...] = declared.values or declared.labels
            self._positions[dimension] = {key: position for position, key in enumerate(keys)}
        if self.dimensions[dimension].values is None:
            return self._positions[dimension].get(" ".join(label.split()))
        try:
            return self._positions[dimension].get(float(label))
        except ValueError:
            return None

    def shape(self, dimensions: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self.dimensions[name].labels) for name in dimensions)

    def labels_of(self, element: int, dimensions: Sequence[str]) -> list[str]:
        """The labels of an element, counted with the last subscript running fastest."""
        positions = np.unravel_index(element, self.shape(dimensions)) if dimensions else ()
        pairs = zip(dimensions, positions, strict=True)
        return [self.dimensions[name].labels[position] for name, position in pairs]

    def element_name(self, symbol: Symbol, element: int) -> str:
        labels = self.labels_of(element, symbol.dimensions)
        return f"{symbol.name}[{', '.join(labels)}]" if labels else symbol.name

    def check_size(self, dimensions: Iterable[str], node: Node, per_element: int = 1) -> None:
        shape = self.shape(dimensions)
        if len(shape) > limits.SUBSCRIPTS:
            message = f"this runs over {len(shape)} dimensions; the limit is {limits.SUBSCRIPTS}"
            raise self.error("E110", message, node)
        if (size := per_element * math.prod(shape)) > limits.ELEMENTS:
            message = f"this runs over {size:,} elements; the limit is {limits.ELEMENTS:,}"
            hint = "Use fewer labels, or sum over one dimension at a time, each in its own 'let'."
            raise self.error("E110", message, node, hint)

    def abandon(self) -> InputError:
        """An error with no diagnostic, for a statement whose own has been recorded already."""
        return InputError()


def read_number(context: Context, node: Node) -> Number:
    text = node.text
    if text[0] == "0" and text[1:2].isdigit():
        hint = "Write a date in full, as 2020-03-01, and a number as 3, 0.5 or 1000."
        raise context.error("E102", f"the number {text} begins with a zero", node, hint)
    value = float(text)
    if math.isinf(value) or (value == 0 and text.lower().partition("e")[0].strip("0.")):
        hint = "Numbers reach from about 1e-308 to 1e308."
        raise context.error("E111", f"{context.text(node)} is out of range", node, hint)
    return Number(value, text)


def read_day(context: Context, node: Node) -> date:
    try:
        return date(*map(int, node.text.split("-")))
    except ValueError:
        message = f"{node.text} is not a day of the calendar"
        hint = "A date is year-month-day. If this is a subtraction, put spaces in it."
        raise context.error("E112", message, node, hint) from None


def read_date(context: Context, node: Node) -> Number:
    """A date as the t at which that day begins."""
    day = read_day(context, node)
    if context.clock.origin is None:
        hint = "Give the run in dates, as in 'time 2020-03-01 to 2020-09-01'."
        raise context.error("E112", "this is a date, but the model's time is not", node, hint)
    return Number(context.clock.time_of(day.toordinal()), day.isoformat())
