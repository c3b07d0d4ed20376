"""Tell the flows that need a contact from those that happen of themselves, by trying them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from compartmentc.analysis.reproduction.network import Network
from compartmentc.engine.evaluator import Point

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
