"""The disease-free state in terms of the parameters."""

from typing import Any

import numpy as np
import sympy

from compartmentc.analysis.reproduction.cases import Case
from compartmentc.analysis.reproduction.network import populations
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.analysis.reproduction.trial_values import is_derived
from compartmentc.engine.overrides import Slots
from compartmentc.symbolic.closed_equilibrium import resting_state
from compartmentc.symbolic.written_out import WrittenOut, exact

# The size of a population that the model leaves open.
TOTAL = sympy.Dummy("N", real=True)


def state_in_symbols(
    written: WrittenOut, structure: Structure, case: Case, slopes: list[Any], overrides: np.ndarray
) -> dict[Any, Any]:
    """`slopes` leave new infections out. `overrides` are the initial values set, or NaN."""
    transmission, symbols = structure.transmission, written.states
    initial = _initial(written, structure, case, overrides)
    state = list(initial)
    for emptied, home in zip(transmission.emptied, transmission.homes, strict=True):
        if home >= 0:
            state[home] += initial[emptied]
        state[emptied] = sympy.S.Zero
    found = dict(zip(symbols, state, strict=True))

    if case.disease_free.kind == "stated":
        return found | _stated(written, dict(zip(symbols, initial, strict=True)))
    if case.disease_free.kind != "equilibrium":
        return found

    has_people = case.disease_free.state != 0
    nobody = {symbols[each]: sympy.S.Zero for each in transmission.infected}
    empty = {symbols[each]: sympy.S.Zero for each in np.flatnonzero(~has_people)}
    # A state that drains away still hands its people on.
    moving = [each for each in transmission.settling if has_people[each] or state[each] != 0]
    empty = {x: zero for x, zero in empty.items() if symbols.index(x) not in moving}
    derived = _derived(written, case)
    equations = [slopes[x].xreplace(nobody).xreplace(empty).xreplace(derived) for x in moving]
    return found | resting_state(equations, {symbols[each]: state[each] for each in moving})


def _initial(
    written: WrittenOut, structure: Structure, case: Case, overrides: np.ndarray
) -> list[Any]:
    is_set = np.flatnonzero(~np.isnan(overrides))
    initial = written.initial({int(each): exact(overrides[each]) for each in is_set})
    if case.has_stand_ins:
        for each in structure.susceptible:
            initial[each] = written.states[each]
        name = written.spec.quantities.get("N")
        if len(structure.susceptible) and (name is None or getattr(name, "implicit", False)):
            first, *others = structure.susceptible
            population = populations(structure.network.moves())
            if (population[structure.susceptible] == population[first]).all():
                is_shared = case.disease_free.state[others] != case.initial[others]
                if is_shared.all():
                    initial[first] = TOTAL - sum(initial[each] for each in others)
    return initial


def _stated(written: WrittenOut, initial: dict[Any, Any]) -> dict[Any, Any]:
    stated = {}
    for state in written.spec.states:
        clauses = [each.clause for each in written.spec.disease_free if each.name == state.name]
        for at in written.elements(state):
            if (value := written.by_clauses(clauses, at, None)) is not None:
                stated[written.element(state.name, at)] = value.xreplace(initial)
    return stated


def _derived(written: WrittenOut, case: Case) -> dict[Any, Any]:
    """Parameters that follow others, since `param births = deaths` decides what is at rest."""
    slices = Slots(written.spec).slices
    derived: dict[Any, Any] = {}
    for parameter in filter(is_derived, written.spec.parameters):
        overrides = case.given[slices[parameter.name]]
        for at, override in zip(written.elements(parameter), overrides, strict=True):
            if np.isnan(override):
                value = exact(parameter.scale) * written.by_clauses(parameter.clauses, at)
                derived[written.element(parameter.name, at)] = value
    for _ in range(min(len(derived), 3)):
        derived = {symbol: value.xreplace(derived) for symbol, value in derived.items()}
    return derived
