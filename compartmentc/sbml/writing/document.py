"""Put the SBML document together."""

import html
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.model import expressions
from compartmentc.model.dependencies import reads_incidence, walk_definitions
from compartmentc.model.elements import expand_flow
from compartmentc.model.expressions import children
from compartmentc.model.spec import DAYS_IN, Spec
from compartmentc.model.statements import Flow, Let, Output, Parameter, Quantity, Series, Transfer
from compartmentc.sbml.library import libsbml
from compartmentc.sbml.writing import formulas as m
from compartmentc.sbml.writing.formulas import EmptyGroups, Formulas, Identifiers, Turn
from compartmentc.symbolic.definitions import as_rate, net_stoichiometry

# MERGED
# What of a model goes into SBML, and whether it is small enough to write out.

_MOST_TERMS = 500_000


def definitions(spec: Spec) -> list[Let | Output]:
    """An incidence looks back over a period, which would need a delay."""
    every: list[Let | Output] = [*spec.lets, *spec.outputs]
    return [each for each in every if not reads_incidence(spec, expressions.Ref(each.name))]


def names_in_rates(spec: Spec) -> set[str]:
    rates = [(flow.rate, ()) for flow in (*spec.flows, *spec.transfers)]
    rates += [(clause.value, ()) for variable in spec.variables for clause in variable.derivatives]
    return {
        node.name for node, _ in walk_definitions(spec, rates) if isinstance(node, expressions.Ref)
    }


def omissions(spec: Spec) -> list[Diagnostic]:
    written = {each.name for each in definitions(spec)}
    found = []
    if lost := [each.name for each in (*spec.lets, *spec.outputs) if each.name not in written]:
        message = f"SBML has no incidence, so {listing(lost)} cannot be exported"
        found.append(Diagnostic("W591", message, hint="Export a cumulative, and take differences."))
    parts = {
        "measures": spec.measures,
        "scenarios": spec.scenarios,
        "observations": spec.observations,
    }
    if others := [name for name, some in parts.items() if some]:
        message = f"SBML holds the model's dynamics, but not its {listing(others)}"
        found.append(Diagnostic("N591", message))
    return found


def check_size(spec: Spec) -> None:
    terms = 0
    for each in (*spec.states, *spec.parameters, *spec.series, *definitions(spec)):
        knots = 8 * len(each.knots) if isinstance(each, Series) else 0
        terms += spec.size(each.dimensions) * (1 + knots)
        clauses = (*each.clauses, *getattr(each, "derivatives", ()))
        terms += sum(_terms(spec, clause.value, clause.loops) for clause in clauses)
    terms += sum(_terms(spec, flow.rate, flow.loops) for flow in (*spec.flows, *spec.transfers))
    if terms > _MOST_TERMS:
        message = f"written out, this model has {terms:,} terms; the limit is {_MOST_TERMS:,}"
        raise refuse("E591", message, hint="SBML has no strata. Use generate for a large model.")


def _terms(spec: Spec, expr: expressions.Expr, loops: Sequence[expressions.Loop]) -> int:
    inner = expr.loops if isinstance(expr, expressions.Sum) else ()
    within = 1 + sum(_terms(spec, child, inner) for child in children(expr))
    return spec.size([loop.dimension for loop in loops]) * within


# MERGED
# Transfers as events.
#
# Two events at one instant would overwrite each other's assignments, so transfers that may coincide
# share one event.


@dataclass
class Event:
    trigger: str
    # What it adds to each species, term by term, and the clocks that it moves on.
    gains: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    settings: dict[str, str] = field(default_factory=dict)

    def assignments(self) -> dict[str, str]:
        return {x: m.total(m.name(x), *terms) for x, terms in self.gains.items()} | self.settings


