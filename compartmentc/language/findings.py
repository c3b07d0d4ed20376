"""Gathers errors, so that one pass reports several, and the warnings and notes of a good model."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from compartmentc.diagnostics import Diagnostic, InputError
from compartmentc.language import limits


class Findings:
    def __init__(self, file: str) -> None:
        self._file = file
        self._errors: dict[Diagnostic, None] = {}
        self._remarks: dict[Diagnostic, None] = {}

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Note an error in the block, and carry on after it."""
        try:
            yield
        except InputError as error:
            self.add(*error.diagnostics)

    def add(self, *diagnostics: Diagnostic) -> None:
        for diagnostic in diagnostics:
            if diagnostic.severity != "error":
                self._remarks[diagnostic] = None
            elif len(self._errors) < limits.ERRORS_SHOWN:
                self._errors[diagnostic] = None
        if len(self._errors) == limits.ERRORS_SHOWN:
            self.stop_on_errors()

    def stop_on_errors(self) -> None:
        """The next stage would only report the consequences of these."""
        if self._errors:
            raise InputError(*self._in_order(self._errors)) from None

    @property
    def remarks(self) -> tuple[Diagnostic, ...]:
        return self._in_order(self._remarks)

    def _in_order(self, diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
        def position(diagnostic: Diagnostic) -> tuple[bool, int, int]:
            place = diagnostic.place
            return (place.file != self._file, place.line, place.column) if place else (True, 0, 0)

        return tuple(sorted(diagnostics, key=position))
