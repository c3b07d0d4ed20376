"""Refuse an R0 where the method's assumptions fail, or the full model contradicts it."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs

from compartmentc.diagnostics import refuse
from compartmentc.model.expressions import Call, Power, walk
from compartmentc.r0.generic_values import rate_expressions
from compartmentc.r0.network import flow_listing, place_of, state_listing
from compartmentc.r0.numeric import NgmAtParameters
from compartmentc.standalone import next_generation as method
from compartmentc.standalone.next_generation import MAX_DENSE_SIZE, NextGeneration

# The largest relative change in R0 that the choice of origin states may make.
_MAX_AMBIGUITY = 0.05
_MAX_CHECKED_STATES = 500
# Finite differences cannot tell on which side of 1 an R0 this near to it lies.
_NEAR_ONE = 1e-3


def require_defined(ngm: NgmAtParameters) -> None:
    _require_no_zero_over_zero(ngm)
    _require_no_proportional_imports(ngm)
    _require_differentiable(ngm)
    _require_unique_dfe(ngm)
    _require_no_other_infection(ngm)
    _require_threshold_property(ngm)


def growth_rate(matrices: NextGeneration) -> float:
    """The Malthusian parameter: the spectral abscissa of F - V, positive exactly when R0 > 1."""
    jacobian = sparse.csr_array(matrices.F - matrices.V)
    components = matrices.components() or [np.arange(jacobian.shape[0])]
    rate = max(_spectral_abscissa(jacobian[component][:, component]) for component in components)
    return rate if abs(rate) > 1e-13 * abs(jacobian.diagonal()).max() else 0.0


def _spectral_abscissa(jacobian: sparse.csr_array) -> float:
    """The largest real part of an eigenvalue of a Metzler matrix."""
    if jacobian.shape[0] > MAX_DENSE_SIZE:
        # Shift-invert Arnoldi. No real part exceeds the largest column sum (Gershgorin), so the
        # eigenvalue nearest to the shift is the leading one.
        shift = jacobian.sum(axis=0).max() + 1e-3 * abs(jacobian.diagonal()).max()
        try:
            start = np.ones(jacobian.shape[0])
            return float(eigs(jacobian.tocsc(), 1, sigma=shift, v0=start, maxiter=100)[0][0].real)
        except (ArpackError, RuntimeError):
            pass  # The leading eigenvalues lie too close together for iteration.
    return float(np.linalg.eigvals(jacobian.toarray()).real.max())


def _require_no_zero_over_zero(ngm: NgmAtParameters) -> None:
    if ngm.radii:
        return
    if ngm.structure.susceptible.size and not ngm.dfe.state.any():
        hint = "Give the population in 'init' or 'disease_free' lines."
        raise refuse("E702", "R0 is undefined: the disease-free state has nobody in it", hint=hint)
    if not ngm.matrices.V.count_nonzero():
        message = "R0 is 0/0, which is undefined: infection neither spreads nor ends"
        place = place_of(ngm.spec, ngm.transmission.infected[0])
        raise refuse("E702", message, place, "Look for rates that are 0.")


def _require_no_proportional_imports(ngm: NgmAtParameters) -> None:
    """In `-> I : share*mu*N` the infected are part of N, and would seem to cause the arrivals."""
    network, transmission = ngm.structure.network, ngm.transmission
    point, state = ngm.point, ngm.dfe.state
    flows = transmission.infections[network.source_count[transmission.infections] == 0]
    if not flows.size or not (flows := flows[point.flows(point.start, state)[flows] != 0]).size:
        return
    flow_jacobian = point.flow_jacobian(point.start, state).tocsr()[flows].toarray()
    by_infected, by_others = (
        flow_jacobian[:, states].max(axis=1, initial=0)
        for states in (transmission.infected, transmission.dfe_unknowns)
    )
    if (invalid := (by_infected > 0) & np.isclose(by_infected, by_others, 1e-9, 0)).any():
        message = (
            f"R0 is undefined: {flow_listing(network, flows[invalid])} brings in infected people "
            "in proportion to the whole population"
        )
        place = network.place_of_flow(flows[invalid][0])
        hint = "R0 is for a population without such arrivals: set their share to 0 with --set."
        raise refuse("E711", message, place, hint)


def _require_differentiable(ngm: NgmAtParameters) -> None:
    """F and V must not depend on the size or the direction of the perturbation of the DFE."""
    spec, transmission = ngm.spec, ngm.transmission
    nodes = (node for formula in rate_expressions(spec) for node in walk(formula))
    is_nonlinear = any(isinstance(node, Power | Call) for node in nodes)
    if len(transmission.infected) > _MAX_CHECKED_STATES and not is_nonlinear:
        return

    point, state, first = ngm.point, ngm.dfe.state, ngm.matrices
    mix = np.random.default_rng(0).uniform(1e3, 1e4, len(transmission.infected))
    second = method.next_generation(point, transmission, point.start, state, method.EPSILON * mix)
    change = (abs(first.F - second.F) + abs(first.V - second.V)).sum(axis=0)
    invalid = change > 1e-6 * (abs(first.F) + abs(first.V)).sum(axis=0)

    # A power above 1 leaves a tiny derivative, which shrinks with epsilon.
    if 0 < ngm.value < 1 and abs(second.spectral_radius() / ngm.value - 1) > 1e-6:
        invalid |= abs(first.F - second.F).sum(axis=0) > 1e-6 * abs(first.F).sum(axis=0)

    perturbed = method.perturb_infected(transmission, state)
    removed = (point.dydt(point.start, state) - point.dydt(point.start, perturbed))[first.infected]
    invalid |= removed > method.EPSILON**0.5
    if invalid.any():
        raise method.NoReproductionNumber(method.NOT_FINITE, first.infected[invalid])


def _require_unique_dfe(ngm: NgmAtParameters) -> None:
    """People who start out infected or immune may have come from any of several compartments."""
    spec, transmission = ngm.spec, ngm.transmission
    zeros, origins = transmission.zero_at_dfe, transmission.origin_states
    ambiguous = (origins != ngm.structure.other_origins) & (ngm.initial[zeros] > 0)
    if not ambiguous.any() or spec.disease_free:
        return
    value = ngm.r0_with(replace(transmission, origin_states=ngm.structure.other_origins))
    if abs(value - ngm.value) > _MAX_AMBIGUITY * ngm.value:
        origins = np.union1d(origins[ambiguous], ngm.structure.other_origins[ambiguous])
        message = (
            "there is no single disease-free state: those who start in "
            f"{state_listing(spec, zeros[ambiguous])} could belong to any of "
            f"{state_listing(spec, origins)}, which gives R0 = {ngm.value:.4g} or {value:.4g}"
        )
        first = spec.state_names[origins[0]]
        hint = f"Give the state in lines such as 'disease_free {first} = 1000'."
        raise refuse("E707", message, hint=hint)


def _require_no_other_infection(ngm: NgmAtParameters) -> None:
    """No empty state that is classed as uninfected may be able to invade by contact."""
    network, point, state = ngm.structure.network, ngm.point, ngm.dfe.state
    others = np.flatnonzero((state == 0) & ~network.is_variable & ~ngm.structure.is_infected)
    if len(others) == 0 or network.spec.infected or network.spec.infections:
        return
    # A flow is linear in an empty state that is not its source only if that state drives it.
    flow_jacobian = point.flow_jacobian(point.start, state, others)
    written = network.stoichiometry.tocsr()[others][:, network.is_written]
    by_contact = flow_jacobian.multiply(ngm.structure.contacts[network.is_written, None])
    driven = (written > 0) @ abs(by_contact)
    if not driven.count_nonzero():
        return
    has_source = network.source_count[network.is_written] > 0
    jacobian = sparse.csr_array(written.multiply(has_source) @ flow_jacobian)
    jacobian.data = np.nan_to_num(jacobian.data, posinf=0, neginf=0)
    _, labels = connected_components(abs(jacobian), connection="strong")
    targets, drivers = driven.nonzero()
    for label in np.unique(labels[targets[labels[targets] == labels[drivers]]]):
        block = jacobian[labels == label][:, labels == label]
        if _spectral_abscissa(block) > 1e-9 * abs(block).max():
            raise method.NoReproductionNumber(method.MISSING_INFECTED, others[labels == label])


def _require_threshold_property(ngm: NgmAtParameters) -> None:
    """The DFE must be unstable exactly if R0 > 1: van den Driessche and Watmough (2002), Theorem 2.

    The Jacobian comes from finite differences of the full model, independently of F and V.
    """
    transmission, point, state = ngm.transmission, ngm.point, ngm.dfe.state
    seeded = np.flatnonzero(method.perturb_infected(transmission, state) > state)
    if abs(ngm.value - 1) < _NEAR_ONE or not 0 < len(seeded) <= _MAX_CHECKED_STATES:
        return
    before = point.dydt(point.start, state)[seeded]
    # Rounding spoils the smaller step if infection is imported, and a near kink the larger.
    for step in np.array([1e-8, 1e-12, 1e-30]) * (state[: transmission.first_variable].max() or 1):
        perturbed = (state + step * (np.arange(len(state)) == seed) for seed in seeded)
        differences = [point.dydt(point.start, y)[seeded] - before for y in perturbed]
        jacobian = np.array(differences).T / step
        if np.isfinite(jacobian).all():
            rate = np.linalg.eigvals(jacobian).real.max() / (abs(jacobian).max() or 1)
            if rate > 0 if ngm.value > 1 else rate < 1e-7:
                return

    message = (
        f"R0 comes out as {ngm.value:.4g}, but in the full model a few cases in "
        f"{state_listing(ngm.spec, seeded)} {'do not multiply' if ngm.value > 1 else 'multiply'}"
    )
    hint = (
        "Name the flows that make new cases in a line such as 'infections infection', "
        "and the infected compartments in one such as 'infected E, I'."
    )
    raise refuse("E714", message, place_of(ngm.spec, seeded[0]), hint)
