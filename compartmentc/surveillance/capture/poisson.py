"""Poisson regression of a table of counts, some of which may be 0.

Empty cells can send coefficients to infinity, where an ordinary fit stops at some large number and
calls it an estimate. So the cells whose fitted count is exactly 0 are found first, and the rest are
fitted (Fienberg and Rinaldo's extended maximum likelihood).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array, eye_array, hstack

from compartmentc.diagnostics import fail

_ROUNDING = 1e-8
_MOST_STEPS = 200


@dataclass(frozen=True)
class Support:
    """The `cells` with a fitted count above 0, and the directions that they leave `free`.

    `design` is for those cells, in the coordinates of the directions that they do settle, `basis`.
    """

    cells: np.ndarray
    design: np.ndarray
    basis: np.ndarray
    free: np.ndarray

    @classmethod
    def of(cls, design: np.ndarray, counts: np.ndarray) -> Self:
        cells = ~_vanishing(design, counts > 0)
        basis, free = _directions(design[cells])
        return cls(cells, design[cells] @ basis, basis, free)

    @property
    def settles_intercept(self) -> bool:
        return not np.any(np.abs(self.free[0]) > _ROUNDING)

    def intercept_drift(self, design: np.ndarray) -> int:
        """For an intercept that is not settled: 1 if it must rise, -1 if it must fall, else 0."""
        if self.cells.all():
            return 0
        slopes = design[~self.cells] @ self.free
        limits = np.append(-np.ones(len(slopes)), 0)
        for sign in (1, -1):
            rows = np.vstack([slopes, sign * self.free[0]])
            if not linprog(np.zeros(rows.shape[1]), rows, limits, bounds=(None, None)).success:
                return sign
        return 0


def maximise(design: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients and the deviance, by Newton's method with halved steps."""
    weights = counts + 0.1
    best = np.linalg.solve(information(design, weights), design.T @ (weights * np.log(weights)))
    deviance = _deviance(design @ best, counts)
    for _ in range(_MOST_STEPS):
        means = np.exp(design @ best)
        score = design.T @ (counts - means)
        try:
            step = np.linalg.solve(information(design, means), score)
        except np.linalg.LinAlgError:
            break
        gain = step @ score
        if not np.isfinite(gain):
            break
        if abs(gain) < 1e-10 * (1 + deviance):
            return best + step, _deviance(design @ (best + step), counts)
        while (trial := _deviance(design @ (best + step), counts)) > deviance * (1 + 1e-12):
            step /= 2
        best, deviance = best + step, trial
    hint = "The counts are too far apart in size. Try fewer interactions, or fewer lists."
    raise fail("E919", "the log-linear fit did not converge", hint=hint)


def information(design: np.ndarray, means: np.ndarray) -> np.ndarray:
    return design.T @ (design * means[:, None])


def _deviance(logs: np.ndarray, counts: np.ndarray) -> float:
    """Written so that a huge count with a close fit loses no digits."""
    excess = np.minimum(logs - np.log(np.maximum(counts, counts == 0)), 300)
    return 2 * float(
        np.where(counts > 0, counts * (np.expm1(excess) - excess), np.exp(excess)).sum()
    )


def _directions(design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those in which the coefficients change the fit, and those in which they do not."""
    sizes, vectors = np.linalg.eigh(design.T @ design)
    return vectors[:, sizes > _ROUNDING], vectors[:, sizes <= _ROUNDING]


def _vanishing(design: np.ndarray, is_filled: np.ndarray) -> np.ndarray:
    """The empty cells that some direction lowers, while it raises none and moves no filled one."""
    vanishes = design @ ~design[is_filled].any(axis=0) > 0
    doubtful = np.flatnonzero(~is_filled & ~vanishes)
    if not doubtful.size:
        return vanishes
    slopes = design[doubtful] @ _directions(design[is_filled])[1]
    moves = np.any(np.abs(slopes) > _ROUNDING, axis=1)
    if moves.any():
        slopes, doubtful = slopes[moves], doubtful[moves]
        count, width = slopes.shape
        lowered = linprog(
            np.append(np.zeros(width), -np.ones(count)),
            hstack([csr_array(np.where(np.abs(slopes) > 1e-12, slopes, 0)), eye_array(count)]),
            np.zeros(count),
            bounds=[(None, None)] * width + [(0, 1)] * count,
        )
        if not lowered.success:
            raise fail("E919", "the empty cells could not be sorted out", hint="Use fewer lists.")
        vanishes[doubtful] = lowered.x[width:] > 0.5
    return vanishes
