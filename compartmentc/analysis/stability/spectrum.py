"""What the linearisation says about an equilibrium, and when it says nothing."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from compartmentc.analysis.stability.system import System
from compartmentc.standalone.next_generation import TRACE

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
