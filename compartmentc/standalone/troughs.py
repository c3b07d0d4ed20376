"""Notice a state that falls very low, and then grows again from what is left of it."""

import numpy as np

from compartmentc.standalone.equations import Equations

LEAST_ATOL = 1e-290


class TroughError(Exception):
    """A state can grow from below `atol`, where the solver has not followed it."""


class Troughs:
    """Watches the steps of a run. If `is_deep`, each state's atol falls as it does."""

    def __init__(
        self, run: Equations, atol: float, end: float, is_deep: bool, is_last: bool
    ) -> None:
        self.run, self.is_deep, self.span = run, is_deep, end - run.start
        self.usual, self.atol = atol, np.full(run.count, atol)
        size = np.abs(run.initial[: run.count]).max() or 1.0
        self.few = 1e-3 if size > 100 else 1e-12 * size
        self.level = max(self.few, 1e8 * atol)
        self.lowest, self.times = np.full(run.count, np.inf), np.zeros(run.count)
        # The states that error control has lost, and how much they could have grown.
        self.lost, self.e_folds = np.zeros(run.count, dtype=bool), 0.0
        self.t, self.last_test, self.steps = run.start, run.start, 0
        # The states that began empty, and have only risen since.
        self.is_filling = run.initial[: run.count] == 0
        self.is_watching = False
        self.is_last, self.note, self.caution = is_last, "", ""

    def restart(self, t: float, y: np.ndarray) -> np.ndarray:
        """The state from which to start the solver. Sets `atol` to suit it."""
        count, y = self.run.count, y.copy()
        if self.caution:
            # Noise may be 0 or negative. This is too high instead.
            lost = np.flatnonzero(self.lost & (abs(y[:count]) < 1e4 * self.atol))
            y[lost] = 1e4 * self.atol[lost]
        if self.is_deep:
            # An inflow may be 0 just now, and so is read a little later too.
            times = t, t + 1e-3 * self.span
            now, soon = (self.run.dydt(x, y[: self.run.size])[:count] for x in times)
            change = self.span * np.where((now == 0) & (y[:count] == 0), soon, now)
            sizes = np.fmax(abs(y[:count]), abs(change))
            fitting = np.clip(1e-40 * sizes, LEAST_ATOL, self.usual)
            self.atol = np.where((sizes > 0) | self.lost, fitting, self.usual)
        return y

    def watch(self, t: float, before: np.ndarray, y: np.ndarray) -> bool:
        """Take note of a step that ends at t. Says whether the solver must restart."""
        old, new = abs(before[: self.run.count]), abs(y[: self.run.count])
        is_low = (old > 0) & (old < self.level)
        began, self.t = self.t, t
        if not (self.is_watching or is_low.any()):
            return False
        is_lowest = is_low & (new < old) & (new < self.lowest)
        self.lowest[is_lowest], self.times[is_lowest] = new[is_lowest], t
        if not self.lost.any():
            self.last_test, self.e_folds = began, 0.0
        self.lost |= is_low & (old < 1e4 * self.atol) & (new < 1e4 * self.atol)
        self.is_filling &= new >= old
        gives_up = self.lost.any() and not self.caution and self._can_return(t, y)
        if self.is_deep and not self.caution and self._follows_filling(new):
            return True

        if (leaves := (new >= self.level) & ((self.lowest < np.inf) | self.lost)).any():
            self._judge_return(t, y, old < self.level, leaves & is_low)
            self.lowest[leaves], self.lost[leaves] = np.inf, False
        self.is_watching = bool(self.lost.any() or self.lowest.min() < np.inf)
        nears_atol = is_low & (new < 1e12 * self.atol) & (self.atol > LEAST_ATOL)
        return bool(gives_up or (self.is_deep and (nears_atol & (new < old)).any()))

    def _follows_filling(self, sizes: np.ndarray) -> bool:
        """States that fill from empty are not lost if a restart lowers atol in time."""
        found = self.lost & self.is_filling & (sizes > 1e4 * LEAST_ATOL)
        if not (found.any() and 0.1 < self.e_folds < 5):
            return False
        self.lost[found] = False
        return True

    def allow_round_off(self, y: np.ndarray, noise: float) -> bool:
        """Raise the atol of states that may hold only noise. Says if there are any."""
        is_noise = (abs(y[: self.run.count]) < 1e10 * noise) & (self.atol < noise)
        if self.is_deep or not is_noise.any():
            return False
        self.atol[is_noise], self.level = noise, max(self.level, 1e8 * noise)
        return True

    def _can_return(self, t: float, y: np.ndarray) -> bool:
        """Add up the growth rate of the lost states, which is tested now and then."""
        lost, self.steps = np.flatnonzero(self.lost), self.steps + 1
        if self.steps < len(lost) and t - self.last_test < self.span / 100:
            return False
        effects = np.nan_to_num(self.run.jacobian(t, y, lost), posinf=0, neginf=0)
        # An empty state that they feed is lost with them, and may feed them in turn.
        count = self.run.count
        self.lost |= effects[:count].any(axis=1) & (abs(y[:count]) < 1e4 * self.atol)
        growth = np.linalg.eigvals(effects[lost]).real.max() * (t - self.last_test)
        self.e_folds, self.last_test, self.steps = max(self.e_folds + growth, 0), t, 0
        if self.e_folds < (100 if self.is_deep else 1):
            return False
        if not self.is_last:
            raise TroughError
        self.caution = (
            f"{self.run.names[lost[0]]} falls lower than the solver can follow, and "
            f"can grow again by t = {t:.6g}. All that follows is unreliable."
        )
        return True

    def _judge_return(
        self, t: float, y: np.ndarray, were_low: np.ndarray, leaves: np.ndarray
    ) -> None:
        """A state that would fill as fast if empty owes nothing to its trough."""
        run, empty = self.run, y[: self.run.size].copy()
        empty[: run.count][were_low] = 0.0
        inflow = run.dydt(t, empty)[: run.count][were_low].max(initial=0.0)
        is_own = 2 * inflow < run.dydt(t, y[: run.size])[: run.count]
        for k in np.flatnonzero((leaves & is_own & (self.lowest < self.few))[: run.people]):
            self.note = self.note or (
                f"{run.names[k]} falls to {self.lowest[k]:.2g} at t = "
                f"{self.times[k]:.6g}, far below one person, and grows again."
            )
