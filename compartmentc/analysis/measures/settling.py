"""`to inf`: double the length of each run until its measures no longer change."""

from collections.abc import Mapping

import numpy as np

from compartmentc.analysis.measures.plan import Plan, Reading
from compartmentc.engine.batch import Batch
from compartmentc.model.clock import Clock
from compartmentc.model.statements import Measure
from compartmentc.model.trees import names_in

Arrays = Mapping[str, np.ndarray]

FIRST_STEPS = 128
MOST_DOUBLINGS = 24

# Agreements in a row that settle a run. More are needed while its state still moves, as when a
# population grows or cycles for ever, and more again while a first_time may be yet to come.
_AGREEMENTS, _MORE = 2, 4
# Each agreement doubles the work, so a run of this many steps needs none of the further ones.
_LONG = 2**17
_STILL = 1e-6
# A count that is falling to zero, even as slowly as 1/t, keeps less than this in a doubling.
_FADING = 0.75
_NOTHING = 1e-25
_STATES = "states'"


class Settling:
    def __init__(self, plan: Plan, clock: Clock, runs: int, rtol: float) -> None:
        self._plan, self._clock, self._rtol = plan, clock, 10 * rtol
        self.open = np.arange(runs)
        self._agreements = np.zeros(runs, dtype=int)
        self._before: dict[str, np.ndarray] = {}
        self._largest: dict[str, np.ndarray] = {}
        self._changes: dict[str, np.ndarray] = {}

    @np.errstate(invalid="ignore")
    def endless_rises(self, end: float, batch: Batch) -> dict[str, np.ndarray]:
        """Peak times, undefined where a curve rises for ever to a level, and the peaks' heights."""
        found = {}
        for name, times in batch.peak_times.items():
            if isinstance(step := self._plan.steps[name], Reading) and step.kind == "peak_time":
                found[f"{name}'height"] = heights = batch.summaries[name]
                before = self._before.get(f"{name}'height", np.full(heights.shape, np.nan))
                is_level = np.abs(heights - before.reshape(heights.shape)) <= _STILL * abs(heights)
                found[name] = np.where(is_level & (times == end), np.nan, times)
        return found

    @np.errstate(invalid="ignore")
    def update(
        self,
        end: float,
        known: Arrays,
        states: np.ndarray,
        next_stops: np.ndarray,
        failed: np.ndarray,
    ) -> np.ndarray:
        """Take the open runs' results at double the length. Gives their agreements in a row."""
        now = {name: each.reshape(len(each), -1) for name, each in known.items()}
        now[_STATES] = states
        largest = {x: np.fmax(np.abs(each), self._largest.get(x, 0)) for x, each in now.items()}
        changes = {name: now[name] - old for name, old in self._before.items()}
        is_done = failed
        if self._before:
            wanted = list(self._plan.keys.values()) or [_STATES]
            is_steady = self._steady(now, largest, changes)
            agrees = np.all([is_steady[name] for name in wanted], axis=0)
            agrees &= ~self._is_waiting(end, now, next_stops)
            self._agreements = np.where(agrees, self._agreements + 1, 0)

            is_undefined = np.isnan(np.hstack(list(now.values()))).any(axis=1)
            is_moving = ~_at_rest(self._before[_STATES], states, may_fade=~is_undefined)
            is_moving |= np.isfinite(next_stops) | self._plan.timetable.is_forced
            more = 0 if end >= self._clock.begin + _LONG * self._clock.step else _MORE
            needed = _AGREEMENTS + more * is_moving + more * is_undefined
            is_done = failed | (self._agreements >= needed)

        keep, agreements = ~is_done, self._agreements
        self.open, self._agreements = self.open[keep], self._agreements[keep]
        self._before = {name: each[keep] for name, each in now.items()}
        self._largest = {name: each[keep] for name, each in largest.items()}
        self._changes = {name: each[keep] for name, each in changes.items()}
        return agreements

    def _steady(self, now: Arrays, largest: Arrays, changes: Arrays) -> dict[str, np.ndarray]:
        is_steady = {}
        for name, new in now.items():
            old = self._before[name]
            allowed = self._rtol * np.abs(new) + 1e-14 * largest[name] + _NOTHING
            is_same = (new == old) | (np.isnan(new) & np.isnan(old))
            is_close = np.isfinite(new) & (np.abs(changes[name]) <= allowed)
            is_steady[name] = (is_same | is_close).all(axis=1)
        # A difference near zero is mostly the solver's noise. It is as steady as its parts are,
        # unless its change doubles with the run, which noise does not do.
        for name, step in self._plan.steps.items():
            if isinstance(step, Measure):
                parts = [is_steady[x] for clause in step.clauses for x in names_in(clause.value)]
                doubled = 2 * self._changes.get(name, np.nan)
                drifts = (np.abs(changes[name] - doubled) < 0.1 * np.abs(doubled)).any(axis=1)
                is_steady[name] |= np.all(parts, axis=0) & ~drifts
        return is_steady

    def _is_waiting(self, end: float, now: Arrays, next_stops: np.ndarray) -> np.ndarray:
        """A run waits for what is scheduled, unless that is just the next of an endless row."""
        is_near = next_stops - end < (end - self._clock.begin) / 2
        is_waiting = np.isfinite(next_stops) & ~(self._plan.timetable.recurs & is_near)
        for name in self._plan.awaited:
            is_waiting |= (np.isfinite(now[name]) & (now[name] >= end)).any(axis=1)
        return is_waiting


def _at_rest(before: np.ndarray, after: np.ndarray, may_fade: np.ndarray) -> np.ndarray:
    """Each count is judged by its own size, since a tiny one may yet become an epidemic."""
    change, size = np.abs(after - before), np.abs(after).max(axis=1, keepdims=True, initial=0)
    is_still = change <= _STILL * np.abs(before) + _NOTHING
    has_faded = (np.abs(after) < _FADING * np.abs(before)) & (change <= _STILL * size + 1e-20)
    return (is_still | (has_faded & may_fade[:, None])).all(axis=1)
