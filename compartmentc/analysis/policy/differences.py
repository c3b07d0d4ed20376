"""Differences between runs that keep their digits.

Two totals of a million that differ by one share six digits, which the subtraction loses. So the
runs are repeated at tighter tolerances until the differences themselves stop changing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import ComputationError

_TOLERANCES = (1e-9, 1e-11, 1e-13)
_WANTED = 1e-6
# The round-off that a long run gathers, as a share of its result.
_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Differences:
    """Each is by option and column. A difference no larger than its error is given as 0.

    `errors` is the change that the last tightening made, so it errs on the large side.
    """

    values: np.ndarray
    differences: np.ndarray
    errors: np.ndarray
    is_lost: np.ndarray


@np.errstate(invalid="ignore")
def find_differences(
    solve: Callable[[float], np.ndarray], references: np.ndarray, ranked: Sequence[int] = ()
) -> Differences:
    """`solve` gives the values at a tolerance, and `references` each option's baseline.

    In the columns `ranked`, the options are compared with each other as well.
    """
    values = solve(_TOLERANCES[0])
    # Until a second solution says more, all that is known is the tolerance.
    changes = 10 * _TOLERANCES[0] * np.abs(values)
    for rtol in _TOLERANCES[1:]:
        try:
            finer = solve(rtol)
        except ComputationError:
            break
        if (np.isnan(finer) & ~np.isnan(values)).all(axis=1).any():
            break
        changes = np.abs(_less(finer, references) - _less(values, references))
        values = finer
        if not (changes > _WANTED * _smallest_gaps(values, references, ranked)).any():
            break

    differences = _less(values, references)
    errors = np.nan_to_num(changes + _ROUND_OFF * np.abs(values), posinf=0)
    is_lost = (np.abs(differences) <= errors) & (differences != 0)
    return Differences(values, np.where(is_lost, 0.0, differences), errors, is_lost)


def _less(values: np.ndarray, references: np.ndarray) -> np.ndarray:
    differences = values - values[references]
    return np.where(np.isinf(differences), np.nan, differences)


def _smallest_gaps(values: np.ndarray, references: np.ndarray, ranked: Sequence[int]) -> np.ndarray:
    gaps = np.abs(_less(values, references))
    for column in ranked:
        steps = np.diff(np.sort(values[:, column]))
        gaps[:, column] = np.fmin(gaps[:, column], steps[steps > 0].min(initial=np.inf))
    return gaps
