"""Refuse an R0 that the method does not support, or that the full model does not bear out."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs

from compartmentc.diagnostics import refuse
from compartmentc.engine.evaluator import Point
from compartmentc.model.expressions import Call, Power, walk
from compartmentc.r0.batch import NgmAtParameters
from compartmentc.r0.generic_values import formulas_of
from compartmentc.r0.network import flow_listing, place_of, state_listing
from compartmentc.r0.structure import Structure
from compartmentc.standalone import next_generation as method
from compartmentc.standalone.disease_free import disease_free
from compartmentc.standalone.next_generation import LARGEST_DENSE, NextGeneration

# MERGED
# The rate at which infection grows while it is rare.


def growth_rate(generation: NextGeneration) -> float:
    """The leading eigenvalue of F - V, which is above 0 exactly when R0 is above 1."""
    growth = sparse.csr_array(generation.F - generation.V)
    cycles = generation.components() or [np.arange(growth.shape[0])]
    rate = max(leading_eigenvalue(growth[cycle][:, cycle]) for cycle in cycles)
    return rate if abs(rate) > 1e-13 * abs(growth.diagonal()).max() else 0.0


def leading_eigenvalue(growth: sparse.csr_array) -> float:
    if growth.shape[0] > LARGEST_DENSE:
        # No eigenvalue lies beyond the largest column sum, so the nearest to it is the leading one.
        beyond = growth.sum(axis=0).max() + 1e-3 * abs(growth.diagonal()).max()
        try:
            start = np.ones(growth.shape[0])
            return float(eigs(growth.tocsc(), 1, sigma=beyond, v0=start, maxiter=100)[0][0].real)
        except (ArpackError, RuntimeError):
            pass  # The leading eigenvalues lie too close together for iteration.
    return float(np.linalg.eigvals(growth.toarray()).real.max())


# MERGED

# How far R0 may hang on where the initially infected are put back.
_MOST_DOUBT = 0.05
_LARGEST_ALWAYS_CHECKED = 500
# Finite differences cannot tell on which side of 1 an R0 this near to it lies.
_NEAR_ONE = 1e-3


def require_defined(structure: Structure, case: NgmAtParameters) -> None:
    _require_no_zero_over_zero(structure, case)
    _require_no_admissions(structure, case)
    _require_proportion(structure, case)
    _require_one_population(structure, case)
    _require_no_other_infection(structure, case.point, case.disease_free.state)
    _require_growth_to_agree(structure, case)


def value_with(case: NgmAtParameters, transmission: method.Transmission) -> float:
    """R0 if the start is read another way."""
    point = case.point
    state = disease_free(point, transmission, point.start, case.initial).state
    return method.next_generation(point, transmission, point.start, state).spectral_radius()


def _require_no_other_infection(structure: Structure, point: Point, state: np.ndarray) -> None:
    """No empty state that is called uninfected may grow by drawing people from others."""
    network, transmission = structure.network, structure.transmission
    others = np.setdiff1d(
        np.flatnonzero((state == 0) & ~network.is_variable), transmission.infected
    )
    if len(others) == 0 or network.spec.infected or network.spec.infections:
        return
    # A flow is linear in an empty state that is not its source only if that state drives it.
    slopes = point.flow_jacobian(point.start, state, others)
    written = network.changes.tocsr()[others][:, network.is_written]
    driven = (written > 0) @ abs(slopes.multiply(structure.contacts[network.is_written, None]))
    if not driven.count_nonzero():
        return
    has_source = network.source_count[network.is_written] > 0
    growth = sparse.csr_array(written.multiply(has_source) @ slopes)
    growth.data = np.nan_to_num(growth.data, posinf=0, neginf=0)
    _, group = connected_components(abs(growth), connection="strong")
    ends, drivers = driven.nonzero()
    for each in np.unique(group[ends[group[ends] == group[drivers]]]):
        block = growth[group == each][:, group == each]
        if leading_eigenvalue(block) > 1e-9 * abs(block).max():
            raise method.NoReproductionNumber(method.LEFT_OUT, others[group == each])


def _require_growth_to_agree(structure: Structure, case: NgmAtParameters) -> None:
    """A few cases in the full model have to multiply exactly if R0 is above 1.

    This takes finite differences of the equations, and nothing from F and V.
    """
    transmission, point, state = structure.transmission, case.point, case.disease_free.state
    seeds = np.flatnonzero(method.with_trace(transmission, state) > state)
    if abs(case.value - 1) < _NEAR_ONE or not 0 < len(seeds) <= _LARGEST_ALWAYS_CHECKED:
        return
    before = point.dydt(point.start, state)[seeds]
    # Rounding spoils the smaller step if infection is imported, and a near kink the larger.
    for step in np.array([1e-8, 1e-12, 1e-30]) * (state[: transmission.first_variable].max() or 1):
        more = (state + step * (np.arange(len(state)) == seed) for seed in seeds)
        growth = np.array([point.dydt(point.start, y)[seeds] - before for y in more]).T / step
        if np.isfinite(growth).all():
            rate = np.linalg.eigvals(growth).real.max() / (abs(growth).max() or 1)
            if rate > 0 if case.value > 1 else rate < 1e-7:
                return

    spec = structure.network.spec
    message = (
        f"R0 comes out as {case.value:.4g}, but in the full model a few cases in "
        f"{state_listing(spec, seeds)} {'do not multiply' if case.value > 1 else 'multiply'}"
    )
    hint = (
        "Name the flows that make new cases in a line such as 'infections infection', "
        "and the infected compartments in one such as 'infected E, I'."
    )
    raise refuse("E714", message, place_of(spec, seeds[0]), hint)


def _require_no_zero_over_zero(structure: Structure, case: NgmAtParameters) -> None:
    spec = structure.network.spec
    if case.radii:
        return
    if structure.susceptible.size and not case.disease_free.state.any():
        hint = "Give the population in 'init' or 'disease_free' lines."
        raise refuse("E702", "R0 is undefined: the disease-free state has nobody in it", hint=hint)
    if not case.generation.V.count_nonzero():
        message = "R0 is 0/0, which is undefined: infection neither spreads nor ends"
        place = place_of(spec, structure.transmission.infected[0])
        raise refuse("E702", message, place, "Look for rates that are 0.")


def _require_no_admissions(structure: Structure, case: NgmAtParameters) -> None:
    """In `-> I : share*mu*N` the infected are part of N, and would seem to cause the arrivals."""
    network, transmission = structure.network, structure.transmission
    point, state = case.point, case.disease_free.state
    flows = transmission.infections[network.source_count[transmission.infections] == 0]
    if not flows.size or not (flows := flows[point.flows(point.start, state)[flows] != 0]).size:
        return
    slopes = point.flow_jacobian(point.start, state).tocsr()[flows].toarray()
    by_infected, by_others = (
        slopes[:, states].max(axis=1, initial=0)
        for states in (transmission.infected, transmission.dfe_unknowns)
    )
    if (wrong := (by_infected > 0) & np.isclose(by_infected, by_others, 1e-9, 0)).any():
        message = (
            f"R0 is undefined: {flow_listing(network, flows[wrong])} brings in infected people "
            "in proportion to the whole population"
        )
        place = network.spec.flows[network.family[flows[wrong][0]]].place
        hint = "R0 is for a population without such arrivals: set their share to 0 with --set."
        raise refuse("E711", message, place, hint)


def _require_proportion(structure: Structure, case: NgmAtParameters) -> None:
    """The linearisation must not depend on how few the infected are, nor on their mix."""
    spec, transmission = structure.network.spec, structure.transmission
    nodes = (node for formula in formulas_of(spec) for node in walk(formula))
    is_curved = any(isinstance(node, Power | Call) for node in nodes)
    if len(transmission.infected) > _LARGEST_ALWAYS_CHECKED and not is_curved:
        return

    point, state, first = case.point, case.disease_free.state, case.generation
    mix = np.random.default_rng(0).uniform(1e3, 1e4, len(transmission.infected))
    second = method.next_generation(point, transmission, point.start, state, method.TRACE * mix)
    change = (abs(first.F - second.F) + abs(first.V - second.V)).sum(axis=0)
    wrong = change > 1e-6 * (abs(first.F) + abs(first.V)).sum(axis=0)

    # A power above 1 leaves a slope that is all but 0, and that falls further with the trace.
    if 0 < case.value < 1 and abs(second.spectral_radius() / case.value - 1) > 1e-6:
        wrong |= abs(first.F - second.F).sum(axis=0) > 1e-6 * abs(first.F).sum(axis=0)

    traced = method.with_trace(transmission, state)
    removed = (point.dydt(point.start, state) - point.dydt(point.start, traced))[first.infected]
    wrong |= removed > method.TRACE**0.5
    if wrong.any():
        raise method.NoReproductionNumber(method.NOT_FINITE, first.infected[wrong])


def _require_one_population(structure: Structure, case: NgmAtParameters) -> None:
    """People who start out infected or immune may have come from any of several compartments."""
    spec, transmission = structure.network.spec, structure.transmission
    in_doubt = (transmission.origin_states != structure.other_homes) & (
        case.initial[transmission.zero_at_dfe] > 0
    )
    if not in_doubt.any() or spec.disease_free:
        return
    other = replace(transmission, origin_states=structure.other_homes)
    value = value_with(case, other)
    if abs(value - case.value) > _MOST_DOUBT * case.value:
        homes = np.union1d(transmission.origin_states[in_doubt], other.origin_states[in_doubt])
        message = (
            "there is no single disease-free state: those who start in "
            f"{state_listing(spec, transmission.zero_at_dfe[in_doubt])} could belong to any of "
            f"{state_listing(spec, homes)}, which gives R0 = {case.value:.4g} or {value:.4g}"
        )
        hint = (
            f"Give the state in lines such as 'disease_free {spec.state_names[homes[0]]} = 1000'."
        )
        raise refuse("E707", message, hint=hint)
