"""Find the infected states: those from which a chain of infection can go on.

One state is linked to another if a few people in it make the other grow, in a population with no
infection. The few may move there, shed into it, or draw others there by contact. Those who are
drawn make no link. Infection is a cycle of links with a contact in it, and all that leads into one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from compartmentc.engine.evaluator import Point
from compartmentc.r0.network import Network, reached

# MERGED
# Tell the flows that need a contact from those that happen of themselves, by trying them.

# A rate is 0 if it is this small a part of its size with everyone there.
NOTHING = 3e-14
_ROUNDING = 1e-9
_OTHER_CROWDS = 6


@dataclass(frozen=True)
class Trial:
    """A model at generic values, with `crowd` a state in which every compartment has people."""

    network: Network
    point: Point
    time: float
    initial: np.ndarray
    crowd: np.ndarray

    @classmethod
    def of(cls, network: Network, point: Point, time: float, initial: np.ndarray) -> "Trial":
        spread = np.random.default_rng(0).uniform(0.5, 1, network.size)
        total = initial[~network.is_variable].sum()
        counts = spread * (total or 1.0) / network.size
        if total:
            # A compartment that no flow changes, such as a flag, is a constant.
            counts = np.where(network.is_changed, counts, initial)
        variables = np.where(initial != 0, initial * (1 + spread / 10), spread / 10)
        return cls(network, point, time, initial, np.where(network.is_variable, variables, counts))

    def only(self, states: np.ndarray) -> np.ndarray:
        """The crowd in these states and nobody elsewhere. Other variables keep their start."""
        return np.where(states, self.crowd, self.initial * self.network.is_variable)

    def rates(self, y: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.network.rates(self.point, self.time, y), posinf=0, neginf=0)


@dataclass(frozen=True)
class Contacts:
    # Flows that stop when their source is alone, as beta*S*I/N does.
    pure: np.ndarray
    # Flows that only slow down, as (beta*I/N + imported)*S does.
    partial: np.ndarray
    # A row for each state: the rates that it keeps up when it is alone, as in recovery and births.
    alone: Any
    # The rates with nobody there, and how large they get with everyone.
    deserted: np.ndarray
    sizes: np.ndarray

    @property
    def any(self) -> np.ndarray:
        return self.pure | self.partial

    def are_running(self, rates: np.ndarray) -> np.ndarray:
        return abs(rates - self.deserted) > NOTHING * self.sizes


def find_contacts(trial: Trial) -> Contacts:
    network = trial.network
    empty = trial.only(np.zeros(network.size, dtype=bool))
    crowded, deserted = trial.rates(trial.crowd), trial.rates(empty)
    # A rate may be switched off once there are many cases.
    shares = 10 ** np.random.default_rng(0).uniform(-6, 0, (_OTHER_CROWDS, network.size))
    others = (trial.rates(np.where(network.is_variable, 1, x) * trial.crowd) for x in shares)
    sizes = abs(np.array([crowded, *others]) - deserted).max(axis=0)
    by_source = network.sources.multiply(network.source_count == 1).tocsr()
    by_source.eliminate_zeros()

    partial, rows = np.zeros(len(crowded), dtype=bool), []
    for state in range(network.size):
        y = empty.copy()
        y[state] = trial.crowd[state]
        rates = trial.rates(y)
        flows = np.flatnonzero(abs(rates - deserted) > NOTHING * sizes)
        rows.append((flows, (rates - deserted)[flows]))

        own = by_source.indices[by_source.indptr[state] : by_source.indptr[state + 1]]
        own = own[np.isin(own, flows) & _exceeds(crowded[own], rates[own])]
        if own.size:
            # A rate that rises with the source's own density as well is crowding, not contact.
            y[state] /= 2
            is_crowding = _exceeds(rates[own] + deserted[own], 2 * trial.rates(y)[own])
            without = trial.rates(np.where(np.arange(network.size) == state, 0, trial.crowd))
            partial[own] = ~is_crowding & ~_exceeds(without[own], deserted[own])

    alone = rows_of(rows, len(crowded))
    is_kept_up = np.where(
        network.source_count == 0,
        abs(alone).sum(axis=0) > 0,
        abs(alone).multiply(network.sources).sum(axis=0) > 0,
    )
    # A net rate that runs backwards with its target alone needs no contact either.
    pure = (sizes > 0) & ~is_kept_up & ~((alone < 0).multiply(network.targets).sum(axis=0) > 0)
    return Contacts(pure, partial, alone, deserted, sizes)


def rows_of(rows: list[tuple[np.ndarray, np.ndarray]], width: int) -> Any:
    """A sparse matrix from the columns and the values in each row."""
    columns, values = map(np.concatenate, zip(*rows, strict=True))
    ends = np.cumsum([0, *(len(each) for each, _ in rows)])
    return sparse.csr_array((values, columns, ends), (len(rows), width))


def _exceeds(rate: np.ndarray, other: np.ndarray) -> np.ndarray:
    return rate > other + _ROUNDING * abs(other)


# MERGED

_FEW, _TRACE = 1e-4, 1e-40
_MOST_PASSES = 4


def find_infected(trial: Trial, contacts: Contacts, stated: np.ndarray | None = None) -> np.ndarray:
    """`stated` are the flows that the user has called infections."""
    network = trial.network
    entering = contacts.any & network.has_target
    if stated is not None:
        return _infected(trial, contacts, stated)
    # Births to couples need a contact too, so flows with no source come second.
    infected = _infected(trial, contacts, entering & (network.source_count > 0))
    return infected if infected.any() else _infected(trial, contacts, entering)


def spontaneous_links(network: Network, alone: Any) -> Any:
    """From a row's state to each that it fills when it is alone. A net rate may run backwards."""
    links = (alone > 0) @ network.targets.T + (alone < 0).multiply(network.targets) @ (
        network.sources.T
    )
    return sparse.csr_array(links > 0)


