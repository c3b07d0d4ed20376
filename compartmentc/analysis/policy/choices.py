"""What an optimisation may choose, and what it may spend."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.policy.landscape import Box
from compartmentc.analysis.policy.ranges import bounds_of, has_dates
from compartmentc.diagnostics import listing, refuse
from compartmentc.engine.overrides import Slots, number_of
from compartmentc.model.statements import Parameter

MOST_CHOICES = 20


@dataclass(frozen=True)
class Choices:
    """An entry for each free value. Each label of a stratified parameter is one."""

    names: tuple[str, ...]
    slots: np.ndarray
    box: Box
    # Those whose ranges were given as dates.
    dated: tuple[str, ...]


def choose(slots: Slots, free: Mapping[str, Any]) -> Choices:
    """`free` gives each name its range, or None for the bounds that the model declares."""
    ranges: dict[int, tuple[float, float]] = {}
    dated: set[int] = set()
    # A range for one label wins over one for the whole.
    for name in sorted(free, key=lambda name: -slots.find(name).size):
        ends = _declared(slots, name) if free[name] is None else bounds_of(slots, name, free[name])
        ranges |= dict.fromkeys(slots.find(name).ravel().tolist(), ends)
        if has_dates(free[name]):
            dated.update(slots.find(name).ravel().tolist())
    if not ranges:
        known = listing(parameter.name for parameter in slots.spec.parameters)
        hint = f"Name what may be chosen, as in --free NAME=0:100. The parameters are {known}."
        raise refuse("E850", "nothing is free to be chosen", hint=hint)
    if len(ranges) > MOST_CHOICES:
        message = f"{len(ranges):,} values are to be chosen; the limit is {MOST_CHOICES}"
        raise refuse("E850", message, hint="Free single labels, or let strata share a parameter.")
    chosen = sorted(ranges)
    low, high = np.array([ranges[slot] for slot in chosen]).T
    names, dated_names = (tuple(map(slots.name, each)) for each in (chosen, sorted(dated)))
    return Choices(names, np.array(chosen), Box(low, high), dated_names)


def budget_limits(
    slots: Slots, columns: MeasureColumns, budget: Mapping[str, Any]
) -> dict[int, float]:
    """The most that each column may be."""
    limits = {}
    for name, given in budget.items():
        limit = number_of(slots.spec, given, f"the budget of {name}")
        if not math.isfinite(limit):
            raise refuse("E603", f"the budget of {name} cannot be {limit}", hint="Give a number.")
        limits[columns.single(name, "a budget")] = limit
    return limits


def _declared(slots: Slots, name: str) -> tuple[float, float]:
    owner = slots.owner(slots.find(name).flat[0])
    if isinstance(owner, Parameter) and all(map(math.isfinite, owner.bounds)):
        return bounds_of(slots, name, owner.bounds)
    hint = f"Give it a range, as in --free {name}=0:100, or declare a parameter 'in 0 to 100'."
    raise refuse("E851", f"{name} has no bounds to search within", owner.place, hint)
