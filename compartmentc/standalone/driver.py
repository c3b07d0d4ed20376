"""Integrate a generated model with LSODA, which notices stiffness by itself.

Petzold (1983), SIAM J. Sci. Stat. Comput. 4:136.
"""

import logging
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.integrate import LSODA

from compartmentc.standalone.description import Solution, Values, just_after
from compartmentc.standalone.equations import Equations
from compartmentc.standalone.quiet import ignoring_warnings
from compartmentc.standalone.troughs import TroughError, Troughs

# A step of the solver: the time at which it ends, and the state as a function of time.
Step = tuple[float, Callable]

# ATOL is a share of the largest state. A count that returns from below it is followed.
RTOL, ATOL = 1e-10, 1e-30
MOST_STEPS = 200_000


def first_time(holds: Callable, low: float, high: float) -> float:
    """By bisection, the first time at which something holds that does at `high`."""
    for _ in range(64):
        middle = (low + high) / 2
        if low < middle < high:
            low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def counted_from(origin: float, function: Callable) -> Callable:
    return lambda t: function(t - origin)


class Integrator(Equations):
    """One solution. It stops with an error rather than give numbers that are wrong."""

    def solve(self, times: Any, rtol: float | None, atol: float | None) -> Solution:
        """The states and outputs or, with `by`, their derivatives."""
        times = self.model.reporting_times(times)
        series = self.report(times, self.states_at(times, rtol, atol))
        solution = Solution(self.model, times, series[-1])
        solution.warnings = self.cautions
        for caution in self.cautions:
            warnings.warn(caution, stacklevel=3)
        if self.troughs.note and not self.troughs.caution:
            logging.getLogger(__name__).warning("note: %s", self.troughs.note)
        return solution

    def states_at(self, times: Any, rtol: Any = None, atol: Any = None) -> np.ndarray:
        rtol, atol = RTOL if rtol is None else rtol, ATOL if atol is None else atol
        fresh, changes = dict(self.values), dict(vars(self.d))

        def attempt(atol: float, is_deep: bool, is_last: bool) -> np.ndarray:
            self.values, self.d = dict(fresh), type(self.d)(**changes)
            self._prepare(times[-1], rtol, atol)
            self.troughs = Troughs(self, self.atol[0], times[-1], is_deep, is_last)
            states = np.array(list(self.sample(times)))
            self.cautions = [x for x in [self.troughs.caution] if x]
            return states

        with suppress(TroughError):
            return attempt(atol, is_deep=False, is_last=False)
        with suppress(RuntimeError):
            states = attempt(min(atol, ATOL), is_deep=True, is_last=True)
            if atol > ATOL and self.troughs.note:
                self.cautions.append("atol would hide a trough, so it was not used.")
            return states
        return attempt(atol, is_deep=False, is_last=True)

    def report(self, times: np.ndarray, states: np.ndarray) -> list[Values]:
        keys, rows = [(name, self.model.key(name)) for name in self.model.reported], []
        for t, y in zip(times, states, strict=True):
            row = [self.evaluate("report", t, y)]
            if self.by:
                d = self.differentiate("report", row[0], y[self.size :], self.d)
                row.append(dict(d))
            rows.append(row)
        return [
            {name: np.array([x[key] for x in part], float) for name, key in keys}
            for part in zip(*rows, strict=True)
        ]

    def _prepare(self, end: float, rtol: float, atol: float) -> None:
        if not (1e-13 <= rtol < 1 and atol > 0):
            raise ValueError("rtol must lie between 1e-13 and 1, and atol be above 0")
        self.scale = np.abs(self.initial[: self.size]).max() or 1.0
        self.rtol, self.atol = rtol, np.full(len(self.initial), atol * self.scale)
        if self.by:
            # Derivatives may be round-off alone, which no relative test would pass.
            name, place = self.by_element
            unit = np.fmax(abs(self.settings[name][place]), 1.0)
            self.atol[self.size :] = max(atol, 1e-14) * self.scale / unit
        self.steps_left = MOST_STEPS * (10 if self.model.look_ahead else 1)
        self.peaks, self.milestone = np.abs(self.initial[: self.people]), -np.inf

    def sample(self, times: np.ndarray) -> Iterator[np.ndarray]:
        steps = self.steps(times[-1])
        until, path = self.start, lambda t: self.initial.copy()
        for t in times:
            while just_after(t) >= until:
                until, path = next(steps)
            yield path(t)

    def steps(self, end: float) -> Iterator[Step]:
        t, y = self.start, self.initial.copy()
        if shift := getattr(self.d, "start_time", 0.0):
            y[self.size :] -= shift * self.dydt(t, y[: self.size])
        while t < end:
            t, y = yield from self.advance(t, y, end)
        yield np.inf, lambda t: y.copy()

    def advance(self, t: float, y: Any, end: float) -> Generator[Step, None, tuple]:
        """Take steps towards `end`, and return the time and state that were reached."""
        # The solver counts time from here, so that its first steps can be tiny.
        origin, failures = t, []

        def slopes(elapsed: float, y: np.ndarray) -> np.ndarray:
            found = self.trial_slopes(origin + elapsed, y)
            if np.isfinite(found).all():
                return found
            failures.append((origin + elapsed, y.copy()))
            return np.zeros_like(y)

        def jacobian(elapsed: float, y: np.ndarray) -> np.ndarray:
            block = self.jacobian(origin + elapsed, y)
            block[~np.isfinite(block)] = 0.0
            return np.kron(np.eye(len(y) // self.size), block)

        y = self.troughs.restart(t, y)
        atol = np.append(self.troughs.atol, self.atol[self.count :])
        accuracy = {"rtol": self.rtol, "atol": atol}
        solver = LSODA(slopes, 0.0, y, end - origin, jac=jacobian, **accuracy)
        while solver.status == "running":
            with ignoring_warnings():
                solver.step()
            self.steps_left -= 1
            if failures:
                # The fault may lie in a trial that went too far, so go by halves.
                if failures[0][0] - t <= 1e-9 * max(1.0, abs(t)):
                    raise self.not_finite(*failures[0])
                return (yield from self.advance(t, y, (t + failures[0][0]) / 2))
            if solver.status == "failed" or self.steps_left < 0:
                hint = "The solution may be unbounded. If it is not, raise atol."
                raise RuntimeError(f"the solver cannot get past t = {t:.6g}. {hint}")

            path = counted_from(origin, solver.dense_output())
            before, t = t, end if solver.status == "finished" else origin + solver.t
            if (sooner := self.resolved_end(before, t, y)) < t:
                return (yield from self.advance(before, y, sooner))
            cut, old = self.interruption(before, t, path), y
            t, y = (t, solver.y.copy()) if cut is None else (cut, path(cut))
            must_restart = self.troughs.watch(t, old, y)
            if self.steps_left % 500 == 0:
                # No relative test passes on a rate like tanh(a) - tanh(b) far out.
                if t - self.milestone < 1e-3 * (t - self.start):
                    must_restart |= self.troughs.allow_round_off(y, 1e-16 * self.scale)
                self.milestone = t
            self.check_signs(before, t, y, path)
            yield t, path
            if cut is not None or must_restart:
                break
        return t, y

    def trial_slopes(self, t: float, y: np.ndarray) -> np.ndarray:
        slopes = self.dydt(t, y)
        if np.isfinite(slopes).all():
            return slopes
        # A trial may dip below zero, where a root or a power has no value.
        people = np.maximum(y[: self.people], 0.0)
        return self.dydt(t, np.append(people, y[self.people :]))

    def resolved_end(self, before: float, t: float, y: np.ndarray) -> float:
        """How far a step from y may go. One that went further is taken again."""
        return t

    def interruption(self, before: float, t: float, path: Callable) -> float | None:
        """The time within a step at which the solver must start afresh, if any."""

    def below_zero(self, y: np.ndarray) -> np.ndarray:
        """The compartments that are negative by more than the solver's error."""
        people = y[: self.people]
        self.peaks = np.maximum(self.peaks, people)
        error = 10 * self.rtol * self.peaks + 100 * self.atol[0] + 1e-15 * self.scale
        return np.flatnonzero(people < -error)

    def check_signs(self, before: float, t: float, y: Any, path: Callable) -> None:
        for k in self.below_zero(y):
            t = first_time(lambda t, k=k: path(t)[k] < 0, before, t)
            y, (name, _) = path(t), self.model.find(self.names[k], self.states)
            y[self.layout[self.model.key(name)]] = 0.0
            cause = self.blame(self.evaluate("rates", t, y), name, self.model.flows)
            fall = f"{self.names[k]} falls below zero at t = {t:.6g}"
            raise RuntimeError(fall + cause)

    def blame(self, values: Values, element: str, flows: Values) -> str:
        """Name the flows that go on taking from a compartment when it is empty."""
        name, found = element.partition("[")[0], []
        for flow, arrow in flows.items():
            sources, targets = (side.split() for side in arrow.split("->"))
            sign = (name in sources) - (name in targets) or name in sources
            if np.any(sign * values[self.model.key(flow)] > 0):
                found.append(f"{flow} ({arrow})")
        return f", drained by {', '.join(found)}" if found else ""

    def not_finite(self, t: float, y: np.ndarray) -> RuntimeError:
        model, values = self.model, self.evaluate("rates", t, y)
        rates = {f"{x} ({arrow})": model.key(x) for x, arrow in model.flows.items()}
        rates |= {f"change of {name}": model.slope_key(name) for name in self.states}
        wrong = (x for x in rates if not np.isfinite(values[rates[x]]).all())
        what = next((f"the rate of {x}" for x in wrong), f"a derivative by {self.by}")
        return RuntimeError(f"{what} is not finite at t = {t:.6g}")
