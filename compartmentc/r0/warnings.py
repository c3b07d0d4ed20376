"""Warnings about the assumptions that can change R0. They accompany every R0 that is reported."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.model.dependencies import names_in_rates, rates_read_integrals, rates_read_time
from compartmentc.model.expressions import Call, walk
from compartmentc.model.functions import JUMPS, PERIODIC
from compartmentc.r0.generic_values import rate_expressions
from compartmentc.r0.network import flow_listing, state_listing
from compartmentc.r0.numeric import NgmAtParameters
from compartmentc.r0.structure import Structure, clearing_only
from compartmentc.standalone.disease_free import is_transient, uninfected_system, without_infection
from compartmentc.standalone.next_generation import (
    NextGeneration,
    NoReproductionNumber,
    Transmission,
    perturb_infected,
)

_R0_RTOL = 0.01
_MIN_IMMUNE_FRACTION = 0.02
_PERIODIC = (*PERIODIC, *JUMPS)
# A lockdown and its lifting give a rate one turning point. Seasons give it many.
_MIN_TURNING_POINTS = 3


@dataclass(frozen=True)
class Transience:
    """Why the population has no steady state without disease, and what that means for R0."""

    code: str
    cause: str
    effect_on_r0: str
    # How to remove the cause, if it looks like a mistake.
    hint: str = ""


def warnings_for(ngm: NgmAtParameters) -> list[Diagnostic]:
    return value_warnings(ngm) + model_warnings(ngm)


def value_warnings(ngm: NgmAtParameters) -> list[Diagnostic]:
    """Those that may come and go with the values. None applies where `dense_r0` answers."""
    warnings = [check(ngm) for check in (_far_from_start, _no_transmission, _transient)]
    return list(filter(None, [*warnings, _ambiguous_start(ngm, ngm.structure.other_start)]))


def model_warnings(ngm: NgmAtParameters) -> list[Diagnostic]:
    """Those that hold for as long as the same parameters are 0, and `starts_immune` is the same."""
    checks = (_seasonal_rates, _growing_cumulative, _transfers, _immune_start, _births_or_moves)
    warnings = [check(ngm) for check in checks]
    return list(filter(None, [*warnings, one_way_contact_warning(ngm.structure, ngm.matrices)]))


def find_transience(ngm: NgmAtParameters) -> Transience | None:
    transmission, point, dfe = ngm.transmission, ngm.point, ngm.dfe
    if ngm.has_placeholders or not is_transient(point, transmission, point.start, dfe, ngm.value):
        return None
    if dfe.absorbing_fixed:
        states = transmission.absorbing
        growing = states[point.dydt(point.start, dfe.state)[states] != 0]
        names = state_listing(ngm.spec, growing if growing.size else states)
        return Transience(
            "W726",
            f"the rates count {names}, which only grows and so has no equilibrium",
            "R0 is taken with it held at its initial value",
            "If N counts it by mistake, define N as the living, as in 'let N = S + I + R'.",
        )
    reason = {
        "shares": "the population grows or shrinks for ever, and R0 depends on its size",
        "no equilibrium": "the population reaches no equilibrium",
        "no susceptibles": "the susceptibles run out",
    }[dfe.kind]
    effect = "R0 is for the initial population, and changes from there"
    return Transience("W725", f"without disease {reason}", effect)


def starts_immune(structure: Structure, initial: np.ndarray) -> np.ndarray:
    """The uninfected states that are zero at the DFE, if many people start in them."""
    transmission = structure.transmission
    cleared = transmission.zero_at_dfe[transmission.origin_states >= 0]
    states = np.setdiff1d(cleared, transmission.infected)
    states, total = states[initial[states] > 0], initial[: transmission.first_variable].sum()
    return states if initial[states].sum() > _MIN_IMMUNE_FRACTION * total else states[:0]


def independent_events_warning(structure: Structure) -> Diagnostic | None:
    """For stochastic results, in which an outflow and an inflow are never one event."""
    implied, names = structure.implied, structure.network.spec.state_names
    origins, targets = (implied.by_contact + implied.spontaneous).nonzero()
    is_infected = np.isin(targets, structure.transmission.infected) & (origins != targets)
    if not is_infected.any():
        return None
    origin, target = names[origins[is_infected][0]], names[targets[is_infected][0]]
    message = (
        f"leaving {origin} and entering {target} are on separate lines, and so are independent "
        "events; people are not conserved, and the chances are not those of a move"
    )
    hint = f"Write each move as one arrow, as in '{origin} -> {target} : ...'."
    return Diagnostic("W658", message, hint=hint)


def one_way_contact_warning(structure: Structure, matrices: NextGeneration) -> Diagnostic | None:
    """A component that feeds another by contact, one way, may be no disease but awareness."""
    network, components = structure.network, matrices.components()
    if network.spec.infected or not 1 < len(components) <= 50:
        return None
    members = np.zeros((len(components), network.size))
    for row, component in zip(members, components, strict=True):
        row[matrices.infected[component]] = 1
    recruits = members @ network.transition_graph(structure.contacts) @ members.T > 0
    one_way = recruits & ~recruits.T
    if not one_way.any():
        return None
    first, second = (
        state_listing(network.spec, np.flatnonzero(members[k])) for k in np.argwhere(one_way)[0]
    )
    message = f"{first} and {second} both spread by contact, so both are taken to be infected"
    hint = "If one is no disease, list the infected in a line such as 'infected E, I'."
    return Diagnostic("W730", message, hint=hint)


def _far_from_start(ngm: NgmAtParameters) -> Diagnostic | None:
    """Births and steady vaccination lead to the state that is meant. These causes may not."""
    spec, transmission = ngm.spec, ngm.transmission
    state, start = ngm.dfe.state, without_infection(transmission, ngm.initial)
    if ngm.dfe.kind == "stated" or ngm.has_placeholders or (state == start).all():
        return None
    is_far = ~np.isclose(state, start, _R0_RTOL, 0)
    moved = np.flatnonzero(ngm.structure.network.is_variable & is_far)
    if depleted := [i for i in ngm.structure.susceptible if start[i] > 0 and state[i] == 0]:
        cause = f"has nobody left in {state_listing(spec, depleted)}"
    elif moved.size:
        cause = f"has {state_listing(spec, moved)} far from the initial value"
    elif _is_driven_by_time(ngm, start):
        when = spec.clock.describe(ngm.point.start)
        cause = f"is reached only if the rates stay for ever as at {when}"
    else:
        return None
    with contextlib.suppress(NoReproductionNumber):
        value = ngm.matrices_with(transmission, start).spectral_radius()
        if depleted or not math.isclose(value, ngm.value, rel_tol=_R0_RTOL):
            message = (
                f"the disease-free equilibrium {cause}; "
                f"at the initial population R0 would be {value:.7g}"
            )
            return Diagnostic("W720", message, hint="A 'disease_free' line picks the state.")
    return None


def _is_driven_by_time(ngm: NgmAtParameters, state: np.ndarray) -> bool:
    """Whether the flows among the uninfected change later, as when a campaign ends."""
    point, transmission = ngm.point, ngm.transmission
    if not rates_read_time(ngm.spec):
        return False
    offsets = np.r_[0, np.geomspace(1e-2, 1e5, 15), np.linspace(0, _duration(ngm), 9)]
    times = point.start + offsets
    drifts = [
        uninfected_system(point, transmission, t, state)[0](state[transmission.dfe_unknowns])
        for t in times
    ]
    return not np.allclose(drifts, drifts[0], 1e-9, 1e-12 * abs(state).max())


def _duration(ngm: NgmAtParameters) -> float:
    start, end = ngm.point.start, ngm.spec.clock.end
    return end - start if end is not None and start < end < math.inf else 1000


def _no_transmission(ngm: NgmAtParameters) -> Diagnostic | None:
    if ngm.radii:
        return None
    message = "R0 is 0, because no chain of infection is possible at the start time"
    hint = (
        "Look for a rate that is 0 or switched off then, for a population left empty, "
        "or for a power of the infected above 1."
    )
    return Diagnostic("W721", message, hint=hint)


def _transient(ngm: NgmAtParameters) -> Diagnostic | None:
    if (transience := find_transience(ngm)) is None:
        return None
    hint = f"A line such as 'disease_free {_first_susceptible(ngm)} = 1000' picks the state."
    message = f"{transience.cause}; {transience.effect_on_r0}"
    return Diagnostic(transience.code, message, hint=transience.hint or hint)


def _ambiguous_start(ngm: NgmAtParameters, other: Transmission | None) -> Diagnostic | None:
    """`other` is another interpretation of the initial state, which may give another R0."""
    spec = ngm.spec
    if other is None or spec.disease_free or ngm.has_placeholders:
        return None
    with contextlib.suppress(NoReproductionNumber):
        if math.isclose(value := ngm.r0_with(other), ngm.value, rel_tol=_R0_RTOL):
            return None
        states = np.setxor1d(ngm.transmission.zero_at_dfe, other.zero_at_dfe)
        taken = "there without disease too"
        alternative = "there through past infection, and put back"
        if not np.isin(states, other.zero_at_dfe).all():
            taken, alternative = alternative, taken
        message = (
            f"those who start in {state_listing(spec, states)} are taken to be {taken}; "
            f"were they {alternative}, R0 would be {value:.7g}"
        )
        names = _first_susceptible(ngm), spec.state_names[states[0]]
        hint = "A line such as 'disease_free {} = 200, {} = 800' picks the state.".format(*names)
        return Diagnostic("W727", message, hint=hint)
    return None


def _immune_start(ngm: NgmAtParameters) -> Diagnostic | None:
    """`init R = p*N` may be past infection, but it is also how coverage is often written."""
    transmission, states = ngm.transmission, starts_immune(ngm.structure, ngm.initial)
    if not states.size or ngm.structure.other_start:
        return None
    other = clearing_only(transmission, ~np.isin(transmission.zero_at_dfe, states))
    return _ambiguous_start(ngm, other)


def _births_or_moves(ngm: NgmAtParameters) -> Diagnostic | None:
    network, transmission = ngm.structure.network, ngm.transmission
    certain = ~ngm.structure.implied.ambiguous[transmission.infections]
    if certain.all() or network.spec.infections:
        return None
    other = replace(
        transmission,
        infections=transmission.infections[certain],
        changed_states=transmission.changed_states[certain],
        stoichiometry=transmission.stoichiometry[certain],
    )
    with contextlib.suppress(NoReproductionNumber):
        value = ngm.matrices_with(other, ngm.dfe.state).spectral_radius()
        if not math.isclose(value, ngm.value, rel_tol=_R0_RTOL):
            message = (
                f"{flow_listing(network, transmission.infections[~certain])} is taken to bring in "
                f"new cases, as births do; if it only moves the infected on, R0 is {value:.7g}"
            )
            hint = "Write a move as one arrow, or list the new cases in an 'infections' line."
            return Diagnostic("W731", message, hint=hint)
    return None


def _seasonal_rates(ngm: NgmAtParameters) -> Diagnostic | None:
    """Count the turning points in time of random projections of dy/dt near the DFE."""
    point, state = ngm.point, ngm.dfe.state
    spec, transmission = ngm.spec, ngm.transmission
    if not rates_read_time(spec):
        return None
    calls = (x for formula in rate_expressions(spec) for x in walk(formula) if isinstance(x, Call))
    may_recur = any(call.function in _PERIODIC for call in calls)

    rng, span = np.random.default_rng(0), _duration(ngm)
    # Narrow seasons take many times to find, and long ones times far past the end.
    count = (1000 if may_recur else 100) // (1 + len(state) // 300) + 30
    fractions = np.r_[0, rng.uniform(0, 1, count), 10 ** rng.uniform(-3, 3, count)]
    epsilon = 1e-6 * (state.max() or 1) * rng.uniform(0.5, 1, len(transmission.infected))
    weights = rng.uniform(0.5, 1, len(state))
    seeded = perturb_infected(transmission, state, epsilon)

    def projections(time: float) -> tuple[float, float, float, float]:
        """The growth of the infected, the drift of the uninfected, and a scale for each."""
        unseeded = weights * point.dydt(time, state)
        growth = (weights * point.dydt(time, seeded) - unseeded)[transmission.infected]
        imports = weights * transmission.gains(point.flows(time, state), len(state))
        drift, size = (unseeded - imports)[transmission.dfe_unknowns], abs(unseeded).sum()
        return growth.sum(), drift.sum(), size + abs(growth).sum(), size

    samples = np.nan_to_num([projections(point.start + span * x) for x in np.sort(fractions)])
    for values, sizes in zip(samples.T[:2], samples.T[2:], strict=True):
        steps = np.diff(values)
        signs = np.sign(steps[abs(steps) > 1e-12 * (sizes[1:] + sizes[:-1])])
        if np.count_nonzero(np.diff(signs)) >= _MIN_TURNING_POINTS:
            message = (
                "the rates rise and fall with time, and R0 holds them as they are at "
                f"{spec.clock.describe(point.start)}; it is not the threshold over a whole period"
            )
            hint = "'r0 --over-time' follows them."
            return Diagnostic("W728", message, hint=hint)
    return None


def _growing_cumulative(ngm: NgmAtParameters) -> Diagnostic | None:
    spec, point = ngm.spec, ngm.point
    if not (rates_read_integrals(spec) and point.integrands(point.start, ngm.dfe.state).any()):
        return None
    message = "a rate reads a cumulative(...) that grows without disease, and R0 holds it at 0"
    return Diagnostic("W732", message, hint="'r0 --over-time' follows it.")


def _transfers(ngm: NgmAtParameters) -> Diagnostic | None:
    """Seeding cases is like importing them, and resetting an unread state changes no rate."""
    spec, transmission = ngm.spec, ngm.transmission

    def names_among(states: np.ndarray) -> set[str]:
        spans = spec.state_slices.items()
        return {name for name, x in spans if ((x.start <= states) & (states < x.stop)).any()}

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


def _first_susceptible(ngm: NgmAtParameters) -> str:
    susceptible = ngm.structure.susceptible
    return ngm.spec.state_names[susceptible[0]] if susceptible.size else "S"
