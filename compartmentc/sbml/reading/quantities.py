"""Compartments, species, parameters and reactions, with their rules and initial assignments."""

import math
from collections import Counter
from decimal import Decimal
from typing import Any

from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import STATES, Draft, Entry, Untranslatable
from compartmentc.sbml.reading.formulas import TextExpr
from compartmentc.sbml.reading.mathml import Translator
from compartmentc.sbml.reading.symbol_table import IdTable, describe, references

_SPLIT_NOTE = "Its species change one by one, which suits the equations but not stochastic runs."


def add_quantities(ids: IdTable, translator: Translator, draft: Draft) -> None:
    reader = _QuantityReader(ids, translator, draft)
    for name, element in ids.elements.items():
        if name in ids.species:
            reader.species(name, element)
        elif element.getElementName() != "reaction" and ids.meaning(name) != f.ONE:
            reader.other(name, element)


def _description_of(element: Any, name: str) -> str:
    label = element.getName() or element.getId()
    return "" if label == name else str(label)


class _QuantityReader:
    def __init__(self, ids: IdTable, translator: Translator, draft: Draft) -> None:
        self._ids, self._translator, self._draft = ids, translator, draft

    def other(self, name: str, element: Any) -> None:
        initial = self._ids.attribute_value(name)
        start = self._math(self._ids.initials, name)
        if start is None and initial is not None:
            start = self._translator.number(initial)
        model_name = self._ids.names[name]
        entry = self._by_rule(name, model_name, start) or self._constant(model_name, start)
        entry.description = _description_of(element, model_name)
        self._add(entry, element)

    def species(self, name: str, species: Any) -> None:
        ids = self._ids
        amount, size = ids.names[name], ids.compartment_size(species)
        concentration = ids.concentrations.get(name)
        amount0, concentration0 = self._initial_values(name, species, size)

        # Rules act on the concentration, where that is what the id stands for.
        start = concentration0 if concentration else amount0
        if entry := self._by_rule(name, concentration or amount, start):
            if concentration:
                total = f.product([TextExpr(concentration), size])
                self._draft.add(Entry(amount, "let", total, is_reported=True))
        else:
            entry = self._without_rule(name, species, amount0)
            if concentration:
                self._draft.add(Entry(concentration, "let", f.ratio(TextExpr(amount), size)))
        entry.description = _description_of(species, amount)
        self._add(entry, species)

    def _initial_values(
        self, name: str, species: Any, size: TextExpr
    ) -> tuple[TextExpr, TextExpr] | tuple[None, None]:
        """The initial amount and the initial concentration."""
        if initial := self._math(self._ids.initials, name):
            is_amount = species.getHasOnlySubstanceUnits()
        elif species.isSetInitialAmount():
            initial, is_amount = self._translator.number(species.getInitialAmount()), True
        elif species.isSetInitialConcentration():
            initial, is_amount = self._translator.number(species.getInitialConcentration()), False
        else:
            return None, None
        if initial == f.ZERO:
            return initial, initial
        if is_amount:
            return initial, f.ratio(initial, size)
        return f.product([initial, size]), initial

    def _without_rule(self, name: str, species: Any, start: TextExpr | None) -> Entry:
        amount = self._ids.names[name]
        is_fixed = species.getConstant() or species.getBoundaryCondition()
        if is_fixed and name not in self._ids.set_by_events:
            return self._constant(amount, start)
        if start and start.is_negated:
            return Entry(amount, "variable", start=start, comment="It starts below 0.")
        return Entry(amount, "compartment", start=start)

    def _by_rule(self, name: str, model_name: str, start: TextExpr | None) -> Entry | None:
        if formula := self._math(self._ids.assignments, name):
            return Entry(model_name, "let", formula, is_reported=True)
        if derivative := self._math(self._ids.rates, name):
            return Entry(model_name, "variable", derivative, start)
        return None

    def _constant(self, model_name: str, value: TextExpr | None) -> Entry:
        # A parameter has to be a finite number.
        is_special = value and self._translator.is_special(value) and len(value.names) == 1
        return Entry(model_name, "let" if is_special else "param", value)

    def _math(self, setters: dict[str, Any], name: str) -> TextExpr | None:
        if name not in setters:
            return None
        with self._draft.translating(describe(setters[name]), setters[name]):
            return self._translator.formula(setters[name].getMath())
        return f.ZERO

    def _add(self, entry: Entry, element: Any) -> None:
        draft = self._draft
        unknown = entry if entry.kind == "param" and entry.formula is None else None
        if entry.kind in STATES and entry.start is None:
            unknown = Entry(draft.fresh(f"{entry.name}_initial"), "param")
            entry.start = draft.add(unknown)
        if unknown and not self._is_unused_compartment(element):
            hint = f"Give {unknown.name} one in the model, or with --set."
            draft.report("W577", f"{describe(element)} has no value", element, hint)
        draft.add(entry)

    def _is_unused_compartment(self, element: Any) -> bool:
        """Whether this is a compartment whose size no species needs."""
        return element.getId() in self._ids.compartments and not any(
            species.getCompartment() == element.getId()
            and (name in self._ids.concentrations or species.isSetInitialConcentration())
            for name, species in self._ids.species.items()
        )


