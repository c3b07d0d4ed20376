"""Opens an SBML file, after a pass over its XML that refuses what libSBML should not see."""

import codecs
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.parsers import expat

from compartmentc.diagnostics import Diagnostic, InputError, Place, refuse
from compartmentc.sbml import libsbml
from compartmentc.tables.decoding import decode, read_bytes

# libSBML recurses, so these are checked before it reads.
MAX_BYTES = 20_000_000
MAX_DEPTH = 120
MAX_ELEMENTS = 500_000
MAX_FORMULA_ELEMENTS = 10_000
MAX_ERRORS = 20

_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
_CODE_PAGE = re.compile(rb"""(?i)<\?xml[^>]*encoding=["']((?:iso|windows|cp|gb|shift|euc)[\w-]*)""")
_PACKAGE = re.compile(r"/level3/version\d+/(\w+)/version\d+ required$")
# Faults in annotations and notes, which have no bearing on the mathematics.
_HARMLESS = {*range(10401, 10405), *range(10801, 10806)}
# Editors leave these namespaces on Level 2 files. libSBML has no code of its own for that.
_DRAWING = re.compile(r"L3 package '(layout|render)' cannot be used")
_INTEGER, _DECIMAL = r"[-+]?[0-9]+", r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
# libSBML reads as much of a number as it can and drops the rest, so 1,5 would become 1.
_NUMBERS = {
    "real": _DECIMAL,
    "integer": rf"{_INTEGER}(\.0*)?",
    "rational": rf"{_INTEGER}\s*<sep/>\s*{_INTEGER}",
    "e-notation": rf"{_DECIMAL}\s*<sep/>\s*{_INTEGER}",
}
_BLOCKS = {"p", "div", "br", "li", "td", "th", "pre", "h1", "h2", "h3", "h4"}


@dataclass(frozen=True)
class Document:
    # The model is libSBML's memory, and lives only as long as `sbml` does.
    sbml: Any
    model: Any
    notes: str
    warnings: list[Diagnostic]


def read_document(path: Path) -> Document:
    library, file = libsbml(), str(path)
    text, warnings = _text_of(path)
    scan = _XmlScan(file, text)

    sbml = library.readSBMLFromString(text)
    errors = [
        Diagnostic("E572", _message(error), Place(file, error.getLine()))
        for error in map(sbml.getError, range(sbml.getNumErrors()))
        if (error.isError() or error.isFatal())
        and error.getErrorId() not in _HARMLESS
        and not _DRAWING.search(error.getMessage())
        and error.getPackage() in ("", "core")
    ]
    if errors:
        raise InputError(*errors[:MAX_ERRORS])
    if sbml.getModel() is None:
        raise refuse("E572", "this SBML file holds no model", Place(file))
    return Document(sbml, sbml.getModel(), "".join(scan.notes), warnings)


def _text_of(path: Path) -> tuple[str, list[Diagnostic]]:
    data = b"" if os.path.isfile(path) and path.stat().st_size > MAX_BYTES else read_bytes(path)
    if max(len(data), path.stat().st_size) > MAX_BYTES:
        raise refuse("E571", f"'{path}' is larger than the limit of {MAX_BYTES // 10**6} MB")
    text, warnings = decode(data, str(path), _code_page(data))
    warnings = [replace(note, hint="Save the file as UTF-8.") for note in warnings]

    # libSBML takes UTF-8 only, and insists on being told so.
    declared = _DECLARATION.match(text)
    rest = "\n" * declared[0].count("\n") + text[declared.end() :] if declared else text
    return f'<?xml version="1.0" encoding="UTF-8"?>{rest}', warnings


def _code_page(data: bytes) -> str | None:
    """The declared one. A claim of UTF often outlives saving the file anew, so that is detected."""
    declared = _CODE_PAGE.match(data)
    try:
        return codecs.lookup(declared[1].decode()).name if declared else None
    except LookupError:
        return None


def _message(error: Any) -> str:
    """libSBML quotes the rule, then a reference, and then says what broke the rule."""
    rule, _, reference = error.getMessage().partition("\nReference:")
    detail = reference.partition("\n")[2].strip() or rule
    return "this is not valid SBML: " + " ".join(detail.split())[:300]


class _XmlScan:
    """Checks the XML against the limits, and collects the model's notes."""

    def __init__(self, file: str, text: str) -> None:
        self.notes: list[str] = []
        self._file = file
        self._open: list[str] = []
        self._number: list[str] = []
        self._number_attributes: dict[str, str] = {}
        self._elements = self._before_formula = self._formulas_open = 0
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            message = f"this is not well-formed XML: {expat.ErrorString(error.code)}"
            hint = "An SBML file is XML with an <sbml> element. Is this one whole?"
            raise refuse("E570", message, Place(self._file, error.lineno), hint) from None

    def _refusal(self, code: str, message: str, hint: str = "") -> InputError:
        return refuse(code, message, Place(self._file, self._parser.CurrentLineNumber), hint)

    def _doctype(self, *_: object) -> None:
        hint = "SBML has no use for one. Remove it, and write out any entities that it defines."
        raise self._refusal("E570", "XML with a DOCTYPE is not read", hint)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        if not self._open:
            self._check_root(tag, attributes)
        if tag == "cn":
            self._number, self._number_attributes = [], attributes
        elif tag == "sep":
            self._number.append("<sep/>")
        self._open.append(tag)
        self._elements += 1
        if not self._formulas_open:
            self._before_formula = self._elements
        self._formulas_open += tag == "math"

        in_formula = self._elements - self._before_formula
        for count, limit, what in (
            (len(self._open), MAX_DEPTH, "levels of nesting"),
            (self._elements, MAX_ELEMENTS, "elements"),
            (in_formula, MAX_FORMULA_ELEMENTS, "elements in one formula"),
        ):
            if count > limit:
                raise self._refusal("E571", f"the XML has more than the limit of {limit:,} {what}")

    def _end(self, _: str) -> None:
        tag = self._open.pop()
        self._formulas_open -= tag == "math"
        if tag == "cn" and not {"notes", "annotation"} & set(self._open):
            self._check_number()
        if tag in _BLOCKS:
            self._text(" ")

    def _text(self, text: str) -> None:
        if self._open[1:3] == ["model", "notes"]:
            self.notes.append(text)
        elif self._open[-1:] == ["cn"]:
            self._number.append(text)

    def _check_number(self) -> None:
        text, kind = "".join(self._number).strip(), self._number_attributes.get("type", "real")
        is_decimal = self._number_attributes.get("base", "10") == "10"
        if len(text) > 1000 or not (is_decimal and re.fullmatch(_NUMBERS.get(kind, ".*"), text)):
            message = f"{text[:40]!r} is not a number of the type {kind[:20]!r} in base 10"
            raise self._refusal("E572", message, "Write decimals with a point, and no separators.")

    def _check_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise self._refusal("E570", f"this is not SBML: its outer element is <{tag[:40]}>")
        if attributes.get("level") == "1":
            hint = "Convert the file to Level 2 or 3, as COPASI and libSBML can."
            raise self._refusal("E573", "SBML Level 1 cannot be imported", hint)
        for name, value in attributes.items():
            if (package := _PACKAGE.search(name)) and value.strip() in ("true", "1"):
                message = f"the model needs the SBML package '{package[1]}', which is not supported"
                hint = "Flatten the model first, as libSBML can." if package[1] == "comp" else ""
                raise self._refusal("E573", message, hint)