def _infected(trial: Trial, contacts: Contacts, flows: np.ndarray) -> np.ndarray:
    """`flows` are those that may be infections."""
    network = trial.network
    infected = np.zeros(network.size, dtype=bool)
    if not flows.any():
        return infected

    distance = _distance_from_contact(network, contacts, flows)
    others = network.sources_of(contacts.any) | np.isinf(distance) & ~network.is_variable
    for _ in range(_MOST_PASSES):
        uninfected = _without_carriers(trial, contacts, flows, others, distance)
        drives = _drives(trial, contacts, uninfected)
        found, group, cycles = _chains(trial, contacts, flows, drives)

        # Treatment slots that are refilled as they free up spread like a disease, but never grow.
        if len(cycles) > 1 and 0 < (fixed := _fixed(trial, found, group, cycles)).size < len(
            cycles
        ):
            return _infected(trial, contacts, flows & ~network.entering(np.isin(group, fixed)))
        # A state that was left out as a carrier may be needed for a link.
        is_final = (found == infected).all() or (uninfected == others).all()
        infected, others = found, ~found & ~network.is_variable
        if is_final:
            break
    return infected


def _distance_from_contact(network: Network, contacts: Contacts, flows: np.ndarray) -> np.ndarray:
    """The number of links from the target of a contact. What is shed is a little nearer."""
    links = spontaneous_links(network, contacts.alone)
    produced = spontaneous_links(network, contacts.alone.multiply(network.source_count == 0))
    is_shed = (produced.sum(axis=0) > 0) & ~produced.diagonal()
    origins = np.flatnonzero(network.targets_of(flows))
    if not origins.size:
        return np.full(network.size, np.inf)
    return dijkstra(links, indices=origins, min_only=True) - is_shed / 2


def _without_carriers(
    trial: Trial, contacts: Contacts, flows: np.ndarray, states: np.ndarray, distance: np.ndarray
) -> np.ndarray:
    """These states, less those that have to go for all contact to stop.

    Carriers are among the sources of contact where there is superinfection, and among the states
    that no contact leads to where there are index cases.
    """
    network = trial.network

    def running(present: np.ndarray) -> np.ndarray:
        return flows & contacts.pure & contacts.are_running(trial.rates(trial.only(present)))

    def admit(present: np.ndarray, candidates: np.ndarray, flow: int) -> None:
        present[candidates] = True
        if running(present)[flow]:
            present[candidates] = False
            for half in np.array_split(candidates, 2) if len(candidates) > 1 else ():
                admit(present, half, flow)

    done = np.zeros(len(flows), dtype=bool)
    while (left := np.flatnonzero(running(states) & ~done)).size:
        flow = left[0]
        done[flow] = True
        present = np.zeros(network.size, dtype=bool)
        if network.source_count[flow] == 1:
            present = network.sources_of(np.arange(len(flows)) == flow) & states
        if not running(present)[flow]:
            candidates = np.flatnonzero(states & ~present)
            admit(present, candidates[np.argsort(-distance[candidates], kind="stable")], flow)
            states = present
    return states


def _drives(trial: Trial, contacts: Contacts, uninfected: np.ndarray) -> Any:
    """A row for each state: the flows that a few people in it start, or speed up by contact."""
    y = trial.only(uninfected)
    before = trial.rates(y)
    is_idle = ~contacts.are_running(before)
    rows = []
    for state in range(len(y)):
        more = y.copy()
        more[state] += _FEW * trial.crowd[state]
        rise = trial.rates(more) - before
        rise = np.where(contacts.pure & is_idle, abs(rise), rise * (is_idle | contacts.partial))
        flows = np.flatnonzero(rise > NOTHING * (contacts.sizes + 1e3 * abs(before)))
        rows.append((flows, np.ones(len(flows))))
    drives = rows_of(rows, len(before))
    return drives - drives.multiply(trial.network.sources.multiply(contacts.partial))


