"""The disease-free state, at which R0 is taken."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.integrate import BDF

from compartmentc.standalone.next_generation import (
    LEFT_OUT,
    Dynamics,
    NoReproductionNumber,
    Transmission,
    next_generation,
)

MOST_SETTLING_STEPS = 1500
# A state is at rest once its net change is this small a part of its turnover.
AT_REST = 1e-11
ROUNDING = 4e-16
MOST_IDLE_STEPS = 12
# A compartment that has fallen to this part of its largest size has emptied.
VANISHED = 1e-10


@dataclass(frozen=True)
class DiseaseFree:
    """With "no equilibrium" or "no susceptibles", `state` is the initial one with no infected."""

    state: np.ndarray
    kind: Literal["stated", "equilibrium", "no equilibrium", "no susceptibles"]


def basic_reproduction_number(
    model: Dynamics,
    transmission: Transmission,
    t: float,
    initial: np.ndarray,
    stated: np.ndarray | None = None,
) -> float:
    """R0 at the time t. `stated` holds disease-free values, with NaN where none is given."""
    state = disease_free(model, transmission, t, initial, stated).state
    return next_generation(model, transmission, t, state).radius()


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
    elif (rest := resting_point(model, transmission, t, start)) is None:
        found = DiseaseFree(start, "no equilibrium")
    elif (start[rest == 0] > 0).any() and not (
        rest.any() and next_generation(model, transmission, t, rest).cycles()
    ):
        found = DiseaseFree(start, "no susceptibles")
    else:
        found = DiseaseFree(rest, "equilibrium")
    _require_all_infected(model, transmission, t, found.state)
    return found


def without_infection(transmission: Transmission, state: np.ndarray) -> np.ndarray:
    """The same population, had nobody ever been infected."""
    has_home = transmission.homes >= 0
    cleared = state.copy()
    np.add.at(cleared, transmission.homes[has_home], state[transmission.emptied[has_home]])
    cleared[transmission.emptied] = 0
    return cleared


def resting_point(
    model: Dynamics, transmission: Transmission, t: float, start: np.ndarray
) -> np.ndarray | None:
    """Where the uninfected come to rest. Integrating keeps every total that the model keeps."""
    moving, size = transmission.settling, len(start)
    is_count = moving < transmission.first_variable
    has_imports = model.flows(t, start)[transmission.infections].any()
    turnover = sparse.csr_array((len(moving), len(moving)))

    def whole(part: np.ndarray) -> np.ndarray:
        state = start.copy()
        state[moving] = part
        return state

    def slopes(_: float, part: np.ndarray) -> np.ndarray:
        change = model.slopes(t, whole(part))
        if has_imports:
            change = change - transmission.gains(model.flows(t, whole(part)), size)
        return change[moving]

    def jacobian(_: float, part: np.ndarray) -> sparse.csc_array:
        nonlocal turnover
        matrix = sparse.csr_array(model.jacobian(t, whole(part), moving))
        if has_imports:
            by_flow = sparse.csr_array(model.flow_jacobian(t, whole(part), moving))
            matrix = matrix - transmission.gains(by_flow, size)
        turnover = abs(matrix[moving])
        return sparse.csc_array(matrix[moving])

    def approach() -> Iterator[np.ndarray]:
        largest = abs(start[moving])
        scale = largest.max() or 1.0
        solver = BDF(slopes, 0, start[moving], 1e30, jac=jacobian, rtol=1e-5, atol=1e-14 * scale)
        for _ in range(MOST_SETTLING_STEPS):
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

    if not slopes(0, start[moving]).any():
        return start
    # Fast flows can hide a slow drift, so go on for as long as the state gets closer to rest.
    rest, least, idle = None, AT_REST, 0
    with np.errstate(all="ignore"):
        for part in approach():
            change = abs(slopes(0, part))
            unrest = np.where(change == 0, 0, change / (turnover @ abs(part))).max()
            if unrest < least:
                rest, least, idle = whole(part), unrest, 0
            idle += rest is not None
            if least < ROUNDING or idle > MOST_IDLE_STEPS:
                break
    return rest


def _require_all_infected(
    model: Dynamics, transmission: Transmission, t: float, state: np.ndarray
) -> None:
    """Leaving out a state that causes infection would make R0 too small."""
    others = np.setdiff1d(np.flatnonzero(state == 0), transmission.infected)
    if not others.size or model.flows(t, state)[transmission.infections].any():
        return
    by_flow = sparse.csr_array(model.flow_jacobian(t, state, others))
    caused = transmission.gains(by_flow, len(state))[transmission.infected].tocoo()
    if (caused.data > 0).any():
        raise NoReproductionNumber(LEFT_OUT, others[np.unique(caused.col[caused.data > 0])])
