"""Events whose timing means one thing in SBML and would mean another here."""

import itertools
from collections import defaultdict

import numpy as np

from compartmentc import language
from compartmentc.model.evaluation import evaluate
from compartmentc.model.expressions import Ref
from compartmentc.model.spec import Spec
from compartmentc.model.trees import walk
from compartmentc.sbml.reading.draft import Draft
from compartmentc.sbml.reading.events import Event
from compartmentc.sbml.reading.survey import called

_NONE = np.array(np.nan)


def check_timing(events: list[Event], spec: Spec, draft: Draft) -> None:
    together: dict[float, list[Event]] = defaultdict(list)
    for event, time in zip(events, _times(events, spec, draft), strict=True):
        together[time].append(event)
        trigger = event.element.getTrigger()
        is_spent = not event.is_strict and (trigger.getLevel() < 3 or trigger.getInitialValue())
        if time < 0 or (time == 0 and is_spent):
            message = f"{called(event.element)} has a trigger that is true before the run begins"
            draft.report("E575", message, event.element, "Remove it, or change the initial values.")

    for group in together.values():
        for first, second in itertools.product(group, repeat=2):
            if name := _clash(first, second, draft):
                other = "it" if first is second else f"{called(second.element)}, at the same time,"
                message = f"{called(first.element)} depends on {name!r}, and {other} sets that"
                hint = "Join the events of one time into one, and write out the parameters it sets."
                draft.report("E575", message, first.element, hint)
                break


def _clash(first: Event, second: Event, draft: Draft) -> str | None:
    """Transfers at one instant add up and read the state before it. SBML's events take turns."""
    read = draft.reach(term for terms in first.added.values() for term in terms)
    shared = read & set(second.values)
    if first is not second:
        shared |= set(first.values) & set(second.values)
        is_early = first.element.getLevel() < 3 or first.element.getUseValuesFromTriggerTime()
        if is_early:
            shared |= set(first.added) & set(second.added)
        if not is_early or first.is_strict != second.is_strict:
            shared |= read & set(second.added)
    return min(shared, default=None)


def _times(events: list[Event], spec: Spec, draft: Draft) -> list[float]:
    """Each time at the model's own values, or NaN if one of those is missing."""
    if all(event.time.value is not None for event in events):
        return [event.time.value or 0 for event in events]

    names = [draft.fresh("event_time") for _ in events]
    lets = "".join(f"let {n} = {event.time.text}\n" for n, event in zip(names, events, strict=True))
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
