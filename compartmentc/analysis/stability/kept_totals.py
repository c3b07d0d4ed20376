"""The totals that a model keeps at given values, such as N where two rates happen to be equal."""

from typing import Any

import numpy as np
from scipy.linalg import qr

from compartmentc.model.spec import Spec
from compartmentc.symbolic.conservation import conserved_totals

_ROUNDING = 1e-13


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
    kept = directions[sizes < _ROUNDING]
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
