"""Say in plain words what an R0 rests on."""

import numpy as np

from compartmentc.analysis.reproduction.cases import Case
from compartmentc.analysis.reproduction.naming import flow_listing, state_listing
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.analysis.reproduction.trial_values import formulas_of
from compartmentc.diagnostics import listing
from compartmentc.model.trees import mentions_time

_AT_THE_START = "so R0 is taken at the initial population with no one infected"
_STATE = {
    "stated": "The disease-free state is as stated",
    "equilibrium": "R0 is taken at the disease-free equilibrium",
    "shares": "Without disease the counts never settle, so R0 is taken at the limiting shares, "
    "scaled to the initial population",
    "no equilibrium": f"The model reaches no disease-free equilibrium, {_AT_THE_START}",
    "no susceptibles": f"Without disease the susceptibles run out, {_AT_THE_START}",
}


def assumptions_of(structure: Structure, case: Case, is_known: bool, has_value: bool) -> list[str]:
    """`is_known` says whether the disease-free state is free of stand-ins."""
    spec, transmission = structure.network.spec, structure.transmission
    infections = flow_listing(structure.network, transmission.infections)
    sentences = [
        f"Infected{_basis(spec.infected)}: {state_listing(spec, transmission.infected)}.",
        f"New infections{_basis(spec.infections)}: {infections}.",
        _shedding(structure),
        f"{_STATE[case.disease_free.kind]}: {_population(structure, case, is_known)}.",
        _moved(structure, case),
        _imports(structure, case),
        _time(structure, case),
        _strains(structure, case) if has_value else "",
    ]
    return [sentence for sentence in sentences if sentence]


def _basis(stated: tuple) -> str:
    return ", as stated" if stated else ""


def _shedding(structure: Structure) -> str:
    network, transmission = structure.network, structure.transmission
    infected = np.isin(np.arange(network.size), transmission.infected)
    others = np.flatnonzero(network.entering(infected) & (network.source_count == 0))
    others = np.setdiff1d(others, transmission.infections)
    if not others.size:
        return ""
    filled = network.targets_of(np.isin(np.arange(len(network.family)), others)) & infected
    names = state_listing(network.spec, np.flatnonzero(filled))
    return f"What is shed or brought into {names} does not count as new infection."


def _population(structure: Structure, case: Case, is_known: bool) -> str:
    spec, state = structure.network.spec, case.disease_free.state
    peopled = [each for each in structure.transmission.settling if state[each] != 0]
    if not peopled:
        return "no one is infected"
    if len(peopled) == 1 and (total := _total_name(structure)):
        size = f" = {state[peopled[0]]:.7g}" if is_known else ""
        return f"{spec.state_names[peopled[0]]} = {total}{size}"
    if not is_known:
        return f"everyone is in {state_listing(spec, peopled)}"
    return listing(f"{spec.state_names[each]} = {state[each]:.7g}" for each in peopled)


def _total_name(structure: Structure) -> str:
    return next((let.name for let in structure.network.spec.lets if let.implicit), "")


def _moved(structure: Structure, case: Case) -> str:
    spec, transmission = structure.network.spec, structure.transmission
    is_moved = (case.initial[transmission.emptied] != 0) & (transmission.homes >= 0)
    if spec.disease_free or not is_moved.any():
        return ""
    starts = state_listing(spec, transmission.emptied[is_moved])
    homes = state_listing(spec, transmission.homes[is_moved])
    return f"Those who start in {starts} are put back in {homes}."


def _imports(structure: Structure, case: Case) -> str:
    flows = structure.transmission.infections
    running = flows[case.point.flows(case.point.start, case.disease_free.state)[flows] != 0]
    if not running.size:
        return ""
    names = flow_listing(structure.network, running)
    return f"Infection that arrives with no one infected is left out: {names}."


def _time(structure: Structure, case: Case) -> str:
    spec = structure.network.spec
    sentences = []
    if spec.series or any(map(mentions_time, formulas_of(spec))):
        start = spec.clock.describe(case.point.start)
        sentences.append(f"Whatever changes with time is held as it is at the start, {start}.")
    if spec.transfers:
        sentences.append("Instant transfers are left out.")
    return " ".join(sentences)


def _strains(structure: Structure, case: Case) -> str:
    if len(case.radii) < 2:
        return ""
    spec, generation = structure.network.spec, case.generation
    parts = (
        f"{radius:.7g} ({state_listing(spec, generation.infected[cycle])})"
        for cycle, radius in zip(generation.cycles(), case.radii, strict=True)
    )
    advice = "" if spec.infected else " If one is no disease, leave it out of an 'infected' line."
    return (
        f"Infection spreads in separate chains, and R0 is the largest of {listing(parts)}.{advice}"
    )
