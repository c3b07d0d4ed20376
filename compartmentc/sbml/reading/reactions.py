"""Reactions, as flows of what they change on balance: S + I -> 2 I becomes S -> I."""

import math
from collections import Counter
from decimal import Decimal
from typing import Any

from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import Draft, Entry, Obstacle
from compartmentc.sbml.reading.formulas import Formula
from compartmentc.sbml.reading.mathml import Translator
from compartmentc.sbml.reading.quantities import description_of
from compartmentc.sbml.reading.survey import Survey, called, references

_APART = "Its species change one by one, which suits the equations but not stochastic runs."


def add_reactions(survey: Survey, translator: Translator, draft: Draft) -> None:
    reader = _Reader(survey, translator, draft)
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


class _Reader:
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
