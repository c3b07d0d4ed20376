"""Compartments, species and parameters, with their rules and initial assignments."""

from typing import Any

from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import STATES, Draft, Entry
from compartmentc.sbml.reading.formulas import Formula
from compartmentc.sbml.reading.mathml import Translator
from compartmentc.sbml.reading.survey import Survey, called


def add_quantities(survey: Survey, translator: Translator, draft: Draft) -> None:
    reader = _Reader(survey, translator, draft)
    for name, element in survey.elements.items():
        if name in survey.species:
            reader.species(name, element)
        elif element.getElementName() != "reaction" and survey.meaning(name) != f.ONE:
            reader.other(name, element)


def description_of(element: Any, name: str) -> str:
    given = element.getName() or element.getId()
    return "" if given == name else str(given)


class _Reader:
    def __init__(self, survey: Survey, translator: Translator, draft: Draft) -> None:
        self._survey, self._translator, self._draft = survey, translator, draft

    def other(self, name: str, element: Any) -> None:
        given = self._survey.given_value(name)
        start = self._math(self._survey.initials, name)
        if start is None and given is not None:
            start = self._translator.number(given)
        own = self._survey.names[name]
        entry = self._ruled(name, own, start) or self._constant(own, start)
        entry.description = description_of(element, own)
        self._add(entry, element)

    def species(self, name: str, species: Any) -> None:
        survey = self._survey
        amount, size = survey.names[name], survey.size_around(species)
        concentration = survey.concentrations.get(name)
        first_amount, first_concentration = self._starts(name, species, size)

        # Rules act on the concentration, where that is what the id stands for.
        start = first_concentration if concentration else first_amount
        if entry := self._ruled(name, concentration or amount, start):
            if concentration:
                in_all = f.product([Formula(concentration), size])
                self._draft.add(Entry(amount, "let", in_all, is_reported=True))
        else:
            entry = self._unruled(name, species, first_amount)
            if concentration:
                self._draft.add(Entry(concentration, "let", f.ratio(Formula(amount), size)))
        entry.description = description_of(species, amount)
        self._add(entry, species)

    def _starts(
        self, name: str, species: Any, size: Formula
    ) -> tuple[Formula, Formula] | tuple[None, None]:
        """The first amount and the first concentration."""
        if given := self._math(self._survey.initials, name):
            is_amount = species.getHasOnlySubstanceUnits()
        elif species.isSetInitialAmount():
            given, is_amount = self._translator.number(species.getInitialAmount()), True
        elif species.isSetInitialConcentration():
            given, is_amount = self._translator.number(species.getInitialConcentration()), False
        else:
            return None, None
        if given == f.ZERO:
            return given, given
        return (given, f.ratio(given, size)) if is_amount else (f.product([given, size]), given)

    def _unruled(self, name: str, species: Any, start: Formula | None) -> Entry:
        own = self._survey.names[name]
        is_held = species.getConstant() or species.getBoundaryCondition()
        if is_held and name not in self._survey.set_by_events:
            return self._constant(own, start)
        if start and start.text[0] == "-" and start.binding >= f.PRODUCT:
            return Entry(own, "variable", start=start, comment="It starts below 0.")
        return Entry(own, "compartment", start=start)

    def _ruled(self, name: str, own: str, start: Formula | None) -> Entry | None:
        if formula := self._math(self._survey.assignments, name):
            return Entry(own, "let", formula, is_reported=True)
        if slope := self._math(self._survey.rates, name):
            return Entry(own, "variable", slope, start)
        return None

    def _constant(self, own: str, value: Formula | None) -> Entry:
        # A parameter has to be a number.
        if value and self._translator.is_special(value) and len(value.names) == 1:
            return Entry(own, "let", value)
        return Entry(own, "param", value)

    def _math(self, setters: dict[str, Any], name: str) -> Formula | None:
        if name not in setters:
            return None
        with self._draft.attempt(called(setters[name]), setters[name]):
            return self._translator.formula(setters[name].getMath())
        return f.ZERO

    def _add(self, entry: Entry, element: Any) -> None:
        draft = self._draft
        unknown = entry if entry.kind == "param" and entry.formula is None else None
        if entry.kind in STATES and entry.start is None:
            unknown = Entry(draft.fresh(f"{entry.name}_initial"), "param")
            entry.start = draft.add(unknown)
        if unknown and not self._is_idle_compartment(element):
            hint = f"Give {unknown.name} one in the model, or with --set."
            draft.report("W577", f"{called(element)} has no value", element, hint)
        draft.add(entry)

    def _is_idle_compartment(self, element: Any) -> bool:
        """Whether this is a compartment whose size no species needs."""
        return element.getId() in self._survey.compartments and not any(
            species.getCompartment() == element.getId()
            and (name in self._survey.concentrations or species.isSetInitialConcentration())
            for name, species in self._survey.species.items()
        )
