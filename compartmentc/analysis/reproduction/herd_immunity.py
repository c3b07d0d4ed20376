"""The share of the susceptibles who have to be immune for R0 to fall to 1."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from compartmentc.analysis.reproduction.cases import Case
from compartmentc.analysis.reproduction.naming import state_listing
from compartmentc.analysis.reproduction.network import populations
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.standalone.next_generation import (
    NextGeneration,
    NoReproductionNumber,
    next_generation,
    with_trace,
)

_MOST_POPULATIONS = 4


def herd_immunity(structure: Structure, case: Case) -> float:
    """1 - 1/R0, unless some are born infected. Infinite if no share is enough."""
    return _threshold(structure, case, ~_births(structure, case))


def herd_immunity_in_words(structure: Structure, case: Case, share: float) -> list[str]:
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


def _births(structure: Structure, case: Case) -> np.ndarray:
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


def _by_population(structure: Structure, case: Case) -> dict[str, float]:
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


def _threshold(structure: Structure, case: Case, is_stopped: np.ndarray) -> float:
    """1 - 1/T, for the type reproduction number T of the infections that immunity stops."""
    if case.value <= 1 or is_stopped.all():
        return 1 - 1 / max(case.value, 1)
    transmission, point, whole = structure.transmission, case.point, case.generation
    others = replace(transmission, counts=transmission.counts * ~is_stopped)
    try:
        going_on = next_generation(point, others, point.start, case.disease_free.state).new
        if replace(whole, new=going_on).radius() >= 1:
            return math.inf
        stopped = NextGeneration(whole.infected, whole.new - going_on, whole.transitions - going_on)
        return 1 - 1 / stopped.radius()
    except NoReproductionNumber:
        return math.inf
