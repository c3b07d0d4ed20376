"""Integrate a generated model with LSODA, which switches between Adams and BDF.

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

# A step of the solver: the time at which it ends, and its dense output y(t).
Step = tuple[float, Callable]

# ATOL is relative to the largest state, and is lowered if a count recovers from it.
RTOL, ATOL = 1e-10, 1e-30
MAX_STEPS = 200_000


def bisect_time(holds: Callable, low: float, high: float) -> float:
    """By bisection, the first time at which `holds` is true. It is at `high`."""
    for _ in range(64):
        middle = (low + high) / 2
        if low < middle < high:
            low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def with_origin(origin: float, function: Callable) -> Callable:
    return lambda t: function(t - origin)


class Integrator(Equations):
    """One solution. It stops with an error rather than give numbers that are wrong."""

    def solve(self, times: Any, rtol: float | None, atol: float | None) -> Solution:
        """The states and outputs or, with `by`, their derivatives."""
        times = self.model.reporting_times(times)
        series = self.report(times, self.states_at(times, rtol, atol))
        solution = Solution(self.model, times, series[-1])
        solution.warnings = self.warnings
        for message in self.warnings:
            warnings.warn(message, stacklevel=3)
        if self.troughs.note and not self.troughs.warning:
            logging.getLogger(__name__).warning("note: %s", self.troughs.note)
        return solution

    def states_at(self, times: Any, rtol: Any = None, atol: Any = None) -> np.ndarray:
        rtol, atol = RTOL if rtol is None else rtol, ATOL if atol is None else atol
        values, tangents = dict(self.values), dict(vars(self.d))

        def attempt(atol: float, adaptive: bool, is_last: bool) -> np.ndarray:
            self.values, self.d = dict(values), type(self.d)(**tangents)
            self._prepare(times[-1], rtol, atol)
            self.troughs = Troughs(self, self.atol[0], times[-1], adaptive, is_last)
            states = np.array(list(self.sample(times)))
            self.warnings = [x for x in [self.troughs.warning] if x]
            return states

        with suppress(TroughError):
            return attempt(atol, adaptive=False, is_last=False)
        with suppress(RuntimeError):
            states = attempt(min(atol, ATOL), adaptive=True, is_last=True)
            if atol > ATOL and self.troughs.note:
                self.warnings.append("atol would hide a trough, so it was not used.")
            return states
        return attempt(atol, adaptive=False, is_last=True)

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
            name, index = self.by_element
            unit = np.fmax(abs(self.settings[name][index]), 1.0)
            self.atol[self.size :] = max(atol, 1e-14) * self.scale / unit
        self.steps_left = MAX_STEPS * (10 if self.model.look_ahead else 1)
        self.peaks, self.t_checked = np.abs(self.initial[: self.n_comp]), -np.inf

    def sample(self, times: np.ndarray) -> Iterator[np.ndarray]:
        steps = self.steps(times[-1])
        until, dense = self.start, lambda t: self.initial.copy()
        for t in times:
            while just_after(t) >= until:
                until, dense = next(steps)
            yield dense(t)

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

        def dydt(elapsed: float, y: np.ndarray) -> np.ndarray:
            f = self.trial_dydt(origin + elapsed, y)
            if np.isfinite(f).all():
                return f
            failures.append((origin + elapsed, y.copy()))
            return np.zeros_like(y)

        def jacobian(elapsed: float, y: np.ndarray) -> np.ndarray:
            block = self.jacobian(origin + elapsed, y)
            block[~np.isfinite(block)] = 0.0
            return np.kron(np.eye(len(y) // self.size), block)

        y = self.troughs.restart(t, y)
        atol = np.append(self.troughs.atol, self.atol[self.n_state :])
        solver = LSODA(dydt, 0.0, y, end - t, jac=jacobian, rtol=self.rtol, atol=atol)
        while solver.status == "running":
            with ignoring_warnings():
                solver.step()
            self.steps_left -= 1
            if failures:
                # The fault may lie in a trial step that went too far, so halve it.
                if failures[0][0] - t <= 1e-9 * max(1.0, abs(t)):
                    raise self.not_finite(*failures[0])
                return (yield from self.advance(t, y, (t + failures[0][0]) / 2))
            if solver.status == "failed" or self.steps_left < 0:
                hint = "The solution may be unbounded. If it is not, raise atol."
                raise RuntimeError(f"the solver cannot get past t = {t:.6g}. {hint}")

            dense = with_origin(origin, solver.dense_output())
            t0, t = t, end if solver.status == "finished" else origin + solver.t
            if (sooner := self.limit_step(t0, t, y)) < t:
                return (yield from self.advance(t0, y, sooner))
            cut, y0 = self.restart_time(t0, t, dense), y
            t, y = (t, solver.y.copy()) if cut is None else (cut, dense(cut))
            must_restart = self.troughs.watch(t, y0, y)
            if self.steps_left % 500 == 0:
                # No relative test passes on a rate like tanh(a) - tanh(b) far out.
                if t - self.t_checked < 1e-3 * (t - self.start):
                    must_restart |= self.troughs.allow_noise(y, 1e-16 * self.scale)
                self.t_checked = t
            self.check_signs(t0, t, y, dense)
            yield t, dense
            if cut is not None or must_restart:
                break
        return t, y

    def trial_dydt(self, t: float, y: np.ndarray) -> np.ndarray:
        dydt = self.dydt(t, y)
        if np.isfinite(dydt).all():
            return dydt
        # A trial may dip below zero, where a root or a power has no value.
        counts = np.maximum(y[: self.n_comp], 0.0)
        return self.dydt(t, np.append(counts, y[self.n_comp :]))

    def limit_step(self, t0: float, t: float, y: np.ndarray) -> float:
        """How far a step from y may go. One that went further is taken again."""
        return t

    def restart_time(self, t0: float, t: float, dense: Callable) -> float | None:
        """The time within a step at which the solver must restart, if any."""

    def below_zero(self, y: np.ndarray) -> np.ndarray:
        """The compartments that are negative by more than the solver's error."""
        counts = y[: self.n_comp]
        self.peaks = np.maximum(self.peaks, counts)
        error = 10 * self.rtol * self.peaks + 100 * self.atol[0] + 1e-15 * self.scale
        return np.flatnonzero(counts < -error)

    def check_signs(self, t0: float, t: float, y: Any, dense: Callable) -> None:
        for k in self.below_zero(y):
            t = bisect_time(lambda t, k=k: dense(t)[k] < 0, t0, t)
            y, (name, _) = dense(t), self.model.find(self.names[k], self.states)
            y[self.layout[self.model.key(name)]] = 0.0
            cause = self.draining(self.evaluate("rates", t, y), name, self.model.flows)
            fall = f"{self.names[k]} falls below zero at t = {t:.6g}"
            raise RuntimeError(fall + cause)

    def draining(self, values: Values, element: str, flows: Values) -> str:
        """Name the flows that go on taking from a compartment when it is empty."""
        name, culprits = element.partition("[")[0], []
        for flow, arrow in flows.items():
            sources, targets = (side.split() for side in arrow.split("->"))
            sign = (name in sources) - (name in targets) or name in sources
            if np.any(sign * values[self.model.key(flow)] > 0):
                culprits.append(f"{flow} ({arrow})")
        return f", drained by {', '.join(culprits)}" if culprits else ""

    def not_finite(self, t: float, y: np.ndarray) -> RuntimeError:
        model, values = self.model, self.evaluate("rates", t, y)
        rates = {f"{x} ({arrow})": model.key(x) for x, arrow in model.flows.items()}
        rates |= {f"change of {name}": model.dydt_key(name) for name in self.states}
        wrong = (x for x in rates if not np.isfinite(values[rates[x]]).all())
        what = next((f"the rate of {x}" for x in wrong), f"a derivative by {self.by}")
        return RuntimeError(f"{what} is not finite at t = {t:.6g}")
