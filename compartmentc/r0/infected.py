"""Find the contact flows and the infected states, by evaluating the rates at generic values.

A contact flow is one that its source cannot sustain alone. The influence graph has an edge A -> B
if, in an uninfected population, a few people in A make B grow: they move there, shed into it, or
send others there by contact. Those who are sent add no edge. The infected states are the strongly
connected components that contain a contact edge, and all that leads into one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from compartmentc.engine.evaluator import Point
from compartmentc.r0.network import Network, reachable

# A rate counts as 0 below this fraction of its scale.
_ZERO_RTOL = 3e-14
_RTOL = 1e-9
_EXTRA_SAMPLES = 6
_SMALL_FRACTION, _TINY_FRACTION = 1e-4, 1e-40
_MAX_PASSES = 4


@dataclass(frozen=True)
class GenericModel:
    """A model at generic parameter values, with a generic `state` that fills every compartment."""

    network: Network
    point: Point
    time: float
    initial: np.ndarray
    state: np.ndarray

    @classmethod
    def of(cls, network: Network, point: Point, time: float, initial: np.ndarray) -> "GenericModel":
        weights = np.random.default_rng(0).uniform(0.5, 1, network.size)
        total = initial[~network.is_variable].sum()
        counts = weights * (total or 1.0) / network.size
        if total:
            # A compartment that no flow changes, such as a flag, is a constant.
            counts = np.where(network.is_changed, counts, initial)
        variables = np.where(initial != 0, initial * (1 + weights / 10), weights / 10)
        return cls(network, point, time, initial, np.where(network.is_variable, variables, counts))

    def restricted_to(self, states: np.ndarray) -> np.ndarray:
        """The generic state here, and 0 elsewhere. Other variables keep their initial values."""
        return np.where(states, self.state, self.initial * self.network.is_variable)

    def rates(self, y: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.network.rates(self.point, self.time, y), posinf=0, neginf=0)

    def rates_without(self, state: int) -> np.ndarray:
        return self.rates(np.where(np.arange(self.network.size) == state, 0, self.state))

    @cached_property
    def contacts(self) -> "Contacts":
        return _find_contacts(self)


@dataclass(frozen=True)
class Contacts:
    # Flows that stop when only their source is occupied, as beta*S*I/N does.
    pure: np.ndarray
    # Flows that only slow down, as (beta*I/N + imported)*S does.
    partial: np.ndarray
    # A row for each state: the rates when only it is occupied, less `empty_rates`.
    isolated_rates: Any
    # The rates in an empty population, and the most that they differ from those in a full one.
    empty_rates: np.ndarray
    scales: np.ndarray

    @property
    def any(self) -> np.ndarray:
        return self.pure | self.partial

    def is_active(self, rates: np.ndarray) -> np.ndarray:
        return abs(rates - self.empty_rates) > _ZERO_RTOL * self.scales


def _find_contacts(generic: GenericModel) -> Contacts:
    network = generic.network
    empty = generic.restricted_to(np.zeros(network.size, dtype=bool))
    generic_rates, empty_rates = generic.rates(generic.state), generic.rates(empty)
    # A rate may be switched off once there are many cases.
    fractions = 10 ** np.random.default_rng(0).uniform(-6, 0, (_EXTRA_SAMPLES, network.size))
    others = (generic.rates(np.where(network.is_variable, 1, x) * generic.state) for x in fractions)
    scales = abs(np.array([generic_rates, *others]) - empty_rates).max(axis=0)
    by_source = network.sources.multiply(network.source_count == 1).tocsr()
    by_source.eliminate_zeros()

    partial, rows = np.zeros(len(generic_rates), dtype=bool), []
    for state in range(network.size):
        y = empty.copy()
        y[state] = generic.state[state]
        rates = generic.rates(y)
        flows = np.flatnonzero(abs(rates - empty_rates) > _ZERO_RTOL * scales)
        rows.append((flows, (rates - empty_rates)[flows]))

        exits = by_source.indices[by_source.indptr[state] : by_source.indptr[state + 1]]
        exits = exits[np.isin(exits, flows) & _exceeds(generic_rates[exits], rates[exits])]
        if exits.size:
            # A rate that is superlinear in its own source is density dependence, not contact.
            y[state] /= 2
            is_crowding = _exceeds(rates[exits] + empty_rates[exits], 2 * generic.rates(y)[exits])
            without = generic.rates_without(state)
            partial[exits] = ~is_crowding & ~_exceeds(without[exits], empty_rates[exits])

    isolated = _csr_from_rows(rows, len(generic_rates))
    is_spontaneous = np.where(
        network.source_count == 0,
        abs(isolated).sum(axis=0) > 0,
        abs(isolated).multiply(network.sources).sum(axis=0) > 0,
    )
    # A net rate that runs backwards with its target alone needs no contact either.
    runs_backwards = (isolated < 0).multiply(network.targets).sum(axis=0) > 0
    pure = (scales > 0) & ~is_spontaneous & ~runs_backwards
    return Contacts(pure, partial, isolated, empty_rates, scales)


def find_infected(generic: GenericModel, declared: np.ndarray | None = None) -> np.ndarray:
    """A mask of the infected states. `declared` marks the flows in an `infections` line."""
    if declared is not None:
        return _infected_via(generic, declared)
    network = generic.network
    entering = generic.contacts.any & network.has_target
    # Births to couples need a contact too, so flows with no source come second.
    infected = _infected_via(generic, entering & (network.source_count > 0))
    return infected if infected.any() else _infected_via(generic, entering)


def spontaneous_graph(network: Network, isolated: Any) -> Any:
    """Edges from each state to those that it feeds by itself. A net rate may run backwards."""
    backwards = (isolated < 0).multiply(network.targets) @ network.sources.T
    return sparse.csr_array((isolated > 0) @ network.targets.T + backwards > 0)


def _csr_from_rows(rows: list[tuple[np.ndarray, np.ndarray]], width: int) -> Any:
    """A sparse matrix from the columns and the values in each row."""
    columns, values = map(np.concatenate, zip(*rows, strict=True))
    indptr = np.cumsum([0, *(len(indices) for indices, _ in rows)])
    return sparse.csr_array((values, columns, indptr), (len(rows), width))


def _exceeds(rate: np.ndarray, other: np.ndarray) -> np.ndarray:
    return rate > other + _RTOL * abs(other)


def _infected_via(generic: GenericModel, flows: np.ndarray) -> np.ndarray:
    """The infected states if `flows` are the candidate infections, by fixed-point iteration."""
    network, contacts = generic.network, generic.contacts
    infected = np.zeros(network.size, dtype=bool)
    if not flows.any():
        return infected

    distance = _distance_from_contact(network, contacts, flows)
    others = network.sources_of(contacts.any) | np.isinf(distance) & ~network.is_variable
    for _ in range(_MAX_PASSES):
        uninfected = _without_carriers(generic, flows, others, distance)
        driven = _driven_flows(generic, uninfected)
        estimate, labels, cycles = _infection_cycles(generic, flows, driven)

        # Treatment slots that are refilled as they free up spread like a disease, but never grow.
        if len(cycles) > 1:
            conserved = _conserved_cycles(generic, estimate, labels, cycles)
            if 0 < conserved.size < len(cycles):
                remaining = flows & ~network.entering(np.isin(labels, conserved))
                return _infected_via(generic, remaining)
        # A state that was left out as a carrier may be needed for an edge.
        is_final = (estimate == infected).all() or (uninfected == others).all()
        infected, others = estimate, ~estimate & ~network.is_variable
        if is_final:
            break
    return infected


def _distance_from_contact(network: Network, contacts: Contacts, flows: np.ndarray) -> np.ndarray:
    """The number of edges from a contact's target. A state fed by shedding is 1/2 nearer."""
    isolated = contacts.isolated_rates
    graph = spontaneous_graph(network, isolated)
    produced = spontaneous_graph(network, isolated.multiply(network.source_count == 0))
    is_shed = (produced.sum(axis=0) > 0) & ~produced.diagonal()
    origins = np.flatnonzero(network.targets_of(flows))
    if not origins.size:
        return np.full(network.size, np.inf)
    return dijkstra(graph, indices=origins, min_only=True) - is_shed / 2


