"""Events at a fixed time: transfers where they set species, and steps where they set parameters."""

from dataclasses import dataclass, field
from typing import Any

from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import Draft, Entry, Obstacle
from compartmentc.sbml.reading.formulas import Formula
from compartmentc.sbml.reading.mathml import Translator
from compartmentc.sbml.reading.survey import Survey, called
from compartmentc.sbml.reading.triggers import HINT, Schedule, schedules_of


@dataclass
class Event:
    element: Any
    when: Schedule
    # The terms that are added to each compartment, and the new value of each parameter.
    added: dict[str, list[Formula]] = field(default_factory=dict)
    values: dict[str, Formula] = field(default_factory=dict)

    @property
    def amounts(self) -> list[Formula]:
        return [term for terms in self.added.values() for term in terms]


def add_events(survey: Survey, translator: Translator, draft: Draft) -> list[Event]:
    events = []
    for element in survey.model.getListOfEvents():
        with draft.attempt(called(element), element):
            events += _read(element, survey, translator, draft)

    for name in dict.fromkeys(name for event in events for name in event.values):
        setters = [event for event in events if name in event.values]
        with draft.attempt(called(setters[-1].element), setters[-1].element):
            _add_steps(draft.entries[name], setters, draft)

    read = _read_by_the_model(events, draft)
    for event in events:
        with draft.attempt(called(event.element), event.element):
            _check_constants(event, draft)
            for clock in event.when.clocks:
                keepers = {id(each.element) for each in events if clock in each.when.clocks}
                if clock in read or len(keepers) > 1:
                    raise Obstacle("E575", f"keeps its time in {clock!r}, which is read elsewhere")
            draft.transfers += _transfers(event)
            draft.last_event = max(draft.last_event, event.when.time.value or 0)
    return events


def _read_by_the_model(events: list[Event], draft: Draft) -> set[str]:
    """The names read anywhere but in the times that clocks keep."""
    formulas = [entry.formula for entry in draft.entries.values()]
    for event in events:
        formulas += [*event.amounts, event.when.guard, event.when.period]
        formulas += [] if event.when.clocks else [event.when.time]
    return draft.reach(formulas)


def _check_constants(event: Event, draft: Draft) -> None:
    when = event.when
    if not all(map(draft.is_constant, (when.time, when.guard, when.period or f.ZERO))):
        raise Obstacle("E575", "does not happen at a fixed time", HINT)
    if not all(map(draft.is_constant, event.values.values())):
        raise Obstacle("E575", "sets a parameter from something that changes over time")


def _read(element: Any, survey: Survey, translator: Translator, draft: Draft) -> list[Event]:
    species: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    for assignment in element.getListOfEventAssignments():
        if not assignment.isSetMath():
            continue
        target = assignment.getVariable()
        entry = draft.entries[survey.names[target]]
        if target in species or entry.name in settings:
            raise Obstacle("E572", f"sets {target!r} twice")
        if entry.kind == "param" and target not in survey.compartments:
            settings[entry.name] = assignment.getMath()
        elif entry.kind == "compartment":
            species[target] = assignment.getMath()
        else:
            hint = "An event can set a parameter or a species, if no rule acts on it."
            raise Obstacle("E575", f"sets {target!r}, which cannot be expressed", hint)

    def added(due: dict[str, bool]) -> dict[str, list[Formula]]:
        with translator.assuming(due):
            return {survey.names[s]: _gains(s, x, survey, translator) for s, x in species.items()}

    events = []
    for when in schedules_of(element, settings, translator):
        values = {n: translator.formula(x) for n, x in settings.items() if n not in when.clocks}
        is_unshared = when.due and any(added(dict.fromkeys(when.due, False)).values())
        if when.clocks and (values or is_unshared):
            raise Obstacle("E575", "recurs, and does more than move amounts at each of its times")
        events.append(Event(element, when, added(when.due), values))
    return events


def _gains(name: str, value: Any, survey: Survey, translator: Translator) -> list[Formula]:
    terms, own = translator.terms(value), survey.meaning(name)
    if own in terms:
        terms.remove(own)
    else:
        terms.append(f.negated(own))
    size = survey.size_around(survey.species[name]) if name in survey.concentrations else f.ONE
    return [f.product([term, size]) for term in terms]


def _transfers(event: Event) -> list[str]:
    """What one compartment loses and another gains is one transfer."""
    left = {name: list(terms) for name, terms in event.added.items()}
    moves: list[tuple[str, Formula]] = []
    for target, gains in left.items():
        for gain in [term for term in gains if term.text[0] != "-"]:
            loss = f.negated(gain)
            if source := next((s for s in left if s != target and loss in left[s]), None):
                left[source].remove(loss)
                gains.remove(gain)
                moves.append((f"{source} -> {target}", gain))

    for name, terms in left.items():
        if terms and all(term.text[0] == "-" for term in terms):
            moves.append((f"{name} ->", f.total(map(f.negated, terms))))
        elif terms:
            moves.append((f"-> {name}", f.total(terms)))

    when = event.when
    time = when.time.within(f.POWER)
    opening = f"every {when.period.within(f.POWER)} from {time}" if when.period else f"at {time}"
    if when.guard != f.ONE:
        moves = [(arrow, f.choice(amount, when.guard, f.ZERO)) for arrow, amount in moves]
    return [f"{opening}: {arrow} : {amount.text}" for arrow, amount in moves]


def _add_steps(entry: Entry, events: list[Event], draft: Draft) -> None:
    if len(events) > 1 and any(event.when.time.value is None for event in events):
        hint = "Give their times as plain numbers."
        raise Obstacle("E575", f"and another event set {entry.name!r} in an unknown order", hint)

    first = Entry(draft.fresh(f"{entry.name}_initial"), "param", entry.formula)
    value = entry.start = draft.add(first)
    for event in sorted(events, key=lambda event: event.when.time.value or 0):
        has_passed = f.comparison(
            ">" if event.when.is_strict else ">=", Formula("t"), event.when.time
        )
        if event.when.guard != f.ONE:
            has_passed = f.logic("and", [has_passed, event.when.guard])
        value = f.choice(event.values[entry.name], has_passed, value)
    entry.kind, entry.formula = "let", value
