"""Evaluate a model's measures for one parameter set or many, with horizon doubling for `to inf`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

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
from compartmentc.measures.passes import ReproductionNumbers, RunErrors, RunInputs, SolvePass
from compartmentc.measures.plan import Functional, MeasurePlan, measure_names
from compartmentc.model.expressions import names_in
from compartmentc.model.spec import Clock, Spec, with_scenario
from compartmentc.model.statements import Measure

Arrays = Mapping[str, np.ndarray]

# In runs. Chunks bound the memory that functionals on the reporting grid take.
_CHUNK_SIZE, _CHUNK_SIZE_ON_GRID = 65_536, 1024
_DEFAULT_ACCURACY = Accuracy()
_BASELINE_RTOL = 1e-11

# In reporting steps. Each agreement doubles the work, so a long horizon needs no extra ones.
_FIRST_HORIZON, _LONG_HORIZON, _MAX_DOUBLINGS = 128, 2**17, 24
# Successive agreements that end a run. It needs extra ones while its state still moves, as when a
# population grows or cycles for ever, and as many again while a first_time may be yet to come.
_MIN_AGREEMENTS, _EXTRA_AGREEMENTS = 2, 4
_STEADY_RTOL, _STEADY_ATOL = 1e-6, 1e-25
# A count that decays to zero, even as slowly as 1/t, keeps less than this in a doubling.
_DECAY_RATIO = 0.75
_STATES = "states'"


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
    If `is_paired`, each run has a baseline of its own, which gets the run's row of `values`.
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
        self._base_spec, self.spec = spec, with_scenario(spec, scenario)
        self.slots = Slots(self.spec)
        self._plan = MeasurePlan(self.spec, self.names)
        self._baselines: dict[tuple[Accuracy, float | None], MeasureValues] = {}

    def dimensions(self, name: str) -> tuple[str, ...]:
        return self._plan.steps[self._plan.keys[name]].dimensions

    @property
    def needs_solution(self) -> bool:
        return self._plan.needs_solution

    @property
    def needs_baseline(self) -> bool:
        return any(functional.kind == "baseline" for functional in self._plan.functionals(0))

    def accuracy(
        self, rtol: float | None = None, atol: float | None = None, max_step: float | None = None
    ) -> Accuracy:
        """These settings, with defaults that keep the digits of a difference from the baseline."""
        if rtol is None:
            rtol = _BASELINE_RTOL if self.needs_baseline else _DEFAULT_ACCURACY.rtol
        return Accuracy(rtol, _DEFAULT_ACCURACY.atol if atol is None else atol, max_step)

    @cached_property
    def _reproduction_numbers(self) -> ReproductionNumbers:
        return ReproductionNumbers(self.spec)

    @cached_property
    def _passes(self) -> list[SolvePass]:
        needs_states = not self.names and self.spec.clock.end == math.inf
        last = max(int(needs_states), self._plan.pass_count)
        return [SolvePass(self.spec, self._plan, number) for number in range(1, last + 1)]

    def measure(
        self,
        overrides: np.ndarray,
        slots: Sequence[int] | np.ndarray = (),
        values: np.ndarray | None = None,
        *,
        until: Any = None,
        accuracy: Accuracy = _DEFAULT_ACCURACY,
        threads: int | None = None,
    ) -> MeasureValues:
        """One run for each row of `values`, as in `Solver.solve`."""
        values = np.empty((1, 0)) if values is None else np.asarray(values, dtype=float)
        inputs = RunInputs(overrides, np.asarray(slots, dtype=int), values, accuracy, threads)
        count, end = len(values), self._end(until)
        shapes = {name: self.spec.shape(self.dimensions(name)) for name in self.names}
        results = {name: np.full((count, *shape), np.nan) for name, shape in shapes.items()}
        ends = np.full(count, end)
        errors: RunErrors = {}
        diagnostics: list[Diagnostic] = []

        on_grid = any(solve_pass.on_grid for solve_pass in self._passes)
        size = _CHUNK_SIZE_ON_GRID if on_grid else _CHUNK_SIZE
        for first in range(0, count, size):
            chunk = np.arange(first, min(first + size, count))
            self._measure_chunk(inputs, chunk, until, results, ends, errors, diagnostics)

        failed = np.zeros(count, dtype=bool)
        failed[list(errors)] = True
        for array in results.values():
            array[failed] = np.nan

        def explain(run: int) -> CompartmentcError:
            error = errors[run]
            return error if isinstance(error, CompartmentcError) else error()

        failures = Failures(failed, explain)
        return MeasureValues(results, ends, failed, failures, unique_by_code(diagnostics))

    def _end(self, until: Any) -> float:
        if self.names and not self.needs_solution:
            return self.spec.clock.begin
        if until is None and self.spec.clock.end == math.inf:
            return math.inf
        return end_of_run(self.spec, until)

    def _measure_chunk(
        self,
        inputs: RunInputs,
        chunk: np.ndarray,
        until: Any,
        results: dict[str, np.ndarray],
        ends: np.ndarray,
        errors: RunErrors,
        diagnostics: list[Diagnostic],
    ) -> None:
        clock, is_endless = self.spec.clock, ends[chunk[0]] == math.inf
        initial = self._before_solving(inputs, chunk, until, errors, diagnostics)
        doubling = _HorizonDoubling(self._plan, clock, len(chunk), inputs.accuracy.rtol)
        for doublings in range(_MAX_DOUBLINGS):
            active = chunk[doubling.active]
            if is_endless:
                ends[active] = clock.begin + _FIRST_HORIZON * clock.step * 2**doublings
            end = float(ends[active[0]])
            known = {name: array[doubling.active] for name, array in initial.items()}
            self._plan.evaluate(0, known, len(active))

            for number, solve_pass in enumerate(self._passes, 1):
                evaluated, batch = solve_pass.solve(inputs.subset(active), end, known, is_endless)
                known |= evaluated
                if is_endless:
                    known |= doubling.asymptotic_peaks(end, batch)
                diagnostics += batch.diagnostics
                self._plan.evaluate(number, known, len(active))
                for run in batch.failures:
                    errors.setdefault(int(active[run]), partial(batch.failures.error, run))
            for name, array in results.items():
                array[active] = known[self._plan.keys[name]]
            if not is_endless:
                return

            states = batch.values[:, -1, : len(self.spec.state_names)]
            has_failed = np.isin(active, list(errors))
            agreements = doubling.update(end, known, states, batch.next_tstops, has_failed)
            ends[active] = clock.begin + (end - clock.begin) / 2.0**agreements
            if not len(doubling.active):
                return

        what = listing(self.names) or "the state"
        hint = "End the time line at a finite time, or discount what keeps growing."
        error = fail("E803", f"{what} had not settled by {clock.describe(end)}", hint=hint)
        errors.update(dict.fromkeys(chunk[doubling.active].tolist(), error))

    def _before_solving(
        self,
        inputs: RunInputs,
        chunk: np.ndarray,
        until: Any,
        errors: RunErrors,
        diagnostics: list[Diagnostic],
    ) -> dict[str, np.ndarray]:
        known, baselines = {}, {}
        if self.needs_baseline:
            if self._is_paired:
                measured = self._paired_baselines(inputs, chunk, until, errors)
            else:
                measured = self._baseline_values(until, inputs.accuracy)
            baselines = measured.values
            diagnostics += with_context("the baseline", measured.diagnostics)
        for functional in self._plan.functionals(0):
            if functional.kind == "R0":
                value = self._reproduction_numbers.of(inputs, chunk, errors, diagnostics)
            else:
                value = baselines[functional.baseline_name]
                value = np.broadcast_to(value, (len(chunk), *value.shape[1:]))
            known[functional.name] = value
        return known

    def _baseline_values(self, until: Any, accuracy: Accuracy) -> MeasureValues:
        key = accuracy, None if until is None else end_of_run(self.spec, until)
        if key not in self._baselines:
            defaults = self._baseline_evaluator.slots.overrides()
            measured = self._baseline_evaluator.measure(defaults, until=until, accuracy=accuracy)
            measured.check()
            self._baselines[key] = measured
        return self._baselines[key]

    def _paired_baselines(
        self, inputs: RunInputs, chunk: np.ndarray, until: Any, errors: RunErrors
    ) -> MeasureValues:
        measured = self._baseline_evaluator.measure(
            self.slots.overrides(),
            inputs.slots,
            inputs.values[chunk],
            until=until,
            accuracy=inputs.accuracy,
            threads=inputs.threads,
        )
        for run in measured.failures:
            errors[int(chunk[run])] = partial(measured.failures.error, run)
        return measured

    @cached_property
    def _baseline_evaluator(self) -> "MeasureEvaluator":
        spec, names = self._plan.baseline_model(self._base_spec)
        return MeasureEvaluator(spec, names, is_paired=self._is_paired)


def horizon(spec: Spec, scenario: str | None, overrides: np.ndarray, accuracy: Accuracy) -> float:
    """For `to inf`: a time by which the measures, or else the states, have converged."""
    evaluator = MeasureEvaluator(spec, scenario=scenario)
    if not evaluator.needs_solution:
        evaluator = MeasureEvaluator(spec, [], scenario)
    measured = evaluator.measure(overrides, accuracy=accuracy)
    measured.check()
    return float(measured.ends[0])


class _HorizonDoubling:
    """Tests whether measures have converged, from their values at the horizons T and 2T.

    They agree if |m(2T) - m(T)| <= 10*rtol*|m(2T)| + 1e-14*max|m| + 1e-25, where the maximum is
    over all horizons so far. `active` lists the runs still to converge.
    """

    def __init__(self, plan: MeasurePlan, clock: Clock, runs: int, rtol: float) -> None:
        self._plan, self._clock, self._rtol = plan, clock, 10 * rtol
        self.active = np.arange(runs)
        self._agreements = np.zeros(runs, dtype=int)
        self._previous: dict[str, np.ndarray] = {}
        self._largest: dict[str, np.ndarray] = {}
        self._changes: dict[str, np.ndarray] = {}

    @np.errstate(invalid="ignore")
    def asymptotic_peaks(self, end: float, batch: Batch) -> dict[str, np.ndarray]:
        """Peak times, undefined where a curve rises to an asymptote, and the peaks' heights."""
        peaks = {}
        for name, times in batch.peak_times.items():
            if isinstance(step := self._plan.steps[name], Functional) and step.kind == "peak_time":
                peaks[f"{name}'height"] = heights = batch.summaries[name]
                previous = self._previous.get(f"{name}'height", np.full(heights.shape, np.nan))
                change = np.abs(heights - previous.reshape(heights.shape))
                is_level = change <= _STEADY_RTOL * abs(heights)
                peaks[name] = np.where(is_level & (times == end), np.nan, times)
        return peaks

    @np.errstate(invalid="ignore")
    def update(
        self,
        end: float,
        known: Arrays,
        states: np.ndarray,
        next_tstops: np.ndarray,
        failed: np.ndarray,
    ) -> np.ndarray:
        """Take the active runs' values at the new horizon. Returns their successive agreements."""
        current = {name: array.reshape(len(array), -1) for name, array in known.items()}
        current[_STATES] = states
        largest = {
            x: np.fmax(np.abs(array), self._largest.get(x, 0)) for x, array in current.items()
        }
        changes = {name: current[name] - old for name, old in self._previous.items()}
        is_done = failed
        if self._previous:
            requested = list(self._plan.keys.values()) or [_STATES]
            is_converged = self._converged(current, largest, changes)
            agrees = np.all([is_converged[name] for name in requested], axis=0)
            agrees &= ~self._is_waiting(end, current, next_tstops)
            self._agreements = np.where(agrees, self._agreements + 1, 0)

            is_undefined = np.isnan(np.hstack(list(current.values()))).any(axis=1)
            is_moving = ~_is_steady_state(self._previous[_STATES], states, may_decay=~is_undefined)
            is_moving |= np.isfinite(next_tstops) | self._plan.schedule.is_forced
            is_long = end >= self._clock.begin + _LONG_HORIZON * self._clock.step
            extra = 0 if is_long else _EXTRA_AGREEMENTS
            needed = _MIN_AGREEMENTS + extra * is_moving + extra * is_undefined
            is_done = failed | (self._agreements >= needed)

        keep, agreements = ~is_done, self._agreements
        self.active, self._agreements = self.active[keep], self._agreements[keep]
        self._previous = {name: array[keep] for name, array in current.items()}
        self._largest = {name: array[keep] for name, array in largest.items()}
        self._changes = {name: array[keep] for name, array in changes.items()}
        return agreements

    def _converged(
        self, current: Arrays, largest: Arrays, changes: Arrays
    ) -> dict[str, np.ndarray]:
        is_converged = {}
        for name, new in current.items():
            old = self._previous[name]
            tolerance = self._rtol * np.abs(new) + 1e-14 * largest[name] + _STEADY_ATOL
            is_same = (new == old) | (np.isnan(new) & np.isnan(old))
            is_close = np.isfinite(new) & (np.abs(changes[name]) <= tolerance)
            is_converged[name] = (is_same | is_close).all(axis=1)
        # A difference near zero is mostly the solver's noise. It has converged if its parts have,
        # unless its change doubles with the run, which noise does not do.
        for name, step in self._plan.steps.items():
            if isinstance(step, Measure):
                parts = [is_converged[x] for clause in step.clauses for x in names_in(clause.value)]
                doubled = 2 * self._changes.get(name, np.nan)
                drifts = (np.abs(changes[name] - doubled) < 0.1 * np.abs(doubled)).any(axis=1)
                is_converged[name] |= np.all(parts, axis=0) & ~drifts
        return is_converged

    def _is_waiting(self, end: float, current: Arrays, next_tstops: np.ndarray) -> np.ndarray:
        """A run waits for what is scheduled, unless that is just the next of a recurring series."""
        is_near = next_tstops - end < (end - self._clock.begin) / 2
        is_waiting = np.isfinite(next_tstops) & ~(self._plan.schedule.recurs & is_near)
        for name in self._plan.scheduled_times:
            is_waiting |= (np.isfinite(current[name]) & (current[name] >= end)).any(axis=1)
        return is_waiting


def _is_steady_state(before: np.ndarray, after: np.ndarray, may_decay: np.ndarray) -> np.ndarray:
    """Each count is judged by its own size, since a tiny one may yet become an epidemic."""
    change, size = np.abs(after - before), np.abs(after).max(axis=1, keepdims=True, initial=0)
    is_constant = change <= _STEADY_RTOL * np.abs(before) + _STEADY_ATOL
    is_small = change <= _STEADY_RTOL * size + 1e-20
    has_decayed = is_small & (np.abs(after) < _DECAY_RATIO * np.abs(before))
    return (is_constant | (has_decayed & may_decay[:, None])).all(axis=1)
