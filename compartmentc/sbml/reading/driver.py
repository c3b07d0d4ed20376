"""The stages from an SBML file to a checked model."""

from pathlib import Path

from compartmentc import language
from compartmentc.diagnostics import Diagnostic, InputError, Place, refuse
from compartmentc.model.spec import Spec
from compartmentc.sbml.reading.document import read_document
from compartmentc.sbml.reading.draft import Draft
from compartmentc.sbml.reading.events import add_events, check_timing
from compartmentc.sbml.reading.mathml import Translator
from compartmentc.sbml.reading.model_text import model_text
from compartmentc.sbml.reading.quantities import (
    add_quantities,
    add_rate_lets,
    add_reactions,
    resolve_initial_values,
)
from compartmentc.sbml.reading.symbol_table import IdTable, fold_aliases


def read_sbml(path: Path) -> tuple[Spec, list[Diagnostic]]:
    """The model, and what its user should know about the translation."""
    document = read_document(path)
    draft = Draft(str(path))
    ids = IdTable(document.model, draft)
    draft.stop_on_errors()

    translator = Translator(ids, draft)
    add_quantities(ids, translator, draft)
    add_reactions(ids, translator, draft)
    draft.stop_on_errors()
    events = add_events(ids, translator, draft)
    add_rate_lets(ids, translator, draft)
    draft.stop_on_errors()
    resolve_initial_values(draft)
    fold_aliases(draft)

    spec = _checked(model_text(document, ids, draft), path)
    check_timing(events, spec, draft)
    draft.stop_on_errors()
    return spec, [*document.warnings, *draft.warnings]


def _checked(text: str, path: Path) -> Spec:
    try:
        return language.parse(text, name=path.stem)
    except InputError as error:
        first = error.diagnostics[0]
        line = first.place.text[:100] if first.place else ""
        message = f"the translation is not a valid model: {first.message} ({first.code})"
        raise refuse("E576", message, Place(str(path)), line and f"In: {line}") from None
