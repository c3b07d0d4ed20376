"""The disease-free state, at which R0 is taken."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.integrate import BDF, Radau
from scipy.sparse.csgraph import connected_components

from compartmentc.standalone.next_generation import (
    LEFT_OUT,
    Dynamics,
    NoReproductionNumber,
    Transmission,
    next_generation,
)

# MERGED
# The steady state that a system of equations approaches from a start.

# BDF is quicker, but it is not A-stable, and can circle a weakly damped focus for ever.
BDF_STEPS, RADAU_STEPS = 1000, 400
# A state is at rest once its net change is this small a part of its turnover.
AT_REST, NEAR_REST = 1e-11, 1e-7
ROUNDING = 4e-16
MOST_IDLE_STEPS = 12
# A compartment that has fallen to this part of its largest size has emptied.
VANISHED = 1e-10


def integrate_to_steady_state(
    slopes: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], Any],
    start: np.ndarray,
    is_count: np.ndarray,
) -> np.ndarray | None:
    """None if there is none. Integrating keeps every total that the equations keep.

    States past those that `is_count` covers are at rest whenever the others are.
    """
    size = len(is_count)
    is_count = np.r_[is_count, np.zeros(len(start) - size, dtype=bool)]
    turnover = sparse.csr_array((len(start), len(start)))

    def newton_matrix(_: float, y: np.ndarray) -> sparse.csc_array:
        nonlocal turnover
        matrix = sparse.csc_array(jacobian(y))
        turnover = abs(matrix)
        return matrix

    def approach(first: np.ndarray) -> Iterator[np.ndarray]:
        scale = abs(start).max() or 1.0
        # A compartment that never fills still picks up rounding errors from the others.
        largest = np.maximum(abs(start), 1e-8 * scale * is_count)
        options = {"t_bound": 1e30, "jac": newton_matrix, "rtol": 1e-5, "atol": 1e-14 * scale}
        solver = BDF(lambda _, y: slopes(y), 0, first, **options)
        for step in range(BDF_STEPS + RADAU_STEPS):
            if step == BDF_STEPS:
                solver = Radau(lambda _, y: slopes(y), solver.t, solver.y, **options)
            largest = np.maximum(largest, abs(solver.y))
            if not largest.max() < 1e15 * scale or (solver.y[is_count] < -1e-6 * scale).any():
                return
            is_gone = (abs(solver.y) <= VANISHED * largest) | (is_count & (solver.y < 0))
            yield np.where(is_gone, 0.0, solver.y)
            try:
                if solver.status != "running" or solver.step():
                    return
            except RuntimeError:  # The step's matrix is singular.
                return

    if not slopes(start).any():
        return start
    rest, least = start, np.inf
    # BDF keeps a Jacobian for as long as it will do. A second approach has one from near rest.
    for _ in range(2):
        idle = 0
        with np.errstate(all="ignore"):
            for y in approach(rest):
                change = abs(slopes(y))
                unrest = np.where(change == 0, 0, change / (turnover @ abs(y)))[:size].max()
                if unrest < least:
                    rest, least, idle = y, unrest, 0
                # Fast flows can hide a slow drift, so go on for as long as it gets closer to rest.
                idle += least < AT_REST
                if least < ROUNDING or idle > MOST_IDLE_STEPS:
                    break
        if not AT_REST <= least < NEAR_REST:
            break
    return rest if least < AT_REST else None


# MERGED

# A population this many times its first size has outgrown whatever is not in proportion to it.
OUTGROWN = 1e8


@dataclass(frozen=True)
class DiseaseFree:
    """With "no equilibrium" or "no susceptibles", `state` is the initial one with no infected.

    With "shares", each population that grows or shrinks for ever is at its limiting shares and
    its initial size.
    """

    state: np.ndarray
    kind: Literal["stated", "equilibrium", "shares", "no equilibrium", "no susceptibles"]
    # Whether the counters had to be held at their initial values for the others to settle.
    holds_counters: bool = False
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
    found = disease_free(model, transmission, t, initial, stated)
    value = next_generation(model, transmission, t, found.state).spectral_radius()
    if is_transient(model, transmission, t, found, value):
        message = (
            "without disease the population never settles, or runs out of susceptibles, "
            "so R0 holds at the start only"
        )
        warnings.warn(message, stacklevel=3)
    return value


def disease_free(
    model: Dynamics,
    transmission: Transmission,
    t: float,
    initial: np.ndarray,
    stated: np.ndarray | None = None,
) -> DiseaseFree:
    start = without_infection(transmission, initial)
    if stated is not None:
        found = DiseaseFree(np.where(np.isnan(stated), start, stated), "stated")
    else:
        found = _long_run_state(model, transmission, t, start)
    _require_all_infected(model, transmission, t, found.state)
    return found


def is_transient(
    model: Dynamics, transmission: Transmission, t: float, found: DiseaseFree, value: float
) -> bool:
    """Whether R0 goes on changing as the population without disease moves on from this state."""
    if found.kind in ("stated", "equilibrium") and not found.holds_counters:
        return False
    moving, later = transmission.dfe_unknowns, found.state.copy()
    slopes, jacobian = uninfected_system(model, transmission, t, found.state)
    if found.kind == "shares" and not found.holds_counters:
        members = found.populations[:, moving]
        growth = members @ slopes(later[moving]) / (members @ later[moving])
        later[moving] *= np.exp(growth @ members / (abs(growth).max() or 1))
    else:
        # A few Euler steps show a change that takes several moves to arrive.
        change = abs(slopes(later[moving])).max() / (abs(later[moving]).max() or 1)
        dt = 0.5 / (max(abs(jacobian(later[moving])).max(), change) or 1)
        for _ in range(8):
            later[moving] += dt * slopes(later[moving])
    try:
        return (
            abs(next_generation(model, transmission, t, later).spectral_radius() - value)
            > 1e-8 * value
        )
    except NoReproductionNumber:
        return True


def _long_run_state(
    model: Dynamics, transmission: Transmission, t: float, start: np.ndarray
) -> DiseaseFree:
    def can_spread(state: np.ndarray) -> bool:
        return bool(state.any() and next_generation(model, transmission, t, state).components())

    if not model.dydt(t, start)[transmission.dfe_unknowns].any():
        return DiseaseFree(start, "equilibrium")
    # With people in every compartment, every birth and every link between them shows.
    crowd = start.copy()
    counts = transmission.dfe_unknowns[transmission.dfe_unknowns < transmission.first_variable]
    crowd[counts] += np.random.default_rng(0).uniform(0.01, 0.1, len(counts)) * start.max()
    renewed = _with_births(model, transmission, t, crowd, counts)

    found = _settled(model, transmission, t, start, crowd, renewed)
    is_diluted = found is None or (found.kind == "shares" and not can_spread(found.state))
    if is_diluted and transmission.absorbing.size:
        others = np.setdiff1d(transmission.dfe_unknowns, transmission.absorbing)
        held = _settled(model, replace(transmission, dfe_unknowns=others), t, start, crowd, renewed)
        found = replace(held, holds_counters=True) if held and held.state[others].any() else found
    found = found or _outgrown(model, transmission, t, start, renewed)
    if found is None or (found.kind == "shares" and np.allclose(found.state, start, 1e-13, 0)):
        return DiseaseFree(start, "no equilibrium", bool(found and found.holds_counters))

    is_lost = (start > 0) & (found.state == 0) & (renewed.sum(axis=0) == 0)
    if start.any() and (is_lost.any() or not found.state.any()) and not can_spread(found.state):
        return DiseaseFree(start, "no susceptibles")
    return found


def _with_births(
    model: Dynamics, transmission: Transmission, t: float, crowd: np.ndarray, counts: np.ndarray
) -> Any:
    """A row for each population that has births, with a 1 for each of its compartments."""
    born = transmission.birth_targets[model.flows(t, crowd)[transmission.births] != 0]
    if not born.size:
        return sparse.csr_array((0, len(crowd)))
    links = sparse.csr_array(model.jacobian(t, crowd, counts))[counts] != 0
    _, numbers = connected_components(links, directed=False)
    members = sparse.csr_array((np.ones(len(counts)), (numbers, counts)), (len(counts), len(crowd)))
    return members[np.unique(numbers[np.searchsorted(counts, born)])]


def _settled(
    model: Dynamics,
    transmission: Transmission,
    t: float,
    start: np.ndarray,
    crowd: np.ndarray,
    renewed: Any,
) -> DiseaseFree | None:
    """A population whose rates are in proportion to it grows or shrinks exponentially."""
    members, x = renewed[:, transmission.dfe_unknowns], crowd[transmission.dfe_unknowns]
    if members.nnz:
        slopes, jacobian = uninfected_system(model, transmission, t, start)
        change, turnover = slopes(x), members @ (abs(jacobian(x)) @ abs(x))
        doubled = slopes(x * (1 + members.sum(axis=0)))
        is_linear = members @ abs(doubled - 2 * change) <= AT_REST * turnover
        is_open = abs(members @ change) > 10 * ROUNDING * turnover
        is_peopled = members @ start[transmission.dfe_unknowns] > 0
        if (drifting := renewed[np.flatnonzero(is_linear & is_open & is_peopled)]).nnz:
            shares, growth = _limiting_shares(model, transmission, t, start, drifting)
            if shares is not None and growth.any():
                return DiseaseFree(shares, "shares", populations=drifting)
    rest = steady_state(model, transmission, t, start)
    return None if rest is None else DiseaseFree(rest, "equilibrium")


def _outgrown(
    model: Dynamics, transmission: Transmission, t: float, start: np.ndarray, renewed: Any
) -> DiseaseFree | None:
    """The limiting shares of populations that grow for ever, as with immigration."""
    growing = renewed[np.flatnonzero(renewed @ start > 0)]
    while growing.nnz:
        shares, growth = _limiting_shares(model, transmission, t, start, growing, OUTGROWN)
        if shares is not None and (growth > 0).all():
            return DiseaseFree(shares, "shares", populations=growing)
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

    It is the rest of x' = f(x) - g x. Each g follows sum(f)/sum(x) as a state of its own, which
    keeps the Jacobian sparse. f is taken with the populations `scale` times as large.
    """
    slopes, jacobian = uninfected_system(model, transmission, t, start)
    members, first = populations[:, transmission.dfe_unknowns], start[transmission.dfe_unknowns]
    size, totals = len(first), members @ first
    larger = 1 + (scale - 1) * members.sum(axis=0)
    diagonal = sparse.diags_array

    def f(x: np.ndarray) -> np.ndarray:
        return slopes(larger * x) / larger

    def by_x(x: np.ndarray) -> Any:
        return diagonal(1 / larger) @ jacobian(larger * x) @ diagonal(larger)

    # The last states are g/unit, which is of the size of a count.
    fastest = max(abs(by_x(first)).sum(axis=0).max(), (abs(members @ f(first)) / totals).max())
    unit = 4 * (fastest or 1) / totals

    def both(z: np.ndarray) -> np.ndarray:
        change = f(z[:size]) - (unit * z[size:]) @ members * z[:size]
        return np.r_[change, members @ change]

    def both_jacobian(z: np.ndarray) -> Any:
        by_g = -diagonal(z[:size]) @ members.T @ diagonal(unit)
        rows = sparse.hstack([by_x(z[:size]) - diagonal((unit * z[size:]) @ members), by_g])
        return sparse.vstack([rows, members @ rows])

    is_count = transmission.dfe_unknowns < transmission.first_variable
    rest = integrate_to_steady_state(both, both_jacobian, np.r_[first, 0 * totals], is_count)
    if rest is None or not (members @ rest[:size] > 0).all():
        return None, 0 * totals
    state, x = start.copy(), rest[:size]
    state[transmission.dfe_unknowns] = x * (1 + (totals / (members @ x) - 1) @ members)
    return state, unit * rest[size:] * (abs(rest[size:]) > 1e-13 * totals)