def _without_carriers(
    generic: GenericModel, flows: np.ndarray, states: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """These states, less those that must be empty for all contact to stop, found by bisection.

    Carriers are among the sources of contact where there is superinfection, and among the states
    that no contact leads to where there are index cases.
    """
    network, contacts = generic.network, generic.contacts

    def active(present: np.ndarray) -> np.ndarray:
        rates = generic.rates(generic.restricted_to(present))
        return flows & contacts.pure & contacts.is_active(rates)

    def add_if_inactive(present: np.ndarray, candidates: np.ndarray, flow: int) -> None:
        present[candidates] = True
        if active(present)[flow]:
            present[candidates] = False
            for half in np.array_split(candidates, 2) if len(candidates) > 1 else ():
                add_if_inactive(present, half, flow)

    done = np.zeros(len(flows), dtype=bool)
    while (remaining := np.flatnonzero(active(states) & ~done)).size:
        flow = remaining[0]
        done[flow] = True
        present = np.zeros(network.size, dtype=bool)
        if network.source_count[flow] == 1:
            present = network.sources_of(np.arange(len(flows)) == flow) & states
        if not active(present)[flow]:
            candidates = np.flatnonzero(states & ~present)
            order = np.argsort(-distance[candidates], kind="stable")
            add_if_inactive(present, candidates[order], flow)
            states = present
    return states


def _driven_flows(generic: GenericModel, uninfected: np.ndarray) -> Any:
    """A row for each state: the flows that a few people in it start, or speed up by contact."""
    contacts, y = generic.contacts, generic.restricted_to(uninfected)
    before = generic.rates(y)
    is_inactive = ~contacts.is_active(before)
    rows = []
    for state in range(len(y)):
        perturbed = y.copy()
        perturbed[state] += _SMALL_FRACTION * generic.state[state]
        increase = generic.rates(perturbed) - before
        increase = np.where(
            contacts.pure & is_inactive, abs(increase), increase * (is_inactive | contacts.partial)
        )
        flows = np.flatnonzero(increase > _ZERO_RTOL * (contacts.scales + 1e3 * abs(before)))
        rows.append((flows, np.ones(len(flows))))
    driven = _csr_from_rows(rows, len(before))
    return driven - driven.multiply(generic.network.sources.multiply(contacts.partial))


def _infection_cycles(
    generic: GenericModel, flows: np.ndarray, driven: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The infected, each state's strong component, and the components with a contact edge."""
    network, isolated = generic.network, generic.contacts.isolated_rates
    by_contact = driven.multiply(flows)
    by_contact -= by_contact.multiply(network.sources.multiply(network.source_count == 1))
    susceptible = np.zeros(network.size, dtype=bool)
    while True:
        edges = spontaneous_graph(network, isolated) + driven @ network.targets.T
        graph = sparse.csr_array(edges > 0)
        _, labels = connected_components(graph, connection="strong")
        drivers, targets = (by_contact @ network.targets.T).nonzero()
        cycles = np.unique(labels[targets[labels[targets] == labels[drivers]]])
        infected = reachable(graph.T, np.isin(labels, cycles))

        # Imported infection links the susceptibles to a cycle, as relapse links the recovered.
        infections = flows & (by_contact.T @ infected > 0) & network.entering(infected)
        sources = network.sources_of(infections & (network.source_count == 1))
        exposed = _susceptibles(generic, infections, sources & infected, sources & ~infected)
        if not (exposed & ~susceptible).any():
            return infected, labels, cycles
        susceptible |= exposed
        stages = _upstream_stages(graph, network.targets_of(infections), sources, drivers)
        is_import = network.entering(stages) & np.where(
            network.source_count == 0, exposed @ abs(isolated) > 0, network.leaving(exposed)
        )
        isolated = isolated.multiply(~is_import)
        driven = driven - driven.multiply(network.sources.multiply(exposed[:, None]))


def _upstream_stages(
    graph: Any, at_infection: np.ndarray, sources: np.ndarray, drivers: np.ndarray
) -> np.ndarray:
    """The stages from infection to infectiousness, and those that lead into them."""
    stages = at_infection.copy()
    stages[drivers] = True
    return reachable(graph.T, stages, avoiding=sources & ~stages)


def _susceptibles(
    generic: GenericModel, flows: np.ndarray, among: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Which contact sources `among` the seemingly infected are susceptible, as the `known` are.

    One that fills only after others are infected is a latent or relapsing stage, unless it has the
    same rate of imported infection as they do.
    """
    network, contacts = generic.network, generic.contacts
    at_infection = network.targets_of(flows)
    among = among & ~at_infection
    if not among.any():
        return among
    is_infection = network.entering(at_infection)
    moves = network.transition_graph(~is_infection | network.leaving(at_infection))
    first_infected = network.targets_of(flows & network.leaving(known))
    is_later = reachable(network.transition_graph(), first_infected)
    naive = known | _birth_states(network, contacts, at_infection)
    is_later &= ~reachable(moves, naive, avoiding=at_infection)

    # Compare the rates of import per capita, and relative to the generic rate of infection.
    imported = contacts.isolated_rates.multiply(network.sources) @ is_infection
    generic_rates = network.sources @ (is_infection * generic.rates(generic.state))
    with np.errstate(all="ignore"):
        for rate in (imported / generic.state, imported / generic_rates):
            is_later &= ~np.isin(np.float32(rate), np.float32(rate[known & (imported > 0)]))

    # Of the others, prefer the terminal components: where people end up without infection.
    candidates = among & ~is_later
    _, labels = connected_components(moves, connection="strong")
    origins, targets = moves.nonzero()
    leads_on = reachable(moves.T, candidates, avoiding=at_infection)[targets]
    leads_on &= labels[origins] != labels[targets]
    last = candidates & ~np.isin(labels, labels[origins[leads_on]])
    return last if last.any() else candidates


def _birth_states(network: Network, contacts: Contacts, at_infection: np.ndarray) -> np.ndarray:
    """The states with an inflow from outside, in an empty or wholly susceptible population."""
    parents = network.sources_of(contacts.any) & ~at_infection
    is_active = (contacts.empty_rates > 0) | (parents @ (contacts.isolated_rates > 0) > 0)
    return network.targets_of(is_active & (network.source_count == 0)) & ~at_infection


def _conserved_cycles(
    generic: GenericModel, infected: np.ndarray, labels: np.ndarray, cycles: np.ndarray
) -> np.ndarray:
    """The cycles whose total is conserved: their block of the Jacobian has zero column sums."""
    network, states = generic.network, np.flatnonzero(np.isin(labels, cycles))
    occupied = generic.restricted_to(~network.is_variable)
    y = np.where(infected, _TINY_FRACTION * generic.state, occupied)

    flow_jacobian = network.derivatives(generic.point, generic.time, y, states)
    columns, stoichiometry = np.arange(len(states)), network.stoichiometry.tocsr()[states]
    cycle_of = np.searchsorted(cycles, labels[states])
    members = sparse.csr_array((np.ones(len(states)), (cycle_of, columns)))
    net = (members @ stoichiometry @ flow_jacobian)[cycle_of, columns]
    gross = (members @ abs(stoichiometry) @ abs(flow_jacobian))[cycle_of, columns]
    return cycles[members @ (abs(net) > 1e-11 * gross) == 0]
