"""Events at a fixed time: transfers where they set species, and steps where they set parameters."""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from compartmentc import language
from compartmentc.model.evaluation import evaluate
from compartmentc.model.expressions import names_in
from compartmentc.model.graphs import reachable, topological_order
from compartmentc.model.spec import Spec
from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import Draft, Entry, Untranslatable
from compartmentc.sbml.reading.formulas import TextExpr
from compartmentc.sbml.reading.mathml import Translator, children
from compartmentc.sbml.reading.symbol_table import IdTable, describe

_HINT = "An event can be imported if it happens at a fixed time, as with the trigger time >= 30."
_MIRRORED = {"leq": "geq", "lt": "gt"}


@dataclass(frozen=True)
class _Schedule:
    """When an event happens: at a fixed time, or at the times in parameters that it advances."""

    time: TextExpr
    is_strict: bool
    # A further condition in the trigger, which has to be constant.
    guard: TextExpr = f.ONE
    period: TextExpr | None = None
    clocks: tuple[str, ...] = ()
    # Where clocks share an event, which of their tests for being due hold at these times.
    due: dict[str, bool] = field(default_factory=dict)


@dataclass
class _Event:
    element: Any
    when: _Schedule
    # The terms that are added to each compartment, and the new value of each parameter.
    added: dict[str, list[TextExpr]] = field(default_factory=dict)
    values: dict[str, TextExpr] = field(default_factory=dict)

    @property
    def amounts(self) -> list[TextExpr]:
        return [term for terms in self.added.values() for term in terms]


def add_events(ids: IdTable, translator: Translator, draft: Draft) -> list[_Event]:
    events = []
    for element in ids.model.getListOfEvents():
        with draft.translating(describe(element), element):
            events += _read(element, ids, translator, draft)

    for name in dict.fromkeys(name for event in events for name in event.values):
        setters = [event for event in events if name in event.values]
        with draft.translating(describe(setters[-1].element), setters[-1].element):
            _add_steps(draft.entries[name], setters, draft)

    read = _read_by_the_model(events, draft)
    for event in events:
        with draft.translating(describe(event.element), event.element):
            _check_constants(event, draft)
            for clock in event.when.clocks:
                owners = {id(x.element) for x in events if clock in x.when.clocks}
                if clock in read or len(owners) > 1:
                    reason = f"keeps its time in {clock!r}, which is read elsewhere"
                    raise Untranslatable("E575", reason)
            draft.transfers += _transfers(event)
            draft.last_event = max(draft.last_event, event.when.time.value or 0)
    return events


def _read_by_the_model(events: list[_Event], draft: Draft) -> set[str]:
    """The names read anywhere but in the times that clocks keep."""
    formulas = [entry.formula for entry in draft.entries.values()]
    for event in events:
        formulas += [*event.amounts, event.when.guard, event.when.period]
        formulas += [] if event.when.clocks else [event.when.time]
    return draft.dependencies(formulas)


def _check_constants(event: _Event, draft: Draft) -> None:
    when = event.when
    if not all(map(draft.is_constant, (when.time, when.guard, when.period or f.ZERO))):
        raise Untranslatable("E575", "does not happen at a fixed time", _HINT)
    if not all(map(draft.is_constant, event.values.values())):
        raise Untranslatable("E575", "sets a parameter from something that changes over time")


def _read(element: Any, ids: IdTable, translator: Translator, draft: Draft) -> list[_Event]:
    species: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    for assignment in element.getListOfEventAssignments():
        if not assignment.isSetMath():
            continue
        target = assignment.getVariable()
        entry = draft.entries[ids.names[target]]
        if target in species or entry.name in settings:
            raise Untranslatable("E572", f"sets {target!r} twice")
        if entry.kind == "param" and target not in ids.compartments:
            settings[entry.name] = assignment.getMath()
        elif entry.kind == "compartment":
            species[target] = assignment.getMath()
        else:
            hint = "An event can set a parameter or a species, if no rule acts on it."
            raise Untranslatable("E575", f"sets {target!r}, which cannot be expressed", hint)

    def added(due: dict[str, bool]) -> dict[str, list[TextExpr]]:
        with translator.assuming(due):
            return {ids.names[s]: _gains(s, x, ids, translator) for s, x in species.items()}

    events = []
    for when in _schedules_of(element, settings, translator):
        values = {n: translator.formula(x) for n, x in settings.items() if n not in when.clocks}
        is_unshared = when.due and any(added(dict.fromkeys(when.due, False)).values())
        if when.clocks and (values or is_unshared):
            reason = "recurs, and does more than move amounts at each of its times"
            raise Untranslatable("E575", reason)
        events.append(_Event(element, when, added(when.due), values))
    return events


