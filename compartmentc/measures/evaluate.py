"""Evaluate a model's measures, for one set of values or for many."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.diagnostics import (
    CompartmentcError,
    Diagnostic,
    fail,
    listing,
    unique_by_code,
    with_context,
)
from compartmentc.engine.batch import Accuracy, Batch, Failures
from compartmentc.engine.overrides import Slots
from compartmentc.engine.times import end_of_run
from compartmentc.measures.passes import RunErrors, RunInputs, SolvePass
from compartmentc.measures.plan import (
    Functional,
    MeasurePlan,
    as_measure,
    evaluate_measure,
    measure_names,
)
from compartmentc.model.expressions import names_in
from compartmentc.model.spec import Clock, Spec, with_scenario
from compartmentc.model.statements import Measure

if TYPE_CHECKING:
    from compartmentc.measures.passes import ReproductionNumbers


# MERGED
# `to inf`: double the length of each run until its measures no longer change.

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


class HorizonDoubling:
    def __init__(self, plan: MeasurePlan, clock: Clock, runs: int, rtol: float) -> None:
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
            if isinstance(step := self._plan.steps[name], Functional) and step.kind == "peak_time":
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


# MERGED

# In runs. Chunks bound the memory that readings on the reporting grid take.
_CHUNK, _CHUNK_ON_GRID = 65_536, 1024
_DEFAULT = Accuracy()
_RTOL_OF_DIFFERENCES = 1e-11


@dataclass(frozen=True)
class MeasureValues:
    """Each array has the run as its first axis. NaN is undefined, or else the run failed."""

    values: dict[str, np.ndarray]
    # Where each run ended. With `to inf`, the time from which its measures no longer changed.
    ends: np.ndarray
    failed: np.ndarray
    failures: Failures
    # Warnings and notes on the values, one of each code. Whoever shows the values passes them on.
    diagnostics: tuple[Diagnostic, ...] = ()

    def check(self) -> None:
        self.failures.raise_first()


class MeasureEvaluator:
    """Build it once, and measure often. `spec` is the model before any scenario is applied.

    "R0" is a measure of every model. With no names at all, it only finds where `to inf` ends.
    If `is_paired`, each run has a baseline of its own, which gets the run's line of `values`.
    """

    def __init__(
        self,
        spec: Spec,
        names: Sequence[str] | None = None,
        scenario: str | None = None,
        *,
        is_paired: bool = False,
    ) -> None:
        self.names, self._is_paired = measure_names(spec, names), is_paired
        self._baseline, self.spec = spec, with_scenario(spec, scenario)
        self.slots = Slots(self.spec)
        self._plan = MeasurePlan(self.spec, self.names)
        self._readings = [
            step for step in self._plan.steps.values() if isinstance(step, Functional)
        ]
        self._baselines: dict[tuple[Accuracy, float | None], MeasureValues] = {}

    def dimensions(self, name: str) -> tuple[str, ...]:
        return self._plan.steps[self._plan.keys[name]].dimensions

    @property
    def needs_solution(self) -> bool:
        return self._plan.needs_solution

    @property
    def needs_baseline(self) -> bool:
        return any(each.kind == "baseline" for each in self._readings)

    def accuracy(
        self, rtol: float | None = None, atol: float | None = None, max_step: float | None = None
    ) -> Accuracy:
        """These settings, with defaults that keep the digits of a difference from the baseline."""
        if rtol is None:
            rtol = _RTOL_OF_DIFFERENCES if self.needs_baseline else _DEFAULT.rtol
        return Accuracy(rtol, _DEFAULT.atol if atol is None else atol, max_step)

    @cached_property
    def _reproduction_numbers(self) -> "ReproductionNumbers":
        from compartmentc.measures.passes import ReproductionNumbers

        return ReproductionNumbers(self.spec)

    @cached_property
    def _rounds(self) -> list[SolvePass]:
        last = max([self._is_endless, *self._plan.rounds.values()])
        return [SolvePass(self.spec, self._plan, number) for number in range(1, last + 1)]

    @property
    def _is_endless(self) -> bool:
        return not self.names and self.spec.clock.end == math.inf

    def measure(
        self,
        given: np.ndarray,
        slots: Sequence[int] | np.ndarray = (),
        values: np.ndarray | None = None,
        *,
        until: Any = None,
        accuracy: Accuracy = _DEFAULT,
        threads: int | None = None,
    ) -> MeasureValues:
        """One run for each line of `values`, as in `Solver.solve`."""
        values = np.empty((1, 0)) if values is None else np.asarray(values, dtype=float)
        runs = RunInputs(given, np.asarray(slots, dtype=int), values, accuracy, threads)
        count, end = len(values), self._end(until)
        shapes = {name: self.spec.shape(self.dimensions(name)) for name in self.names}
        results = {name: np.full((count, *shape), np.nan) for name, shape in shapes.items()}
        ends = np.full(count, end)
        faults: RunErrors = {}
        remarks: list[Diagnostic] = []

        size = _CHUNK_ON_GRID if any(each.on_grid for each in self._rounds) else _CHUNK
        for first in range(0, count, size):
            chunk = np.arange(first, min(first + size, count))
            self._measure_chunk(runs, chunk, until, results, ends, faults, remarks)

        failed = np.zeros(count, dtype=bool)
        failed[list(faults)] = True
        for numbers in results.values():
            numbers[failed] = np.nan

        def explain(run: int) -> CompartmentcError:
            fault = faults[run]
            return fault if isinstance(fault, CompartmentcError) else fault()

        return MeasureValues(
            results, ends, failed, Failures(failed, explain), unique_by_code(remarks)
        )

    def _end(self, until: Any) -> float:
        if self.names and not self.needs_solution:
            return self.spec.clock.begin
        if until is None and self.spec.clock.end == math.inf:
            return math.inf
        return end_of_run(self.spec, until)

    def _measure_chunk(
        self,
        runs: RunInputs,
        chunk: np.ndarray,
        until: Any,
        results: dict[str, np.ndarray],
        ends: np.ndarray,
        faults: RunErrors,
        remarks: list[Diagnostic],
    ) -> None:
        clock, is_endless = self.spec.clock, ends[chunk[0]] == math.inf
        start = self._without_a_run(runs, chunk, until, faults, remarks)
        settling = HorizonDoubling(self._plan, clock, len(chunk), runs.accuracy.rtol)
        for doubling in range(MOST_DOUBLINGS):
            which = chunk[settling.open]
            if is_endless:
                ends[which] = clock.begin + FIRST_STEPS * clock.step * 2**doubling
            end = float(ends[which[0]])
            known = {name: numbers[settling.open] for name, numbers in start.items()}
            self._work_out(0, known, len(which))

            for number, each in enumerate(self._rounds, 1):
                taken, batch = each.take(runs.only(which), end, known, is_endless)
                known |= taken
                if is_endless:
                    known |= settling.endless_rises(end, batch)
                remarks += batch.diagnostics
                self._work_out(number, known, len(which))
                for run in batch.failures:
                    faults.setdefault(int(which[run]), partial(batch.failures.error, run))
            for name, numbers in results.items():
                numbers[which] = known[self._plan.keys[name]]
            if not is_endless:
                return

            states = batch.values[:, -1, : len(self.spec.state_names)]
            has_failed = np.isin(which, list(faults))
            agreements = settling.update(end, known, states, batch.next_tstops, has_failed)
            ends[which] = clock.begin + (end - clock.begin) / 2.0**agreements
            if not len(settling.open):
                return

        what = listing(self.names) or "the state"
        hint = "End the time line at a finite time, or discount what keeps growing."
        error = fail("E803", f"{what} had not settled by {clock.describe(end)}", hint=hint)
        faults.update(dict.fromkeys(chunk[settling.open].tolist(), error))

    def _work_out(self, round_number: int, known: dict[str, np.ndarray], count: int) -> None:
        for name, step in self._plan.steps.items():
            if isinstance(step, Measure) and self._plan.rounds[name] == round_number:
                known[name] = evaluate_measure(self.spec, step, known, count)

    def _without_a_run(
        self,
        runs: RunInputs,
        chunk: np.ndarray,
        until: Any,
        faults: RunErrors,
        remarks: list[Diagnostic],
    ) -> dict[str, np.ndarray]:
        known, baselines = {}, {}
        if self.needs_baseline:
            if self._is_paired:
                measured = self._paired_baselines(runs, chunk, until, faults)
            else:
                measured = self._baseline_values(until, runs.accuracy)
            baselines = measured.values
            remarks += with_context("the baseline", measured.diagnostics)
        for reading in self._plan.readings(0):
            if reading.kind == "R0":
                known[reading.name] = self._reproduction_numbers.of(runs, chunk, faults, remarks)
            else:
                value = baselines[as_measure(reading).name]
                known[reading.name] = np.broadcast_to(value, (len(chunk), *value.shape[1:]))
        return known

    def _baseline_values(self, until: Any, accuracy: Accuracy) -> MeasureValues:
        key = accuracy, None if until is None else end_of_run(self.spec, until)
        if key not in self._baselines:
            measurer = self._of_baseline
            measured = measurer.measure(measurer.slots.overrides(), until=until, accuracy=accuracy)
            measured.check()
            self._baselines[key] = measured
        return self._baselines[key]

    def _paired_baselines(
        self, runs: RunInputs, chunk: np.ndarray, until: Any, faults: RunErrors
    ) -> MeasureValues:
        measured = self._of_baseline.measure(
            self.slots.overrides(),
            runs.slots,
            runs.values[chunk],
            until=until,
            accuracy=runs.accuracy,
            threads=runs.threads,
        )
        for run in measured.failures:
            faults[int(chunk[run])] = partial(measured.failures.error, run)
        return measured

    @cached_property
    def _of_baseline(self) -> "MeasureEvaluator":
        extra = tuple(as_measure(x) for x in self._readings if x.kind == "baseline")
        spec = replace(self._baseline, measures=self._baseline.measures + extra)
        return MeasureEvaluator(
            spec, [measure.name for measure in extra], is_paired=self._is_paired
        )


# MERGED
# How far to show the run of a model whose time line goes `to inf`.


def horizon(spec: Spec, scenario: str | None, given: np.ndarray, accuracy: Accuracy) -> float:
    """A time by which the measures have converged, or the states if no measure reads the run."""
    measurer = MeasureEvaluator(spec, scenario=scenario)
    if not measurer.needs_solution:
        measurer = MeasureEvaluator(spec, [], scenario)
    measured = measurer.measure(given, accuracy=accuracy)
    measured.check()
    return float(measured.ends[0])
