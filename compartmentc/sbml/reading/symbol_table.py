"""What each id of an SBML model is, what sets it, and the names under which it is read."""

import math
import re
from collections.abc import Iterator
from typing import Any

from compartmentc.sbml import libsbml
from compartmentc.sbml.reading.draft import Draft
from compartmentc.sbml.reading.formulas import ONE, TextExpr

_ID = re.compile(r"[A-Za-z_]\w*", re.ASCII)
# COPASI writes "the initial value of beta" as a further parameter, such as ModelValue_3.
_ALIAS = re.compile(r"(ModelValue|Metabolite|Compartment)_\d+")


def references(reaction: Any) -> Iterator[tuple[int, Any]]:
    """The reactants and the products, each with the sign of its change."""
    yield from ((-1, reactant) for reactant in reaction.getListOfReactants())
    yield from ((1, product) for product in reaction.getListOfProducts())


def describe(element: Any) -> str:
    """The element, as a message names it."""
    kind = re.sub("([A-Z])", r" \1", element.getElementName()).lower()
    if label := element.getId() or element.getName():
        return f"the {kind} {label[:60]!r}"
    return f"the {kind} on line {element.getLine()}"


class IdTable:
    def __init__(self, model: Any, draft: Draft) -> None:
        self.model = model
        self._draft = draft
        self.compartments = {x.getId(): x for x in model.getListOfCompartments()}
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        self.functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        self.elements: dict[str, Any] = {}
        self._collect_elements()

        # Assignment rules, rate rules and initial assignments, by the id that they set.
        self.assignments: dict[str, Any] = {}
        self.rates: dict[str, Any] = {}
        self.initials: dict[str, Any] = {}
        self.set_by_events: set[str] = set()
        self._collect_setters()
        self._refuse_unsupported()

        self.names = draft.names_for(self.elements)
        self.unit_sizes = [name for name in self.compartments if self.constant_value(name) == 1]
        # A species' own name is always its amount.
        self.concentrations = {
            name: draft.fresh(f"{name}_concentration")
            for name, species in self.species.items()
            if not species.getHasOnlySubstanceUnits() and self.compartment_size(species) != ONE
        }

    def meaning(self, name: str) -> TextExpr:
        """What an id stands for in SBML's formulas."""
        if name in self.compartments and self.constant_value(name) == 1:
            return ONE
        return TextExpr(self.concentrations.get(name) or self.names[name])

    def compartment_size(self, species: Any) -> TextExpr:
        name = species.getCompartment()
        compartment = self.compartments.get(name)
        if compartment is None or self.constant_value(name) == 1:
            return ONE
        # A compartment of no dimensions has no size in Level 2, and may have one in Level 3.
        has_size = self.model.getLevel() > 2 and (compartment.isSetSize() or self._is_set(name))
        if compartment.getSpatialDimensionsAsDouble() == 0 and not has_size:
            return ONE
        return TextExpr(self.names[name])

    def attribute_value(self, name: str) -> float | None:
        """The value in the attributes of a compartment, a parameter or a species reference."""
        element = self.elements[name]
        match element.getElementName():
            case "compartment" if element.isSetSize():
                return float(element.getSize())
            case "parameter" if element.isSetValue():
                return float(element.getValue())
            case "speciesReference" if element.isSetStoichiometry():
                return float(element.getStoichiometry())
        return None

    def constant_value(self, name: str) -> float | None:
        """The attribute's value, if it is finite and nothing replaces it."""
        value = None if self._is_set(name) else self.attribute_value(name)
        return value if value is not None and math.isfinite(value) else None

    def _is_set(self, name: str) -> bool:
        setters = (self.assignments, self.rates, self.initials, self.set_by_events)
        return any(name in x for x in setters)

    def _collect_elements(self) -> None:
        model = self.model
        reactions = list(model.getListOfReactions())
        ends = [end for reaction in reactions for _, end in references(reaction)]
        for element in (
            *model.getListOfCompartments(),
            *model.getListOfSpecies(),
            *model.getListOfParameters(),
            *reactions,
            *(end for end in ends if end.isSetId() and model.getLevel() > 2),
        ):
            if not _ID.fullmatch(element.getId()):
                self._invalid(element, "has no valid id")
            elif self.elements.setdefault(element.getId(), element) is not element:
                self._invalid(element, "has the id of another element")
        if len(self.functions) < model.getNumFunctionDefinitions():
            self._invalid(model, "has two function definitions with one id")

        for species in self.species.values():
            if species.getCompartment() not in self.compartments:
                self._invalid(species, "is in a compartment that is not defined")
        for end in ends:
            if end.getSpecies() not in self.species:
                self._invalid(end, f"names {end.getSpecies()!r}, which is not a species")

    def _collect_setters(self) -> None:
        # From Level 3 Version 2 on, an element without a formula is allowed and does nothing.
        for rule in self.model.getListOfRules():
            if rule.isAlgebraic() or not rule.isSetMath() or not self._is_settable(rule):
                continue
            if rule.getId() in self.assignments or rule.getId() in self.rates:
                self._invalid(rule, "sets what another rule sets")
            (self.rates if rule.isRate() else self.assignments)[rule.getVariable()] = rule

        for initial in self.model.getListOfInitialAssignments():
            if initial.isSetMath() and self._is_settable(initial):
                if initial.getSymbol() in self.initials or initial.getSymbol() in self.assignments:
                    self._invalid(initial, "sets what is already set")
                self.initials[initial.getSymbol()] = initial

        for event in self.model.getListOfEvents():
            for assignment in event.getListOfEventAssignments():
                if assignment.isSetMath() and self._is_settable(assignment):
                    if assignment.getVariable() in self.assignments:
                        self._invalid(assignment, "sets what a rule sets")
                    self.set_by_events.add(assignment.getVariable())

    def _is_settable(self, setter: Any) -> bool:
        # For a rule or an assignment, libSBML gives the target as the id.
        target = self.elements.get(setter.getId())
        if target is None or target.getElementName() == "reaction":
            self._invalid(setter, "sets no species, compartment or parameter of the model")
            return False
        return True

    def _refuse_unsupported(self) -> None:
        def refuse(element: Any, reason: str, hint: str) -> None:
            self._draft.report("E573", f"{describe(element)} {reason}", element, hint)

        for rule in self.model.getListOfRules():
            if rule.isAlgebraic() and rule.isSetMath():
                formula = libsbml().formulaToL3String(rule.getMath())[:80]
                hint = "Solve it for one of its names, and make that an assignment rule."
                refuse(rule, f"cannot be expressed: 0 = {formula}", hint)
        for constraint in self.model.getListOfConstraints():
            if constraint.isSetMath():
                hint = "It does not change the trajectories: "
                hint += "remove it, and check it on the results."
                refuse(constraint, "cannot be expressed", hint)
        for reaction in self.model.getListOfReactions():
            law = reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                hint = 'Give it large rate constants, and fast="false".'
                refuse(reaction, "is fast, which cannot be expressed", hint)
            elif law is None or not law.isSetMath():
                refuse(reaction, "has no kinetic law", "Give it a rate.")
            elif law.isSetTimeUnits() or law.isSetSubstanceUnits():
                refuse(reaction, "has units of its own", "Convert it to the model's units.")

    def _invalid(self, element: Any, reason: str) -> None:
        self._draft.report("E572", f"{describe(element)} {reason}", element)


def fold_aliases(draft: Draft) -> None:
    """Replace each of COPASI's alias parameters by the constant that it stands for."""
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
    draft.transfers = [draft.without_aliases(TextExpr(line)).text for line in draft.transfers]
