"""Say in plain words what an R0 rests on."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from compartmentc.diagnostics import listing
from compartmentc.model.expressions import mentions_time
from compartmentc.r0.batch import NgmAtParameters
from compartmentc.r0.generic_values import formulas_of
from compartmentc.r0.network import flow_listing, populations, state_listing
from compartmentc.r0.structure import Structure
from compartmentc.standalone.next_generation import (
    NextGeneration,
    NoReproductionNumber,
    next_generation,
    with_trace,
)

_AT_THE_START = "so R0 is taken at the initial population with no one infected"
_STATE = {
    "stated": "The disease-free state is as stated",
    "equilibrium": "R0 is taken at the disease-free equilibrium",
    "shares": "Without disease the counts never settle, so R0 is taken at the limiting shares, "
    "scaled to the initial population",
    "no equilibrium": f"The model reaches no disease-free equilibrium, {_AT_THE_START}",
    "no susceptibles": f"Without disease the susceptibles run out, {_AT_THE_START}",
}


def assumptions_of(
    structure: Structure, case: NgmAtParameters, is_known: bool, has_value: bool
) -> list[str]:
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


def _population(structure: Structure, case: NgmAtParameters, is_known: bool) -> str:
    spec, state = structure.network.spec, case.disease_free.state
    peopled = [each for each in structure.transmission.dfe_unknowns if state[each] != 0]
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


def _moved(structure: Structure, case: NgmAtParameters) -> str:
    spec, transmission = structure.network.spec, structure.transmission
    is_moved = (case.initial[transmission.zero_at_dfe] != 0) & (transmission.origin_states >= 0)
    if spec.disease_free or not is_moved.any():
        return ""
    starts = state_listing(spec, transmission.zero_at_dfe[is_moved])
    homes = state_listing(spec, transmission.origin_states[is_moved])
    return f"Those who start in {starts} are put back in {homes}."


def _imports(structure: Structure, case: NgmAtParameters) -> str:
    flows = structure.transmission.infections
    running = flows[case.point.flows(case.point.start, case.disease_free.state)[flows] != 0]
    if not running.size:
        return ""
    names = flow_listing(structure.network, running)
    return f"Infection that arrives with no one infected is left out: {names}."


def _time(structure: Structure, case: NgmAtParameters) -> str:
    spec = structure.network.spec
    sentences = []
    if spec.series or any(map(mentions_time, formulas_of(spec))):
        start = spec.clock.describe(case.point.start)
        sentences.append(f"Whatever changes with time is held as it is at the start, {start}.")
    if spec.transfers:
        sentences.append("Instant transfers are left out.")
    return " ".join(sentences)


def _strains(structure: Structure, case: NgmAtParameters) -> str:
    if len(case.radii) < 2:
        return ""
    spec, generation = structure.network.spec, case.generation
    parts = (
        f"{radius:.7g} ({state_listing(spec, generation.infected[cycle])})"
        for cycle, radius in zip(generation.components(), case.radii, strict=True)
    )
    advice = "" if spec.infected else " If one is no disease, leave it out of an 'infected' line."
    return (
        f"Infection spreads in separate chains, and R0 is the largest of {listing(parts)}.{advice}"
    )


# MERGED
# The share of the susceptibles who have to be immune for R0 to fall to 1.

_MOST_POPULATIONS = 4


def herd_immunity(structure: Structure, case: NgmAtParameters) -> float:
    """1 - 1/R0, unless some are born infected. Infinite if no share is enough."""
    return _threshold(structure, case, ~_births(structure, case))


def herd_immunity_in_words(structure: Structure, case: NgmAtParameters, share: float) -> list[str]:
    if share == math.inf and _births(structure, case).all():
        return ["No herd-immunity threshold: R0 does not depend on any susceptibles."]
    if share == math.inf:
        return ["No herd-immunity threshold: infected births alone keep the infection going."]
    if share == 0:
        return ["Herd-immunity threshold: 0, as R0 is not above 1."]

    is_plain = np.isclose(share, 1 - 1 / case.value, 1e-9, 0)
    formula = "1 - 1/R0 = " if is_plain else ""
    sentences = [
        f"Herd-immunity threshold: {formula}{_percent(share)} of those susceptible in the "
        "disease-free state, if immunity is complete, lasts, and is spread evenly over all groups."
    ]
    if not is_plain:
        sentences.append("It is above 1 - 1/R0, because immunity does not stop infected births.")
    if alone := _by_population(structure, case):
        parts = (
            f"{name}, {'not enough' if x == math.inf else _percent(x)}" for name, x in alone.items()
        )
        sentences.append(f"If one population alone is immunised: {'; '.join(parts)}.")
    return sentences


def _percent(share: float) -> str:
    """Enough digits to tell it from 100%."""
    digits = max(1, int(-np.log10(max(1 - share, 1e-12))))
    return f"{share:.{digits}%}"


def _births(structure: Structure, case: NgmAtParameters) -> np.ndarray:
    """For each of `transmission.infections`, whether it goes on with no susceptibles."""
    network, transmission, point = structure.network, structure.transmission, case.point
    flows, state = transmission.infections, case.disease_free.state
    from_outside = (network.source_count[flows] == 0) & ~structure.contacts[flows]
    if (network.source_count[flows] > 0).any():
        return from_outside
    # The susceptibles may be implied, as in `-> I : beta*I*(1 - I)`.
    none, some, twice = (
        point.flows(point.start, with_trace(transmission, state, count * (state.max() or 1)))[flows]
        for count in (0, 0.01, 0.02)
    )
    return from_outside & np.isclose(twice - some, some - none, 1e-9, 0)


def _by_population(structure: Structure, case: NgmAtParameters) -> dict[str, float]:
    """Hosts and vectors, or the sexes: susceptible compartments that no flow joins."""
    network, transmission = structure.network, structure.transmission
    spec, flows = network.spec, transmission.infections
    is_infected = np.isin(np.arange(network.size), transmission.infected)
    if network.leaving(is_infected)[flows].any():
        return {}

    sizes = [spec.size(state.dimensions) for state in spec.states]
    family = np.repeat(np.arange(len(sizes)), sizes)
    members = sparse.csr_array((np.ones(network.size), (family, np.arange(network.size))))
    population = populations(members @ network.moves() @ members.T)[family]
    sources = network.sources_of(np.isin(np.arange(len(network.family)), flows))
    sources &= case.disease_free.state > 0
    groups = [sources & (population == each) for each in np.unique(population[sources])]
    if not 1 < len(groups) <= _MOST_POPULATIONS:
        return {}
    return {
        state_listing(spec, np.flatnonzero(group)): _threshold(
            structure, case, network.leaving(group)[flows]
        )
        for group in groups
    }


def _threshold(structure: Structure, case: NgmAtParameters, is_stopped: np.ndarray) -> float:
    """1 - 1/T, for the type reproduction number T of the infections that immunity stops."""
    if case.value <= 1 or is_stopped.all():
        return 1 - 1 / max(case.value, 1)
    transmission, point, whole = structure.transmission, case.point, case.generation
    others = replace(transmission, stoichiometry=transmission.stoichiometry * ~is_stopped)
    try:
        going_on = next_generation(point, others, point.start, case.disease_free.state).F
        if replace(whole, F=going_on).spectral_radius() >= 1:
            return math.inf
        stopped = NextGeneration(whole.infected, whole.F - going_on, whole.V - going_on)
        return 1 - 1 / stopped.spectral_radius()
    except NoReproductionNumber:
        return math.inf
