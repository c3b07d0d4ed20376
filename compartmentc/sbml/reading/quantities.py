"""Compartments, species and parameters, with their rules and initial assignments."""

import math
from collections import Counter
from decimal import Decimal
from typing import Any

from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import STATES, Draft, Entry, Obstacle
from compartmentc.sbml.reading.formulas import ZERO, Formula
from compartmentc.sbml.reading.mathml import Translator
from compartmentc.sbml.reading.symbol_table import Survey, called, references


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


# MERGED
# In SBML a starting value may read anything as it is at time 0. Here it may read less.


def settle_starts(draft: Draft) -> None:
    """Rewrite parameters and initial values that read too much, in terms of constants."""
    stand_ins: dict[str, str] = {}
    pending: list[Entry] = []

    def at_start(name: str) -> str:
        if name == "t":
            return "0"
        if draft.is_constant(Formula(name)):
            return name
        if name not in stand_ins:
            stand_ins[name] = draft.fresh(f"{name}_initial")
            pending.append(draft.entries[name])
        return stand_ins[name]

    for entry in list(draft.entries.values()):
        if entry.kind == "param" and entry.formula:
            entry.formula = entry.formula.renamed(at_start)
        elif entry.start and draft.kinds_read(entry.start) & {"t", "flow"}:
            entry.start = entry.start.renamed(at_start)

    while pending:
        entry = pending.pop()
        name = stand_ins[entry.name]
        if entry.kind in STATES:
            entry.start = draft.add(Entry(name, "param", (entry.start or ZERO).renamed(at_start)))
        else:
            # A let has a start of its own where an event changes it, which may be at time 0.
            draft.add(Entry(name, "let", (entry.start or entry.formula or ZERO).renamed(at_start)))


# MERGED
# The lets that stand for SBML's rateOf.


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


# MERGED
# Reactions, as flows of what they change on balance: S + I -> 2 I becomes S -> I.

_APART = "Its species change one by one, which suits the equations but not stochastic runs."


def add_reactions(survey: Survey, translator: Translator, draft: Draft) -> None:
    reader = _Reader_CLASH_reactions(survey, translator, draft)
    for reaction in survey.model.getListOfReactions():
        with draft.attempt(called(reaction), reaction):
            reader.add(reaction)
    for name, terms in draft.changes.items():
        if draft.entries[name].kind == "variable":
            draft.entries[name].formula = f.total(terms)


def _local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return list(law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters())


def _side(counts: dict[str, float], sign: int) -> str:
    ends = {name: count * sign for name, count in counts.items() if count * sign > 0}
    return " + ".join(name if n == 1 else f"{f.number(n).text} {name}" for name, n in ends.items())


