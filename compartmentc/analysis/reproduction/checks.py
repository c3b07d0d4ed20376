"""Refuse an R0 that the method does not support, and warn of one that may surprise."""

from dataclasses import replace

import numpy as np

from compartmentc.analysis.reproduction.cases import Case
from compartmentc.analysis.reproduction.naming import flow_listing, state_listing
from compartmentc.analysis.reproduction.refusals import place_of
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.analysis.reproduction.trial_values import formulas_of
from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.model.expressions import Call, Power
from compartmentc.model.trees import walk
from compartmentc.standalone import next_generation as method
from compartmentc.standalone.disease_free import basic_reproduction_number, without_infection

# How far R0 may hang on where the initially infected are put back.
_MOST_DOUBT = 0.05
_LARGEST_ALWAYS_CHECKED = 500


def require_defined(structure: Structure, case: Case) -> None:
    _require_no_zero_over_zero(structure, case)
    _require_no_admissions(structure, case)
    _require_proportion(structure, case)
    _require_one_population(structure, case)


def warnings_for(structure: Structure, case: Case) -> list[Diagnostic]:
    spec, transmission = structure.network.spec, structure.transmission
    state, start = case.disease_free.state, without_infection(transmission, case.initial)
    found = []

    drained = [each for each in structure.susceptible if start[each] > 0 and state[each] == 0]
    if drained and case.disease_free.kind == "equilibrium" and not case.has_stand_ins:
        message = (
            f"the disease-free equilibrium has nobody left in {state_listing(spec, drained)}; "
            f"at the initial population R0 would be {_value_at(structure, case, start):.7g}"
        )
        found.append(Diagnostic("W720", message, hint="A 'disease_free' line picks the state."))
    if not case.radii:
        message = "R0 is 0, because no chain of infection is possible at the start time"
        hint = "Look for a rate that is 0 or switched off then, or for a population left empty."
        found.append(Diagnostic("W721", message, hint=hint))
    return found


def _require_no_zero_over_zero(structure: Structure, case: Case) -> None:
    spec = structure.network.spec
    if case.radii:
        return
    if structure.susceptible.size and not case.disease_free.state.any():
        hint = "Give the population in 'init' or 'disease_free' lines."
        raise refuse("E702", "R0 is undefined: the disease-free state has nobody in it", hint=hint)
    if not case.generation.transitions.count_nonzero():
        message = "R0 is 0/0, which is undefined: infection neither spreads nor ends"
        place = place_of(spec, structure.transmission.infected[0])
        raise refuse("E702", message, place, "Look for rates that are 0.")


def _require_no_admissions(structure: Structure, case: Case) -> None:
    """In `-> I : share*mu*N` the infected are part of N, and would seem to cause the arrivals."""
    network, transmission = structure.network, structure.transmission
    point, state = case.point, case.disease_free.state
    flows = transmission.infections[network.source_count[transmission.infections] == 0]
    if not flows.size or not (flows := flows[point.flows(point.start, state)[flows] != 0]).size:
        return
    slopes = point.flow_jacobian(point.start, state).tocsr()[flows].toarray()
    by_infected, by_others = (
        slopes[:, states].max(axis=1, initial=0)
        for states in (transmission.infected, transmission.settling)
    )
    if (wrong := (by_infected > 0) & np.isclose(by_infected, by_others, 1e-9, 0)).any():
        message = (
            f"R0 is undefined: {flow_listing(network, flows[wrong])} brings in infected people "
            "in proportion to the whole population"
        )
        place = network.spec.flows[network.family[flows[wrong][0]]].place
        hint = "R0 is for a population without such arrivals: set their share to 0 with --set."
        raise refuse("E711", message, place, hint)


def _require_proportion(structure: Structure, case: Case) -> None:
    """The linearisation must not depend on how few the infected are, nor on their mix."""
    spec, transmission = structure.network.spec, structure.transmission
    nodes = (node for formula in formulas_of(spec) for node in walk(formula))
    is_curved = any(isinstance(node, Power | Call) for node in nodes)
    if len(transmission.infected) > _LARGEST_ALWAYS_CHECKED and not is_curved:
        return

    point, state, first = case.point, case.disease_free.state, case.generation
    mix = np.random.default_rng(0).uniform(1e3, 1e4, len(transmission.infected))
    second = method.next_generation(point, transmission, point.start, state, method.TRACE * mix)
    change = (abs(first.new - second.new) + abs(first.transitions - second.transitions)).sum(axis=0)
    wrong = change > 1e-6 * (abs(first.new) + abs(first.transitions)).sum(axis=0)

    traced = method.with_trace(transmission, state)
    removed = (point.slopes(point.start, state) - point.slopes(point.start, traced))[first.infected]
    wrong |= removed > method.TRACE**0.5
    if wrong.any():
        raise method.NoReproductionNumber(method.NOT_FINITE, first.infected[wrong])


def _require_one_population(structure: Structure, case: Case) -> None:
    """People who start out infected or immune may have come from any of several compartments."""
    spec, transmission = structure.network.spec, structure.transmission
    in_doubt = (transmission.homes != structure.other_homes) & (
        case.initial[transmission.emptied] > 0
    )
    if not in_doubt.any() or spec.disease_free:
        return
    other = replace(transmission, homes=structure.other_homes)
    value = basic_reproduction_number(case.point, other, case.point.start, case.initial)
    if abs(value - case.value) > _MOST_DOUBT * case.value:
        homes = np.union1d(transmission.homes[in_doubt], other.homes[in_doubt])
        message = (
            "there is no single disease-free state: those who start in "
            f"{state_listing(spec, transmission.emptied[in_doubt])} could belong to any of "
            f"{state_listing(spec, homes)}, which gives R0 = {case.value:.4g} or {value:.4g}"
        )
        hint = (
            f"Give the state in lines such as 'disease_free {spec.state_names[homes[0]]} = 1000'."
        )
        raise refuse("E707", message, hint=hint)


def _value_at(structure: Structure, case: Case, state: np.ndarray) -> float:
    point = case.point
    return method.next_generation(point, structure.transmission, point.start, state).radius()
