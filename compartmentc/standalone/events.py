"""What a run needs besides, if its model has rates in t, stops or an incidence."""

from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from compartmentc.standalone.description import Values, just_after
from compartmentc.standalone.driver import Integrator, Step, first_time
from compartmentc.standalone.equations import call


class LookAhead(Integrator):
    """A run whose steps pass over no pulse, oscillation or condition in t.

    Error control sees only the points that it samples, so it cannot ensure that.
    """

    def resolved_end(self, before: float, t: float, y: np.ndarray) -> float:
        values = self.values | self.unpack(y) | {"t": np.float64(before)}
        instant = 1e-13 * max(abs(before), abs(t), 1e-3 * self.troughs.span)

        def look(end: float) -> Values:
            assert self.model.look_ahead
            return call(self.model.look_ahead, values | {"step_length": end - before})

        while (found := look(t))["step_unresolved"] and t - before > instant:
            t = (before + t) / 2
        if found["step_switches"] < 2:
            return t
        # Between two switches there may be a pulse, so end just past the first.
        first = first_time(lambda end: look(end)["step_switches"], before, t)
        return first + instant if first + 4 * instant < t else t


class Stops(Integrator):
    """A run that stops wherever a rate or the state can jump.

    Conditions are decided at a stop and held until the next, so the solver sees smooth
    rates. A stop whose time moves with a parameter adds a jump to the derivatives.
    """

    def steps(self, end: float) -> Iterator[Step]:
        t = self.start
        y = self.stop(t, self.initial, getattr(self.d, "start_time", 0.0), first=True)
        while True:
            planned = self.values["next_stop"]
            if just_after(t) >= planned:
                y = self.stop(t, y, getattr(self.d, "next_stop", 0.0))
            elif t < end:
                goal = planned if planned <= just_after(end) else end
                t, y = yield from self.advance(t, y, goal)
            else:
                break
        yield np.inf, lambda t: y.copy()

    def stop(self, t: float, y: Any, shift: float, first: bool = False) -> np.ndarray:
        """Make any transfers, and decide anew. `shift` is the derivative of t."""
        self.steps_left -= 1
        if self.steps_left < 0:
            raise RuntimeError(f"the run has stopped too often by t = {t:.6g}")
        y, size = y.copy(), self.size
        if shift and not first:
            y[size:] += shift * self.dydt(t, y[:size])
        self.values["time_shift"] = shift
        if "jump" in self.model.stages:
            y = self._transfer(t, y)
        self._keep("decide", t, y)
        # Only now: it may be round-off that shows a compartment to have run empty.
        y[: self.people] = np.maximum(y[: self.people], 0.0)
        if shift:
            y[size:] -= shift * self.dydt(t, y[:size])
        return y

    def _keep(self, stage: str, t: float, y: np.ndarray) -> None:
        """Run a stage, and hold on to what it finds."""
        if self.by:
            self.values |= self.unpack(y) | {"t": np.float64(t)}
            vars(self.d).update(self.unpack(y[self.size :]))
            self.values |= call(self.model.stages[stage][1], self.values, self.d)
        else:
            self.values = self.evaluate(stage, t, y)

    def _transfer(self, t: float, y: np.ndarray) -> np.ndarray:
        already = self.below_zero(y)
        self._keep("jump", t, y)
        found = [self.values, vars(self.d)] if self.by else [self.values]
        y = np.concatenate([self.pack(values, self.layout) for values in found])
        for k in np.setdiff1d(self.below_zero(y), already):
            cause = self.blame(self.values, self.names[k], self.model.transfers)
            fall = f"{self.names[k]} falls to {y[k]:g} at t = {t:.6g}"
            raise RuntimeError(fall + cause)
        if not np.isfinite(y).all():
            raise RuntimeError(f"the amount of a transfer is not finite at t = {t:.6g}")
        return y

    def point(self, t: float, y: Any) -> np.ndarray:
        y = super().point(t, y)
        self._keep("decide", t, y)
        return y


