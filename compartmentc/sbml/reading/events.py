"""Events at a fixed time: transfers where they set species, and steps where they set parameters."""

from dataclasses import dataclass, field
from typing import Any

from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import Draft, Entry, Obstacle
from compartmentc.sbml.reading.formulas import Formula
from compartmentc.sbml.reading.mathml import Translator, children
from compartmentc.sbml.reading.survey import Survey, called

_HINT = "An event can be imported if it happens at a fixed time, as with the trigger time >= 30."
_MIRRORED = {"leq": "geq", "lt": "gt", "eq": "eq"}


@dataclass
class Event:
    element: Any
    time: Formula
    is_strict: bool
    # The terms that are added to each compartment, and the new value of each parameter.
    added: dict[str, list[Formula]] = field(default_factory=dict)
    values: dict[str, Formula] = field(default_factory=dict)


def add_events(survey: Survey, translator: Translator, draft: Draft) -> list[Event]:
    events = []
    for element in survey.model.getListOfEvents():
        with draft.attempt(called(element), element):
            event = _timed(element, translator)
            for assignment in element.getListOfEventAssignments():
                if assignment.isSetMath():
                    _read_assignment(event, assignment, survey, translator, draft)
            events.append(event)

    for name in dict.fromkeys(name for event in events for name in event.values):
        setters = [event for event in events if name in event.values]
        with draft.attempt(called(setters[-1].element), setters[-1].element):
            _add_steps(draft.entries[name], setters, draft)
    for event in events:
        with draft.attempt(called(event.element), event.element):
            if not draft.is_constant(event.time):
                raise Obstacle("E575", "does not happen at a fixed time", _HINT)
            if not all(map(draft.is_constant, event.values.values())):
                raise Obstacle("E575", "sets a parameter from something that changes over time")
            draft.transfers += _transfers(event)
            draft.last_event = max(draft.last_event, event.time.value or 0)
    return events


def _timed(element: Any, translator: Translator) -> Event:
    if element.isSetDelay() and element.getDelay().isSetMath():
        delay = translator.formula(element.getDelay().getMath())
        if delay != f.ZERO:
            raise Obstacle("E575", "has a delay, which cannot be expressed", _HINT)

    trigger = element.getTrigger().getMath() if element.isSetTrigger() else None
    if trigger is not None and trigger.getNumChildren() == 2:
        kind = translator.kind(trigger)
        left, right = map(translator.formula, children(trigger))
        if right.text == "t":
            kind, left, right = _MIRRORED.get(kind, ""), right, left
        if left.text == "t" and kind in ("geq", "gt"):
            return Event(element, right, is_strict=kind == "gt")
    raise Obstacle("E575", "has a trigger other than the passing of a fixed time", _HINT)


def _read_assignment(
    event: Event, assignment: Any, survey: Survey, translator: Translator, draft: Draft
) -> None:
    target = assignment.getVariable()
    entry = draft.entries[survey.names[target]]
    if entry.name in event.added or entry.name in event.values:
        raise Obstacle("E572", f"sets {target!r} twice")

    if entry.kind == "param" and target not in survey.compartments:
        event.values[entry.name] = translator.formula(assignment.getMath())
    elif entry.kind == "compartment":
        terms, own = _terms(assignment.getMath(), translator), survey.meaning(target)
        if own in terms:
            terms.remove(own)
        else:
            terms.append(f.negated(own))
        is_amount = target not in survey.concentrations
        size = f.ONE if is_amount else survey.size_around(survey.species[target])
        event.added[entry.name] = [f.product([term, size]) for term in terms if term != f.ZERO]
    else:
        hint = "An event can set a parameter or a species, if no rule acts on it."
        raise Obstacle("E575", f"sets {target!r}, which cannot be expressed", hint)


def _terms(node: Any, translator: Translator) -> list[Formula]:
    terms, pending = [], [(node, False)]
    while pending:
        node, is_taken = pending.pop()
        kind, parts = translator.kind(node), children(node)
        if kind == "plus":
            pending += [(part, is_taken) for part in reversed(parts)]
        elif kind == "minus" and len(parts) == 2:
            pending += [(parts[1], not is_taken), (parts[0], is_taken)]
        else:
            term = translator.formula(node)
            terms.append(f.negated(term) if is_taken else term)
    return terms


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
    return [f"at {event.time.within(f.POWER)}: {arrow} : {amount.text}" for arrow, amount in moves]


def _add_steps(entry: Entry, events: list[Event], draft: Draft) -> None:
    if len(events) > 1 and any(event.time.value is None for event in events):
        hint = "Give their times as plain numbers."
        raise Obstacle("E575", f"and another event set {entry.name!r} in an unknown order", hint)

    first = Entry(draft.fresh(f"{entry.name}_initial"), "param", entry.formula)
    value = draft.add(first)
    for event in sorted(events, key=lambda event: event.time.value or 0):
        has_passed = f.comparison(">" if event.is_strict else ">=", Formula("t"), event.time)
        value = f.choice(event.values[entry.name], has_passed, value)
    entry.kind, entry.formula = "let", value
