"""Mixins of the integrator for rates in t, for events, and for incidence."""

from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from compartmentc.standalone.description import Values, just_after
from compartmentc.standalone.driver import Integrator, Step, bisect_time
from compartmentc.standalone.equations import call


class LookAhead(Integrator):
    """A run whose steps pass over no pulse, oscillation or condition in t.

    Error control sees only the points that it samples, so it cannot ensure that.
    """

    def limit_step(self, t0: float, t: float, y: np.ndarray) -> float:
        values = self.values | self.unpack(y) | {"t": np.float64(t0)}
        instant = 1e-13 * max(abs(t0), abs(t), 1e-3 * self.troughs.span)

        def look(end: float) -> Values:
            assert self.model.look_ahead
            return call(self.model.look_ahead, values | {"step_length": end - t0})

        while (counts := look(t))["step_unresolved"] and t - t0 > instant:
            t = (t0 + t) / 2
        if counts["step_switches"] < 2:
            return t
        # Between two switches there may be a pulse, so end just past the first.
        first = bisect_time(lambda end: look(end)["step_switches"], t0, t)
        return first + instant if first + 4 * instant < t else t


class TimeEvents(Integrator):
    """A run that stops at each known time at which a rate or the state can jump.

    Conditions are held from one event to the next, so the solver sees smooth rates.
    If an event's time T moves with p, the sensitivities gain (f(T-) - f(T+)) dT/dp.
    """

    def steps(self, end: float) -> Iterator[Step]:
        t = self.start
        y = self.event(t, self.initial, getattr(self.d, "start_time", 0.0), first=True)
        while True:
            planned = self.values["next_event"]
            if just_after(t) >= planned:
                y = self.event(t, y, getattr(self.d, "next_event", 0.0))
            elif t < end:
                goal = planned if planned <= just_after(end) else end
                t, y = yield from self.advance(t, y, goal)
            else:
                break
        yield np.inf, lambda t: y.copy()

    def event(self, t: float, y: Any, shift: float, first: bool = False) -> np.ndarray:
        """Make any transfers, and decide the conditions anew. `shift` is dT/dp."""
        self.steps_left -= 1
        if self.steps_left < 0:
            raise RuntimeError(f"the run has stopped too often by t = {t:.6g}")
        y, size = y.copy(), self.size
        if shift and not first:
            y[size:] += shift * self.dydt(t, y[:size])
        self.values["time_shift"] = shift
        if "jump" in self.model.stages:
            y = self._transfer(t, y)
        self._run_stage("decide", t, y)
        # Only now: it may be round-off that shows a compartment to have run empty.
        y[: self.n_comp] = np.maximum(y[: self.n_comp], 0.0)
        if shift:
            y[size:] -= shift * self.dydt(t, y[:size])
        return y

    def _run_stage(self, stage: str, t: float, y: np.ndarray) -> None:
        """Run a stage, and keep its values for the steps that follow."""
        if self.by:
            self.values |= self.unpack(y) | {"t": np.float64(t)}
            vars(self.d).update(self.unpack(y[self.size :]))
            self.values |= call(self.model.stages[stage][1], self.values, self.d)
        else:
            self.values = self.evaluate(stage, t, y)

    def _transfer(self, t: float, y: np.ndarray) -> np.ndarray:
        already = self.below_zero(y)
        self._run_stage("jump", t, y)
        parts = [self.values, vars(self.d)] if self.by else [self.values]
        y = np.concatenate([self.pack(values, self.layout) for values in parts])
        for k in np.setdiff1d(self.below_zero(y), already):
            cause = self.draining(self.values, self.names[k], self.model.transfers)
            fall = f"{self.names[k]} falls to {y[k]:g} at t = {t:.6g}"
            raise RuntimeError(fall + cause)
        if not np.isfinite(y).all():
            raise RuntimeError(f"the amount of a transfer is not finite at t = {t:.6g}")
        return y

    def point(self, t: float, y: Any) -> np.ndarray:
        y = super().point(t, y)
        self._run_stage("decide", t, y)
        return y


