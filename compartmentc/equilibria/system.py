"""A model at fixed values and a fixed time, cut down to the states that have to be at rest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.linalg import null_space, qr
from scipy.sparse.csgraph import connected_components

from compartmentc.engine.evaluator import Point
from compartmentc.model.spec import Spec
from compartmentc.r0.network import Network, populations
from compartmentc.standalone.next_generation import TRACE
from compartmentc.symbolic.conservation import conserved_totals

# MERGED
# The totals that a model keeps at given values, such as N where two rates happen to be equal.

_ROUNDING_CLASH_kept_totals = 1e-13


def kept_totals(spec: Spec, changes: Any, rates: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Rows of weights on the live states. `rates` has the flows at many states, one to a row."""
    exact = conserved_totals(spec).matrix().toarray()
    exact = exact[~exact[:, ~live].any(axis=1)]
    if not live.any() or len(rates) <= live.sum():
        return exact

    net, gross = (changes @ rates.T).T[:, live], (abs(changes) @ abs(rates).T).T[:, live]
    by_sample = _or_one(gross.max(axis=1, keepdims=True))
    by_state = _or_one(np.linalg.norm(gross / by_sample, axis=0))
    _, sizes, directions = np.linalg.svd(net / by_sample / by_state, full_matrices=False)
    kept = directions[sizes < _ROUNDING_CLASH_kept_totals]
    if len(kept) <= len(exact):
        return exact

    totals = np.zeros((len(kept), len(live)))
    totals[:, live] = _whole(_separated(kept) / by_state)
    return totals


def _separated(rows: np.ndarray) -> np.ndarray:
    """The same sums, combined so that each has a state of its own."""
    pivots = np.sort(qr(rows, mode="r", pivoting=True)[1][: len(rows)])
    rows = np.linalg.solve(rows[:, pivots], rows)
    return np.where(abs(rows) < 1e-9, 0, rows)


def _whole(rows: np.ndarray) -> np.ndarray:
    rows = rows / np.where(rows == 0, np.inf, abs(rows)).min(axis=1, keepdims=True)
    return np.where(np.isclose(rows, rows.round(), 1e-7, 0), rows.round(), rows)


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


# MERGED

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
        return self.point.dydt(self.time, y)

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


# MERGED
# What the linearisation says about an equilibrium, and when it says nothing.

Stability = Literal["stable", "unstable", "neutral", "undecided"]

# As parts of the fastest rate.
_ZERO, _SAME_SLOPE = 1e-11, 1e-6
_STRIDE = 0.01


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues leave out a 0 for each total, and for each direction of a continuum."""

    eigenvalues: np.ndarray
    stability: Stability
    # The number of directions in which the neighbouring states are equilibria too.
    continuum: int = 0
    is_smooth: bool = True

    @property
    def oscillation(self) -> complex | None:
        """The least damped pair, unless a disturbance grows faster without oscillating."""
        pairs = self.eigenvalues[self.eigenvalues.imag > 0]
        if not pairs.size or (self.stability == "unstable" and not self.eigenvalues[0].imag):
            return None
        return complex(pairs[0])

    @property
    def period(self) -> float | None:
        return None if self.oscillation is None else 2 * math.pi / self.oscillation.imag

    @property
    def damping_time(self) -> float | None:
        pair = self.oscillation
        return -1 / pair.real if pair is not None and pair.real < 0 else None


@np.errstate(all="ignore")
def spectrum_at(system: System, y: np.ndarray, absent: np.ndarray) -> Spectrum:
    """`absent` marks the strains that are not there, into which no continuum leads."""
    continuum = _continuum(system, y, system.live & ~absent)
    matrix = system.jacobian(_beside(system, y, 0), system.live)
    if not _is_smooth(system, y, matrix):
        return Spectrum(np.empty(0, dtype=complex), "undecided", continuum, is_smooth=False)

    values = _eigenvalues(matrix)
    values = np.delete(values, np.flatnonzero(values == 0)[: len(system.totals) + continuum])
    values = values[np.lexsort((-values.imag, -values.real))]
    if (values.real > 0).any():
        return Spectrum(values, "unstable", continuum)
    if (values.real == 0).any():
        return Spectrum(values, "undecided", continuum)
    return Spectrum(values, "neutral" if continuum else "stable", continuum)


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Block by block, since rounding would split those that stages in a row have in common."""
    count, group = connected_components(matrix != 0, connection="strong")
    blocks = (matrix[np.ix_(group == k, group == k)] for k in range(count))
    values = np.concatenate([np.empty(0, dtype=complex), *map(np.linalg.eigvals, blocks)])
    fastest = np.abs(np.append(values, matrix.diagonal())).max(initial=0)
    values.real[abs(values.real) <= _ZERO * fastest] = 0
    values.imag[abs(values.imag) <= 1e-6 * abs(values.real) + _ZERO * fastest] = 0
    return values


def _beside(system: System, y: np.ndarray, side: int) -> np.ndarray:
    """With a trace in each empty state, so that a guard such as `if I > 0` holds."""
    shifts = side * np.random.default_rng(2).uniform(-0.9, 0.9, len(y))
    traces = TRACE * np.where(system.is_count | system.infected, 1 + shifts, side)
    return system.live * np.where(y == 0, traces, y * (1 + 1e-10 * shifts))


def _is_smooth(system: System, y: np.ndarray, matrix: np.ndarray) -> bool:
    """Not on a switch, nor where a rate such as S*I/N has a slope for each way of approach."""
    if not np.isfinite(matrix).all():
        return False
    for side in (-1, 1):
        near = _beside(system, y, side)
        other = system.jacobian(near, system.live)
        allowed = _SAME_SLOPE * (abs(matrix) + abs(matrix).max(initial=0))
        jumps = abs(system.slopes(near) - system.slopes(y))[system.live]
        if not (abs(other - matrix) <= allowed).all():
            return False
        if not (jumps <= 1e-8 * system.turnover(y)[system.live] + TRACE**0.75).all():
            return False
    return True


def _continuum(system: System, y: np.ndarray, free: np.ndarray) -> int:
    """Step along the directions in which nothing changes at first, and see if that lasts."""
    units = np.where(y != 0, abs(y), abs(y[system.is_count]).max(initial=0) or system.typical)[free]

    def slopes_and_totals(state: np.ndarray) -> np.ndarray:
        return np.vstack([system.jacobian(state, free), system.totals[:, free]]) * units

    matrix = slopes_and_totals(y)
    if not free.any() or not np.isfinite(matrix).all():
        return 0
    sizes = abs(matrix).max(axis=1)
    sizes[sizes == 0] = max(sizes[: len(units)].max(), TRACE)
    flat = null_space(matrix / sizes[:, None], _ZERO)
    if not flat.size:
        return 0

    # Towards the empty states, since they cannot fall.
    step = flat @ flat.T @ (np.random.default_rng(3).uniform(0.5, 1, len(units)) + (y[free] == 0))
    moved = y.copy()
    moved[free] += _STRIDE * units * step / abs(step).max()
    for _ in range(8):
        gaps = np.concatenate([system.slopes(moved)[free], system.totals @ (moved - y)]) / sizes
        if abs(gaps).max() < 1e-13:
            return flat.shape[1]
        matrix = np.vstack([slopes_and_totals(moved) / sizes[:, None], flat.T])
        if not (np.isfinite(gaps).all() and np.isfinite(matrix).all()):
            break
        moved[free] -= units * np.linalg.lstsq(matrix, np.pad(gaps, (0, flat.shape[1])))[0]
    return 0
