"""Tell the flows that need a contact from those that happen of themselves, by trying them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from compartmentc.analysis.reproduction.network import Network
from compartmentc.engine.evaluator import Point

_ROUNDING = 1e-9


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
        crowd = spread * (initial[~network.is_variable].sum() or 1.0) / network.size
        is_set = network.is_variable & (initial != 0)
        return cls(network, point, time, initial, np.where(is_set, initial * (1 + spread), crowd))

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
    # Links from a state to those that it fills without losing anyone: births and shedding.
    production: Any


def find_contacts(trial: Trial) -> Contacts:
    network = trial.network
    empty = trial.only(np.zeros(network.size, dtype=bool))
    crowded, deserted = trial.rates(trial.crowd), trial.rates(empty)
    has_target = network.entering(np.ones(network.size))
    from_outside = np.flatnonzero(has_target & (network.source_count == 0))
    by_source = network.sources.multiply(has_target & (network.source_count == 1)).tocsr()
    by_source.eliminate_zeros()

    alone, is_crowding = deserted.copy(), np.zeros(len(crowded), dtype=bool)
    produced = []
    for state in range(network.size):
        own = by_source.indices[by_source.indptr[state] : by_source.indptr[state + 1]]
        y = empty.copy()
        y[state] = trial.crowd[state]
        rates = trial.rates(y)
        alone[own] = rates[own]
        produced.append(from_outside[_exceeds(rates[from_outside], deserted[from_outside])])

        # A rate that rises with the source's own density as well is crowding, not contact.
        if (_exceeds(crowded[own], rates[own]) & (rates[own] > 0)).any():
            y[state] /= 2
            is_crowding[own] = _exceeds(rates[own], 2 * trial.rates(y)[own])

    flows, ends = np.concatenate(produced), np.cumsum([0, *map(len, produced)])
    drives = sparse.csr_array((np.ones(len(flows)), flows, ends), (network.size, len(crowded)))
    alone[flows] = crowded[flows]
    pure = has_target & (crowded != 0) & (abs(alone) <= _ROUNDING**1.5 * abs(crowded))
    partial = ~pure & ~is_crowding & (network.source_count == 1) & _exceeds(crowded, alone)
    return Contacts(pure, partial & has_target, sparse.csr_array(drives @ network.targets.T > 0))


def _exceeds(rate: np.ndarray, other: np.ndarray) -> np.ndarray:
    return rate > other + _ROUNDING * abs(other)
