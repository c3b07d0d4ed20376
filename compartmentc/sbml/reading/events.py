"""Events at a fixed time: transfers where they set species, and steps where they set parameters."""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from compartmentc import language
from compartmentc.model.evaluation import evaluate
from compartmentc.model.expressions import Ref, walk
from compartmentc.model.spec import Spec
from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import Draft, Entry, Obstacle
from compartmentc.sbml.reading.formulas import Formula
from compartmentc.sbml.reading.mathml import Translator, children
from compartmentc.sbml.reading.symbol_table import Survey, called

# MERGED
# When an event happens: at a fixed time, or at times kept by clocks that the event moves on.

HINT = "An event can be imported if it happens at a fixed time, as with the trigger time >= 30."
_MIRRORED = {"leq": "geq", "lt": "gt"}
_TIME = Formula("t")


@dataclass(frozen=True)
class Schedule:
    time: Formula
    is_strict: bool
    # A further condition in the trigger, which has to be constant.
    guard: Formula = f.ONE
    period: Formula | None = None
    clocks: tuple[str, ...] = ()
    # Where clocks share an event, which of their tests for being due hold at these times.
    due: dict[str, bool] = field(default_factory=dict)


def schedules_of(event: Any, settings: dict[str, Any], translator: Translator) -> list[Schedule]:
    """`settings` has the new value of each parameter that the event sets."""
    delay = event.getDelay().getMath() if event.isSetDelay() else None
    if delay is not None and translator.formula(delay) != f.ZERO:
        raise Obstacle("E575", "has a delay, which cannot be expressed", HINT)

    trigger = event.getTrigger().getMath() if event.isSetTrigger() else None
    tests = [] if trigger is None else [trigger]
    if tests and translator.kind(trigger) == "and":
        tests = children(trigger)
    for test in tests:
        if passing := _passing(test, translator):
            break
    else:
        raise Obstacle("E575", "has a trigger other than the passing of a fixed time", HINT)

    kind, offset, bound = passing
    others = [translator.formula(each) for each in tests if each is not test]
    guard = f.logic("and", others) if len(others) > 1 else next(iter(others), f.ONE)
    limit = translator.formula(bound)
    schedule = Schedule(f.difference(limit, offset), kind == "gt", guard)

    parts = children(bound) if translator.kind(bound) == "min" else [bound]
    clocks = tuple(translator.formula(part).text for part in parts)
    if not set(clocks) <= set(settings):
        return [schedule]
    return _by_clock(replace(schedule, clocks=clocks), limit, offset, settings, translator)


def _passing(test: Any, translator: Translator) -> tuple[str, Formula, Any] | None:
    """The three parts of `time + offset >= bound`."""
    kind, sides = translator.kind(test), children(test)
    if kind in _MIRRORED:
        kind, sides = _MIRRORED[kind], sides[::-1]
    if kind in ("geq", "gt") and len(sides) == 2:
        terms = translator.terms(sides[0])
        if _TIME in terms:
            terms.remove(_TIME)
            return kind, f.total(terms), sides[1]
    return None


def _by_clock(
    schedule: Schedule,
    soonest: Formula,
    offset: Formula,
    settings: dict[str, Any],
    translator: Translator,
) -> list[Schedule]:
    """Several clocks are read in the form that `export` gives them."""
    margin = f.total([soonest, f.product([f.number(1e-12), f.call("abs", soonest)])])
    tests = {name: f.comparison("<=", Formula(name), margin).text for name in schedule.clocks}

    def next_value(name: str, due: dict[str, bool]) -> list[Formula]:
        with translator.assuming(due):
            return translator.terms(settings[name])

    schedules = []
    for name in schedule.clocks:
        clock = Formula(name)
        due = {test: other == name for other, test in tests.items()} if len(tests) > 1 else {}
        terms = next_value(name, due)
        waits = not due or next_value(name, dict.fromkeys(due, False)) == [clock]
        if waits and clock in terms:
            terms.remove(clock)
            period = f.total(terms)
        elif waits and terms == [translator.number(float("inf"))]:
            period = None
        else:
            hint = f"An event can recur if it adds a constant period to {name}."
            raise Obstacle("E575", "moves its own time in a way that cannot be expressed", hint)
        schedules.append(
            replace(schedule, time=f.difference(clock, offset), period=period, due=due)
        )
    return schedules


# MERGED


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


# MERGED
# Events whose timing means one thing in SBML and would mean another here.

_NONE = np.array(np.nan)


def check_timing(events: list[Event], spec: Spec, draft: Draft) -> None:
    asked = [formula for event in events for formula in (event.when.time, event.when.guard)]
    values = _values(list(map(draft.without_aliases, asked)), spec, draft)

    together: dict[float, list[Event]] = defaultdict(list)
    for event, time, guard in zip(events, values[::2], values[1::2], strict=True):
        together[time].append(event)
        trigger = event.element.getTrigger()
        was_true = trigger.getLevel() < 3 or trigger.getInitialValue()
        if guard and (time < 0 or (time == 0 and was_true and not event.when.is_strict)):
            message = f"{called(event.element)} has a trigger that is true before the run begins"
            draft.report("E575", message, event.element, "Remove it, or change the initial values.")

    # An event that recurs may meet any other.
    pairs = [pair for group in together.values() for pair in itertools.product(group, repeat=2)]
    for recurring in (event for event in events if event.when.period):
        pairs += [pair for other in events for pair in ((recurring, other), (other, recurring))]
    for first, second in pairs:
        if name := _clash(first, second, draft):
            other = "it" if first is second else f"{called(second.element)}, at the same time,"
            message = f"{called(first.element)} depends on {name!r}, and {other} sets that"
            hint = "Join the events of one time into one, and write out the parameters it sets."
            draft.report("E575", message, first.element, hint)
            return


def _clash(first: Event, second: Event, draft: Draft) -> str | None:
    """Transfers at one instant add up and read the state before it. SBML's events take turns."""
    read = draft.reach(first.amounts)
    shared = read & set(second.values)
    if first.element is not second.element:
        shared |= set(first.values) & set(second.values)
        is_early = first.element.getLevel() < 3 or first.element.getUseValuesFromTriggerTime()
        if is_early:
            shared |= set(first.added) & set(second.added)
        if not is_early or first.when.is_strict != second.when.is_strict:
            shared |= read & set(second.added)
    return min(shared, default=None)


def _values(formulas: list[Formula], spec: Spec, draft: Draft) -> list[float]:
    """Each constant at the model's own values, or NaN if one of those is missing."""
    if all(formula.value is not None for formula in formulas):
        return [formula.value or 0 for formula in formulas]

    names = [draft.fresh("asked") for _ in formulas]
    lets = "".join(f"let {n} = {each.text}\n" for n, each in zip(names, formulas, strict=True))
    quantities = language.parse(spec.text + lets).quantities
    values: dict[str, np.ndarray] = {}
    pending = list(names)
    while pending:
        clauses = getattr(quantities[pending[-1]], "clauses", ())
        read = [n.name for clause in clauses for n in walk(clause.value) if isinstance(n, Ref)]
        if missing := [name for name in read if name not in values]:
            pending += missing
        else:
            values[pending.pop()] = evaluate(clauses[0].value, values=values) if clauses else _NONE
    return [float(values[name]) for name in names]
