"""Warnings about values that do not reach where the user may think they do."""

from collections.abc import Iterable

import numpy as np

from compartmentc.analysis.measures import Measurer
from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.engine.overrides import Slots
from compartmentc.model.elements import positions
from compartmentc.model.scenarios import find_scenario


def overruled_scenarios(
    slots: Slots, scenarios: Iterable[str | None], is_set: np.ndarray
) -> list[Diagnostic]:
    """A value given for every option wipes out what a scenario says of it."""
    found = []
    for scenario in filter(None, dict.fromkeys(scenarios)):
        names = []
        for setting in find_scenario(slots.spec, scenario).settings:
            clause, dimensions = setting.clause, slots.quantities[setting.name].dimensions
            places = positions(slots.spec, dimensions, clause.subscripts, clause.loops)
            if is_set[slots.slices[setting.name]][places].any():
                names.append(setting.name)
        if names:
            message = f"the scenario {scenario} sets {listing(names)}, but the value given wins"
            hint = "Values that are set or swept apply to every option, over its scenario."
            found.append(Diagnostic("W842", message, hint=hint))
    return found


def unchanged_baseline(measurer: Measurer, names: Iterable[str]) -> list[Diagnostic]:
    """`names` are changed as a background to all options, which baseline() does not follow."""
    names = list(dict.fromkeys(names))
    if not (names and measurer.reads_the_baseline):
        return []
    message = f"baseline(...) in a measure is the model as written, without {listing(names)}"
    hint = "If the baseline should have this too, write it into the model."
    return [Diagnostic("W843", message, hint=hint)]


def unused_values(
    slots: Slots, params: Iterable[str] | None, varied: np.ndarray, role: str
) -> list[Diagnostic]:
    unused = [name for name in params or () if np.isin(slots.find(name), varied).all()]
    hint = "To hold one label and vary the rest, name each of the rest."
    return [
        Diagnostic("W847", f"the value given for {name} is not used, as it is {role}", hint=hint)
        for name in unused
    ]


def names_set(slots: Slots, is_set: np.ndarray) -> list[str]:
    return [f"the given {name}" for name, span in slots.slices.items() if is_set[span].any()]