class Timetable:
    def __init__(self, spec: Spec, ids: Identifiers, formulas: Formulas) -> None:
        self._ids, self._formulas = ids, formulas
        self.events: list[Event] = []
        # Each clock holds the next time of some transfers. These are their first values.
        self.clocks: dict[str, str] = {}

        by_times: dict[tuple[str, str], list[tuple[Transfer, Turn]]] = defaultdict(list)
        for transfer in spec.transfers:
            exists = expand_flow(spec, transfer).exists
            for turn in np.array(list(formulas.turns(transfer.loops)))[exists]:
                period = formulas.of(transfer.period, turn) if transfer.period else ""
                by_times[formulas.of(transfer.at, turn), period].append((transfer, turn))

        are_numbers = all(first.startswith("<cn>") for first, _ in by_times)
        if (are_numbers or len(by_times) == 1) and not any(period for _, period in by_times):
            for (time, _), transfers in by_times.items():
                self._add_single(time, transfers, spec)
        else:
            self._add_shared(by_times)

    def _add_single(self, time: str, transfers: list[tuple[Transfer, Turn]], spec: Spec) -> None:
        transfer, turn = transfers[0]
        trigger = m.apply("geq", self._formulas.t, time)
        number = self._formulas.plain_number(transfer.at, turn)
        if number is None or spec.clock.start or number < spec.clock.begin:
            trigger = m.apply("and", trigger, m.apply("geq", time, self._formulas.start))
        self.events.append(Event(trigger))
        self._move(transfers, m.TRUE)

    def _add_shared(self, by_times: dict[tuple[str, str], list[tuple[Transfer, Turn]]]) -> None:
        clocks = {times: self._ids.fresh("next_transfer") for times in by_times}
        soonest = m.joined("min", list(map(m.name, clocks.values())), "")
        self.events.append(Event(m.apply("geq", self._formulas.t, soonest)))

        # Times that differ by round-off alone are one instant.
        just_after = m.total(soonest, m.product(m.number(1e-12), m.apply("abs", soonest)))
        never = m.number(np.inf)
        for (first, period), clock in clocks.items():
            is_due = m.apply("leq", m.name(clock), just_after) if len(clocks) > 1 else m.TRUE
            following = m.total(m.name(clock), period) if period else never
            self.clocks[clock] = self._first_time(first, period, never)
            self.events[-1].settings[clock] = m.choice(is_due, following, m.name(clock))
            self._move(by_times[first, period], is_due)

    def _first_time(self, first: str, period: str, never: str) -> str:
        """Times before the start are skipped."""
        start, later = self._formulas.start, never
        if period:
            missed = m.apply("ceiling", m.apply("divide", m.apply("minus", start, first), period))
            later = m.total(first, m.product(missed, period))
        return m.choice(m.apply("geq", first, start), first, later)

    def _move(self, transfers: list[tuple[Transfer, Turn]], is_due: str) -> None:
        for transfer, turn in transfers:
            amount = m.choice(is_due, self._formulas.of(as_rate(transfer.rate), turn), m.ZERO)
            for end, count in net_stoichiometry(transfer).items():
                species = self._ids.of[end.name][self._formulas.place(end, turn)]
                moved = m.product(m.number(abs(count)), amount)
                self.events[-1].gains[species].append(
                    moved if count > 0 else m.apply("minus", moved)
                )


# MERGED

_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def sbml_text(spec: Spec) -> str:
    check_size(spec)
    library = libsbml()
    document = library.SBMLDocument(3, 2)
    _Writer(spec, document.createModel()).write()
    return library.writeSBMLToString(document)


