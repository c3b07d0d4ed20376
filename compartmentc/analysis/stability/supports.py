"""Which states can be occupied together at rest: with each strain or species present or absent."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from compartmentc.analysis.stability.system import System
from compartmentc.standalone.next_generation import TRACE

MOST_UNITS = 5


@dataclass(frozen=True)
class Supports:
    masks: list[np.ndarray]
    # Whether every combination of present and absent was tried.
    is_complete: bool


def chains_of(system: System) -> list[np.ndarray]:
    """Masks of the infected states among which infection passes round, such as strains."""
    infected = system.infected & system.live
    if not infected.any():
        return []
    state = abs(system.samples(system.live & ~infected, 1)[0]) + TRACE * infected
    count, group = connected_components(system.jacobian(state, infected) != 0, connection="strong")
    places, every = np.flatnonzero(infected), np.arange(len(infected))
    return sorted((np.isin(every, places[group == k]) for k in range(count)), key=np.argmax)


def supports_of(system: System, chains: list[np.ndarray]) -> Supports:
    units = chains + _mortal_populations(system)
    found: dict[bytes, np.ndarray] = {}
    for absent in (*_absences(len(units)), range(len(chains))):
        present = system.live.copy()
        for unit in absent:
            present &= ~units[unit]
        if (support := _drained(system, present)) is not None:
            found.setdefault(support.tobytes(), support)
    return Supports(list(found.values()), len(units) <= MOST_UNITS)


def _absences(count: int) -> Iterator[tuple[int, ...]]:
    sizes = range(count + 1) if count <= MOST_UNITS else (0, count - 1, count)
    for size in sizes if count <= MOST_UNITS**2 else (0, count):
        yield from itertools.combinations(range(count), size)


def _mortal_populations(system: System) -> list[np.ndarray]:
    """Those that can die out: no total keeps them, and nobody enters once they are empty."""
    healthy = system.live & system.is_count & ~system.infected
    kept = system.population[(system.totals != 0).any(axis=0)]
    members = (system.population == k for k in np.setdiff1d(system.population[healthy], kept))
    return [
        each & system.live
        for each in members
        if not system.slopes(system.samples(system.live & ~each, 1)[0])[each].any()
    ]


def _drained(system: System, present: np.ndarray) -> np.ndarray | None:
    """Less the states that only lose people. None if those that are absent would fill."""
    network, absent = system.network, system.live & ~present
    while True:
        rates = np.array([system.rates(y) for y in system.samples(present)])
        rates = rates[np.isfinite(rates).all(axis=1)]
        forwards, backwards = (rates > 0).any(axis=0), (rates < 0).any(axis=0)
        count, group = connected_components(network.moves(forwards), connection="strong")
        members = np.equal.outer(np.arange(count), group) & present & system.is_count
        net = members.astype(float) @ network.changes
        is_fed = ((net > 0) & forwards | (net < 0) & backwards).any(axis=1)
        is_draining = ~is_fed & ((net < 0) & (rates > 0).all(axis=0) & forwards).any(axis=1)
        if not is_draining.any():
            fills = (network.changes[np.flatnonzero(absent)] @ rates.T > 0).all(axis=1)
            return None if fills.any() else present
        present = present & ~members[is_draining].any(axis=0)
