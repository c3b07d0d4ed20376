"""Find the equilibria of a system, each once, with a continuum standing as one of its members."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
from scipy.linalg import lstsq
from scipy.sparse.csgraph import connected_components

from compartmentc.equilibria.system import Spectrum, System, spectrum_at
from compartmentc.r0.batch import stated_values
from compartmentc.standalone.disease_free import steady_state, without_infection
from compartmentc.standalone.next_generation import TRACE, Transmission

# MERGED
# Newton's method for a state at rest, in which given states are occupied and the others empty.
#
# Counts are sought by their logarithms, and each is balanced as log(inflow/outflow). So a count
# stays
# above zero, a rare infection has as many digits as a common one, and unstable equilibria are found
# as readily as stable ones.

_MOST_STEPS = 60
_LONGEST_STEP = 2.5
_SETTLED, _BALANCED, _SINGULAR = 1e-7, 1e-11, 1e-13
# Rates may balance ever better on the way to zero or to infinity. That is no equilibrium.
_FLAT, _FAR = 1e-8, 1e7
# The numbers infected, as parts of the population, along which equilibria are sought.
_LEVELS = np.r_[np.geomspace(1e-8, 1e-4, 12, endpoint=False), np.geomspace(1e-4, 1, 33)]
_MOST_ROOTS = 6


class NewtonSolver:
    def __init__(self, system: System, support: np.ndarray) -> None:
        self._system, self._support = system, support
        self._states = np.flatnonzero(support)
        self._is_count = system.is_count[support]
        self._typical = system.typical[support]
        changes = system.network.changes.tocsr()[self._states]
        self._gains, self._losses = changes.maximum(0), (-changes).maximum(0)

        # A rate such as r*S*(1 - S/K) is no inflow or outflow, so its state is balanced per head.
        rates = np.array([system.rates(y) for y in system.samples(support)])
        is_forward = (rates > 0).all(axis=0)
        self._is_ratio = (self._gains @ is_forward > 0) & (self._losses @ is_forward > 0)
        self._is_ratio &= self._is_count & (abs(changes) @ (rates < 0).any(axis=0) == 0)

    def starts(self, count: int) -> Iterator[np.ndarray]:
        """From rare infection to common, every other one lopsided."""
        system, random = self._system, np.random.default_rng(1)
        size = len(self._support)
        for turn, level in enumerate(np.linspace(0, -6, count)):
            powers = level * system.infected - random.uniform(0, 1 + 3 * (turn % 2), size)
            counts = 10**powers * 3 / max(1, self._is_count.sum())
            variables = random.normal(1, 2, size) * 10 ** random.uniform(-1, 1, size)
            yield self._support * system.typical * np.where(system.is_count, counts, variables)

    @np.errstate(all="ignore")
    def starts_by_continuation(self) -> list[np.ndarray]:
        """Follow the states in which the infected are held at a level and grow at a common rate.

        Where that rate passes through 0, or comes nearest to it, there may be an equilibrium.
        This finds a saddle whose basin for Newton's method is small, as it is beside a kink.
        """
        is_held = (self._system.infected & self._system.is_count)[self._states]
        if not is_held.any():
            return []
        y, path, rates = next(self.starts(1)), [], []
        for turn, level in enumerate(self._typical[is_held].max() * _LEVELS):
            for _ in range(3 if turn else 25):
                gaps, matrix = self._equations(y)
                held = y[self._states] * is_held
                by_rate = np.r_[-1.0 * is_held, np.zeros(len(gaps) - len(held))]
                matrix = np.block([[matrix, by_rate[:, None]], [held / held.sum(), 0]])
                gaps = np.r_[gaps, np.log(held.sum() / level)]
                if not (np.isfinite(gaps).all() and np.isfinite(matrix).all()):
                    break
                *step, rate = lstsq(matrix, -gaps, cond=_SINGULAR, lapack_driver="gelsy")[0]
                y = self._moved(y, np.array(step) / max(1, np.abs(step).max() / _LONGEST_STEP))
            else:
                path.append(y)
                rates.append(rate)
        crosses = np.diff(np.sign(rates)) != 0
        crosses[1:] |= np.diff(np.sign(np.diff(np.abs(rates)))) > 0
        beside = (path[k + side] for k in np.flatnonzero(crosses)[:_MOST_ROOTS] for side in (0, 1))
        return list(beside)

    @np.errstate(all="ignore")
    def solve(self, start: np.ndarray) -> np.ndarray | None:
        y = np.where(self._support, start, 0.0)
        if not self._states.size:
            return y if self._holds(y) else None
        for _ in range(_MOST_STEPS):
            gaps, matrix = self._equations(y)
            if not (np.isfinite(gaps).all() and np.isfinite(matrix).all()):
                return None
            step = lstsq(matrix, -gaps, cond=_SINGULAR, lapack_driver="gelsy")[0]
            length = abs(step).max()
            y = self._moved(y, step / max(1, length / _LONGEST_STEP))
            if length < _SETTLED:
                is_noise = ~self._system.is_count & (abs(y) < 1e-12 * self._system.typical)
                y[is_noise] = 0
                return y if self._holds(y) and not self._is_a_limit(y, matrix) else None
        return None

    def _units(self, y: np.ndarray) -> np.ndarray:
        """The change in each state for a step of 1."""
        part = y[self._states]
        return np.where(self._is_count, part, np.maximum(abs(part), self._typical))

    def _moved(self, y: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = y.copy()
        moved[self._states] += self._units(y) * np.where(self._is_count, np.expm1(step), step)
        return moved

    def _equations(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system, units = self._system, self._units(y)
        rates = system.rates(y)
        by_step = system.network.derivatives(system.point, system.time, y, self._states)
        by_step = by_step.toarray() * units
        gain, loss = self._gains @ rates, self._losses @ rates
        more_gain, more_loss = self._gains @ by_step, self._losses @ by_step

        per_head = more_gain - more_loss - np.diag((gain - loss) * self._is_count)
        turnover = abs(gain) + abs(loss) + (abs(more_gain) + abs(more_loss)).sum(axis=1)
        turnover[turnover == 0] = 1
        is_ratio = self._is_ratio & (gain > 0) & (loss > 0)
        gaps = np.where(is_ratio, np.log(gain / loss), (gain - loss) / turnover)
        matrix = np.where(
            is_ratio[:, None],
            more_gain / gain[:, None] - more_loss / loss[:, None],
            per_head / turnover[:, None],
        )

        weights, sums = system.totals[:, self._states], system.totals @ y
        is_positive = (weights * self._is_count >= abs(weights)).all(axis=1) & (system.levels > 0)
        sizes = np.where(is_positive, sums, abs(weights) @ units + abs(system.levels))
        sizes[~is_positive & (sizes == 0)] = 1
        off = np.where(is_positive, np.log(sums / system.levels), (sums - system.levels) / sizes)
        return np.concatenate([gaps, off]), np.vstack([matrix, weights * units / sizes[:, None]])

    def _holds(self, y: np.ndarray) -> bool:
        system = self._system
        off = abs(system.totals @ y - system.levels)
        is_kept = (off <= _BALANCED * (abs(system.totals) @ abs(y))).all()
        return bool(is_kept and (y[system.infected] >= 0).all() and system.is_at_rest(y, _BALANCED))

    def _is_a_limit(self, y: np.ndarray, matrix: np.ndarray) -> bool:
        sizes = self._units(y) / self._typical
        is_far = (sizes > _FAR).any() or (sizes < 1 / _FAR).any()
        return bool(is_far and np.linalg.svd(matrix, compute_uv=False).min() < _FLAT)


# MERGED
# Which states can be occupied together at rest: with each strain or species present or absent.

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


# MERGED

Kind = Literal["disease-free", "endemic", "unclassified", "trivial"]
_KINDS: tuple[Kind, ...] = ("disease-free", "endemic", "unclassified", "trivial")


@dataclass(frozen=True)
class Rest:
    kind: Kind
    state: np.ndarray
    # The infected states of the chains that are not there.
    absent: np.ndarray
    spectrum: Spectrum


class Search:
    """Without `transmission`, it is not known which states are infected."""

    def __init__(self, system: System, transmission: Transmission | None) -> None:
        self.system, self._transmission = system, transmission
        self.chains = chains_of(system)
        self.supports = supports_of(system, self.chains)
        self.found: list[Rest] = []
        self.tries = 0

        for start in self._without_disease():
            self._polish(start)
        size = system.live.sum()
        for support in sorted(self.supports.masks, key=lambda mask: -mask.sum()):
            balance = NewtonSolver(system, support)
            for start in balance.starts(24 if size <= 50 else 8 if size <= 250 else 3):
                self._try(balance, start)
            for start in balance.starts_by_continuation() if size <= 100 else ():
                self._try(balance, start)
        if not any(each.spectrum.stability in ("stable", "neutral") for each in self.found):
            self._polish(self._end_of_run())
        self.found.sort(key=self._order)

    def _without_disease(self) -> Iterator[np.ndarray | None]:
        """The state that R0 is taken at comes first, so that it is the one to stand for others."""
        system, transmission = self.system, self._transmission
        if transmission is None:
            yield system.point.initial
            return
        point, spec = system.point, system.network.spec
        start = without_infection(transmission, point.initial)
        if spec.disease_free:
            stated, _ = stated_values(spec, point.probed(system.time, point.initial))
            yield np.where(np.isnan(stated), start, stated)
        if transmission.dfe_unknowns.size:
            yield steady_state(point, transmission, system.time, start)

    def _end_of_run(self) -> np.ndarray | None:
        system, none = self.system, np.empty(0, dtype=int)
        if not system.live.any():
            return None
        parts: dict[str, Any] = {field.name: none for field in fields(Transmission)}
        parts.update(
            dfe_unknowns=np.flatnonzero(system.live), first_variable=system.network.first_variable
        )
        moving = Transmission(**parts)
        return steady_state(system.point, moving, system.time, system.point.initial)

    def _polish(self, start: np.ndarray | None) -> None:
        if start is not None:
            system = self.system
            support = system.live & ((start != 0) | ~system.is_count & ~system.infected)
            self._try(NewtonSolver(system, support), start)

    def _try(self, balance: NewtonSolver, start: np.ndarray) -> None:
        self.tries += 1
        y = balance.solve(start)
        if y is None or any(np.allclose(y, each.state, 1e-5, 0) for each in self.found):
            return
        absent = np.zeros(len(y), dtype=bool)
        for chain in self.chains:
            absent |= chain & ~y[chain].any()
        continua = [x for x in self.found if x.spectrum.continuum and (x.absent == absent).all()]
        if any(self.system.is_at_rest((y + each.state) / 2, 1e-10) for each in continua):
            return
        spectrum = spectrum_at(self.system, y, absent)
        if not (continua and spectrum.continuum):
            self.found.append(Rest(self._kind(y), y, absent, spectrum))

    def _kind(self, y: np.ndarray) -> Kind:
        if not y.any():
            return "trivial"
        if self._transmission is None:
            return "unclassified"
        return "endemic" if y[self.system.infected].any() else "disease-free"

    def _order(self, rest: Rest) -> tuple[int, list[bool], float]:
        present = [bool(rest.state[chain].any()) for chain in reversed(self.chains)]
        size = rest.state[self.system.infected].sum() or -rest.state.sum()
        return _KINDS.index(rest.kind), present, size
