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
from compartmentc.sbml.reading.formulas import Formula
from compartmentc.sbml.reading.survey import called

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