def _chains(
    trial: Trial, contacts: Contacts, flows: np.ndarray, drives: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The infected, a number for each strongly connected group, and the groups that are cycles."""
    network, alone = trial.network, contacts.alone
    by_contact = drives.multiply(flows)
    by_contact -= by_contact.multiply(network.sources.multiply(network.source_count == 1))
    susceptible = np.zeros(network.size, dtype=bool)
    while True:
        links = sparse.csr_array(spontaneous_links(network, alone) + drives @ network.targets.T > 0)
        _, group = connected_components(links, connection="strong")
        drivers, ends = (by_contact @ network.targets.T).nonzero()
        cycles = np.unique(group[ends[group[ends] == group[drivers]]])
        infected = reached(links.T, np.isin(group, cycles))

        # Imported infection links the susceptibles to a cycle, as relapse links the recovered.
        catching = flows & (by_contact.T @ infected > 0) & network.entering(infected)
        sources = network.sources_of(catching & (network.source_count == 1))
        more = _susceptibles(trial, contacts, catching, sources & infected, sources & ~infected)
        if not (more & ~susceptible).any():
            return infected, group, cycles
        susceptible |= more
        is_import = network.entering(_up_to(links, network.targets_of(catching), sources, drivers))
        is_import &= np.where(
            network.source_count == 0, more @ abs(alone) > 0, network.leaving(more)
        )
        alone, drives = alone.multiply(~is_import), _less_own(network, drives, more)


def _up_to(links: Any, struck: np.ndarray, sources: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """The stages from infection to infectiousness, and those that lead into them."""
    stages = struck.copy()
    stages[drivers] = True
    return reached(links.T, stages, avoiding=sources & ~stages)


def _less_own(network: Network, drives: Any, states: np.ndarray) -> Any:
    return drives - drives.multiply(network.sources.multiply(states[:, None]))


def _susceptibles(
    trial: Trial, contacts: Contacts, flows: np.ndarray, among: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Which of the sources of contact that seem infected are susceptible, as the `known` are.

    One that only fills after others are infected is a latent or relapsing stage, unless it meets
    the same imports as they do.
    """
    network = trial.network
    among = among & ~network.targets_of(flows)
    if not among.any():
        return among
    struck = network.targets_of(flows)
    moves = network.moves(~network.entering(struck) | network.leaving(struck))
    after = reached(network.moves(), network.targets_of(flows & network.leaving(known)))
    after &= ~reached(moves, known | _born(network, contacts, struck), avoiding=struck)

    # The rate per head with nobody infected, as it is and over the rate with everyone there.
    into = network.entering(struck)
    imported = contacts.alone.multiply(network.sources) @ into
    crowded = network.sources @ (into * trial.rates(trial.crowd))
    with np.errstate(all="ignore"):
        for measure in (imported / trial.crowd, imported / crowded):
            after &= ~np.isin(np.float32(measure), np.float32(measure[known & (imported > 0)]))

    # Of the others, the first to take are those in which people end up without infection.
    candidates = among & ~after
    _, group = connected_components(moves, connection="strong")
    origins, ends = moves.nonzero()
    leads_on = reached(moves.T, candidates, avoiding=struck)[ends] & (group[origins] != group[ends])
    last = candidates & ~np.isin(group, group[origins[leads_on]])
    return last if last.any() else candidates


def _born(network: Network, contacts: Contacts, struck: np.ndarray) -> np.ndarray:
    """The states that fill from outside, with nobody there or with the susceptibles alone."""
    parents = network.sources_of(contacts.any) & ~struck
    is_running = (contacts.deserted > 0) | (parents @ (contacts.alone > 0) > 0)
    return network.targets_of(is_running & (network.source_count == 0)) & ~struck


def _fixed(trial: Trial, infected: np.ndarray, group: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The cycles whose total stays the same wherever its people are."""
    network, states = trial.network, np.flatnonzero(np.isin(group, cycles))
    y = np.where(infected, _TRACE * trial.crowd, trial.only(~network.is_variable))
    slopes = network.derivatives(trial.point, trial.time, y, states)
    columns, changes = np.arange(len(states)), network.changes.tocsr()[states]
    own = np.searchsorted(cycles, group[states])
    members = sparse.csr_array((np.ones(len(states)), (own, columns)))
    net = (members @ changes @ slopes)[own, columns]
    gross = (members @ abs(changes) @ abs(slopes))[own, columns]
    return cycles[members @ (abs(net) > 1e-11 * gross) == 0]
