"""Find a system's equilibria by multistart damped Newton iteration on each candidate support.

A support is the set of non-zero states, with each strain or species present or absent. Each
equilibrium is reported once, and a continuum by one of its members.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

import numpy as np
from scipy.linalg import lstsq
from scipy.sparse.csgraph import connected_components

from compartmentc.equilibria.system import AutonomousSystem, Spectrum, spectrum_at
from compartmentc.r0.numeric import declared_dfe_values
from compartmentc.standalone.disease_free import steady_state, without_infection
from compartmentc.standalone.next_generation import EPSILON, Transmission

_MAX_NEWTON_STEPS = 60
_MAX_STEP = 2.5
_STEP_TOL, _RESIDUAL_RTOL, _RCOND = 1e-7, 1e-11, 1e-13
# The residual may tend to 0 as a state tends to 0 or infinity. That is no equilibrium.
_MIN_SINGULAR_VALUE, _MAX_SCALE_RATIO = 1e-8, 1e7
# The path of the continuation in prevalence.
_PREVALENCES = np.r_[np.geomspace(1e-8, 1e-4, 12, endpoint=False), np.geomspace(1e-4, 1, 33)]
_MAX_BRACKETS = 6
_MAX_GROUPS = 5
# In the order in which equilibria are listed.
Kind = Literal["disease-free", "endemic", "unclassified", "trivial"]


@dataclass(frozen=True)
class SteadyState:
    kind: Kind
    state: np.ndarray
    # The infected states of the strains that are not there.
    absent: np.ndarray
    spectrum: Spectrum


class _NewtonSolver:
    """Gauss-Newton iteration with a capped step, for a steady state on a given support.

    The unknowns are the logarithms of the counts, and the residuals are the conserved quantities
    and log(inflow/outflow), or a scaled net flow where `_is_ratio` is false. So a count stays
    positive, a rare infection has as many digits as a common one, and unstable equilibria are found
    as readily as stable ones.
    """

    def __init__(self, system: AutonomousSystem, support: np.ndarray) -> None:
        self._system, self._support = system, support
        self._states = np.flatnonzero(support)
        self._is_count = system.is_count[support]
        self._scales = system.scales[support]
        stoichiometry = system.network.stoichiometry.tocsr()[self._states]
        self._gains, self._losses = stoichiometry.maximum(0), (-stoichiometry).maximum(0)

        # A rate such as r*S*(1 - S/K) changes sign, so its state's residual is per capita.
        rates = np.array([system.rates(y) for y in system.samples(support)])
        is_forward = (rates > 0).all(axis=0)
        self._is_ratio = (self._gains @ is_forward > 0) & (self._losses @ is_forward > 0)
        self._is_ratio &= self._is_count & (abs(stoichiometry) @ (rates < 0).any(axis=0) == 0)

    def starts(self, count: int) -> Iterator[np.ndarray]:
        """Random starts from high prevalence to low, every other one very uneven."""
        system, rng = self._system, np.random.default_rng(1)
        size = len(self._support)
        for k, level in enumerate(np.linspace(0, -6, count)):
            powers = level * system.infected - rng.uniform(0, 1 + 3 * (k % 2), size)
            counts = 10**powers * 3 / max(1, self._is_count.sum())
            variables = rng.normal(1, 2, size) * 10 ** rng.uniform(-1, 1, size)
            yield self._support * system.scales * np.where(system.is_count, counts, variables)

    @np.errstate(all="ignore")
    def starts_by_continuation(self) -> list[np.ndarray]:
        """Continue in prevalence the states at which all the infected have one common residual.

        Where that residual changes sign, or is nearest to 0, there may be an equilibrium. This
        finds a saddle whose basin for Newton's method is small, as it is beside a kink.
        """
        is_infected = (self._system.infected & self._system.is_count)[self._states]
        if not is_infected.any():
            return []
        y, path, common_residuals = next(self.starts(1)), [], []
        for k, level in enumerate(self._scales[is_infected].max() * _PREVALENCES):
            for _ in range(3 if k else 25):
                residual, jacobian = self._residual_and_jacobian(y)
                infected = y[self._states] * is_infected
                common_column = np.r_[-1.0 * is_infected, np.zeros(len(residual) - len(infected))]
                shares = infected / infected.sum()
                jacobian = np.block([[jacobian, common_column[:, None]], [shares, 0]])
                residual = np.r_[residual, np.log(infected.sum() / level)]
                if (solution := _gauss_newton_step(residual, jacobian)) is None:
                    break
                y, common_residual = self._apply_step(y, solution[:-1]), solution[-1]
            else:
                path.append(y)
                common_residuals.append(common_residual)
        crosses = np.diff(np.sign(common_residuals)) != 0
        crosses[1:] |= np.diff(np.sign(np.diff(np.abs(common_residuals)))) > 0
        return [path[k + side] for k in np.flatnonzero(crosses)[:_MAX_BRACKETS] for side in (0, 1)]

    @np.errstate(all="ignore")
    def solve(self, start: np.ndarray) -> np.ndarray | None:
        y = np.where(self._support, start, 0.0)
        if not self._states.size:
            return y if self._is_solution(y) else None
        for _ in range(_MAX_NEWTON_STEPS):
            residual, jacobian = self._residual_and_jacobian(y)
            if (step := _gauss_newton_step(residual, jacobian)) is None:
                return None
            y = self._apply_step(y, step)
            if abs(step).max() < _STEP_TOL:
                is_noise = ~self._system.is_count & (abs(y) < 1e-12 * self._system.scales)
                y[is_noise] = 0
                return y if self._is_solution(y) and not self._is_asymptote(y, jacobian) else None
        return None

    def _scaling(self, y: np.ndarray) -> np.ndarray:
        """The change in each state for a step of 1."""
        part = y[self._states]
        return np.where(self._is_count, part, np.maximum(abs(part), self._scales))

    def _apply_step(self, y: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved, step = y.copy(), step / max(1, abs(step).max() / _MAX_STEP)
        moved[self._states] += self._scaling(y) * np.where(self._is_count, np.expm1(step), step)
        return moved

    def _residual_and_jacobian(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system, scaling = self._system, self._scaling(y)
        rates = system.rates(y)
        flow_jacobian = system.network.derivatives(system.point, system.time, y, self._states)
        flow_jacobian = flow_jacobian.toarray() * scaling
        gain, loss = self._gains @ rates, self._losses @ rates
        d_gain, d_loss = self._gains @ flow_jacobian, self._losses @ flow_jacobian

        per_capita = d_gain - d_loss - np.diag((gain - loss) * self._is_count)
        turnover = abs(gain) + abs(loss) + (abs(d_gain) + abs(d_loss)).sum(axis=1)
        turnover[turnover == 0] = 1
        is_ratio = self._is_ratio & (gain > 0) & (loss > 0)
        residual = np.where(is_ratio, np.log(gain / loss), (gain - loss) / turnover)
        jacobian = np.where(
            is_ratio[:, None],
            d_gain / gain[:, None] - d_loss / loss[:, None],
            per_capita / turnover[:, None],
        )

        weights, sums = system.conserved[:, self._states], system.conserved @ y
        values = system.conserved_values
        is_positive = (weights * self._is_count >= abs(weights)).all(axis=1) & (values > 0)
        sizes = np.where(is_positive, sums, abs(weights) @ scaling + abs(values))
        sizes[~is_positive & (sizes == 0)] = 1
        defect = np.where(is_positive, np.log(sums / values), (sums - values) / sizes)
        defect_jacobian = weights * scaling / sizes[:, None]
        return np.concatenate([residual, defect]), np.vstack([jacobian, defect_jacobian])

    def _is_solution(self, y: np.ndarray) -> bool:
        system = self._system
        defect = abs(system.conserved @ y - system.conserved_values)
        is_conserved = (defect <= _RESIDUAL_RTOL * (abs(system.conserved) @ abs(y))).all()
        return bool(
            is_conserved and (y[system.infected] >= 0).all() and system.is_steady(y, _RESIDUAL_RTOL)
        )

    def _is_asymptote(self, y: np.ndarray, jacobian: np.ndarray) -> bool:
        sizes = self._scaling(y) / self._scales
        is_far = (sizes > _MAX_SCALE_RATIO).any() or (sizes < 1 / _MAX_SCALE_RATIO).any()
        if not is_far:
            return False
        return bool(np.linalg.svd(jacobian, compute_uv=False).min() < _MIN_SINGULAR_VALUE)


def _gauss_newton_step(residual: np.ndarray, jacobian: np.ndarray) -> np.ndarray | None:
    if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
        return None
    return lstsq(jacobian, -residual, cond=_RCOND, lapack_driver="gelsy")[0]


class SteadyStateSearch:
    """Without `transmission`, it is not known which states are infected."""

    def __init__(self, system: AutonomousSystem, transmission: Transmission | None) -> None:
        self.system, self._transmission = system, transmission
        self._components = _infection_components(system)
        supports, self.is_exhaustive = _candidate_supports(system, self._components)
        self.steady_states: list[SteadyState] = []
        self.start_count = 0

        for start in self._disease_free_starts():
            self._refine(start)
        size = system.active.sum()
        for support in sorted(supports, key=lambda mask: -mask.sum()):
            solver = _NewtonSolver(system, support)
            for start in solver.starts(24 if size <= 50 else 8 if size <= 250 else 3):
                self._solve_from(solver, start)
            for start in solver.starts_by_continuation() if size <= 100 else ():
                self._solve_from(solver, start)
        if not any(x.spectrum.stability in ("stable", "neutral") for x in self.steady_states):
            self._refine(self._long_run_state())
        self.steady_states.sort(key=self._sort_key)

    def _disease_free_starts(self) -> Iterator[np.ndarray | None]:
        """The DFE of R0 comes first, so that it is the one that represents a continuum."""
        system, transmission = self.system, self._transmission
        if transmission is None:
            yield system.point.initial
            return
        point, spec = system.point, system.network.spec
        start = without_infection(transmission, point.initial)
        if spec.disease_free:
            stated, _ = declared_dfe_values(spec, point.probed(system.time, point.initial))
            yield np.where(np.isnan(stated), start, stated)
        if transmission.dfe_unknowns.size:
            yield steady_state(point, transmission, system.time, start)

    def _long_run_state(self) -> np.ndarray | None:
        """The limit of the full model from its initial state, by stiff integration."""
        system = self.system
        if not system.active.any():
            return None
        parts: dict[str, Any] = {x.name: np.empty(0, dtype=int) for x in fields(Transmission)}
        parts["dfe_unknowns"] = np.flatnonzero(system.active)
        parts["first_variable"] = system.network.first_variable
        nothing_infected = Transmission(**parts)
        return steady_state(system.point, nothing_infected, system.time, system.point.initial)

    def _refine(self, start: np.ndarray | None) -> None:
        if start is not None:
            system = self.system
            support = system.active & ((start != 0) | ~system.is_count & ~system.infected)
            self._solve_from(_NewtonSolver(system, support), start)

    def _solve_from(self, solver: _NewtonSolver, start: np.ndarray) -> None:
        self.start_count += 1
        y = solver.solve(start)
        if y is None or any(np.allclose(y, x.state, 1e-5, 0) for x in self.steady_states):
            return
        absent = np.zeros(len(y), dtype=bool)
        for strain in self._components:
            absent |= strain & ~y[strain].any()
        continua = [
            x for x in self.steady_states if x.spectrum.continuum and (x.absent == absent).all()
        ]
        if any(self.system.is_steady((y + known.state) / 2, 1e-10) for known in continua):
            return
        spectrum = spectrum_at(self.system, y, absent)
        if not (continua and spectrum.continuum):
            self.steady_states.append(SteadyState(self._kind(y), y, absent, spectrum))

    def _kind(self, y: np.ndarray) -> Kind:
        if not y.any():
            return "trivial"
        if self._transmission is None:
            return "unclassified"
        return "endemic" if y[self.system.infected].any() else "disease-free"

    def _sort_key(self, steady: SteadyState) -> tuple[int, list[bool], float]:
        present = [bool(steady.state[strain].any()) for strain in reversed(self._components)]
        size = steady.state[self.system.infected].sum() or -steady.state.sum()
        return get_args(Kind).index(steady.kind), present, size


def _infection_components(system: AutonomousSystem) -> list[np.ndarray]:
    """A mask for each strongly connected component of the infected states, such as a strain."""
    infected = system.infected & system.active
    if not infected.any():
        return []
    state = abs(system.samples(system.active & ~infected, 1)[0]) + EPSILON * infected
    count, labels = connected_components(system.jacobian(state, infected) != 0, connection="strong")
    indices, every = np.flatnonzero(infected), np.arange(len(infected))
    return sorted((np.isin(every, indices[labels == k]) for k in range(count)), key=np.argmax)


def _candidate_supports(
    system: AutonomousSystem, components: list[np.ndarray]
) -> tuple[list[np.ndarray], bool]:
    """The masks, and whether they cover every combination of present and absent groups."""
    groups = components + _populations_that_can_vanish(system)
    masks: dict[bytes, np.ndarray] = {}
    for absent in (*_absent_subsets(len(groups)), range(len(components))):
        present = system.active.copy()
        for group in absent:
            present &= ~groups[group]
        if (support := _without_transients(system, present)) is not None:
            masks.setdefault(support.tobytes(), support)
    return list(masks.values()), len(groups) <= _MAX_GROUPS


def _absent_subsets(count: int) -> Iterator[tuple[int, ...]]:
    sizes = range(count + 1) if count <= _MAX_GROUPS else (0, count - 1, count)
    for size in sizes if count <= _MAX_GROUPS**2 else (0, count):
        yield from itertools.combinations(range(count), size)


def _populations_that_can_vanish(system: AutonomousSystem) -> list[np.ndarray]:
    """Those in no conserved quantity, which nobody enters once they are empty."""
    uninfected = system.active & system.is_count & ~system.infected
    conserved = system.population[(system.conserved != 0).any(axis=0)]
    labels = np.setdiff1d(system.population[uninfected], conserved)
    return [
        members & system.active
        for members in (system.population == label for label in labels)
        if not system.dydt(system.samples(system.active & ~members, 1)[0])[members].any()
    ]


def _without_transients(system: AutonomousSystem, present: np.ndarray) -> np.ndarray | None:
    """The support less the states that only lose people. None if an absent state would fill."""
    network, absent = system.network, system.active & ~present
    while True:
        rates = np.array([system.rates(y) for y in system.samples(present)])
        rates = rates[np.isfinite(rates).all(axis=1)]
        forwards, backwards = (rates > 0).any(axis=0), (rates < 0).any(axis=0)
        graph = network.transition_graph(forwards)
        count, labels = connected_components(graph, connection="strong")
        members = np.equal.outer(np.arange(count), labels) & present & system.is_count
        net = members.astype(float) @ network.stoichiometry
        is_fed = ((net > 0) & forwards | (net < 0) & backwards).any(axis=1)
        is_draining = ~is_fed & ((net < 0) & (rates > 0).all(axis=0) & forwards).any(axis=1)
        if not is_draining.any():
            fills = (network.stoichiometry[np.flatnonzero(absent)] @ rates.T > 0).all(axis=1)
            return None if fills.any() else present
        present = present & ~members[is_draining].any(axis=0)