class _Reader_CLASH_reactions:
    def __init__(self, survey: Survey, translator: Translator, draft: Draft) -> None:
        self._survey, self._translator, self._draft = survey, translator, draft
        self._uses = Counter(
            parameter.getId()
            for reaction in survey.model.getListOfReactions()
            for parameter in _local_parameters(reaction)
        )

    def add(self, reaction: Any) -> None:
        draft, name = self._draft, self._survey.names[reaction.getId()]
        bound = {each.getId(): self._local(reaction, each) for each in _local_parameters(reaction)}
        rate = self._translator.formula(reaction.getKineticLaw().getMath(), bound)
        entry = Entry(name, "let", rate, description=description_of(reaction, name))
        draft.add(entry)

        changes = self._changes(reaction)
        for species, change in changes.items():
            scaled = Formula(f"-{name}", f.SIGN) if change.value == -1 else None
            term = scaled or f.product([change, Formula(name)])
            draft.changes.setdefault(species, []).append(term)

        moved = {s: change for s, change in changes.items() if draft.entries[s].kind != "variable"}
        counts = {s: change.value for s, change in moved.items() if change.value is not None}
        if len(counts) < len(moved):
            self._add_apart(reaction, entry, moved)
        elif counts:
            entry.kind, entry.arrow = "flow", f"{_side(counts, -1)} -> {_side(counts, 1)}".strip()

    def _add_apart(self, reaction: Any, rate: Entry, changes: dict[str, Formula]) -> None:
        """An arrow takes plain numbers only, so each species gets a flow of its own."""
        for species, change in changes.items():
            is_loss = change.text[0] == "-" and change.binding >= f.PRODUCT
            formula = f.product([f.negated(change) if is_loss else change, Formula(rate.name)])
            name = self._draft.fresh(f"{rate.name}_{species}")
            arrow = f"{species} ->" if is_loss else f"-> {species}"
            self._draft.add(Entry(name, "flow", formula, arrow=arrow))
        rate.comment = _APART
        message = f"{called(reaction)} has a formula for a stoichiometry or conversion factor"
        self._draft.report("W578", message, reaction, _APART)

    def _local(self, reaction: Any, parameter: Any) -> Formula:
        draft, own = self._draft, parameter.getId()
        is_free = self._uses[own] == 1 and not draft.is_taken(own) and own != "pi"
        name = draft.fresh(own if is_free else f"{reaction.getId()}_{own}")
        description = parameter.getName() if parameter.getName() != own else ""
        if not parameter.isSetValue():
            hint = f"Give {name} one in the model, or with --set."
            draft.report("W577", f"{called(parameter)} has no value", parameter, hint)
            return draft.add(Entry(name, "param", description=description))
        kind = "param" if math.isfinite(parameter.getValue()) else "let"
        value = self._translator.number(parameter.getValue())
        return draft.add(Entry(name, kind, value, description=description))

    def _changes(self, reaction: Any) -> dict[str, Formula]:
        """What one event adds to each species that it changes."""
        survey = self._survey
        terms: dict[str, list[Formula]] = {}
        for sign, end in references(reaction):
            name = end.getSpecies()
            if survey.species[name].getBoundaryCondition():
                continue
            is_ruled = name in survey.assignments or name in survey.rates
            if is_ruled or survey.species[name].getConstant():
                what = "has a rule" if is_ruled else "is constant"
                hint = 'If reactions are to leave it alone, give it boundaryCondition="true".'
                raise Obstacle("E572", f"changes the species {name!r}, which {what}", hint)
            count = self._stoichiometry(end)
            terms.setdefault(name, []).append(count if sign > 0 else f.negated(count))

        changes = {name: self._net(survey.species[name], each) for name, each in terms.items()}
        return {survey.names[name]: net for name, net in changes.items() if net != f.ZERO}

    def _net(self, species: Any, terms: list[Formula]) -> Formula:
        factor = f.ONE
        if name := species.getConversionFactor() or self._survey.model.getConversionFactor():
            if name not in self._survey.elements:
                raise Obstacle("E572", f"needs the conversion factor {name!r}, which is undefined")
            factor = self._fixed(name)
        if any(each.value is None for each in (factor, *terms)):
            return f.product([f.total(terms), factor])
        # In decimals, so that 0.3 - 0.1 is written as 0.2.
        net = sum(Decimal(term.text) for term in terms) * Decimal(factor.text)
        return self._translator.number(float(net))

    def _stoichiometry(self, end: Any) -> Formula:
        if end.isSetStoichiometryMath() and end.getStoichiometryMath().isSetMath():
            return self._translator.formula(end.getStoichiometryMath().getMath())
        if end.getLevel() > 2 and end.isSetId():
            return self._fixed(end.getId())
        if not math.isfinite(end.getStoichiometry()):
            raise Obstacle("E572", f"gives no stoichiometry for {end.getSpecies()!r}")
        return f.number(end.getStoichiometry() / end.getDenominator())

    def _fixed(self, name: str) -> Formula:
        """A plain value goes on the arrow. It becomes a let, as setting it would miss the arrow."""
        value = self._survey.plain_value(name)
        if value is None:
            return self._survey.meaning(name)
        if entry := self._draft.entries.get(self._survey.names[name]):
            entry.kind, entry.comment = "let", "This number is also on the arrows."
        return f.number(value)
