"""The steady state that a system of equations approaches from a start."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import BDF, Radau

# BDF is quicker, but it is not A-stable, and can circle a weakly damped focus for ever.
BDF_STEPS, RADAU_STEPS = 1000, 400
# A state is at rest once its net change is this small a part of its turnover.
AT_REST, NEAR_REST = 1e-11, 1e-7
ROUNDING = 4e-16
MOST_IDLE_STEPS = 12
# A compartment that has fallen to this part of its largest size has emptied.
VANISHED = 1e-10


def come_to_rest(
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
