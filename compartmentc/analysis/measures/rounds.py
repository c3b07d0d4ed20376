"""One run of the model, which takes all the readings that are ready to be taken."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.analysis.measures.plan import Plan, Reading
from compartmentc.diagnostics import CompartmentcError, refuse
from compartmentc.engine.batch import Batch
from compartmentc.engine.solver import Accuracy, Solver
from compartmentc.engine.times import reporting_times
from compartmentc.model.expressions import Number
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Parameter
from compartmentc.model.trees import names_in
from compartmentc.symbolic.program import Probe

# For each failed run, its error or a way to find that out.
Faults = dict[int, CompartmentcError | Callable[[], CompartmentcError]]


@dataclass(frozen=True)
class Runs:
    """What `Solver.solve` takes, apart from the times."""

    given: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    accuracy: Accuracy
    threads: int | None

    def only(self, runs: np.ndarray | slice) -> "Runs":
        return replace(self, values=self.values[runs])

    def given_of(self, run: int) -> np.ndarray:
        given = self.given.copy()
        given[self.slots] = self.values[run]
        return given


class Round:
    def __init__(self, spec: Spec, plan: Plan, number: int) -> None:
        self._spec, self._readings = spec, plan.readings(number)
        read = (name for x in self._readings for each in x.arguments for name in names_in(each))
        self._earlier = [name for name in dict.fromkeys(read) if name in plan.steps]
        extra = (Parameter(name=x, dimensions=plan.steps[x].dimensions) for x in self._earlier)
        extended = replace(spec, parameters=(*extra, *spec.parameters), measures=())
        probes = [probe for reading in self._readings for probe in _probes(reading)]
        self._solver = Solver(extended, outputs=False, probes=probes)

    @property
    def on_grid(self) -> bool:
        return any(reading.on_grid for reading in self._readings)

    def take(
        self, runs: Runs, end: float, known: Mapping[str, np.ndarray], with_states: bool
    ) -> tuple[dict[str, np.ndarray], Batch]:
        """The readings, and a batch whose first columns are the states if those are asked for."""
        count, solver = len(runs.values), self._solver
        earlier = [known[name].reshape(count, -1) for name in self._earlier]
        extra = sum(each.shape[1] for each in earlier)
        grid = reporting_times(self._spec, until=end) if self.on_grid else np.array([end])
        times = np.union1d(grid, self._fixed_times(end))
        skipped = 0 if with_states else len(self._spec.state_names)
        batch = solver.solve(
            times,
            np.concatenate([np.full(extra, np.nan), runs.given]),
            np.concatenate([np.arange(extra), runs.slots + extra]),
            np.hstack([*earlier, runs.values]),
            accuracy=runs.accuracy,
            columns=np.arange(skipped, len(solver.columns)),
            threads=runs.threads,
        )

        def series(name: str) -> np.ndarray:
            span = solver.spans[name]
            return batch.values[:, :, span.start - skipped : span.stop - skipped]

        taken = {}
        for reading in self._readings:
            name, shape = reading.name, (count, *self._spec.shape(reading.dimensions))
            if reading.kind in ("constant", "final"):
                value = series(name)[:, -1]
            elif reading.kind == "value_at":
                when = series(f"{name}'when")[:, -1]
                within = (self._spec.clock.begin <= when) & (when <= end)
                if reading.on_grid:
                    value = _at_times(series(name), times, np.where(within, when, end))
                else:
                    value = batch.summaries[name].reshape(when.shape)
                value = np.where(within, value, np.nan)
            elif reading.on_grid:
                value = _over_grid(reading.kind, series(name)[:, np.isin(times, grid)], grid)
            else:
                value = (batch.peak_times if reading.kind == "peak_time" else batch.summaries)[name]
            taken[name] = value.reshape(shape)
        return taken, batch

    def _fixed_times(self, end: float) -> list[float]:
        times = (x.arguments[1] for x in self._readings if x.on_grid and x.kind == "value_at")
        numbers = (time.value for time in times if isinstance(time, Number))
        return [time for time in numbers if self._spec.clock.begin <= time <= end]


def _probes(reading: Reading) -> list[Probe]:
    name, loops, (expr, *rest) = reading.name, reading.loops, reading.arguments
    probes = [Probe(f"{name}'when", "series", time, loops) for time in rest]
    if reading.on_grid or reading.kind in ("constant", "final"):
        return [*probes, Probe(name, "series", expr, loops)]
    if reading.kind == "value_at":
        return [*probes, Probe(name, "value_at", expr, loops, rest[0])]
    return [Probe(name, "first_time" if reading.kind == "first_time" else "peak", expr, loops)]


def _over_grid(kind: str, series: np.ndarray, grid: np.ndarray) -> np.ndarray:
    if kind == "peak":
        return series.max(axis=1)
    if kind == "peak_time":
        return np.where(np.isnan(series).any(axis=1), np.nan, grid[series.argmax(axis=1)])
    holds = np.abs(series) > 0
    return np.where(holds.any(axis=1), grid[holds.argmax(axis=1)], np.nan)


def _at_times(series: np.ndarray, times: np.ndarray, when: np.ndarray) -> np.ndarray:
    slack = 1e-12 * np.abs(times).max()
    rows = np.searchsorted(times, when - slack)
    if (between := times[rows] > when + slack).any():
        message = f"an incidence is wanted at t = {when[between][0]:g}, between reporting times"
        hint = "Give value_at a plain number or date, or take a difference of cumulative(...)."
        raise refuse("E802", message, hint=hint)
    return np.take_along_axis(series, rows[:, None], axis=1)[:, 0]
