"""Find the infected states: those from which a chain of infection can go on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from compartmentc.analysis.reproduction.contacts import Contacts, Trial
from compartmentc.analysis.reproduction.network import reached
from compartmentc.analysis.reproduction.susceptibles import Susceptibles, find_susceptibles

_FEW = 1e-40


@dataclass(frozen=True)
class Spread:
    infected: np.ndarray
    # The states that contacts lead into, whether or not they are infected.
    struck: np.ndarray
    susceptibles: Susceptibles


def find_spread(trial: Trial, contacts: Contacts, flows: np.ndarray) -> Spread:
    """Put a few people in every state that these flows lead to, and see which of them multiply."""
    network = trial.network
    susceptibles = find_susceptibles(trial, contacts, flows, network.targets_of(flows))
    struck = network.targets_of(flows) & ~susceptibles.naive
    suspects = _suspects(trial, contacts, flows, struck, susceptibles.naive)
    infected = np.zeros(network.size, dtype=bool)
    if not suspects.any():
        return Spread(infected, struck, susceptibles)

    states = np.flatnonzero(suspects)
    y = trial.only(~suspects) + _FEW * trial.crowd * suspects
    slopes = network.derivatives(trial.point, trial.time, y, states)
    drives = sparse.csr_array(slopes > _FEW**0.5).astype(float)
    infecting = flows & (drives.sum(axis=1) > 0)
    infecting &= network.leaving(~suspects) | (network.source_count == 0)
    if (infecting & contacts.partial).any():
        # With infection from outside, a partial contact is that too, and not a relapse.
        drives = drives - drives.multiply(network.sources[states].multiply(contacts.partial).T)

    targets = network.targets.tocsr()[states]
    links = sparse.csr_array(targets @ drives > 0)
    _, group = connected_components(links, connection="strong")
    ends, drivers = (targets.multiply(infecting) @ drives).nonzero()
    cycles = np.unique(group[ends[group[ends] == group[drivers]]])

    # Treatment slots that are refilled as they free up spread like a disease, but never grow.
    is_fixed = _is_fixed(network.changes.tocsr()[states], slopes, group)
    if is_fixed[cycles].any() and not is_fixed[cycles].all():
        refilling = infecting & (np.isin(group, cycles[is_fixed[cycles]]) @ targets > 0)
        return find_spread(trial, contacts, flows & ~refilling)

    infected[states] = reached(links, np.isin(group, cycles))
    return Spread(infected, struck, susceptibles)


def _suspects(
    trial: Trial, contacts: Contacts, flows: np.ndarray, struck: np.ndarray, naive: np.ndarray
) -> np.ndarray:
    """What comes after a contact, and index cases, whose compartments nothing ever fills."""
    network = trial.network
    moves = network.moves()
    after = reached(moves + contacts.production, struck, naive)
    is_fed = reached(
        moves, network.sources_of(flows) | network.targets_of(network.source_count == 0)
    )
    return after | (reached(moves.T, after, naive) & ~is_fed)


def _is_fixed(changes: Any, slopes: Any, group: np.ndarray) -> np.ndarray:
    """For each group of states, whether its total stays the same wherever its people are."""
    states = np.arange(len(group))
    members = sparse.csr_array((np.ones(len(group)), (group, states)))
    net = (members @ changes @ slopes)[group, states]
    gross = (members @ abs(changes) @ abs(slopes))[group, states]
    return members @ (abs(net) > 1e-11 * gross) == 0