class StateEvents(TimeEvents):
    """A run that also stops where a condition on the state changes, by bisection."""

    last_crossing, n_chatter = -np.inf, 0

    def has_crossed(self, t: float, y: np.ndarray) -> bool:
        return self.evaluate("guards", t, y)["guards_crossed"] > 0

    def restart_time(self, t0: float, t: float, dense: Callable) -> float | None:
        # Looking inside the step as well catches a condition that comes and goes.
        for time in np.linspace(t0, t, 4)[1:]:
            if self.has_crossed(time, dense(time)):
                return bisect_time(lambda t: self.has_crossed(t, dense(t)), t0, time)
        return super().restart_time(t0, t, dense)

    def advance(self, t: float, y: Any, end: float) -> Generator[Step, None, tuple]:
        t, y = yield from super().advance(t, y, end)
        if not self.has_crossed(t, y):
            return t, y

        is_close = t - self.last_crossing < 1e-7 * max(self.model.time[2], abs(t) / 1e3)
        self.last_crossing = t
        self.n_chatter = self.n_chatter + 1 if is_close else 0
        # Strata that are nearly alike cross one after another.
        if self.n_chatter > 100 + 2 * self.n_state:
            problem = f"a condition switches on and off without end at t = {t:.6g}"
            raise RuntimeError(f"{problem}. Let the rate change smoothly there.")
        return t, self.event(t, y, self._shift(t, y) if self.by else 0.0)

    def _shift(self, t: float, y: np.ndarray) -> float:
        """dT/dp = -(dg/dp) / (dg/dt) for the guard g whose root is at T."""
        values, s = self.evaluate("guards", t, y), y[self.size :]

        def gap(s: np.ndarray, shift: float) -> float:
            shifted = values | {"time_shift": shift}
            return self.differentiate("guards", shifted, s, self.d)["guard_gap"]

        dg_dp = gap(s, 0.0)
        dg_dt = gap(s + self.dydt(t, y[: self.size]), 1.0) - dg_dp
        return -dg_dp / dg_dt if dg_dt else 0.0

    def trial_dydt(self, t: float, y: np.ndarray) -> np.ndarray:
        dydt = super().trial_dydt(t, y)
        if not np.isfinite(dydt).all() and self.has_crossed(t, y):
            # The trial is past a threshold, where the held branch has no value.
            held = self.values
            self.values = self.evaluate("decide", t, y)
            dydt, self.values = super().trial_dydt(t, y), held
        return dydt


class Incidence(Integrator):
    """A run that reports some integrals over the period that ends at each time.

    A small count would be lost as the difference of two large totals. So when a flow
    has died down, the accumulators are saved as subtotals and reset to zero.
    """

    def sample(self, times: np.ndarray) -> Iterator[np.ndarray]:
        slots: Values = {}
        for key in self.model.widths:
            indices = np.ravel(self.layout[key])
            slots[key] = np.append(indices, indices + self.size) if self.by else indices
        self.accumulators = np.concatenate(list(slots.values()))
        self.subtotals: list[np.ndarray] = []
        self.must_reset = False

        edges = [times - width for width in self.model.widths.values()]
        grid = np.unique(np.concatenate([times, *edges]))
        samples = [(y, len(self.subtotals)) for y in super().sample(grid)]
        for t in times:
            end, last = samples[np.searchsorted(grid, t)]
            y = end.copy()
            for key, width in self.model.widths.items():
                begin, first = samples[np.searchsorted(grid, t - width)]
                y[slots[key]] += (sum(self.subtotals[first:last]) - begin)[slots[key]]
            yield y

    def restart_time(self, t0: float, t: float, dense: Callable) -> float | None:
        counts = self.accumulators[self.accumulators < self.size]
        totals = dense(t)[counts]
        gains = np.abs(totals - dense(t0)[counts]) * min(self.model.widths.values())
        totals = np.abs(totals) - 1e6 * self.atol[counts]
        self.must_reset = bool(np.any(gains < 1e-4 * totals * (t - t0)))
        return t if self.must_reset else super().restart_time(t0, t, dense)

    def advance(self, t: float, y: Any, end: float) -> Generator[Step, None, tuple]:
        if self.must_reset:
            self.subtotals.append(y)
            y, self.must_reset = y.copy(), False
            y[self.accumulators] = 0.0
        return (yield from super().advance(t, y, end))