def _schedules_of(event: Any, settings: dict[str, Any], translator: Translator) -> list[_Schedule]:
    """`settings` has the new value of each parameter that the event sets."""
    delay = event.getDelay().getMath() if event.isSetDelay() else None
    if delay is not None and translator.formula(delay) != f.ZERO:
        raise Untranslatable("E575", "has a delay, which cannot be expressed", _HINT)

    trigger = event.getTrigger().getMath() if event.isSetTrigger() else None
    tests = [] if trigger is None else [trigger]
    if tests and translator.kind(trigger) == "and":
        tests = children(trigger)
    for test in tests:
        if crossing := _time_crossing(test, translator):
            break
    else:
        raise Untranslatable("E575", "has a trigger other than the passing of a fixed time", _HINT)

    kind, offset, bound = crossing
    others = [translator.formula(x) for x in tests if x is not test]
    guard = f.logic("and", others) if len(others) > 1 else next(iter(others), f.ONE)
    limit = translator.formula(bound)
    schedule = _Schedule(f.difference(limit, offset), kind == "gt", guard)

    parts = children(bound) if translator.kind(bound) == "min" else [bound]
    clocks = tuple(translator.formula(part).text for part in parts)
    if not set(clocks) <= set(settings):
        return [schedule]
    return _by_clock(replace(schedule, clocks=clocks), limit, offset, settings, translator)


def _time_crossing(test: Any, translator: Translator) -> tuple[str, TextExpr, Any] | None:
    """The three parts of `time + offset >= bound`."""
    kind, sides = translator.kind(test), children(test)
    if kind in _MIRRORED:
        kind, sides = _MIRRORED[kind], sides[::-1]
    if kind in ("geq", "gt") and len(sides) == 2:
        terms = translator.terms(sides[0])
        if f.TIME in terms:
            terms.remove(f.TIME)
            return kind, f.total(terms), sides[1]
    return None


def _by_clock(
    schedule: _Schedule,
    earliest: TextExpr,
    offset: TextExpr,
    settings: dict[str, Any],
    translator: Translator,
) -> list[_Schedule]:
    """Several clocks are read in the form that `export` gives them."""
    margin = f.total([earliest, f.product([f.number(1e-12), f.call("abs", earliest)])])
    tests = {name: f.comparison("<=", TextExpr(name), margin).text for name in schedule.clocks}

    def next_value(name: str, due: dict[str, bool]) -> list[TextExpr]:
        with translator.assuming(due):
            return translator.terms(settings[name])

    schedules = []
    for name in schedule.clocks:
        clock = TextExpr(name)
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
            reason = "moves its own time in a way that cannot be expressed"
            raise Untranslatable("E575", reason, hint)
        time = f.difference(clock, offset)
        schedules.append(replace(schedule, time=time, period=period, due=due))
    return schedules


def _gains(name: str, value: Any, ids: IdTable, translator: Translator) -> list[TextExpr]:
    """The terms of the change in a species' amount when it is set to this value."""
    terms, before = translator.terms(value), ids.meaning(name)
    if before in terms:
        terms.remove(before)
    else:
        terms.append(f.negated(before))
    size = ids.compartment_size(ids.species[name]) if name in ids.concentrations else f.ONE
    return [f.product([term, size]) for term in terms]


def _transfers(event: _Event) -> list[str]:
    """What one compartment loses and another gains is one transfer."""
    unpaired = {name: list(terms) for name, terms in event.added.items()}
    moves: list[tuple[str, TextExpr]] = []
    for target, gains in unpaired.items():
        for gain in [term for term in gains if term.text[0] != "-"]:
            loss = f.negated(gain)
            if source := next((s for s in unpaired if s != target and loss in unpaired[s]), None):
                unpaired[source].remove(loss)
                gains.remove(gain)
                moves.append((f"{source} -> {target}", gain))

    for name, terms in unpaired.items():
        if terms and all(term.text[0] == "-" for term in terms):
            moves.append((f"{name} ->", f.total(map(f.negated, terms))))
        elif terms:
            moves.append((f"-> {name}", f.total(terms)))

    when = event.when
    time = when.time.bracketed(f.POWER)
    opening = f"every {when.period.bracketed(f.POWER)} from {time}" if when.period else f"at {time}"
    if when.guard != f.ONE:
        moves = [(arrow, f.if_else(amount, when.guard, f.ZERO)) for arrow, amount in moves]
    return [f"{opening}: {arrow} : {amount.text}" for arrow, amount in moves]


