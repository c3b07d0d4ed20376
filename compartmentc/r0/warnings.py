"""Warnings of the assumptions that can change R0. They go wherever the number goes."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.model.dependencies import names_in_rates, rates_read_integrals, rates_read_time
from compartmentc.model.expressions import Call, walk
from compartmentc.model.functions import JUMPS, PERIODIC
from compartmentc.r0.batch import NgmAtParameters
from compartmentc.r0.checks import value_with
from compartmentc.r0.generic_values import formulas_of
from compartmentc.r0.network import flow_listing, state_listing
from compartmentc.r0.structure import Structure
from compartmentc.standalone.disease_free import is_transient, uninfected_system, without_infection
from compartmentc.standalone.next_generation import (
    NextGeneration,
    NoReproductionNumber,
    Transmission,
    next_generation,
    with_trace,
)

_NOTICEABLE = 0.01
_MANY_IMMUNE = 0.02
_PERIODIC = (*PERIODIC, *JUMPS)
# One lockdown and its lifting turn a rate once. Seasons turn it again and again.
_FEWEST_TURNS = 3


def warnings_for(structure: Structure, case: NgmAtParameters) -> list[Diagnostic]:
    return value_warnings(structure, case) + model_warnings(structure, case)


def value_warnings(structure: Structure, case: NgmAtParameters) -> list[Diagnostic]:
    """Those that may come and go with the values. None applies where `plain_radius` answers."""
    checks = (_far_from_start, _no_chain, transient, _doubtful_start)
    return [warning for check in checks if (warning := check(structure, case))]


def model_warnings(structure: Structure, case: NgmAtParameters) -> list[Diagnostic]:
    """Those that hold for as long as the same parameters are 0, and `starts_immune` is the same."""
    checks = (_fluctuating, _running_totals, _transfers, _immune_start, _births_or_moves)
    found = [check(structure, case) for check in checks]
    return list(filter(None, [*found, one_way_contact_warning(structure, case.generation)]))


def _far_from_start(structure: Structure, case: NgmAtParameters) -> Diagnostic | None:
    """Births and steady vaccination lead to the state that is meant. These causes may not."""
    spec, transmission, point = structure.network.spec, structure.transmission, case.point
    state, start = case.disease_free.state, without_infection(transmission, case.initial)
    if case.disease_free.kind == "stated" or case.has_stand_ins or (state == start).all():
        return None
    moved = np.flatnonzero(
        structure.network.is_variable & ~np.isclose(state, start, _NOTICEABLE, 0)
    )
    if drained := [each for each in structure.susceptible if start[each] > 0 and state[each] == 0]:
        cause = f"has nobody left in {state_listing(spec, drained)}"
    elif moved.size:
        cause = f"has {state_listing(spec, moved)} far from the initial value"
    elif _is_driven_by_time(structure, case, start):
        cause = (
            f"is reached only if the rates stay for ever as at {spec.clock.describe(point.start)}"
        )
    else:
        return None
    with contextlib.suppress(NoReproductionNumber):
        value = next_generation(point, transmission, point.start, start).spectral_radius()
        if drained or not math.isclose(value, case.value, rel_tol=_NOTICEABLE):
            message = (
                f"the disease-free equilibrium {cause}; "
                f"at the initial population R0 would be {value:.7g}"
            )
            return Diagnostic("W720", message, hint="A 'disease_free' line picks the state.")
    return None


def _is_driven_by_time(structure: Structure, case: NgmAtParameters, state: np.ndarray) -> bool:
    """Whether the flows among the uninfected change later, as when a campaign ends."""
    point, transmission = case.point, structure.transmission
    if not rates_read_time(structure.network.spec):
        return False
    times = (
        point.start
        + np.r_[0, np.geomspace(1e-2, 1e5, 15), np.linspace(0, _span(structure, case), 9)]
    )
    drifts = [
        uninfected_system(point, transmission, t, state)[0](state[transmission.dfe_unknowns])
        for t in times
    ]
    return not np.allclose(drifts, drifts[0], 1e-9, 1e-12 * abs(state).max())


def _span(structure: Structure, case: NgmAtParameters) -> float:
    start, end = case.point.start, structure.network.spec.clock.end
    return end - start if end is not None and start < end < math.inf else 1000


def _no_chain(_: Structure, case: NgmAtParameters) -> Diagnostic | None:
    if case.radii:
        return None
    message = "R0 is 0, because no chain of infection is possible at the start time"
    hint = (
        "Look for a rate that is 0 or switched off then, for a population left empty, "
        "or for a power of the infected above 1."
    )
    return Diagnostic("W721", message, hint=hint)


def transient(structure: Structure, case: NgmAtParameters) -> Diagnostic | None:
    spec, transmission, found = structure.network.spec, structure.transmission, case.disease_free
    point = case.point
    if case.has_stand_ins or not is_transient(point, transmission, point.start, found, case.value):
        return None
    hint = f"A line such as 'disease_free {_first_susceptible(structure)} = 1000' picks the state."
    if found.holds_counters:
        filling = point.dydt(point.start, found.state)[transmission.absorbing] != 0
        names = state_listing(
            spec, transmission.absorbing[filling] if filling.any() else transmission.absorbing
        )
        message = (
            f"the rates count {names}, which only grows and so never settles; "
            "R0 is taken with it held at its initial value"
        )
        hint = "If N counts it by mistake, define N as the living, as in 'let N = S + I + R'."
        return Diagnostic("W726", message, hint=hint)
    reason = {
        "shares": "the population grows or shrinks for ever, and R0 depends on its size",
        "no equilibrium": "the population reaches no equilibrium",
        "no susceptibles": "the susceptibles run out",
    }[found.kind]
    message = f"without disease {reason}; R0 is for the initial population, and changes from there"
    return Diagnostic("W725", message, hint=hint)


def _doubtful_start(structure: Structure, case: NgmAtParameters) -> Diagnostic | None:
    other = structure.other_start
    return _start_warning(structure, case, other) if other else None


def _start_warning(
    structure: Structure, case: NgmAtParameters, other: Transmission
) -> Diagnostic | None:
    spec = structure.network.spec
    if spec.disease_free or case.has_stand_ins:
        return None
    with contextlib.suppress(NoReproductionNumber):
        if math.isclose(value := value_with(case, other), case.value, rel_tol=_NOTICEABLE):
            return None
        states = np.setxor1d(structure.transmission.zero_at_dfe, other.zero_at_dfe)
        readings = ["there without disease too", "there through past infection, and put back"]
        taken, rival = readings if np.isin(states, other.zero_at_dfe).all() else readings[::-1]
        message = (
            f"those who start in {state_listing(spec, states)} are taken to be {taken}; "
            f"were they {rival}, R0 would be {value:.7g}"
        )
        names = _first_susceptible(structure), spec.state_names[states[0]]
        hint = "A line such as 'disease_free {} = 200, {} = 800' picks the state.".format(*names)
        return Diagnostic("W727", message, hint=hint)
    return None


def starts_immune(structure: Structure, initial: np.ndarray) -> np.ndarray:
    """The uninfected states that are put back, if they hold a noticeable share at the start."""
    transmission = structure.transmission
    states = np.setdiff1d(
        transmission.zero_at_dfe[transmission.origin_states >= 0], transmission.infected
    )
    states = states[initial[states] > 0]
    is_many = initial[states].sum() > _MANY_IMMUNE * initial[: transmission.first_variable].sum()
    return states if is_many else states[:0]


def _immune_start(structure: Structure, case: NgmAtParameters) -> Diagnostic | None:
    """`init R = p*N` may be past infection, but it is also how coverage is often written."""
    whole, states = structure.transmission, starts_immune(structure, case.initial)
    if not states.size or structure.other_start:
        return None
    kept = ~np.isin(whole.zero_at_dfe, states)
    return _start_warning(
        structure,
        case,
        replace(
            whole, zero_at_dfe=whole.zero_at_dfe[kept], origin_states=whole.origin_states[kept]
        ),
    )


def _births_or_moves(structure: Structure, case: NgmAtParameters) -> Diagnostic | None:
    network, whole, point = structure.network, structure.transmission, case.point
    kept = ~structure.implied.doubtful[whole.infections]
    if kept.all() or network.spec.infections:
        return None
    other = replace(
        whole,
        infections=whole.infections[kept],
        changed_states=whole.changed_states[kept],
        stoichiometry=whole.stoichiometry[kept],
    )
    with contextlib.suppress(NoReproductionNumber):
        value = next_generation(
            point, other, point.start, case.disease_free.state
        ).spectral_radius()
        if not math.isclose(value, case.value, rel_tol=_NOTICEABLE):
            message = (
                f"{flow_listing(network, whole.infections[~kept])} is taken to bring in new cases, "
                f"as births do; if it only moves the infected on, R0 is {value:.7g}"
            )
            hint = "Write a move as one arrow, or list the new cases in an 'infections' line."
            return Diagnostic("W731", message, hint=hint)
    return None


def independent_events_warning(structure: Structure) -> Diagnostic | None:
    """For stochastic results, in which an outflow and an inflow are never one event."""
    implied, names = structure.implied, structure.network.spec.state_names
    origins, ends = (implied.by_contact + implied.spontaneous).nonzero()
    is_infected = np.isin(ends, structure.transmission.infected) & (origins != ends)
    if not is_infected.any():
        return None
    origin, end = names[origins[is_infected][0]], names[ends[is_infected][0]]
    message = (
        f"leaving {origin} and entering {end} are on separate lines, and so are independent "
        "events; people are not conserved, and the chances are not those of a move"
    )
    return Diagnostic(
        "W658", message, hint=f"Write each move as one arrow, as in '{origin} -> {end} : ...'."
    )


def one_way_contact_warning(structure: Structure, generation: NextGeneration) -> Diagnostic | None:
    """Awareness and predators spread as a disease does, and the disease draws on one of them."""
    network, cycles = structure.network, generation.components()
    if network.spec.infected or not 1 < len(cycles) <= 50:
        return None
    chains = np.zeros((len(cycles), network.size))
    for row, cycle in zip(chains, cycles, strict=True):
        row[generation.infected[cycle]] = 1
    draws = chains @ network.moves(structure.contacts) @ chains.T > 0
    one_way = draws & ~draws.T
    if not one_way.any():
        return None
    first, second = (
        state_listing(network.spec, np.flatnonzero(chains[k])) for k in np.argwhere(one_way)[0]
    )
    message = f"{first} and {second} both spread by contact, so both are taken to be infected"
    hint = "If one is no disease, list the infected in a line such as 'infected E, I'."
    return Diagnostic("W730", message, hint=hint)


def _fluctuating(structure: Structure, case: NgmAtParameters) -> Diagnostic | None:
    point, state = case.point, case.disease_free.state
    spec, transmission = structure.network.spec, structure.transmission
    if not rates_read_time(spec):
        return None
    calls = (x for formula in formulas_of(spec) for x in walk(formula) if isinstance(x, Call))
    may_recur = any(call.function in _PERIODIC for call in calls)

    random, span = np.random.default_rng(0), _span(structure, case)
    # Narrow seasons take many times to find, and long ones times far past the end.
    count = (1000 if may_recur else 100) // (1 + len(state) // 300) + 30
    shares = np.r_[0, random.uniform(0, 1, count), 10 ** random.uniform(-3, 3, count)]
    few = 1e-6 * (state.max() or 1) * random.uniform(0.5, 1, len(transmission.infected))
    weights = random.uniform(0.5, 1, len(state))
    seeded = with_trace(transmission, state, few)

    def reading(time: float) -> tuple[float, float, float, float]:
        """What the infected and the uninfected do, imports aside, and the sizes of both."""
        plain = weights * point.dydt(time, state)
        rise = (weights * point.dydt(time, seeded) - plain)[transmission.infected]
        imports = weights * transmission.gains(point.flows(time, state), len(state))
        drift, size = (plain - imports)[transmission.dfe_unknowns], abs(plain).sum()
        return rise.sum(), drift.sum(), size + abs(rise).sum(), size

    readings = np.nan_to_num([reading(point.start + span * share) for share in np.sort(shares)])
    for values, sizes in zip(readings.T[:2], readings.T[2:], strict=True):
        steps = np.diff(values)
        signs = np.sign(steps[abs(steps) > 1e-12 * (sizes[1:] + sizes[:-1])])
        if np.count_nonzero(np.diff(signs)) >= _FEWEST_TURNS:
            message = (
                "the rates rise and fall with time, and R0 holds them as they are at "
                f"{spec.clock.describe(point.start)}; it is not the threshold over a whole period"
            )
            hint = "'r0 --over-time' follows them."
            return Diagnostic("W728", message, hint=hint)
    return None


def _running_totals(structure: Structure, case: NgmAtParameters) -> Diagnostic | None:
    point, state = case.point, case.disease_free.state
    if not (
        rates_read_integrals(structure.network.spec) and point.integrands(point.start, state).any()
    ):
        return None
    message = "a rate reads a cumulative(...) that grows without disease, and R0 holds it at 0"
    return Diagnostic("W732", message, hint="'r0 --over-time' follows it.")


def _transfers(structure: Structure, _: NgmAtParameters) -> Diagnostic | None:
    """Seeding cases is like importing them, and a tally's reset changes no rate."""
    spec, transmission = structure.network.spec, structure.transmission

    def names_among(states: np.ndarray) -> set[str]:
        spans = spec.state_slices.items()
        return {name for name, at in spans if ((at.start <= states) & (states < at.stop)).any()}

    infected, read = names_among(transmission.infected), names_among(transmission.dfe_unknowns)
    read |= names_in_rates(spec) - names_among(transmission.zero_at_dfe)
    for transfer in spec.transfers:
        sources, targets = (
            {end.compartment.name for end in side} for side in (transfer.sources, transfer.targets)
        )
        is_seeding = targets & infected and not (sources & infected or targets & read - infected)
        if (sources | targets) & (infected | read) and not is_seeding:
            message = "R0 leaves out instant transfers, so it is the number without them"
            hint = "'r0 --over-time' follows them. For pulses that recur, write a steady flow."
            return Diagnostic("W729", message, transfer.place, hint)
    return None


def _first_susceptible(structure: Structure) -> str:
    names = structure.network.spec.state_names
    return names[structure.susceptible[0]] if structure.susceptible.size else "S"
