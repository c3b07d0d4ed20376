"""Stochastic runs of a model under a scenario, with their measures."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, refuse, unique_by_code, with_context
from compartmentc.engine.overrides import Slots
from compartmentc.engine.times import reporting_times
from compartmentc.measures.evaluate import Arrays, MeasureEvaluator
from compartmentc.measures.passes import FunctionalReader
from compartmentc.measures.plan import MeasurePlan, measure_names
from compartmentc.model.spec import Spec, with_scenario
from compartmentc.stochastic.solver import SsaBatch, StochasticSolver

# The most numbers that the rows of one call to the solver may hold.
_MAX_BATCH_NUMBERS = 4_000_000


@dataclass(frozen=True)
class ReplicateResults:
    """Every array has the run as its first axis."""

    # By run, time and column.
    values: np.ndarray
    measures: dict[str, np.ndarray]
    # The time of the last event or transfer, or the start if there was none.
    ends: np.ndarray
    event_counts: np.ndarray


class Simulation:
    """`spec` is the model before the scenario. `dt` fixes the step of tau-leaping."""

    def __init__(
        self,
        spec: Spec,
        scenario: str | None = None,
        method: str = "gillespie",
        dt: float | None = None,
        measures: Sequence[str] = (),
    ) -> None:
        _check_method(method, dt)
        self._base_spec, self._scenario, self._method, self._dt = spec, scenario, method, dt
        self._measures = tuple(measure_names(spec, measures))
        self.spec = with_scenario(spec, scenario)
        self.slots = Slots(self.spec)
        self._plan = plan = MeasurePlan(self.spec, self._measures)
        # Each pass makes the same runs again, so one program has the probes of them all.
        probed = [x for x in plan.functionals() if plan.passes[x.name]]
        self._reader = FunctionalReader(self.spec, plan, probed)

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulation, (self._base_spec, self._scenario, self._method, self._dt, self._measures)

    def run(
        self,
        times: np.ndarray,
        overrides: np.ndarray,
        seed: int,
        runs: range,
        columns: Sequence[int] | np.ndarray | None = None,
    ) -> ReplicateResults:
        """The last time may be `inf`. `columns` are among the states and then the outputs."""
        times = np.asarray(times, dtype=float)
        width = sum(self.spec.size(x.dimensions) for x in (*self.spec.states, *self.spec.outputs))
        selected = slice(width) if columns is None else np.asarray(columns, dtype=int)
        grid = self._grid(times[-1], overrides, seed, runs)
        recorded = np.union1d(times, self._reader.times(grid, times[-1]))
        size = max(1, _MAX_BATCH_NUMBERS // self._solver.numbers_per_run(recorded))

        parts = []
        for part in (runs[first : first + size] for first in range(0, len(runs), size)):
            batch, measures = self._solve_and_measure(recorded, grid, overrides, seed, part)
            values = batch.values[:, :, selected]
            if len(recorded) > len(times):
                values = values[:, np.searchsorted(recorded, times)]
            parts.append(ReplicateResults(values, measures, batch.last_events, batch.event_counts))
        return parts[0] if len(parts) == 1 else _concatenate(parts)

    def diagnostics(self, overrides: np.ndarray) -> tuple[Diagnostic, ...]:
        """The warnings on R0, if a measure reads it here or in the baseline."""
        kinds = {functional.kind for functional in self._plan.functionals(0)}
        diagnostics: list[Diagnostic] = []
        if "R0" in kinds:
            diagnostics += self._r0_evaluator.measure(overrides).diagnostics
        if "baseline" in kinds:
            in_baseline = self._baseline.diagnostics(self._baseline.slots.overrides())
            diagnostics += with_context("the baseline", in_baseline)
        return unique_by_code(diagnostics)

    def population(self, overrides: np.ndarray) -> float:
        """How many people there are at the start."""
        return self._solver.population(self._reader.padded(overrides), self._reader.earlier_slots)

    @cached_property
    def _solver(self) -> StochasticSolver:
        reader = self._reader
        return StochasticSolver(reader.spec, reader.probes, self._method == "tau", self._dt)

    def _grid(self, end: float, overrides: np.ndarray, seed: int, runs: range) -> np.ndarray:
        """The reporting times at which incidences are read, as long as any run lasts."""
        clock = self.spec.clock
        if not self._reader.on_grid:
            return np.array([end])
        if end < math.inf:
            return reporting_times(self.spec, until=end)
        if self._method == "tau":
            hint = "Pass --until, or use --method gillespie."
            raise refuse("E654", "leaps need an end to measure an incidence over", hint=hint)
        last = self._solve(np.array([end]), overrides, seed, runs, {}).last_events.max()
        steps = math.ceil((last - clock.begin) / clock.step) + 1
        return reporting_times(self.spec, until=clock.begin + steps * clock.step)

    def _solve_and_measure(
        self, times: np.ndarray, grid: np.ndarray, overrides: np.ndarray, seed: int, runs: range
    ) -> tuple[SsaBatch, dict[str, np.ndarray]]:
        plan = self._plan
        known = self._before_solving(times, overrides, seed, runs)
        plan.evaluate(0, known, len(runs))
        for number in range(1, max(1, plan.pass_count) + 1):
            batch = self._solve(times, overrides, seed, runs, known)
            functionals = plan.functionals(number)
            known |= self._reader.read(functionals, batch, self._solver.spans, times, grid)
            plan.evaluate(number, known, len(runs))
        return batch, {name: known[key] for name, key in plan.keys.items()}

    def _solve(
        self, times: np.ndarray, overrides: np.ndarray, seed: int, runs: range, known: Arrays
    ) -> SsaBatch:
        reader = self._reader
        slots, values = reader.earlier_slots, reader.earlier(known, len(runs))
        return self._solver.solve(times, reader.padded(overrides), seed, runs, slots, values)

    def _before_solving(
        self, times: np.ndarray, overrides: np.ndarray, seed: int, runs: range
    ) -> dict[str, np.ndarray]:
        """R0 is the same in every run. A run's baseline is the run of that number and seed."""
        known, baselines = {}, None
        for functional in self._plan.functionals(0):
            if functional.kind == "R0":
                measured = self._r0_evaluator.measure(overrides)
                measured.check()
                known[functional.name] = np.repeat(measured.values["R0"], len(runs))
            else:
                defaults = self._baseline.slots.overrides()
                baselines = baselines or self._baseline.run(times, defaults, seed, runs, [])
                known[functional.name] = baselines.measures[functional.baseline_name]
        return known

    @cached_property
    def _r0_evaluator(self) -> MeasureEvaluator:
        return MeasureEvaluator(replace(self.spec, measures=()), ["R0"])

    @cached_property
    def _baseline(self) -> "Simulation":
        spec, names = self._plan.baseline_model(self._base_spec)
        return Simulation(spec, None, self._method, self._dt, names)


def _check_method(method: str, dt: object) -> None:
    if method not in ("gillespie", "tau"):
        raise refuse("E504", f"method cannot be {method!r}", hint="Choose gillespie or tau.")
    if dt is None:
        return
    if method != "tau":
        raise refuse("E656", "dt is the length of a leap, so it goes with the method tau")
    if isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < float(dt) < math.inf:
        raise refuse("E656", f"dt cannot be {dt!r}", hint="Give a time above 0.")


def _concatenate(parts: Sequence[ReplicateResults]) -> ReplicateResults:
    return ReplicateResults(
        np.concatenate([part.values for part in parts]),
        {x: np.concatenate([part.measures[x] for part in parts]) for x in parts[0].measures},
        np.concatenate([part.ends for part in parts]),
        np.concatenate([part.event_counts for part in parts]),
    )
