"""Evaluate a model's measures, for one set of values or for many."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.analysis.measures.arithmetic import work_out
from compartmentc.analysis.measures.plan import Plan, Reading, as_measure, measure_names
from compartmentc.analysis.measures.rounds import Faults, Round, Runs
from compartmentc.analysis.measures.settling import FIRST_STEPS, MOST_DOUBLINGS, Settling
from compartmentc.diagnostics import (
    CompartmentcError,
    Diagnostic,
    fail,
    found_in,
    listing,
    one_of_each,
)
from compartmentc.engine.batch import Failures
from compartmentc.engine.overrides import Slots
from compartmentc.engine.solver import Accuracy
from compartmentc.engine.times import end_of_run
from compartmentc.model.scenarios import with_scenario
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Measure

if TYPE_CHECKING:
    from compartmentc.analysis.measures.reproduction_numbers import ReproductionNumbers

# In runs. Chunks bound the memory that readings on the reporting grid take.
_CHUNK, _CHUNK_ON_GRID = 65_536, 1024
_DEFAULT = Accuracy()
_RTOL_OF_DIFFERENCES = 1e-11


@dataclass(frozen=True)
class Measured:
    """Each array has the run as its first axis. NaN is undefined, or else the run failed."""

    values: dict[str, np.ndarray]
    # Where each run ended. With `to inf`, the time from which its measures no longer changed.
    ends: np.ndarray
    failed: np.ndarray
    failures: Failures
    # Warnings and notes on the values, one of each code. Whoever shows the values passes them on.
    remarks: tuple[Diagnostic, ...] = ()

    def check(self) -> None:
        self.failures.raise_first()


class Measurer:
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
        self._plan = Plan(self.spec, self.names)
        self._readings = [step for step in self._plan.steps.values() if isinstance(step, Reading)]
        self._baselines: dict[tuple[Accuracy, float | None], Measured] = {}

    def dimensions(self, name: str) -> tuple[str, ...]:
        return self._plan.steps[self._plan.keys[name]].dimensions

    @property
    def reads_the_run(self) -> bool:
        return self._plan.reads_the_run

    @property
    def reads_the_baseline(self) -> bool:
        return any(each.kind == "baseline" for each in self._readings)

    def accuracy(
        self, rtol: float | None = None, atol: float | None = None, max_step: float | None = None
    ) -> Accuracy:
        """These settings, with defaults that keep the digits of a difference from the baseline."""
        if rtol is None:
            rtol = _RTOL_OF_DIFFERENCES if self.reads_the_baseline else _DEFAULT.rtol
        return Accuracy(rtol, _DEFAULT.atol if atol is None else atol, max_step)

    @cached_property
    def _reproduction_numbers(self) -> "ReproductionNumbers":
        from compartmentc.analysis.measures.reproduction_numbers import ReproductionNumbers

        return ReproductionNumbers(self.spec)

    @cached_property
    def _rounds(self) -> list[Round]:
        last = max([self._is_endless, *self._plan.rounds.values()])
        return [Round(self.spec, self._plan, number) for number in range(1, last + 1)]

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
    ) -> Measured:
        """One run for each line of `values`, as in `Solver.solve`."""
        values = np.empty((1, 0)) if values is None else np.asarray(values, dtype=float)
        runs = Runs(given, np.asarray(slots, dtype=int), values, accuracy, threads)
        count, end = len(values), self._end(until)
        shapes = {name: self.spec.shape(self.dimensions(name)) for name in self.names}
        results = {name: np.full((count, *shape), np.nan) for name, shape in shapes.items()}
        ends = np.full(count, end)
        faults: Faults = {}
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

        return Measured(results, ends, failed, Failures(failed, explain), one_of_each(remarks))

    def _end(self, until: Any) -> float:
        if self.names and not self.reads_the_run:
            return self.spec.clock.begin
        if until is None and self.spec.clock.end == math.inf:
            return math.inf
        return end_of_run(self.spec, until)

    def _measure_chunk(
        self,
        runs: Runs,
        chunk: np.ndarray,
        until: Any,
        results: dict[str, np.ndarray],
        ends: np.ndarray,
        faults: Faults,
        remarks: list[Diagnostic],
    ) -> None:
        clock, is_endless = self.spec.clock, ends[chunk[0]] == math.inf
        start = self._without_a_run(runs, chunk, until, faults, remarks)
        settling = Settling(self._plan, clock, len(chunk), runs.accuracy.rtol)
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
                remarks += batch.remarks
                self._work_out(number, known, len(which))
                for run in batch.failures:
                    faults.setdefault(int(which[run]), partial(batch.failures.error, run))
            for name, numbers in results.items():
                numbers[which] = known[self._plan.keys[name]]
            if not is_endless:
                return

            states = batch.values[:, -1, : len(self.spec.state_names)]
            has_failed = np.isin(which, list(faults))
            agreements = settling.update(end, known, states, batch.next_stops, has_failed)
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
                known[name] = work_out(self.spec, step, known, count)

    def _without_a_run(
        self, runs: Runs, chunk: np.ndarray, until: Any, faults: Faults, remarks: list[Diagnostic]
    ) -> dict[str, np.ndarray]:
        known, baselines = {}, {}
        if self.reads_the_baseline:
            if self._is_paired:
                measured = self._paired_baselines(runs, chunk, until, faults)
            else:
                measured = self._baseline_values(until, runs.accuracy)
            baselines = measured.values
            remarks += found_in("the baseline", measured.remarks)
        for reading in self._plan.readings(0):
            if reading.kind == "R0":
                known[reading.name] = self._reproduction_numbers.of(runs, chunk, faults, remarks)
            else:
                value = baselines[as_measure(reading).name]
                known[reading.name] = np.broadcast_to(value, (len(chunk), *value.shape[1:]))
        return known

    def _baseline_values(self, until: Any, accuracy: Accuracy) -> Measured:
        key = accuracy, None if until is None else end_of_run(self.spec, until)
        if key not in self._baselines:
            measurer = self._of_baseline
            measured = measurer.measure(measurer.slots.given(), until=until, accuracy=accuracy)
            measured.check()
            self._baselines[key] = measured
        return self._baselines[key]

    def _paired_baselines(
        self, runs: Runs, chunk: np.ndarray, until: Any, faults: Faults
    ) -> Measured:
        measured = self._of_baseline.measure(
            self.slots.given(),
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
    def _of_baseline(self) -> "Measurer":
        extra = tuple(as_measure(x) for x in self._readings if x.kind == "baseline")
        spec = replace(self._baseline, measures=self._baseline.measures + extra)
        return Measurer(spec, [measure.name for measure in extra], is_paired=self._is_paired)