def resolve_initial_values(draft: Draft) -> None:
    """Rewrite in terms of constants the parameters and initial values that read too much.

    In SBML an initial assignment may read anything as it is at time 0, and here it may not.
    """
    initial_names: dict[str, str] = {}
    pending: list[Entry] = []

    def at_start(name: str) -> str:
        if name == "t":
            return "0"
        if draft.is_constant(TextExpr(name)):
            return name
        if name not in initial_names:
            initial_names[name] = draft.fresh(f"{name}_initial")
            pending.append(draft.entries[name])
        return initial_names[name]

    for entry in list(draft.entries.values()):
        if entry.kind == "param" and entry.formula:
            entry.formula = entry.formula.renamed(at_start)
        elif entry.start and draft.kinds_read(entry.start) & {"t", "flow"}:
            entry.start = entry.start.renamed(at_start)

    while pending:
        entry = pending.pop()
        name = initial_names[entry.name]
        if entry.kind in STATES:
            entry.start = draft.add(Entry(name, "param", (entry.start or f.ZERO).renamed(at_start)))
        else:
            # A let has a start of its own where an event changes it, which may be at time 0.
            draft.add(
                Entry(name, "let", (entry.start or entry.formula or f.ZERO).renamed(at_start))
            )


def add_rate_lets(ids: IdTable, translator: Translator, draft: Draft) -> None:
    """Define the lets that stand for SBML's rateOf."""
    species_of = {name: species for species, name in ids.concentrations.items()}

    def derivative(name: str) -> TextExpr:
        entry = draft.entries.get(name)
        if draft.is_constant(TextExpr(name)):
            return f.ZERO
        if entry and entry.kind == "variable":
            return entry.formula or f.ZERO
        if entry and entry.kind == "compartment":
            return f.total(draft.changes.get(name, []))
        species = species_of.get(name)
        if species is None or species in ids.assignments:
            raise Untranslatable("E574", "cannot be expressed, since a formula gives that value")

        # c = n/V, so dc/dt = (dn/dt - c dV/dt)/V.
        size = ids.compartment_size(ids.species[species])
        growth = derivative(size.text)
        dilution = f.ZERO if growth == f.ZERO else f.product([TextExpr(name), growth])
        return f.ratio(f.total([derivative(ids.names[species]), f.negated(dilution)]), size)

    for name, let in translator.rate_lets.items():
        element = ids.elements.get(species_of.get(name, name), ids.model)
        with draft.translating(f"rateOf({species_of.get(name, name)})", element):
            draft.add(Entry(let, "let", derivative(name)))


def add_reactions(ids: IdTable, translator: Translator, draft: Draft) -> None:
    """Each becomes a flow of its net stoichiometry: S + I -> 2 I becomes S -> I."""
    reader = _ReactionReader(ids, translator, draft)
    for reaction in ids.model.getListOfReactions():
        with draft.translating(describe(reaction), reaction):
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


