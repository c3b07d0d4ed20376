"""The model under construction: its statements, their names, and the diagnostics so far."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from compartmentc.diagnostics import Diagnostic, InputError, Place
from compartmentc.language.source import RESERVED_WORDS
from compartmentc.model.graphs import reachable
from compartmentc.sbml.reading.document import MAX_ERRORS
from compartmentc.sbml.reading.formulas import TextExpr

STATES = ("compartment", "variable")
_RESERVED = ("t", *RESERVED_WORDS)


@dataclass
class Entry:
    """`kind` is a statement's first word, or "flow". A variable's `formula` is its derivative."""

    name: str
    kind: str
    formula: TextExpr | None = None
    start: TextExpr | None = None
    description: str = ""
    arrow: str = ""
    comment: str = ""
    is_reported: bool = False


class Untranslatable(Exception):
    """Why the element at hand cannot be translated, in words that follow its name."""

    def __init__(self, code: str, reason: str, hint: str = "") -> None:
        super().__init__(reason)
        self.code, self.hint = code, hint


class Draft:
    def __init__(self, file: str) -> None:
        self.file = file
        self.entries: dict[str, Entry] = {}
        self.transfers: list[str] = []
        self.last_event = 0.0
        # For each species' name, the terms of its rate of change by reactions.
        self.changes: dict[str, list[TextExpr]] = {}
        # Parameters that were dropped, each with the name that is read in its place.
        self.aliases: dict[str, str] = {}
        # The let that stands for NaN, if there is one.
        self.undefined = ""
        self.warnings: list[Diagnostic] = []
        self._errors: list[Diagnostic] = []
        self._taken = set(_RESERVED)
        self._suffixes: dict[str, int] = {}

    def names_for(self, ids: Iterable[str]) -> dict[str, str]:
        """A name for each id: itself, unless the language reserves it."""
        ids = list(ids)
        self._taken.update(ids)
        return {x: self.fresh(f"{x}_") if x in _RESERVED else x for x in ids}

    def fresh(self, stem: str) -> str:
        name = stem
        while name in self._taken:
            self._suffixes[stem] = self._suffixes.get(stem, 1) + 1
            name = f"{stem}_{self._suffixes[stem]}"
        self._taken.add(name)
        return name

    def is_taken(self, name: str) -> bool:
        return name in self._taken

    def add(self, entry: Entry) -> TextExpr:
        self.entries[entry.name] = entry
        return TextExpr(entry.name)

    def without_aliases(self, formula: TextExpr) -> TextExpr:
        return formula.renamed(lambda name: self.aliases.get(name, name))

    def dependencies(self, formulas: Iterable[TextExpr | None]) -> set[str]:
        """Every name that these read, themselves or through lets and flows."""

        def names_read(name: str) -> list[str]:
            entry = self.entries.get(name)
            formula = entry.formula if entry and entry.kind in ("let", "flow") else None
            return formula.names if formula else []

        return set(reachable((name for x in formulas if x for name in x.names), names_read))

    def kinds_read(self, formula: TextExpr) -> set[str]:
        names = self.dependencies([formula])
        return {self.entries[n].kind for n in names if n in self.entries} | ({"t"} & names)

    def is_constant(self, formula: TextExpr) -> bool:
        return self.kinds_read(formula) <= {"param", "let"}

    def report(self, code: str, message: str, element: Any, hint: str = "") -> None:
        diagnostic = Diagnostic(code, message, Place(self.file, element.getLine()), hint)
        (self._errors if diagnostic.severity == "error" else self.warnings).append(diagnostic)
        if len(self._errors) >= MAX_ERRORS or code == "E571":
            self.stop_on_errors()

    @contextmanager
    def translating(self, subject: str, element: Any) -> Iterator[None]:
        """Report an element that cannot be translated, and go on with the next."""
        try:
            yield
        except Untranslatable as error:
            self.report(error.code, f"{subject} {error}", element, error.hint)

    def stop_on_errors(self) -> None:
        if self._errors:
            raise InputError(*self._errors) from None
