"""Who is there before any infection, and where everyone else would be without it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from compartmentc.analysis.reproduction.contacts import Contacts, Trial
from compartmentc.analysis.reproduction.network import populations, reached


@dataclass(frozen=True)
class Susceptibles:
    # The sources of infection that hold people who have never been infected.
    naive: np.ndarray
    # Sources that may hold such people too, for all that the flows show.
    doubtful: np.ndarray
    # Whether sizes and rates had a say in this, and not the arrows alone.
    is_weighed: bool


def find_susceptibles(
    trial: Trial, contacts: Contacts, flows: np.ndarray, struck: np.ndarray
) -> Susceptibles:
    """`flows` are the possible infections, and `struck` the states that they lead into."""
    network = trial.network
    moves = network.moves()
    # In `T + V -> I` the virus V is a source, but unlike T it is produced by others alone.
    is_shed = (contacts.production.sum(axis=0) > 0) & ~contacts.production.diagonal()
    is_shed &= network.sources_of(flows & (network.source_count > 1))
    sources = network.sources_of(flows) & ~is_shed
    is_first = sources & ~reached(moves, struck)
    is_born = network.targets_of(network.source_count == 0)
    is_pure = network.sources_of(flows & contacts.pure)
    risk = np.float32(network.sources @ (flows * trial.rates(trial.crowd)) / trial.crowd)
    lines = network.sources.multiply(flows * (network.family.max() + 1 - network.family))
    earliness = lines.max(axis=1).toarray().ravel()

    # Where immunity wanes every source comes after infection, so the likeliest has to be picked.
    naive, doubtful = is_first.copy(), np.zeros(network.size, dtype=bool)
    population, is_weighed = populations(moves), False
    for each in np.unique(population[sources]):
        among = sources & (population == each)
        among = among & ~struck if (among & ~struck).any() else among
        is_weighed |= bool(among.sum() > 1 and not is_first[among].all())
        largest = trial.initial[among].max()
        is_plausible = is_pure | (trial.initial > largest / 4)
        exposure = risk * (is_first | (trial.initial > 0)) if largest else earliness
        merits = (is_born, is_plausible, exposure, is_first, trial.initial)
        best = max(np.flatnonzero(among), key=lambda state: [merit[state] for merit in merits])

        if not is_first[best]:
            naive |= among & (earliness == earliness[best])
        if not is_first[among].any() and not is_born[best]:
            doubtful |= among
    return Susceptibles(naive, doubtful, is_weighed)


def find_emptied(
    trial: Trial, susceptibles: Susceptibles, infected: np.ndarray, struck: np.ndarray
) -> np.ndarray:
    """The infected states, and those that nobody gets to except through infection."""
    network = trial.network
    after = reached(network.moves(), infected | struck, susceptibles.naive)
    peopled = (~after | susceptibles.doubtful) & ~infected
    while True:
        running = trial.rates(trial.only(peopled) * ~infected) > 0
        running &= ~network.leaving(~peopled)
        filled = network.targets_of(running) & ~infected & ~peopled
        if not filled.any():
            return ~peopled
        peopled |= filled


def find_homes(trial: Trial, emptied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each emptied state, the nearest state that people come to it from, or -1.

    Of several equally near, the first answer has the likeliest and the second the least likely.
    """
    network = trial.network
    into = sparse.csr_array(network.moves().multiply(emptied) > 0).astype(float)
    if emptied.all():
        return np.full(network.size, -1), np.full(network.size, -1)

    # Each home counts by how many of its people would be infected.
    leaving = network.sources @ (network.entering(emptied) * trial.rates(trial.crowd))
    weight = leaving / trial.crowd * (trial.initial if trial.initial.any() else 1)
    rank = np.argsort(np.argsort(-weight, kind="stable")) / network.size

    def nearest(handicap: np.ndarray) -> np.ndarray:
        lengths = sparse.diags_array(1 + handicap * ~emptied / 2) @ into
        origins = np.flatnonzero(~emptied)
        *_, homes = dijkstra(lengths, indices=origins, min_only=True, return_predecessors=True)
        return np.maximum(homes[emptied], -1).astype(int)

    return nearest(rank), nearest(1 - rank)
