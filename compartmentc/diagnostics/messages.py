"""Diagnostics, the exceptions that carry them, and helpers for their wording."""

import difflib
import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace

NOTES = logging.getLogger("compartmentc")

_MAX_EXCERPT_WIDTH = 120


@dataclass(frozen=True)
class Place:
    """A source location in a user's file. Lines and columns count from 1; 0 means unknown."""

    file: str
    line: int = 0
    column: int = 0
    width: int = 1
    text: str = ""

    def __str__(self) -> str:
        return ":".join([self.file, *(str(n) for n in (self.line, self.column) if n)])

    def _excerpt(self) -> list[str]:
        """The source line, with carets under the location."""
        if not self.text.strip():
            return []
        skipped = max(0, self.column - _MAX_EXCERPT_WIDTH + 40)
        excerpt = self.text[skipped : skipped + _MAX_EXCERPT_WIDTH]
        excerpt = "".join(character if character.isprintable() else " " for character in excerpt)
        lines = [f"{self.line:>5} | {excerpt.rstrip()}"]
        if self.column:
            indent = self.column - 1 - skipped
            carets = "^" * max(1, min(self.width, len(excerpt) - indent))
            lines.append(f"{'':>5} | {' ' * indent}{carets}")
        return lines


@dataclass(frozen=True)
class Diagnostic:
    """An error (its code starts with E), a warning (W) or a note (N)."""

    code: str
    message: str
    place: Place | None = None
    hint: str = ""

    @property
    def severity(self) -> str:
        """One of "error", "warning" and "note"."""
        return {"E": "error", "W": "warning", "N": "note"}[self.code[0]]

    def __str__(self) -> str:
        lines = [f"{self.severity} {self.code}: {self.message}"]
        if self.place:
            lines += [f"  --> {self.place}", *self.place._excerpt()]
        if self.hint:
            lines.append(f"  {self.hint}")
        return "\n".join(lines)


def brief_lines(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """One line for each, as in JSON."""
    return [f"{diagnostic.code}: {diagnostic.message}" for diagnostic in diagnostics]


def unique_by_code(*groups: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """The first with each code. Many runs would otherwise repeat it with other numbers."""
    first: dict[str, Diagnostic] = {}
    for group in groups:
        for diagnostic in group:
            first.setdefault(diagnostic.code, diagnostic)
    return tuple(first.values())


def only_warnings(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    return tuple(diagnostic for diagnostic in diagnostics if diagnostic.severity == "warning")


def with_context(where: str, diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Say which of several runs they are about."""
    return tuple(
        replace(diagnostic, message=f"{diagnostic.message} (in {where})")
        for diagnostic in diagnostics
    )


class CompartmentcWarning(UserWarning):
    """Something that is allowed but is probably not what was meant."""

    diagnostic: Diagnostic

    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__(diagnostic)
        self.diagnostic = diagnostic


class CompartmentcError(Exception):
    """The base of every error that compartmentc raises on purpose."""

    diagnostics: tuple[Diagnostic, ...]

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics

    @property
    def code(self) -> str:
        """The code of the first diagnostic, such as "E201"."""
        return self.diagnostics[0].code

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.diagnostics))


class InputError(CompartmentcError, ValueError):
    """A model, a data file or an argument is wrong."""


class ComputationError(CompartmentcError, RuntimeError):
    """The input made sense, but the computation could not be finished."""


def refuse(code: str, message: str, place: Place | None = None, hint: str = "") -> InputError:
    """The error to raise for wrong input."""
    return InputError(Diagnostic(code, message, place, hint))


def fail(code: str, message: str, place: Place | None = None, hint: str = "") -> ComputationError:
    """The error to raise for a computation that cannot be finished."""
    return ComputationError(Diagnostic(code, message, place, hint))


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """Ask "Did you mean ...?" when a known word is close to this one."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.6)
    return f"Did you mean '{by_folded[close[0]]}'?" if close else otherwise