class Guards(Stops):
    """A run that also stops where a condition on the state changes, by bisection."""

    last_crossing, hasty_crossings = -np.inf, 0

    def has_crossed(self, t: float, y: np.ndarray) -> bool:
        return self.evaluate("guards", t, y)["guards_crossed"] > 0

    def interruption(self, before: float, t: float, path: Callable) -> float | None:
        # Looking inside the step as well catches a condition that comes and goes.
        for time in np.linspace(before, t, 4)[1:]:
            if self.has_crossed(time, path(time)):
                return first_time(lambda t: self.has_crossed(t, path(t)), before, time)
        return super().interruption(before, t, path)

    def advance(self, t: float, y: Any, end: float) -> Generator[Step, None, tuple]:
        t, y = yield from super().advance(t, y, end)
        if not self.has_crossed(t, y):
            return t, y

        is_hasty = t - self.last_crossing < 1e-7 * max(self.model.time[2], abs(t) / 1e3)
        self.last_crossing = t
        self.hasty_crossings = self.hasty_crossings + 1 if is_hasty else 0
        # Strata that are nearly alike cross one after another.
        if self.hasty_crossings > 100 + 2 * self.count:
            problem = f"a condition switches on and off without end at t = {t:.6g}"
            raise RuntimeError(f"{problem}. Let the rate change smoothly there.")
        return t, self.stop(t, y, self._shift(t, y) if self.by else 0.0)

    def _shift(self, t: float, y: np.ndarray) -> float:
        """How the time of the crossing moves, so that the guard's gap stays zero."""
        values, s = self.evaluate("guards", t, y), y[self.size :]

        def gap(s: np.ndarray, shift: float) -> float:
            shifted = values | {"time_shift": shift}
            return self.differentiate("guards", shifted, s, self.d)["guard_gap"]

        still = gap(s, 0.0)
        speed = gap(s + self.dydt(t, y[: self.size]), 1.0) - still
        return -still / speed if speed else 0.0

    def trial_slopes(self, t: float, y: np.ndarray) -> np.ndarray:
        slopes = super().trial_slopes(t, y)
        if not np.isfinite(slopes).all() and self.has_crossed(t, y):
            # The trial is past a threshold, where the branch in hand has no value.
            held = self.values
            self.values = self.evaluate("decide", t, y)
            slopes, self.values = super().trial_slopes(t, y), held
        return slopes


class Incidence(Integrator):
    """A run that reports some integrals over the period that ends at each time.

    A small count would be lost as the difference of two large totals. So when a flow
    has died down, the totals so far are banked and begin again from zero.
    """

    def sample(self, times: np.ndarray) -> Iterator[np.ndarray]:
        places: Values = {}
        for key in self.model.widths:
            own = np.ravel(self.layout[key])
            places[key] = np.append(own, own + self.size) if self.by else own
        self.tallies = np.concatenate(list(places.values()))
        self.banked: list[np.ndarray] = []
        self.is_spent = False

        edges = [times - width for width in self.model.widths.values()]
        marks = np.unique(np.concatenate([times, *edges]))
        found = [(y, len(self.banked)) for y in super().sample(marks)]
        for t in times:
            end, last = found[np.searchsorted(marks, t)]
            y = end.copy()
            for key, width in self.model.widths.items():
                begin, first = found[np.searchsorted(marks, t - width)]
                y[places[key]] += (sum(self.banked[first:last]) - begin)[places[key]]
            yield y

    def interruption(self, before: float, t: float, path: Callable) -> float | None:
        counts = self.tallies[self.tallies < self.size]
        totals = path(t)[counts]
        gains = np.abs(totals - path(before)[counts]) * min(self.model.widths.values())
        totals = np.abs(totals) - 1e6 * self.atol[counts]
        self.is_spent = bool(np.any(gains < 1e-4 * totals * (t - before)))
        return t if self.is_spent else super().interruption(before, t, path)

    def advance(self, t: float, y: Any, end: float) -> Generator[Step, None, tuple]:
        if self.is_spent:
            self.banked.append(y)
            y, self.is_spent = y.copy(), False
            y[self.tallies] = 0.0
        return (yield from super().advance(t, y, end))