def _add_steps(entry: Entry, events: list[_Event], draft: Draft) -> None:
    if len(events) > 1 and any(event.when.time.value is None for event in events):
        reason = f"and another event set {entry.name!r} in an unknown order"
        raise Untranslatable("E575", reason, "Give their times as plain numbers.")

    first = Entry(draft.fresh(f"{entry.name}_initial"), "param", entry.formula)
    value = entry.start = draft.add(first)
    for event in sorted(events, key=lambda event: event.when.time.value or 0):
        has_passed = f.comparison(">" if event.when.is_strict else ">=", f.TIME, event.when.time)
        if event.when.guard != f.ONE:
            has_passed = f.logic("and", [has_passed, event.when.guard])
        value = f.if_else(event.values[entry.name], has_passed, value)
    entry.kind, entry.formula = "let", value


def check_timing(events: list[_Event], spec: Spec, draft: Draft) -> None:
    """Refuse events whose timing means one thing in SBML and would mean another here."""
    constants = [formula for event in events for formula in (event.when.time, event.when.guard)]
    values = _values(list(map(draft.without_aliases, constants)), spec, draft)

    by_time: dict[float, list[_Event]] = defaultdict(list)
    for event, time, guard in zip(events, values[::2], values[1::2], strict=True):
        by_time[time].append(event)
        trigger = event.element.getTrigger()
        was_true = trigger.getLevel() < 3 or trigger.getInitialValue()
        if guard and (time < 0 or (time == 0 and was_true and not event.when.is_strict)):
            message = f"{describe(event.element)} has a trigger that is true before the run begins"
            draft.report("E575", message, event.element, "Remove it, or change the initial values.")

    # An event that recurs may meet any other.
    pairs = [pair for group in by_time.values() for pair in itertools.product(group, repeat=2)]
    for recurring in (event for event in events if event.when.period):
        pairs += [pair for other in events for pair in ((recurring, other), (other, recurring))]
    for first, second in pairs:
        if name := _order_dependence(first, second, draft):
            other = "it" if first is second else f"{describe(second.element)}, at the same time,"
            message = f"{describe(first.element)} depends on {name!r}, and {other} sets that"
            hint = "Join the events of one time into one, and write out the parameters it sets."
            draft.report("E575", message, first.element, hint)
            return


def _order_dependence(first: _Event, second: _Event, draft: Draft) -> str | None:
    """Transfers at one instant add up and read the state before it. SBML's run in sequence."""
    read = draft.dependencies(first.amounts)
    shared = read & set(second.values)
    if first.element is not second.element:
        shared |= set(first.values) & set(second.values)
        is_early = first.element.getLevel() < 3 or first.element.getUseValuesFromTriggerTime()
        if is_early:
            shared |= set(first.added) & set(second.added)
        if not is_early or first.when.is_strict != second.when.is_strict:
            shared |= read & set(second.added)
    return min(shared, default=None)


def _values(formulas: list[TextExpr], spec: Spec, draft: Draft) -> list[float]:
    """Each constant at the model's own values, or NaN if one of those is missing."""
    if all(formula.value is not None for formula in formulas):
        return [formula.value or 0 for formula in formulas]

    names = [draft.fresh("asked") for _ in formulas]
    lets = "".join(f"let {n} = {x.text}\n" for n, x in zip(names, formulas, strict=True))
    quantities = language.parse(spec.text + lets).quantities

    def reads(name: str) -> list[str]:
        return [x for clause in quantities[name].clauses for x in names_in(clause.value)]

    values: dict[str, np.ndarray] = {}
    for name in topological_order({x: reads(x) for x in reachable(names, reads)}):
        clauses = quantities[name].clauses
        values[name] = evaluate(clauses[0].value, values=values) if clauses else np.array(np.nan)
    return [float(values[name]) for name in names]
