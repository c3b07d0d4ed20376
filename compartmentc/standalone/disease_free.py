"""The disease-free equilibrium (DFE), found by stiff integration of the uninfected subsystem.

For a population that grows or shrinks for ever, it is the equilibrium of the shares x/sum(x).
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.integrate import BDF, Radau
from scipy.sparse.csgraph import connected_components

from compartmentc.standalone.next_generation import (
    MISSING_INFECTED,
    Dynamics,
    NoReproductionNumber,
    Transmission,
    next_generation,
)

# BDF is quicker, but it is not A-stable, and can circle a weakly damped focus for ever.
MAX_BDF_STEPS, MAX_RADAU_STEPS = 1000, 400
# A state is steady once |f(y)| is below this fraction of its turnover |J| |y|.
STEADY_RTOL, NEAR_STEADY_RTOL = 1e-11, 1e-7
STEADY_ROUNDOFF = 4e-16
MAX_STALLED_STEPS = 12
# A compartment that falls to this fraction of its peak is set to 0.
EXTINCT_FRACTION = 1e-10
# In a population this many times its initial size, constant terms are negligible.
LARGE_SCALE = 1e8


@dataclass(frozen=True)
class DiseaseFreeState:
    """The state at which R0 is evaluated, and how it was found.

    With "no equilibrium" or "no susceptibles", it is the initial state without infection. With
    "shares", each population that grows or shrinks for ever has its limiting shares and its initial
    size.
    """

    state: np.ndarray
    kind: Literal["stated", "equilibrium", "shares", "no equilibrium", "no susceptibles"]
    # Whether the absorbing states had to be fixed at their initial values for a steady state.
    absorbing_fixed: bool = False
    # With "shares", a row for each such population, with a 1 for each of its states.
    populations: Any = None


def basic_reproduction_number(
    model: Dynamics,
    transmission: Transmission,
    t: float,
    initial: np.ndarray,
    stated: np.ndarray | None = None,
) -> float:
    """R0 at the time t. `stated` holds disease-free values, with NaN where none is given."""
    dfe = disease_free_state(model, transmission, t, initial, stated)
    value = next_generation(model, transmission, t, dfe.state).spectral_radius()
    if is_transient(model, transmission, t, dfe, value):
        message = (
            "without disease the population has no equilibrium, or runs out of susceptibles, "
            "so R0 holds at the start only"
        )
        warnings.warn(message, stacklevel=3)
    return value


def disease_free_state(
    model: Dynamics,
    transmission: Transmission,
    t: float,
    initial: np.ndarray,
    stated: np.ndarray | None = None,
) -> DiseaseFreeState:
    start = without_infection(transmission, initial)
    if stated is not None:
        dfe = DiseaseFreeState(np.where(np.isnan(stated), start, stated), "stated")
    else:
        dfe = _long_run_state(model, transmission, t, start)
    _require_all_infected(model, transmission, t, dfe.state)
    return dfe


def without_infection(transmission: Transmission, state: np.ndarray) -> np.ndarray:
    """The same population, had nobody ever been infected."""
    zeros, origins = transmission.zero_at_dfe, transmission.origin_states
    cleared = state.copy()
    np.add.at(cleared, origins[origins >= 0], state[zeros[origins >= 0]])
    cleared[zeros] = 0
    return cleared


def is_transient(
    model: Dynamics, transmission: Transmission, t: float, dfe: DiseaseFreeState, r0: float
) -> bool:
    """Whether R0 changes as the population evolves from this state without disease."""
    if dfe.kind in ("stated", "equilibrium") and not dfe.absorbing_fixed:
        return False
    unknowns, later = transmission.dfe_unknowns, dfe.state.copy()
    rhs, jacobian = uninfected_system(model, transmission, t, dfe.state)
    if dfe.kind == "shares" and not dfe.absorbing_fixed:
        members = dfe.populations[:, unknowns]
        growth = members @ rhs(later[unknowns]) / (members @ later[unknowns])
        later[unknowns] *= np.exp(growth @ members / (abs(growth).max() or 1))
    else:
        # A few Euler steps show a change that takes several transitions to reach F or V.
        relative_rate = abs(rhs(later[unknowns])).max() / (abs(later[unknowns]).max() or 1)
        dt = 0.5 / (max(abs(jacobian(later[unknowns])).max(), relative_rate) or 1)
        for _ in range(8):
            later[unknowns] += dt * rhs(later[unknowns])
    try:
        later_r0 = next_generation(model, transmission, t, later).spectral_radius()
    except NoReproductionNumber:
        return True
    return abs(later_r0 - r0) > 1e-8 * r0


def uninfected_system(
    model: Dynamics, transmission: Transmission, t: float, start: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], Any]]:
    """The right-hand side and Jacobian of `dfe_unknowns`, with imported infections left out."""
    unknowns, size = transmission.dfe_unknowns, len(start)
    has_imports = model.flows(t, start)[transmission.infections].any()

    def full_state(x: np.ndarray) -> np.ndarray:
        state = start.copy()
        state[unknowns] = x
        return state

    def rhs(x: np.ndarray) -> np.ndarray:
        dxdt = model.dydt(t, full_state(x))
        if has_imports:
            dxdt = dxdt - transmission.gains(model.flows(t, full_state(x)), size)
        return dxdt[unknowns]

    def jacobian(x: np.ndarray) -> Any:
        matrix = sparse.csr_array(model.jacobian(t, full_state(x), unknowns))
        if has_imports:
            flow_jacobian = sparse.csr_array(model.flow_jacobian(t, full_state(x), unknowns))
            matrix = matrix - transmission.gains(flow_jacobian, size)
        return matrix[unknowns]

    return rhs, jacobian


def steady_state(
    model: Dynamics, transmission: Transmission, t: float, start: np.ndarray
) -> np.ndarray | None:
    """The steady state that the uninfected subsystem reaches from `start`, if any."""
    unknowns, state = transmission.dfe_unknowns, start.copy()
    rhs, jacobian = uninfected_system(model, transmission, t, start)
    is_count = unknowns < transmission.first_variable
    steady = integrate_to_steady_state(rhs, jacobian, start[unknowns], is_count)
    if steady is None:
        return None
    state[unknowns] = steady
    return state


def integrate_to_steady_state(
    rhs: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], Any],
    y0: np.ndarray,
    is_count: np.ndarray,
) -> np.ndarray | None:
    """The limit of y' = rhs(y) from y0, by BDF and then Radau, or None if there is none.

    Unlike root finding, integration preserves the conserved quantities. Only the first
    len(is_count) states are tested; the others are steady whenever those are.
    """
    size = len(is_count)
    is_count = np.r_[is_count, np.zeros(len(y0) - size, dtype=bool)]
    turnover = sparse.csr_array((len(y0), len(y0)))

    def tracked_jacobian(_: float, y: np.ndarray) -> sparse.csc_array:
        nonlocal turnover
        matrix = sparse.csc_array(jacobian(y))
        turnover = abs(matrix)
        return matrix

    def trajectory(y_start: np.ndarray) -> Iterator[np.ndarray]:
        scale = abs(y0).max() or 1.0
        # A compartment that never fills still picks up rounding errors from the others.
        peak = np.maximum(abs(y0), 1e-8 * scale * is_count)
        options = {"t_bound": 1e30, "jac": tracked_jacobian, "rtol": 1e-5, "atol": 1e-14 * scale}
        solver = BDF(lambda _, y: rhs(y), 0, y_start, **options)
        for step in range(MAX_BDF_STEPS + MAX_RADAU_STEPS):
            if step == MAX_BDF_STEPS:
                solver = Radau(lambda _, y: rhs(y), solver.t, solver.y, **options)
            peak = np.maximum(peak, abs(solver.y))
            if not peak.max() < 1e15 * scale or (solver.y[is_count] < -1e-6 * scale).any():
                return
            is_extinct = (abs(solver.y) <= EXTINCT_FRACTION * peak) | (is_count & (solver.y < 0))
            yield np.where(is_extinct, 0.0, solver.y)
            try:
                if solver.status != "running" or solver.step():
                    return
            except RuntimeError:  # The step's matrix is singular.
                return

    if not rhs(y0).any():
        return y0
    best, best_residual = y0, np.inf
    # BDF reuses an old Jacobian for as long as it can. A restart takes one near the limit.
    for _ in range(2):
        stalled = 0
        with np.errstate(all="ignore"):
            for y in trajectory(best):
                speed = abs(rhs(y))
                residual = np.where(speed == 0, 0, speed / (turnover @ abs(y)))[:size].max()
                if residual < best_residual:
                    best, best_residual, stalled = y, residual, 0
                # Fast flows can hide a slow drift, so go on for as long as the residual falls.
                stalled += best_residual < STEADY_RTOL
                if best_residual < STEADY_ROUNDOFF or stalled > MAX_STALLED_STEPS:
                    break
        if not STEADY_RTOL <= best_residual < NEAR_STEADY_RTOL:
            break
    return best if best_residual < STEADY_RTOL else None


def _long_run_state(
    model: Dynamics, transmission: Transmission, t: float, start: np.ndarray
) -> DiseaseFreeState:
    def can_spread(state: np.ndarray) -> bool:
        return bool(state.any() and next_generation(model, transmission, t, state).components())

    if not model.dydt(t, start)[transmission.dfe_unknowns].any():
        return DiseaseFreeState(start, "equilibrium")
    # With every compartment occupied, no birth rate or coupling vanishes by accident.
    generic = start.copy()
    counts = transmission.dfe_unknowns[transmission.dfe_unknowns < transmission.first_variable]
    generic[counts] += np.random.default_rng(0).uniform(0.01, 0.1, len(counts)) * start.max()
    with_births = _open_populations(model, transmission, t, generic, counts)

    dfe = _equilibrium_or_shares(model, transmission, t, start, generic, with_births)
    is_diluted = dfe is None or (dfe.kind == "shares" and not can_spread(dfe.state))
    if is_diluted and transmission.absorbing.size:
        others = np.setdiff1d(transmission.dfe_unknowns, transmission.absorbing)
        reduced = replace(transmission, dfe_unknowns=others)
        fixed = _equilibrium_or_shares(model, reduced, t, start, generic, with_births)
        dfe = replace(fixed, absorbing_fixed=True) if fixed and fixed.state[others].any() else dfe
    dfe = dfe or _large_population_shares(model, transmission, t, start, with_births)
    if dfe is None or (dfe.kind == "shares" and np.allclose(dfe.state, start, 1e-13, 0)):
        return DiseaseFreeState(start, "no equilibrium", bool(dfe and dfe.absorbing_fixed))

    is_lost = (start > 0) & (dfe.state == 0) & (with_births.sum(axis=0) == 0)
    if start.any() and (is_lost.any() or not dfe.state.any()) and not can_spread(dfe.state):
        return DiseaseFreeState(start, "no susceptibles")
    return dfe


def _open_populations(
    model: Dynamics, transmission: Transmission, t: float, generic: np.ndarray, counts: np.ndarray
) -> Any:
    """A row for each population that has births, with a 1 for each of its compartments."""
    born = transmission.birth_targets[model.flows(t, generic)[transmission.births] != 0]
    if not born.size:
        return sparse.csr_array((0, len(generic)))
    graph = sparse.csr_array(model.jacobian(t, generic, counts))[counts] != 0
    _, labels = connected_components(graph, directed=False)
    members = sparse.csr_array(
        (np.ones(len(counts)), (labels, counts)), (len(counts), len(generic))
    )
    return members[np.unique(labels[np.searchsorted(counts, born)])]


def _equilibrium_or_shares(
    model: Dynamics,
    transmission: Transmission,
    t: float,
    start: np.ndarray,
    generic: np.ndarray,
    with_births: Any,
) -> DiseaseFreeState | None:
    """The limiting shares of populations that change exponentially, or else the steady state.

    A population changes exponentially if f(2x) = 2 f(x) on it and its total is not conserved.
    """
    members, x = with_births[:, transmission.dfe_unknowns], generic[transmission.dfe_unknowns]
    if members.nnz:
        rhs, jacobian = uninfected_system(model, transmission, t, start)
        dxdt, turnover = rhs(x), members @ (abs(jacobian(x)) @ abs(x))
        doubled = rhs(x * (1 + members.sum(axis=0)))
        is_linear = members @ abs(doubled - 2 * dxdt) <= STEADY_RTOL * turnover
        is_open = abs(members @ dxdt) > 10 * STEADY_ROUNDOFF * turnover
        is_occupied = members @ start[transmission.dfe_unknowns] > 0
        if (exponential := with_births[np.flatnonzero(is_linear & is_open & is_occupied)]).nnz:
            shares, growth = _limiting_shares(model, transmission, t, start, exponential)
            if shares is not None and growth.any():
                return DiseaseFreeState(shares, "shares", populations=exponential)
    steady = steady_state(model, transmission, t, start)
    return None if steady is None else DiseaseFreeState(steady, "equilibrium")


def _large_population_shares(
    model: Dynamics, transmission: Transmission, t: float, start: np.ndarray, with_births: Any
) -> DiseaseFreeState | None:
    """The limiting shares of populations that grow for ever, as with immigration."""
    growing = with_births[np.flatnonzero(with_births @ start > 0)]
    while growing.nnz:
        shares, growth = _limiting_shares(model, transmission, t, start, growing, LARGE_SCALE)
        if shares is not None and (growth > 0).all():
            return DiseaseFreeState(shares, "shares", populations=growing)
        growing = growing[np.flatnonzero(growth > 0)]
    return None


def _limiting_shares(
    model: Dynamics,
    transmission: Transmission,
    t: float,
    start: np.ndarray,
    populations: Any,
    scale: float = 1,
) -> tuple[np.ndarray | None, np.ndarray]:
    """The state in which these populations keep their shares, and their growth rates g there.

    It is the steady state of x' = f(x) - g x. Each g relaxes to sum(f)/sum(x) as an extra state,
    which keeps the Jacobian sparse. f is evaluated with the populations `scale` times as large.
    """
    rhs, jacobian = uninfected_system(model, transmission, t, start)
    members, x0 = populations[:, transmission.dfe_unknowns], start[transmission.dfe_unknowns]
    size, totals = len(x0), members @ x0
    factor = 1 + (scale - 1) * members.sum(axis=0)
    diagonal = sparse.diags_array

    def f(x: np.ndarray) -> np.ndarray:
        return rhs(factor * x) / factor

    def df_dx(x: np.ndarray) -> Any:
        return diagonal(1 / factor) @ jacobian(factor * x) @ diagonal(factor)

    # The last states are g/unit, which is of the size of a count.
    fastest = max(abs(df_dx(x0)).sum(axis=0).max(), (abs(members @ f(x0)) / totals).max())
    unit = 4 * (fastest or 1) / totals

    def augmented_rhs(z: np.ndarray) -> np.ndarray:
        dxdt = f(z[:size]) - (unit * z[size:]) @ members * z[:size]
        return np.r_[dxdt, members @ dxdt]

    def augmented_jacobian(z: np.ndarray) -> Any:
        df_dg = -diagonal(z[:size]) @ members.T @ diagonal(unit)
        rows = sparse.hstack([df_dx(z[:size]) - diagonal((unit * z[size:]) @ members), df_dg])
        return sparse.vstack([rows, members @ rows])

    z0, is_count = np.r_[x0, 0 * totals], transmission.dfe_unknowns < transmission.first_variable
    steady = integrate_to_steady_state(augmented_rhs, augmented_jacobian, z0, is_count)
    if steady is None or not (members @ steady[:size] > 0).all():
        return None, 0 * totals
    state, x = start.copy(), steady[:size]
    state[transmission.dfe_unknowns] = x * (1 + (totals / (members @ x) - 1) @ members)
    return state, unit * steady[size:] * (abs(steady[size:]) > 1e-13 * totals)


def _require_all_infected(
    model: Dynamics, transmission: Transmission, t: float, state: np.ndarray
) -> None:
    """Leaving out a state that leads to infection would make R0 too small."""
    others = np.setdiff1d(np.flatnonzero(state == 0), transmission.infected)
    if not others.size or model.dydt(t, state)[transmission.infected].any():
        return
    coupling = sparse.csr_array(model.jacobian(t, state, others))[transmission.infected].tocoo()
    if (omitted := np.unique(coupling.col[coupling.data > 0])).size:
        raise NoReproductionNumber(MISSING_INFECTED, others[omitted])
