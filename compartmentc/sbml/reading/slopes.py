"""The lets that stand for SBML's rateOf."""

from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import Draft, Entry, Obstacle
from compartmentc.sbml.reading.formulas import Formula
from compartmentc.sbml.reading.mathml import Translator
from compartmentc.sbml.reading.survey import Survey


def add_slopes(survey: Survey, translator: Translator, draft: Draft) -> None:
    species_of = {name: species for species, name in survey.concentrations.items()}

    def slope(name: str) -> Formula:
        entry = draft.entries.get(name)
        if draft.is_constant(Formula(name)):
            return f.ZERO
        if entry and entry.kind == "variable":
            return entry.formula or f.ZERO
        if entry and entry.kind == "compartment":
            return f.total(draft.changes.get(name, []))
        species = species_of.get(name)
        if species is None or species in survey.assignments:
            raise Obstacle("E574", "cannot be expressed, since a formula gives that value")

        size = survey.size_around(survey.species[species])
        growth = slope(size.text)
        dilution = f.ZERO if growth == f.ZERO else f.product([Formula(name), growth])
        return f.ratio(f.total([slope(survey.names[species]), f.negated(dilution)]), size)

    for name, holder in translator.slopes.items():
        element = survey.elements.get(species_of.get(name, name), survey.model)
        with draft.attempt(f"rateOf({species_of.get(name, name)})", element):
            draft.add(Entry(holder, "let", slope(name)))
