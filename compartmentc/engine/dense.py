"""The dense solution of a run: the interpolants of its accepted steps, kept from the loop's log."""

import numpy as np

from compartmentc.engine.stepper.basics import just_after
from compartmentc.engine.stepper.output import LOG_ARRAYS, LOG_HEADER
from compartmentc.engine.stepper.workspace import OdeWorkspace


class DenseSolution:
    """The state as a piecewise polynomial in t. At an event it gives the state just after it.

    Piece k holds from `t[k]` to `t[k + 1]`, where it is the sum over j of
    `coefficients[k, j]` theta^j with theta = (t - t[k]) / h[k]. A step that ends at a crossing is
    shorter than its h. Constant pieces, before the start and at the end, have an infinite h.
    """

    def __init__(self, pieces: np.ndarray, t_end: float, compartment_count: int) -> None:
        """`pieces` are rows from `read_step_log`."""
        self.t, self.h, self.t_end = pieces[:, 0], pieces[:, 1], t_end
        self.coefficients = pieces[:, LOG_HEADER:].reshape(len(pieces), LOG_ARRAYS, -1)
        self.coefficients[np.isinf(self.h), 1:] = 0
        self._compartment_count = compartment_count

    def __call__(self, t: float | np.ndarray) -> np.ndarray:
        """The states, as in `Restart.y0`, along a new last axis. They equal the loop's own rows."""
        t = np.asarray(t, dtype=float)
        if not (np.isfinite(t).all() and self._covers(t)):
            raise ValueError(f"the solution is known only from {self.t[0]:g} to {self.t_end:g}")
        k = np.searchsorted(self.t, just_after(t), side="right") - 1
        elapsed = np.where(np.isinf(self.h[k]), 0, np.maximum(t - self.t[k], 0))
        theta = (elapsed * (1 / self.h[k]))[..., None]
        y0, c1, c2, c3, c4 = np.moveaxis(self.coefficients[k], -2, 0)
        y = y0 + theta * (c1 + theta * (c2 + theta * (c3 + theta * c4)))
        compartments = y[..., : self._compartment_count]
        compartments[compartments < 0] = 0
        return np.asarray(y)

    def _covers(self, t: np.ndarray) -> bool:
        return bool(np.all((just_after(t) >= self.t[0]) & (t <= just_after(self.t_end))))


def new_step_log(ws: OdeWorkspace) -> np.ndarray:
    """Room for the entries of one call of `integrate`, as an array of vectors."""
    vectors = (ws.steps_per_call + 2) * (LOG_HEADER + LOG_ARRAYS * ws.state_vectors)
    return np.empty((vectors, ws.y[0].size // ws.state_vectors))


def read_step_log(ws: OdeWorkspace, state_count: int) -> list[np.ndarray]:
    """Empty the log. For each lane, a row for each piece: t, h, then y and c1 to c4 by state."""
    count, lanes = ws.log_count, ws.lane_count
    ws.log_count = 0
    entries = ws.step_log.reshape(ws.steps_per_call + 2, -1, ws.step_log.shape[1])[:count]
    header = entries[:, :LOG_HEADER, :lanes]
    arrays = entries[:, LOG_HEADER:].reshape(count, LOG_ARRAYS, ws.y[0].size // lanes, lanes)
    arrays = arrays[:, :, :state_count].reshape(count, LOG_ARRAYS * state_count, lanes)
    by_lane = np.concatenate([header, arrays], axis=1).transpose(2, 0, 1)
    return [pieces[~np.isnan(pieces[:, 0])] for pieces in by_lane]
