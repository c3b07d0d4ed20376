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
from compartmentc.measures.evaluate import MeasureEvaluator
from compartmentc.measures.passes import FunctionalReader
from compartmentc.measures.plan import (
    Functional,
    MeasurePlan,
    as_measure,
    evaluate_measure,
    measure_names,
)
from compartmentc.model.spec import Spec, with_scenario
from compartmentc.model.statements import Measure
from compartmentc.stochastic.solver import SsaBatch, StochasticSolver

# In numbers: the rows of the runs that are made at one go.
_ROOM = 4_000_000


@dataclass(frozen=True)
class ReplicateResults:
    """Every array has the run as its first axis."""

    # By run, time and column.
    values: np.ndarray
    measures: dict[str, np.ndarray]
    # The time of the last event or transfer, or the start if there was none.
    ends: np.ndarray
    events: np.ndarray


class Simulation:
    """`spec` is the model before the scenario. `dt` fixes the length of tau's leaps."""

    def __init__(
        self,
        spec: Spec,
        scenario: str | None = None,
        method: str = "gillespie",
        dt: float | None = None,
        measures: Sequence[str] = (),
    ) -> None:
        _check_method(method, dt)
        self._arguments = spec, scenario, method, dt, tuple(measure_names(spec, measures))
        self.spec = with_scenario(spec, scenario)
        self.slots = Slots(self.spec)
        self._plan = MeasurePlan(self.spec, self._arguments[-1])
        readings = [step for step in self._plan.steps.values() if isinstance(step, Functional)]
        self._before_the_run = [x for x in readings if not self._plan.rounds[x.name]]
        # Each round makes the same runs again, so one program takes the readings of them all.
        taken = [x for x in readings if self._plan.rounds[x.name]]
        self._reader = FunctionalReader(self.spec, self._plan, taken)

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulation, self._arguments

    def run(
        self,
        times: np.ndarray,
        given: np.ndarray,
        seed: int,
        runs: range,
        columns: Sequence[int] | np.ndarray | None = None,
    ) -> ReplicateResults:
        """The last time may be `inf`. `columns` are among the states and then the outputs."""
        times = np.asarray(times, dtype=float)
        own = len(self.spec.state_names) + sum(
            self.spec.size(x.dimensions) for x in self.spec.outputs
        )
        kept = slice(own) if columns is None else np.asarray(columns, dtype=int)
        grid = self._grid(times[-1], given, seed, runs)
        recorded = np.union1d(times, self._reader.times(grid, times[-1]))
        size = max(1, _ROOM // self._solver.numbers_per_run(recorded))

        parts = []
        for part in (runs[first : first + size] for first in range(0, len(runs), size)):
            walks, measures = self._measured(recorded, grid, given, seed, part)
            values = walks.values[:, :, kept]
            if len(recorded) > len(times):
                values = values[:, np.searchsorted(recorded, times)]
            parts.append(ReplicateResults(values, measures, walks.last_events, walks.event_counts))
        return parts[0] if len(parts) == 1 else _joined(parts)

    def remarks(self, given: np.ndarray) -> tuple[Diagnostic, ...]:
        """The warnings on R0, if a measure reads it here or in the baseline."""
        kinds = {reading.kind for reading in self._before_the_run}
        found: list[Diagnostic] = []
        if "R0" in kinds:
            found += self._reproduction_number.measure(given).diagnostics
        if "baseline" in kinds:
            found += with_context(
                "the baseline", self._baseline.remarks(self._baseline.slots.overrides())
            )
        return unique_by_code(found)

    def population(self, given: np.ndarray) -> float:
        """How many people there are at the start."""
        return self._solver.population(*self._with_room(given, self._reader.earlier({}, 1)))

    @cached_property
    def _solver(self) -> StochasticSolver:
        _, _, method, dt, _ = self._arguments
        return StochasticSolver(self._reader.spec, self._reader.probes, method == "tau", dt)

    def _grid(self, end: float, given: np.ndarray, seed: int, runs: range) -> np.ndarray:
        """The reporting times at which incidences are read, as long as any run lasts."""
        clock = self.spec.clock
        if not self._reader.on_grid:
            return np.array([end])
        if end < math.inf:
            return reporting_times(self.spec, until=end)
        if self._arguments[2] == "tau":
            hint = "Pass --until, or use --method gillespie."
            raise refuse("E654", "leaps need an end to measure an incidence over", hint=hint)
        last = self._walk(np.array([end]), given, seed, runs, {}).last_events.max()
        steps = math.ceil((last - clock.begin) / clock.step) + 1
        return reporting_times(self.spec, until=clock.begin + steps * clock.step)

    def _measured(
        self, times: np.ndarray, grid: np.ndarray, given: np.ndarray, seed: int, runs: range
    ) -> tuple[SsaBatch, dict[str, np.ndarray]]:
        plan = self._plan
        known = self._without_the_run(times, given, seed, runs)
        self._work_out(0, known, len(runs))
        for number in range(1, max([1, *plan.rounds.values()]) + 1):
            walks = self._walk(times, given, seed, runs, known)
            known |= self._reader.read(
                plan.readings(number), walks, self._solver.spans, times, grid
            )
            self._work_out(number, known, len(runs))
        return walks, {name: known[key] for name, key in plan.keys.items()}

    def _walk(
        self, times: np.ndarray, given: np.ndarray, seed: int, runs: range, known: dict[str, Any]
    ) -> SsaBatch:
        earlier = self._reader.earlier(known, len(runs))
        given, slots = self._with_room(given, earlier)
        return self._solver.solve(times, given, seed, runs, slots, earlier)

    def _with_room(self, given: np.ndarray, earlier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values with slots for the earlier readings in front, and those slots."""
        extra = earlier.shape[1]
        return np.concatenate([np.full(extra, np.nan), given]), np.arange(extra)

    def _work_out(self, number: int, known: dict[str, np.ndarray], count: int) -> None:
        for name, step in self._plan.steps.items():
            if isinstance(step, Measure) and self._plan.rounds[name] == number:
                known[name] = evaluate_measure(self.spec, step, known, count)

    def _without_the_run(
        self, times: np.ndarray, given: np.ndarray, seed: int, runs: range
    ) -> dict[str, np.ndarray]:
        """R0 is the same in every run. A run's baseline is the run of that number and seed."""
        known, baselines = {}, None
        for reading in self._before_the_run:
            if reading.kind == "R0":
                measured = self._reproduction_number.measure(given)
                measured.check()
                known[reading.name] = np.repeat(measured.values["R0"], len(runs))
            else:
                unchanged = self._baseline.slots.overrides()
                baselines = baselines or self._baseline.run(times, unchanged, seed, runs, [])
                known[reading.name] = baselines.measures[as_measure(reading).name]
        return known

    @cached_property
    def _reproduction_number(self) -> MeasureEvaluator:
        return MeasureEvaluator(replace(self.spec, measures=()), ["R0"])

    @cached_property
    def _baseline(self) -> "Simulation":
        spec, _, method, dt, _ = self._arguments
        extra = tuple(as_measure(x) for x in self._before_the_run if x.kind == "baseline")
        spec = replace(spec, measures=spec.measures + extra)
        return Simulation(spec, None, method, dt, [measure.name for measure in extra])


def _check_method(method: str, dt: object) -> None:
    if method not in ("gillespie", "tau"):
        raise refuse("E504", f"method cannot be {method!r}", hint="Choose gillespie or tau.")
    if dt is None:
        return
    if method != "tau":
        raise refuse("E656", "dt is the length of a leap, so it goes with the method tau")
    if isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < float(dt) < math.inf:
        raise refuse("E656", f"dt cannot be {dt!r}", hint="Give a time above 0.")


def _joined(parts: Sequence[ReplicateResults]) -> ReplicateResults:
    return ReplicateResults(
        np.concatenate([part.values for part in parts]),
        {x: np.concatenate([part.measures[x] for part in parts]) for x in parts[0].measures},
        np.concatenate([part.ends for part in parts]),
        np.concatenate([part.events for part in parts]),
    )
