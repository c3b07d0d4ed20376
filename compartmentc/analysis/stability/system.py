"""A model at fixed values and a fixed time, cut down to the states that have to be at rest."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from compartmentc.analysis.reproduction.network import Network, populations
from compartmentc.analysis.stability.kept_totals import kept_totals
from compartmentc.engine.evaluator import Point
from compartmentc.standalone.next_generation import TRACE

_SAMPLES = 40
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class System:
    """Masks and vectors run over all the states."""

    network: Network
    point: Point
    time: float
    infected: np.ndarray

    @property
    def is_count(self) -> np.ndarray:
        return ~self.network.is_variable

    @cached_property
    def typical(self) -> np.ndarray:
        """A size for each state: the whole population, or a variable's own start."""
        initial = abs(self.point.initial)
        sizes = np.where(self.is_count, initial[self.is_count].sum(), initial)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def population(self) -> np.ndarray:
        return populations(self.network.moves())

    @cached_property
    def sinks(self) -> np.ndarray:
        """The states that nothing leaves or reads, such as the dead. They may grow for ever."""
        sinks = ~self.infected & ~self.network.sources_of(np.ones(len(self.network.family)))
        for sample in self.samples(np.ones(self.network.size, dtype=bool), 3):
            rates = self.rates(sample)
            for state in np.flatnonzero(sinks):
                for size in (0, 1e9 * self.typical[state]):
                    moved = sample.copy()
                    moved[state] = size
                    sinks[state] &= np.array_equal(self.rates(moved), rates, equal_nan=True)
        return sinks

    @cached_property
    def unpeopled(self) -> np.ndarray:
        """The groups that start with nobody, and that nobody enters."""
        empty = self.is_count & ~np.isin(self.population, self.population[self.point.initial != 0])
        empty &= np.isin(self.population, self.population[~self.infected & ~self.sinks])
        while empty.any():
            is_fed = empty & np.any([self.slopes(y) != 0 for y in self.samples(~empty)], axis=0)
            if not is_fed.any():
                break
            empty &= ~np.isin(self.population, self.population[is_fed])
        return empty

    @cached_property
    def live(self) -> np.ndarray:
        return ~self.sinks & ~self.unpeopled

    @cached_property
    def totals(self) -> np.ndarray:
        """A row of weights for each sum of live states that never changes."""
        samples = self.samples(self.live, 2 * int(self.live.sum()) + _SAMPLES)
        rates = np.array([self.rates(y) for y in samples])
        rates = rates[np.isfinite(rates).all(axis=1)]
        spec = replace(self.network.spec, transfers=())
        return kept_totals(spec, self.network.changes, rates, self.live)

    @cached_property
    def levels(self) -> np.ndarray:
        return self.totals @ self.point.initial

    def samples(self, present: np.ndarray, count: int = _SAMPLES) -> np.ndarray:
        """States with only these present, from even mixtures to lopsided ones, at many sizes."""
        random = np.random.default_rng(0)
        spread = np.resize([0.5, 1, 3, 6], count)[:, None]
        sizes = np.resize([0.0, 0, -3, 1, -6, 3, -1], count)[:, None]
        powers = sizes - spread * random.random((count, self.network.size))
        signs = np.where(self.is_count | self.infected, 1, random.choice([1, 1, -1], powers.shape))
        return present * signs * self.typical * 10**powers

    def rates(self, y: np.ndarray) -> np.ndarray:
        return self.network.rates(self.point, self.time, y)

    def slopes(self, y: np.ndarray) -> np.ndarray:
        return self.point.slopes(self.time, y)

    def jacobian(self, y: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Among the states of a mask. Rounding, and what a trace of people adds, are left out."""
        changes = self.network.changes
        by_flow = self.network.derivatives(self.point, self.time, y, np.flatnonzero(states))
        net, gross = (x.toarray()[states] for x in (changes @ by_flow, abs(changes) @ abs(by_flow)))
        return np.where(abs(net) < _ROUNDING * gross + TRACE**0.5, 0, net)

    def turnover(self, y: np.ndarray) -> np.ndarray:
        """What a net change is judged against: the flows, and how far the states move them."""
        present = np.flatnonzero(self.live & (y != 0))
        by_flow = self.network.derivatives(self.point, self.time, y, present)
        return abs(self.network.changes) @ (abs(self.rates(y)) + abs(by_flow) @ abs(y[present]))

    def is_at_rest(self, y: np.ndarray, tolerance: float) -> bool:
        return bool((abs(self.slopes(y)) <= tolerance * self.turnover(y))[self.live].all())
