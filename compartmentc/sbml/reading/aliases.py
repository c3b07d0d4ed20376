"""COPASI writes "the initial value of beta" as a further parameter, such as ModelValue_3."""

import re

from compartmentc.sbml.reading.draft import Draft
from compartmentc.sbml.reading.formulas import Formula

_ALIAS = re.compile(r"(ModelValue|Metabolite|Compartment)_\d+")


def fold_aliases(draft: Draft) -> None:
    """Read the constant that each such parameter stands for, and drop the parameter."""
    targets = {
        entry.name: entry.formula.text
        for entry in draft.entries.values()
        if entry.kind == "param" and _ALIAS.fullmatch(entry.name)
        if entry.formula and entry.formula.text in draft.entries
    }
    draft.aliases = {alias: target for alias, target in targets.items() if target not in targets}
    if not draft.aliases:
        return
    for alias in draft.aliases:
        del draft.entries[alias]
    for entry in draft.entries.values():
        entry.formula = entry.formula and draft.without_aliases(entry.formula)
        entry.start = entry.start and draft.without_aliases(entry.start)
    draft.transfers = [draft.without_aliases(Formula(line)).text for line in draft.transfers]
