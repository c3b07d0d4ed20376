"""The assumptions behind an R0 in words, and the herd-immunity threshold."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from compartmentc.diagnostics import listing
from compartmentc.model.expressions import mentions_time
from compartmentc.r0.generic_values import rate_expressions
from compartmentc.r0.network import flow_listing, state_listing, weak_components
from compartmentc.r0.numeric import NgmAtParameters
from compartmentc.r0.structure import Structure
from compartmentc.standalone.next_generation import (
    NextGeneration,
    NoReproductionNumber,
    next_generation,
    perturb_infected,
)

_AT_THE_START = "so R0 is taken at the initial population with no one infected"
_DFE_SENTENCES = {
    "stated": "The disease-free state is as stated",
    "equilibrium": "R0 is taken at the disease-free equilibrium",
    "shares": "Without disease the counts have no equilibrium, so R0 is taken at the limiting "
    "shares, scaled to the initial population",
    "no equilibrium": f"The model reaches no disease-free equilibrium, {_AT_THE_START}",
    "no susceptibles": f"Without disease the susceptibles run out, {_AT_THE_START}",
}
_MAX_POPULATIONS = 4


def assumptions_of(
    structure: Structure, ngm: NgmAtParameters, dfe_is_known: bool, has_value: bool
) -> list[str]:
    """`dfe_is_known` says whether the disease-free state is independent of placeholders."""
    spec, transmission = structure.network.spec, structure.transmission
    infections = flow_listing(structure.network, transmission.infections)
    sentences = [
        f"Infected{_as_stated(spec.infected)}: {state_listing(spec, transmission.infected)}.",
        f"New infections{_as_stated(spec.infections)}: {infections}.",
        _describe_shedding(structure),
        f"{_DFE_SENTENCES[ngm.dfe.kind]}: {_describe_dfe(structure, ngm, dfe_is_known)}.",
        _describe_reassignment(structure, ngm),
        _describe_imports(structure, ngm),
        _describe_time(structure, ngm),
        _describe_components(structure, ngm) if has_value else "",
    ]
    return [sentence for sentence in sentences if sentence]


def herd_immunity(structure: Structure, ngm: NgmAtParameters) -> float:
    """1 - 1/R0, unless some are born infected. Infinite if no share is enough."""
    return _control_threshold(structure, ngm, ~_is_vertical(structure, ngm))


def describe_herd_immunity(structure: Structure, ngm: NgmAtParameters, share: float) -> list[str]:
    if share == math.inf and _is_vertical(structure, ngm).all():
        return ["No herd-immunity threshold: R0 does not depend on any susceptibles."]
    if share == math.inf:
        return ["No herd-immunity threshold: infected births alone keep the infection going."]
    if share == 0:
        return ["Herd-immunity threshold: 0, as R0 is not above 1."]

    is_classical = np.isclose(share, 1 - 1 / ngm.value, 1e-9, 0)
    formula = "1 - 1/R0 = " if is_classical else ""
    sentences = [
        f"Herd-immunity threshold: {formula}{_percent(share)} of those susceptible in the "
        "disease-free state, if immunity is complete, lasts, and is spread evenly over all groups."
    ]
    if not is_classical:
        sentences.append("It is above 1 - 1/R0, because immunity does not stop infected births.")
    if thresholds := _thresholds_by_population(structure, ngm):
        parts = (
            f"{name}, {'not enough' if x == math.inf else _percent(x)}"
            for name, x in thresholds.items()
        )
        sentences.append(f"If one population alone is immunised: {'; '.join(parts)}.")
    return sentences


def _as_stated(stated: tuple) -> str:
    return ", as stated" if stated else ""


def _describe_shedding(structure: Structure) -> str:
    network, transmission = structure.network, structure.transmission
    infected = np.isin(np.arange(network.size), transmission.infected)
    others = np.flatnonzero(network.entering(infected) & (network.source_count == 0))
    others = np.setdiff1d(others, transmission.infections)
    if not others.size:
        return ""
    filled = network.targets_of(np.isin(np.arange(len(network.family)), others)) & infected
    names = state_listing(network.spec, np.flatnonzero(filled))
    return f"What is shed or brought into {names} does not count as new infection."


def _describe_dfe(structure: Structure, ngm: NgmAtParameters, dfe_is_known: bool) -> str:
    spec, state = structure.network.spec, ngm.dfe.state
    occupied = [i for i in structure.transmission.dfe_unknowns if state[i] != 0]
    if not occupied:
        return "no one is infected"
    if len(occupied) == 1 and (total := _total_name(structure)):
        size = f" = {state[occupied[0]]:.7g}" if dfe_is_known else ""
        return f"{spec.state_names[occupied[0]]} = {total}{size}"
    if not dfe_is_known:
        return f"everyone is in {state_listing(spec, occupied)}"
    return listing(f"{spec.state_names[i]} = {state[i]:.7g}" for i in occupied)


def _total_name(structure: Structure) -> str:
    return next((let.name for let in structure.network.spec.lets if let.implicit), "")


def _describe_reassignment(structure: Structure, ngm: NgmAtParameters) -> str:
    spec, transmission = structure.network.spec, structure.transmission
    is_moved = (ngm.initial[transmission.zero_at_dfe] != 0) & (transmission.origin_states >= 0)
    if spec.disease_free or not is_moved.any():
        return ""
    starts = state_listing(spec, transmission.zero_at_dfe[is_moved])
    origins = state_listing(spec, transmission.origin_states[is_moved])
    return f"Those who start in {starts} are put back in {origins}."


def _describe_imports(structure: Structure, ngm: NgmAtParameters) -> str:
    flows = structure.transmission.infections
    active = flows[ngm.point.flows(ngm.point.start, ngm.dfe.state)[flows] != 0]
    if not active.size:
        return ""
    names = flow_listing(structure.network, active)
    return f"Infection that arrives with no one infected is left out: {names}."


def _describe_time(structure: Structure, ngm: NgmAtParameters) -> str:
    spec = structure.network.spec
    sentences = []
    if spec.series or any(map(mentions_time, rate_expressions(spec))):
        start = spec.clock.describe(ngm.point.start)
        sentences.append(f"Whatever changes with time is held as it is at the start, {start}.")
    if spec.transfers:
        sentences.append("Instant transfers are left out.")
    return " ".join(sentences)


def _describe_components(structure: Structure, ngm: NgmAtParameters) -> str:
    if len(ngm.radii) < 2:
        return ""
    spec, matrices = structure.network.spec, ngm.matrices
    parts = (
        f"{radius:.7g} ({state_listing(spec, matrices.infected[component])})"
        for component, radius in zip(matrices.components(), ngm.radii, strict=True)
    )
    advice = "" if spec.infected else " If one is no disease, leave it out of an 'infected' line."
    return (
        f"Infection spreads in separate chains, and R0 is the largest of {listing(parts)}.{advice}"
    )


def _percent(share: float) -> str:
    """Enough digits to tell it from 100%."""
    digits = max(1, int(-np.log10(max(1 - share, 1e-12))))
    return f"{share:.{digits}%}"


def _is_vertical(structure: Structure, ngm: NgmAtParameters) -> np.ndarray:
    """For each of `transmission.infections`, whether it needs no susceptibles: infected births."""
    network, transmission, point = structure.network, structure.transmission, ngm.point
    flows, state = transmission.infections, ngm.dfe.state
    from_outside = (network.source_count[flows] == 0) & ~structure.contacts[flows]
    if (network.source_count[flows] > 0).any():
        return from_outside
    # The susceptibles may be implied, as in `-> I : beta*I*(1 - I)`.
    states = (
        perturb_infected(transmission, state, x * (state.max() or 1)) for x in (0, 0.01, 0.02)
    )
    f0, f1, f2 = (point.flows(point.start, y)[flows] for y in states)
    return from_outside & np.isclose(f2 - f1, f1 - f0, 1e-9, 0)


def _thresholds_by_population(structure: Structure, ngm: NgmAtParameters) -> dict[str, float]:
    """The threshold if one population alone is immunised: hosts or vectors, or one sex."""
    network, transmission = structure.network, structure.transmission
    spec, flows = network.spec, transmission.infections
    is_infected = np.isin(np.arange(network.size), transmission.infected)
    if network.leaving(is_infected)[flows].any():
        return {}

    sizes = [spec.size(state.dimensions) for state in spec.states]
    compartment = np.repeat(np.arange(len(sizes)), sizes)
    members = sparse.csr_array((np.ones(network.size), (compartment, np.arange(network.size))))
    population = weak_components(members @ network.transition_graph() @ members.T)[compartment]
    sources = network.sources_of(np.isin(np.arange(len(network.family)), flows))
    sources &= ngm.dfe.state > 0
    groups = [sources & (population == label) for label in np.unique(population[sources])]
    if not 1 < len(groups) <= _MAX_POPULATIONS:
        return {}
    return {
        state_listing(spec, np.flatnonzero(group)): _control_threshold(
            structure, ngm, network.leaving(group)[flows]
        )
        for group in groups
    }


def _control_threshold(
    structure: Structure, ngm: NgmAtParameters, is_targeted: np.ndarray
) -> float:
    """1 - 1/T, for the type reproduction number T of the infections that immunity stops.

    With F = F_t + F_u, targeted and untargeted, T = rho(F_t (V - F_u)^-1) if rho(F_u V^-1) < 1:
    Roberts and Heesterbeek (2003).
    """
    if ngm.value <= 1 or is_targeted.all():
        return 1 - 1 / max(ngm.value, 1)
    transmission, point, matrices = structure.transmission, ngm.point, ngm.matrices
    others = replace(transmission, stoichiometry=transmission.stoichiometry * ~is_targeted)
    try:
        F_u = next_generation(point, others, point.start, ngm.dfe.state).F
        if replace(matrices, F=F_u).spectral_radius() >= 1:
            return math.inf
        targeted = NextGeneration(matrices.infected, matrices.F - F_u, matrices.V - F_u)
        return 1 - 1 / targeted.spectral_radius()
    except NoReproductionNumber:
        return math.inf
