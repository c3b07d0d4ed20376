"""The disease-free state in terms of the parameters."""

from typing import Any

import numpy as np
import sympy

from compartmentc.analysis.reproduction.cases import Case
from compartmentc.analysis.reproduction.network import populations
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.analysis.reproduction.symbol_values import TOTAL
from compartmentc.analysis.reproduction.trial_values import is_derived
from compartmentc.engine.overrides import Slots
from compartmentc.model.statements import Let
from compartmentc.symbolic.closed_equilibrium import resting_state
from compartmentc.symbolic.tidying import is_small
from compartmentc.symbolic.written_out import OutOfReach, WrittenOut, exact


def state_in_symbols(
    written: WrittenOut, structure: Structure, case: Case, slopes: list[Any]
) -> dict[Any, Any]:
    """`slopes` leave new infections out."""
    transmission, symbols = structure.transmission, written.states
    initial = _initial(written, structure, case)
    state = list(initial)
    for emptied, home in zip(transmission.emptied, transmission.homes, strict=True):
        if home >= 0:
            state[home] += initial[emptied]
        state[emptied] = sympy.S.Zero
    found = dict(zip(symbols, state, strict=True))

    if case.disease_free.kind == "stated":
        return found | _stated(written, dict(zip(symbols, initial, strict=True)))
    if case.disease_free.kind not in ("equilibrium", "shares"):
        return found

    # A state that drains away still hands its people on.
    moving = [x for x in transmission.settling if case.disease_free.state[x] or state[x] != 0]
    held = transmission.counters if case.disease_free.holds_counters else ()
    moving = [x for x in moving if x not in held]
    empty = np.setdiff1d(np.flatnonzero(case.disease_free.state == 0), moving)
    fixed = {symbols[each]: sympy.S.Zero for each in empty} | derived_parameters(
        written, case.given
    )
    nobody = {symbols[each]: sympy.S.Zero for each in transmission.infected}
    equations = [slopes[each].xreplace(nobody).xreplace(fixed) for each in moving]
    if case.disease_free.kind == "shares":
        members = case.disease_free.populations[:, moving].toarray()
        equations = _less_growth(equations, [symbols[each] for each in moving], members)
    return found | resting_state(equations, {symbols[each]: state[each] for each in moving})


def _less_growth(slopes: list[Any], states: list[Any], members: np.ndarray) -> list[Any]:
    """f - g x, in each population whose growth rate g does not depend on its shares."""
    if not all(map(is_small, slopes)):
        raise OutOfReach
    slopes = list(slopes)
    for own in map(np.flatnonzero, members):
        growth = sympy.cancel(sum(slopes[k] for k in own) / sum(states[k] for k in own))
        for k in () if growth.has(*states) else own:
            slopes[k] -= growth * states[k]
    return slopes


def _initial(written: WrittenOut, structure: Structure, case: Case) -> list[Any]:
    overrides = case.given[-len(written.states) :]
    is_set = np.flatnonzero(~np.isnan(overrides))
    initial = written.initial({int(each): exact(overrides[each]) for each in is_set})
    if not case.has_stand_ins or not structure.susceptible.size:
        return initial

    for each in structure.susceptible:
        initial[each] = written.states[each]
    if _only_the_total_counts(structure, case):
        first, *others = structure.susceptible
        initial[first] = TOTAL - sum(initial[each] for each in others)
    return initial


def _only_the_total_counts(structure: Structure, case: Case) -> bool:
    """Whether the susceptibles are one population that mixes, and N is free to name it."""
    named = structure.network.spec.quantities.get("N")
    if named is not None and not (isinstance(named, Let) and named.implicit):
        return False
    first, *others = states = structure.susceptible
    population = populations(structure.network.moves())
    has_mixed = (case.disease_free.state[others] != case.initial[others]).all()
    return bool(has_mixed and (population[states] == population[first]).all())


def _stated(written: WrittenOut, initial: dict[Any, Any]) -> dict[Any, Any]:
    stated = {}
    for state in written.spec.states:
        clauses = [each.clause for each in written.spec.disease_free if each.name == state.name]
        for at in written.elements(state):
            if (value := written.by_clauses(clauses, at, None)) is not None:
                stated[written.element(state.name, at)] = value.xreplace(initial)
    return stated


def derived_parameters(written: WrittenOut, given: np.ndarray) -> dict[Any, Any]:
    """Parameters that follow others, since `param births = deaths` decides what is at rest."""
    slices = Slots(written.spec).slices
    derived: dict[Any, Any] = {}
    for parameter in filter(is_derived, written.spec.parameters):
        overrides = given[slices[parameter.name]]
        for at, override in zip(written.elements(parameter), overrides, strict=True):
            if np.isnan(override):
                value = exact(parameter.scale) * written.by_clauses(parameter.clauses, at)
                derived[written.element(parameter.name, at)] = value
    for _ in range(min(len(derived), 3)):
        derived = {symbol: value.xreplace(derived) for symbol, value in derived.items()}
    return derived