def without_infection(transmission: Transmission, state: np.ndarray) -> np.ndarray:
    """The same population, had nobody ever been infected."""
    has_home = transmission.origin_states >= 0
    cleared = state.copy()
    np.add.at(
        cleared, transmission.origin_states[has_home], state[transmission.zero_at_dfe[has_home]]
    )
    cleared[transmission.zero_at_dfe] = 0
    return cleared


def steady_state(
    model: Dynamics, transmission: Transmission, t: float, start: np.ndarray
) -> np.ndarray | None:
    """Where the uninfected come to rest."""
    moving, state = transmission.dfe_unknowns, start.copy()
    slopes, jacobian = uninfected_system(model, transmission, t, start)
    rest = integrate_to_steady_state(
        slopes, jacobian, start[moving], moving < transmission.first_variable
    )
    if rest is None:
        return None
    state[moving] = rest
    return state


def uninfected_system(
    model: Dynamics, transmission: Transmission, t: float, start: np.ndarray
) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], Any]]:
    """The slopes of the settling states and their Jacobian, with no imported infections."""
    moving, size = transmission.dfe_unknowns, len(start)
    has_imports = model.flows(t, start)[transmission.infections].any()

    def whole(part: np.ndarray) -> np.ndarray:
        state = start.copy()
        state[moving] = part
        return state

    def slopes(part: np.ndarray) -> np.ndarray:
        change = model.dydt(t, whole(part))
        if has_imports:
            change = change - transmission.gains(model.flows(t, whole(part)), size)
        return change[moving]

    def jacobian(part: np.ndarray) -> Any:
        matrix = sparse.csr_array(model.jacobian(t, whole(part), moving))
        if has_imports:
            by_flow = sparse.csr_array(model.flow_jacobian(t, whole(part), moving))
            matrix = matrix - transmission.gains(by_flow, size)
        return matrix[moving]

    return slopes, jacobian


def _require_all_infected(
    model: Dynamics, transmission: Transmission, t: float, state: np.ndarray
) -> None:
    """Leaving out a state that leads to infection would make R0 too small."""
    others = np.setdiff1d(np.flatnonzero(state == 0), transmission.infected)
    if not others.size or model.dydt(t, state)[transmission.infected].any():
        return
    caused = sparse.csr_array(model.jacobian(t, state, others))[transmission.infected].tocoo()
    if (caused.data > 0).any():
        raise NoReproductionNumber(LEFT_OUT, others[np.unique(caused.col[caused.data > 0])])
