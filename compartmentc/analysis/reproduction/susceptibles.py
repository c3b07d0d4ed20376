"""Who is there before any infection, and where everyone else would be without it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from compartmentc.analysis.reproduction.contacts import Contacts, Trial
from compartmentc.analysis.reproduction.implied_moves import ImpliedMoves
from compartmentc.analysis.reproduction.network import Network, populations, reached


@dataclass(frozen=True)
class Emptied:
    # The infected states, and those that nobody gets to except through infection.
    states: np.ndarray
    # States, emptied or not, whose first occupants may or may not have been infected before.
    doubtful: np.ndarray


def find_emptied(
    trial: Trial, contacts: Contacts, implied: ImpliedMoves, infected: np.ndarray
) -> Emptied:
    """Infection leads to susceptible states too, where immunity is partial or wanes.

    Such a state is one of immunity if the infected recover straight into it, and it either leads
    to another kind of infection or is at less risk than a state that they came from.
    """
    network = trial.network
    moves = network.moves() + implied.spontaneous + implied.by_contact
    exposing = exposing_flows(network, contacts, infected)
    sources = network.sources_of(exposing) & ~infected
    struck = infected | network.targets_of(contacts.pure & network.leaving(sources))
    births = (network.source_count == 0) & (trial.rates(_uninfected(trial, sources, infected)) > 0)
    is_first = sources & (~reached(moves, struck) | network.targets_of(births))
    is_direct = struck @ moves > 0

    is_immune = _immune(trial, exposing, infected, sources, is_first)
    kept = sources & ~(is_immune & is_direct)
    # Where each susceptible state follows infection in another, they all stay.
    population = populations(moves)
    kept |= sources & ~np.isin(population, population[kept])

    peopled = ~reached(moves, struck, avoiding=kept) & ~infected
    certain = _filled(trial, peopled & ~is_immune, infected)
    doubtful = ~certain & ~infected & np.where(sources, is_immune, ~is_direct)
    return Emptied(~_filled(trial, peopled, infected), doubtful)


def exposing_flows(network: Network, contacts: Contacts, infected: np.ndarray) -> np.ndarray:
    """Those by which the uninfected are infected, or lost to a contact as in `S -> : beta*S*I`."""
    is_loss = contacts.pure & ~network.has_target
    return network.leaving(~infected) & (network.entering(infected) | is_loss)


def _uninfected(trial: Trial, states: np.ndarray, infected: np.ndarray) -> np.ndarray:
    return trial.only(states) * ~infected


def _filled(trial: Trial, peopled: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """These states, and all that they fill with nobody infected."""
    network = trial.network
    while True:
        running = (trial.rates(_uninfected(trial, peopled, infected)) > 0) & ~network.leaving(
            ~peopled
        )
        filled = network.targets_of(running) & ~infected & ~peopled
        if not filled.any():
            return peopled
        peopled = peopled | filled


def _immune(
    trial: Trial,
    exposing: np.ndarray,
    infected: np.ndarray,
    sources: np.ndarray,
    is_first: np.ndarray,
) -> np.ndarray:
    """The sources of infection that are reached as a state of partial immunity would be."""
    network, moves = trial.network, trial.network.moves()
    risks = _risks(trial, exposing)
    # A course is all that lies between being infected and being susceptible again.
    course = populations(sparse.csr_array(moves.multiply(~sources).multiply(~sources[:, None]) > 0))
    members = sparse.csr_array((1.0 * ~sources, (np.arange(network.size), course)))
    # The quarantine of contacts who were not infected is no course.
    members = sparse.csr_array(members.multiply(infected @ members > 0))
    begins, ends = (risks > 0) @ members > 0, (members.T @ moves).T > 0
    returns = begins.multiply(ends).sum(axis=1) > 0

    highest = risks.max(axis=0).toarray().ravel()
    is_less = (risks > 0) @ highest > risks.sum(axis=1)
    total = np.float32(risks.sum(axis=1))
    first = begins.multiply((total * is_first)[:, None]).max(axis=0).toarray().ravel()
    is_less |= ends.multiply(first).max(axis=1).toarray().ravel() > total
    has_ways_in = risks.sum(axis=1) > 0
    return sources & has_ways_in & ~is_first & (ends.sum(axis=1) > 0) & (~returns | is_less)


def _risks(trial: Trial, flows: np.ndarray) -> sparse.csr_array:
    """The rate per head from a row's state to a column's, with as many people in each state."""
    network = trial.network
    counts = trial.crowd[~network.is_variable]
    y = np.where(network.is_variable | ~network.is_changed, trial.crowd, counts.max())
    risks = sparse.csr_array(
        network.sources.multiply(flows * abs(trial.rates(y))) @ network.targets.T
    )
    # Equal risks may differ by rounding.
    risks.data = np.float32(risks.data).astype(float)
    risks.eliminate_zeros()
    return risks


def find_homes(
    trial: Trial,
    contacts: Contacts,
    implied: ImpliedMoves,
    infected: np.ndarray,
    emptied: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each emptied state, the nearest state that people come to it from by contact, or -1.

    Of several equally near, the first answer has the likeliest and the second the least likely.
    """
    network = trial.network
    if emptied.all():
        return np.full(network.size, -1), np.full(network.size, -1)
    moves = network.moves(contacts.any | network.leaving(emptied)) + implied.by_contact
    moves += implied.spontaneous.multiply(emptied[:, None])
    into = sparse.csr_array(moves.multiply(emptied) > 0).astype(float)

    risk = _risks(trial, exposing_flows(network, contacts, infected)).sum(axis=1)
    order = np.lexsort((-trial.initial, -np.float32(risk), trial.initial == 0, risk == 0))
    rank = np.argsort(order) / network.size

    def nearest(handicap: np.ndarray) -> np.ndarray:
        lengths = sparse.diags_array(1 + handicap * ~emptied / 2) @ into
        origins = np.flatnonzero(~emptied)
        *_, homes = dijkstra(lengths, indices=origins, min_only=True, return_predecessors=True)
        return np.maximum(homes[emptied], -1).astype(int)

    return nearest(rank), nearest(1 - rank)
