"""Detect a state that falls below the solver's atol and grows again from there."""

import numpy as np

from compartmentc.standalone.equations import Equations

MIN_ATOL = 1e-290


class TroughError(Exception):
    """A state can grow from below `atol`, where the solver has not followed it."""


class Troughs:
    """Watches the steps of a run. If `adaptive`, each state's atol falls with it."""

    def __init__(
        self, run: Equations, atol: float, end: float, adaptive: bool, is_last: bool
    ) -> None:
        self.run, self.adaptive, self.is_last = run, adaptive, is_last
        self.n, self.span = run.n_state, end - run.start
        self.base_atol, self.atol = atol, np.full(self.n, atol)
        size = np.abs(run.initial[: self.n]).max() or 1.0
        self.tiny = 1e-3 if size > 100 else 1e-12 * size
        self.low = max(self.tiny, 1e8 * atol)
        self.lowest, self.times = np.full(self.n, np.inf), np.zeros(self.n)
        # The states that error control has lost, and how much they could have grown.
        self.lost, self.e_folds = np.zeros(self.n, dtype=bool), 0.0
        self.t, self.last_test, self.steps = run.start, run.start, 0
        # The states that began empty, and have only risen since.
        self.is_filling = run.initial[: self.n] == 0
        self.is_watching, self.note, self.warning = False, "", ""

    def restart(self, t: float, y: np.ndarray) -> np.ndarray:
        """The state from which to start the solver. Sets `atol` to suit it."""
        n, y = self.n, y.copy()
        if self.warning:
            # A lost state is noise, maybe 0 or negative. Overestimate it instead.
            lost = np.flatnonzero(self.lost & (abs(y[:n]) < 1e4 * self.atol))
            y[lost] = 1e4 * self.atol[lost]
        if self.adaptive:
            # An inflow may be 0 just now, and so is read a little later too.
            times = t, t + 1e-3 * self.span
            now, soon = (self.run.dydt(x, y[: self.run.size])[:n] for x in times)
            change = self.span * np.where((now == 0) & (y[:n] == 0), soon, now)
            sizes = np.fmax(abs(y[:n]), abs(change))
            scaled = np.clip(1e-40 * sizes, MIN_ATOL, self.base_atol)
            self.atol = np.where((sizes > 0) | self.lost, scaled, self.base_atol)
        return y

    def watch(self, t: float, y0: np.ndarray, y: np.ndarray) -> bool:
        """Take note of a step that ends at t. Says whether the solver must restart."""
        old, new = abs(y0[: self.n]), abs(y[: self.n])
        is_low = (old > 0) & (old < self.low)
        began, self.t = self.t, t
        if not (self.is_watching or is_low.any()):
            return False
        is_lowest = is_low & (new < old) & (new < self.lowest)
        self.lowest[is_lowest], self.times[is_lowest] = new[is_lowest], t
        if not self.lost.any():
            self.last_test, self.e_folds = began, 0.0
        self.lost |= is_low & (old < 1e4 * self.atol) & (new < 1e4 * self.atol)
        self.is_filling &= new >= old
        gives_up = self.lost.any() and not self.warning and self._can_regrow(t, y)
        if self.adaptive and not self.warning and self._recover_filling(new):
            return True

        if (recovers := (new >= self.low) & ((self.lowest < np.inf) | self.lost)).any():
            self._note_recovery(t, y, old < self.low, recovers & is_low)
            self.lowest[recovers], self.lost[recovers] = np.inf, False
        self.is_watching = bool(self.lost.any() or self.lowest.min() < np.inf)
        nears_atol = is_low & (new < 1e12 * self.atol) & (self.atol > MIN_ATOL)
        return bool(gives_up or (self.adaptive and (nears_atol & (new < old)).any()))

    def _recover_filling(self, sizes: np.ndarray) -> bool:
        """States that fill from empty are not lost if a restart lowers atol in time."""
        filling = self.lost & self.is_filling & (sizes > 1e4 * MIN_ATOL)
        if not (filling.any() and 0.1 < self.e_folds < 5):
            return False
        self.lost[filling] = False
        return True

    def allow_noise(self, y: np.ndarray, noise: float) -> bool:
        """Raise the atol of states that may hold only noise. Says if there are any."""
        is_noise = (abs(y[: self.n]) < 1e10 * noise) & (self.atol < noise)
        if self.adaptive or not is_noise.any():
            return False
        self.atol[is_noise], self.low = noise, max(self.low, 1e8 * noise)
        return True

    def _can_regrow(self, t: float, y: np.ndarray) -> bool:
        """Integrate the leading eigenvalue of the lost states' Jacobian, coarsely."""
        lost, self.steps = np.flatnonzero(self.lost), self.steps + 1
        if self.steps < len(lost) and t - self.last_test < self.span / 100:
            return False
        jac = np.nan_to_num(self.run.jacobian(t, y, lost), posinf=0, neginf=0)
        # An empty state that they feed is lost with them, and may feed them in turn.
        self.lost |= jac[: self.n].any(axis=1) & (abs(y[: self.n]) < 1e4 * self.atol)
        growth = np.linalg.eigvals(jac[lost]).real.max() * (t - self.last_test)
        self.e_folds, self.last_test, self.steps = max(self.e_folds + growth, 0), t, 0
        if self.e_folds < (100 if self.adaptive else 1):
            return False
        if not self.is_last:
            raise TroughError
        self.warning = (
            f"{self.run.names[lost[0]]} falls lower than the solver can follow, and "
            f"can grow again by t = {t:.6g}. All that follows is unreliable."
        )
        return True

    def _note_recovery(
        self, t: float, y: np.ndarray, were_low: np.ndarray, recovers: np.ndarray
    ) -> None:
        """A state that would fill as fast if empty owes nothing to its trough."""
        run, empty = self.run, y[: self.run.size].copy()
        empty[: self.n][were_low] = 0.0
        inflow = run.dydt(t, empty)[: self.n][were_low].max(initial=0.0)
        recovers = recovers & (2 * inflow < run.dydt(t, y[: run.size])[: self.n])
        for k in np.flatnonzero((recovers & (self.lowest < self.tiny))[: run.n_comp]):
            self.note = self.note or (
                f"{run.names[k]} falls to {self.lowest[k]:.2g} at t = "
                f"{self.times[k]:.6g}, far below one person, and grows again."
            )