class _ReactionReader:
    def __init__(self, ids: IdTable, translator: Translator, draft: Draft) -> None:
        self._ids, self._translator, self._draft = ids, translator, draft
        self._uses = Counter(
            parameter.getId()
            for reaction in ids.model.getListOfReactions()
            for parameter in _local_parameters(reaction)
        )

    def add(self, reaction: Any) -> None:
        draft, name = self._draft, self._ids.names[reaction.getId()]
        bound = {x.getId(): self._local(reaction, x) for x in _local_parameters(reaction)}
        rate = self._translator.formula(reaction.getKineticLaw().getMath(), bound)
        entry = Entry(name, "let", rate, description=_description_of(reaction, name))
        flow = draft.add(entry)

        changes = self._changes(reaction)
        for species, change in changes.items():
            term = f.negated(flow) if change.value == -1 else f.product([change, flow])
            draft.changes.setdefault(species, []).append(term)

        counted = {s: x for s, x in changes.items() if draft.entries[s].kind != "variable"}
        counts = {s: change.value for s, change in counted.items() if change.value is not None}
        if len(counts) < len(counted):
            self._add_split_flows(reaction, entry, counted)
        elif counts:
            entry.kind, entry.arrow = "flow", f"{_side(counts, -1)} -> {_side(counts, 1)}".strip()

    def _add_split_flows(self, reaction: Any, rate: Entry, changes: dict[str, TextExpr]) -> None:
        """An arrow takes plain numbers only, so each species gets a flow of its own."""
        for species, change in changes.items():
            is_loss = change.is_negated
            formula = f.product([f.negated(change) if is_loss else change, TextExpr(rate.name)])
            name = self._draft.fresh(f"{rate.name}_{species}")
            arrow = f"{species} ->" if is_loss else f"-> {species}"
            self._draft.add(Entry(name, "flow", formula, arrow=arrow))
        rate.comment = _SPLIT_NOTE
        message = f"{describe(reaction)} has a formula for a stoichiometry or conversion factor"
        self._draft.report("W578", message, reaction, _SPLIT_NOTE)

    def _local(self, reaction: Any, parameter: Any) -> TextExpr:
        draft, local = self._draft, parameter.getId()
        is_free = self._uses[local] == 1 and not draft.is_taken(local) and local != "pi"
        name = draft.fresh(local if is_free else f"{reaction.getId()}_{local}")
        description = parameter.getName() if parameter.getName() != local else ""
        if not parameter.isSetValue():
            hint = f"Give {name} one in the model, or with --set."
            draft.report("W577", f"{describe(parameter)} has no value", parameter, hint)
            return draft.add(Entry(name, "param", description=description))
        kind = "param" if math.isfinite(parameter.getValue()) else "let"
        value = self._translator.number(parameter.getValue())
        return draft.add(Entry(name, kind, value, description=description))

    def _changes(self, reaction: Any) -> dict[str, TextExpr]:
        """What one event adds to each species that it changes."""
        ids = self._ids
        terms: dict[str, list[TextExpr]] = {}
        for sign, end in references(reaction):
            name = end.getSpecies()
            if ids.species[name].getBoundaryCondition():
                continue
            is_ruled = name in ids.assignments or name in ids.rates
            if is_ruled or ids.species[name].getConstant():
                what = "has a rule" if is_ruled else "is constant"
                hint = 'If reactions are to leave it alone, give it boundaryCondition="true".'
                raise Untranslatable("E572", f"changes the species {name!r}, which {what}", hint)
            count = self._stoichiometry(end)
            terms.setdefault(name, []).append(count if sign > 0 else f.negated(count))

        changes = {name: self._net(ids.species[name], x) for name, x in terms.items()}
        return {ids.names[name]: net for name, net in changes.items() if net != f.ZERO}

    def _net(self, species: Any, terms: list[TextExpr]) -> TextExpr:
        factor = f.ONE
        if name := species.getConversionFactor() or self._ids.model.getConversionFactor():
            if name not in self._ids.elements:
                reason = f"needs the conversion factor {name!r}, which is undefined"
                raise Untranslatable("E572", reason)
            factor = self._fixed(name)
        if any(x.value is None for x in (factor, *terms)):
            return f.product([f.total(terms), factor])
        # In decimals, so that 0.3 - 0.1 is written as 0.2.
        net = sum(Decimal(term.text) for term in terms) * Decimal(factor.text)
        return self._translator.number(float(net))

    def _stoichiometry(self, end: Any) -> TextExpr:
        if end.isSetStoichiometryMath() and end.getStoichiometryMath().isSetMath():
            return self._translator.formula(end.getStoichiometryMath().getMath())
        if end.getLevel() > 2 and end.isSetId():
            return self._fixed(end.getId())
        if not math.isfinite(end.getStoichiometry()):
            raise Untranslatable("E572", f"gives no stoichiometry for {end.getSpecies()!r}")
        return f.number(end.getStoichiometry() / end.getDenominator())

    def _fixed(self, name: str) -> TextExpr:
        """A plain value goes on the arrow. It becomes a let, as setting it would miss the arrow."""
        value = self._ids.constant_value(name)
        if value is None:
            return self._ids.meaning(name)
        if entry := self._draft.entries.get(self._ids.names[name]):
            entry.kind, entry.comment = "let", "This number is also on the arrows."
        return f.number(value)
