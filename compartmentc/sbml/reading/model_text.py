"""The text of the model. Whatever the file's author wrote goes into quotes or comments only."""

import math
import textwrap
from pathlib import Path
from typing import Any

from compartmentc.codegen.notation.characters import one_line
from compartmentc.model.spec import DAYS_IN
from compartmentc.sbml import libsbml
from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.document import Document
from compartmentc.sbml.reading.draft import STATES, Draft, Entry
from compartmentc.sbml.reading.symbol_table import IdTable

_WIDTH = 100
_MAX_NOTES_LENGTH = 4000
_PLACEHOLDER_END = 100


def model_text(document: Document, ids: IdTable, draft: Draft) -> str:
    _choose_outputs(ids, draft)
    if not any(entry.kind in STATES for entry in draft.entries.values()):
        comment = "A model needs a state, and this one has no other."
        draft.add(Entry(draft.fresh("unchanging"), "variable", f.ZERO, comment=comment))

    def of_kind(*kinds: str) -> list[Entry]:
        return [entry for entry in draft.entries.values() if entry.kind in kinds]

    starts = [(e.name, e.start) for e in of_kind(*STATES) if e.start and e.start != f.ZERO]
    blocks = [
        _preamble(document, ids, draft),
        _heading(document.model, draft),
        [_line(entry, f"{entry.kind} {entry.name}") for entry in of_kind(*STATES)],
        [_definition(entry) for entry in of_kind("param")],
        [_definition(entry) for entry in of_kind("let")],
        [f"init {name} = {start.text}" for name, start in starts],
        [_line(e, f"{e.name}: {e.arrow} : {_text(e)}") for e in of_kind("flow")],
        [f"{entry.name}' = {_text(entry)}" for entry in of_kind("variable")],
        draft.transfers,
        [_definition(entry) for entry in of_kind("output")],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _choose_outputs(ids: IdTable, draft: Draft) -> None:
    """What a rule gives is reported, unless the dynamics read it: then a let or a parameter."""
    entries = list(draft.entries.values())
    unreported = [entry for entry in entries if not entry.is_reported]
    transfers = [f.TextExpr(line) for line in draft.transfers]
    read = draft.dependencies([*transfers, *(x for e in unreported for x in (e.formula, e.start))])
    species = {ids.names[name] for name in ids.species}
    for entry in entries:
        if entry.is_reported and entry.name not in read:
            entry.kind = "output"
        elif entry.is_reported and entry.name in species:
            draft.add(Entry(draft.fresh(f"{entry.name}_amount"), "output", f.TextExpr(entry.name)))
        elif entry.is_reported and entry.formula and draft.is_constant(entry.formula):
            # A parameter that is NaN would count as one without a value.
            is_nan = draft.undefined in draft.dependencies([entry.formula])
            entry.kind = "let" if is_nan else "param"

    # A size that is neither given nor read says nothing.
    read |= draft.dependencies(entry.formula for entry in entries)
    for name in ids.compartments:
        size = draft.entries.get(ids.names[name])
        if size and size.formula is None and size.name not in read:
            del draft.entries[size.name]


def _preamble(document: Document, ids: IdTable, draft: Draft) -> list[str]:
    level = f"Level {document.sbml.getLevel()} Version {document.sbml.getVersion()}"
    lines = _comment(f"Imported from {Path(draft.file).name}, SBML {level}.")
    if ids.unit_sizes:
        sizes = ", ".join(ids.unit_sizes)
        lines += _comment(f"SBML compartments of size 1 need no line here: {sizes}.")
    if notes := one_line(document.notes):
        cut = " [...]" if len(notes) > _MAX_NOTES_LENGTH else ""
        lines += ["#", *_comment(notes[:_MAX_NOTES_LENGTH] + cut)]
    return lines


def _heading(model: Any, draft: Draft) -> list[str]:
    end = f.number(max(_PLACEHOLDER_END, 2 * math.ceil(min(draft.last_event, 1e15)))).text
    unit = f" unit {unit}" if (unit := _time_unit(model)) else ""
    title = _quoted(model.getName() or model.getId())
    time = f"time 0 to {end}{unit}   # SBML does not say when a run ends, so change this to suit."
    return [f"title {title}", time] if title else [time]


def _time_unit(model: Any) -> str:
    """The unit, if the model states one that the language has."""
    name = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1:
        return "second" if name == "second" else ""
    unit = definition.getUnit(0)
    is_time = unit.getKind() == libsbml().UNIT_KIND_SECOND and unit.getExponentAsDouble() == 1
    if not is_time or abs(unit.getScale()) > 30:
        return ""
    days = unit.getMultiplier() * 10.0 ** unit.getScale() / 86400
    return next((word for word, length in DAYS_IN.items() if math.isclose(days, length)), "")


def _text(entry: Entry) -> str:
    return (entry.formula or f.ZERO).text


def _definition(entry: Entry) -> str:
    value = f" = {entry.formula.text}" if entry.formula else ""
    return _line(entry, f"{entry.kind} {entry.name}{value}")


def _line(entry: Entry, statement: str) -> str:
    comment = entry.comment and f"  # {entry.comment}"
    return " ".join(filter(None, (statement, _quoted(entry.description), comment)))


def _quoted(text: str) -> str:
    # The language has no way to put a double quote inside quotes.
    plain = one_line(text).replace('"', "'")
    return plain and f'"{plain}"'


def _comment(text: str) -> list[str]:
    lines = textwrap.wrap(
        one_line(text), _WIDTH - 2, break_long_words=False, break_on_hyphens=False
    )
    return [f"# {line}" for line in lines]