class _Writer:
    def __init__(self, spec: Spec, model: Any) -> None:
        self._spec, self._model, self._library = spec, model, libsbml()
        self._ids = Identifiers(spec)
        self._formulas = Formulas(spec, self._ids, EmptyGroups(spec))
        self._species = {x: None for each in spec.compartments for x in self._ids.of[each.name]}

    def write(self) -> None:
        spec = self._spec
        self._heading()
        self._compartments()
        for each in (*spec.parameters, *spec.variables):
            self._settable(each)
        self._rules()
        for flow in spec.flows:
            self._reactions(flow)
        self._events()
        for identifier, integrand in self._formulas.integrands.items():
            self._parameter(identifier, is_constant=False).setValue(0)
            self._rule(self._model.createRateRule(), identifier, integrand)

    def _heading(self) -> None:
        model, clock = self._model, self._spec.clock
        model.setId(self._ids.fresh(self._spec.name))
        _name(model, self._spec.title)
        model.setSubstanceUnits("item")
        model.setExtentUnits("item")
        if clock.unit in DAYS_IN:
            model.setTimeUnits("second" if clock.unit == "second" else self._time_unit(clock.unit))
        start = "the start" if clock.start else clock.describe(clock.begin)
        _describe(model, f"Exported by compartmentc. Time 0 here is {start} in the original.")

    def _time_unit(self, name: str) -> str:
        definition = self._model.createUnitDefinition()
        definition.setId(name)
        unit = definition.createUnit()
        unit.initDefaults()
        unit.setKind(self._library.UNIT_KIND_SECOND)
        unit.setMultiplier(86400 * DAYS_IN[name])
        return name

    def _compartments(self) -> None:
        """Ours are SBML's species, which all live in one of its compartments."""
        home = self._model.createCompartment()
        home.setId(self._ids.fresh("population"))
        home.setSize(1)
        home.setConstant(True)
        for compartment in self._spec.compartments:
            values = self._formulas.by_element(compartment.name, compartment.clauses)
            for place, identifier, name in self._elements(compartment):
                species = self._model.createSpecies()
                _label(species, identifier, name, compartment.description)
                species.setCompartment(home.getId())
                species.setHasOnlySubstanceUnits(True)
                species.setBoundaryCondition(False)
                species.setConstant(False)
                self._start(identifier, values.get(place), species.setInitialAmount)

    def _settable(self, quantity: Quantity) -> None:
        is_constant = isinstance(quantity, Parameter)
        unit = f"in {quantity.unit}" if isinstance(quantity, Parameter) and quantity.unit else ""
        description = ", ".join(filter(None, (quantity.description, unit)))
        values = self._formulas.by_element(quantity.name, quantity.clauses)
        for place, identifier, name in self._elements(quantity):
            parameter = self._parameter(identifier, is_constant, name, description)
            if place in values or not is_constant:
                self._start(identifier, values.get(place), parameter.setValue)

    def _start(self, identifier: str, value: tuple[Any, Turn] | None, set_number: Any) -> None:
        number = 0.0 if value is None else self._formulas.plain_number(*value)
        if value is None or number is not None:
            set_number(number)
            return
        assignment = self._model.createInitialAssignment()
        assignment.setSymbol(identifier)
        self._set_math(assignment, self._formulas.of(*value))

    def _rules(self) -> None:
        spec, formulas, in_rates = self._spec, self._formulas, names_in_rates(self._spec)
        for each in definitions(spec):
            values = formulas.by_element(each.name, each.clauses)
            for place, identifier, name in self._elements(each):
                if place in values:
                    expr, turn = values[place]
                    formula = formulas.of(as_rate(expr) if each.name in in_rates else expr, turn)
                    self._define(identifier, name, each.description, formula)
        for series in spec.series:
            for place, identifier, name in self._elements(series):
                self._define(identifier, name, series.description, formulas.series(series, place))
        for variable in spec.variables:
            for place, (expr, turn) in formulas.by_element(
                variable.name, variable.derivatives
            ).items():
                identifier, formula = (
                    self._ids.of[variable.name][place],
                    formulas.of(as_rate(expr), turn),
                )
                self._rule(self._model.createRateRule(), identifier, formula)

    def _reactions(self, flow: Flow) -> None:
        exists, rate = expand_flow(self._spec, flow).exists, as_rate(flow.rate)
        turns = zip(self._elements(flow), self._formulas.turns(flow.loops), strict=True)
        for (place, identifier, name), turn in turns:
            if not exists[place]:
                continue
            reaction = self._model.createReaction()
            _label(reaction, identifier, name, flow.description)
            reaction.setReversible(False)
            listed = self._ends(flow.sources, turn, reaction.createReactant)
            listed |= self._ends(flow.targets, turn, reaction.createProduct)

            formula = self._formulas.of(rate, turn)
            self._set_math(reaction.createKineticLaw(), formula)
            for read in dict.fromkeys(re.findall(r"<ci>(\w+)</ci>", formula)):
                if read in self._species and read not in listed:
                    reaction.createModifier().setSpecies(read)

    def _ends(self, ends: Any, turn: Turn, create: Any) -> set[str]:
        counts: Counter[str] = Counter()
        for end in ends:
            ref = end.compartment
            counts[self._ids.of[ref.name][self._formulas.place(ref, turn)]] += end.count
        for species, count in counts.items():
            reference = create()
            reference.setSpecies(species)
            reference.setStoichiometry(count)
            reference.setConstant(True)
        return set(counts)

    def _events(self) -> None:
        timetable = Timetable(self._spec, self._ids, self._formulas)
        for clock, first in timetable.clocks.items():
            self._parameter(clock, is_constant=False)
            assignment = self._model.createInitialAssignment()
            assignment.setSymbol(clock)
            self._set_math(assignment, first)
        for each in timetable.events:
            event = self._model.createEvent()
            event.setId(self._ids.fresh("transfer"))
            event.setUseValuesFromTriggerTime(True)
            trigger = event.createTrigger()
            trigger.setInitialValue(False)
            trigger.setPersistent(True)
            self._set_math(trigger, each.trigger)
            for identifier, formula in each.assignments().items():
                self._rule(event.createEventAssignment(), identifier, formula)

    def _elements(self, quantity: Quantity) -> Iterator[tuple[int, str, str]]:
        names = self._spec.element_names(quantity.name, quantity.dimensions)
        return zip(range(len(names)), self._ids.of[quantity.name], names, strict=True)

    def _parameter(self, identifier: str, is_constant: bool, name: str = "", text: str = "") -> Any:
        parameter = self._model.createParameter()
        _label(parameter, identifier, name, text)
        parameter.setConstant(is_constant)
        return parameter

    def _define(self, identifier: str, name: str, description: str, formula: str) -> None:
        self._parameter(identifier, False, name, description)
        self._rule(self._model.createAssignmentRule(), identifier, formula)

    def _rule(self, rule: Any, identifier: str, formula: str) -> None:
        rule.setVariable(identifier)
        self._set_math(rule, formula)

    def _set_math(self, element: Any, formula: str) -> None:
        tree = self._library.readMathMLFromString(f'<math xmlns="{m.NAMESPACE}">{formula}</math>')
        if tree is None or element.setMath(tree):
            raise RuntimeError(f"libSBML does not take {formula[:200]}")


def _label(element: Any, identifier: str, name: str, description: str) -> None:
    element.setId(identifier)
    if name != identifier:
        _name(element, name)
    _describe(element, description)


def _name(element: Any, name: str) -> None:
    if name:
        element.setName(_kept_as_text(name))


def _describe(element: Any, text: str) -> None:
    if text:
        paragraph = html.escape(_kept_as_text(text), quote=False)
        element.setNotes(f'<p xmlns="http://www.w3.org/1999/xhtml">{paragraph}</p>')


def _kept_as_text(text: str) -> str:
    """libSBML escapes what it writes, but for anything that looks escaped already."""
    return _NOT_XML.sub(" ", text).replace("&", "&amp;")
