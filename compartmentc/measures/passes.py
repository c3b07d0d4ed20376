"""One run of the model, which takes all the readings that are ready to be taken."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from compartmentc.diagnostics import CompartmentcError, Diagnostic, refuse
from compartmentc.engine.batch import Batch
from compartmentc.engine.solver import Accuracy, Solver
from compartmentc.engine.threads import stop_if_cancelled
from compartmentc.engine.times import reporting_times
from compartmentc.measures.plan import Functional, MeasurePlan
from compartmentc.model.expressions import Expr, Number, Ref, map_children, names_in
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Parameter
from compartmentc.r0.linearisation import Lineariser
from compartmentc.symbolic.program import Probe

# MERGED
# The period with the most, where the solver's noise could decide among many.

# As for peaks in continuous time: noise in multiples of rtol, and at most this share of the range.
_NOISE, _SHARE_OF_RANGE = 100.0, 1e-3
_LEVEL, _ROUNDING = 0.01, 1e-14


@np.errstate(all="ignore")
def peak_period(values: np.ndarray, rtol: float) -> np.ndarray:
    """Positions along axis 1. Counts of a stochastic run are exact, and have an rtol of 0.

    A curve that creeps up to a level peaks where the level ends. One that jumps to it peaks there.
    """
    values = np.moveaxis(np.where(np.isnan(values), -np.inf, values), 1, -1)
    top, periods = values.argmax(axis=-1, keepdims=True), np.arange(values.shape[-1])
    known = np.where(np.isfinite(values), values, 0)
    peak = values.max(axis=-1, keepdims=True)
    # The first value stands at the start of the run, where nothing has been counted yet.
    rise = peak - np.where(periods > 0, known, peak).min(axis=-1, keepdims=True)
    # Each is a difference of running totals, and has their error.
    total = np.abs(known).sum(axis=-1, keepdims=True)
    noise = np.minimum(rtol * (_NOISE * np.abs(peak) + total), _SHARE_OF_RANGE * rise)
    noise = np.maximum(noise, _ROUNDING * total * (rtol > 0))

    is_lower = values < peak - noise
    first = np.where(is_lower & (periods < top), periods, -1).max(axis=-1, keepdims=True) + 1
    last = np.where(is_lower & (periods > top), periods, len(periods)).min(-1, keepdims=True) - 1
    # A parabola is within noise of its top for the share sqrt(noise/rise) of its time.
    share = np.sqrt(np.fmin(noise / rise, _SHARE_OF_RANGE))
    is_level = (noise > 0) & (last - first > 1 + (_LEVEL + 4 * share) * first)
    # Noise would not make every period less than the one before, all the way down from the top.
    stalls = np.diff(values, axis=-1, prepend=np.inf) >= 0
    stalls = (stalls & (periods > top) & (periods <= last)).any(axis=-1, keepdims=True)
    is_level &= stalls | (last == periods[-1]) | (last == top)
    gap = peak - np.take_along_axis(values, np.maximum(first - 1, 0), axis=-1)
    jumps = (first == 0) | (gap > _LEVEL * rise)
    return np.where(is_level, np.where(jumps, first, last), top)[..., 0]


# MERGED

# For each failed run, its error or a way to find that out.
RunErrors = dict[int, CompartmentcError | Callable[[], CompartmentcError]]


@dataclass(frozen=True)
class RunInputs:
    """What `Solver.solve` takes, apart from the times."""

    given: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    accuracy: Accuracy
    threads: int | None

    def only(self, runs: np.ndarray | slice) -> "RunInputs":
        return replace(self, values=self.values[runs])

    def given_of(self, run: int) -> np.ndarray:
        given = self.given.copy()
        given[self.slots] = self.values[run]
        return given


class SolverOutput(Protocol):
    """What a solver gives back, be it deterministic or not."""

    @property
    def values(self) -> np.ndarray: ...

    @property
    def summaries(self) -> dict[str, np.ndarray]: ...

    @property
    def peak_times(self) -> dict[str, np.ndarray]: ...


class FunctionalReader:
    """The probes that take some readings. Its `spec` has earlier readings as first parameters."""

    def __init__(self, spec: Spec, plan: MeasurePlan, readings: Sequence[Functional]) -> None:
        self.readings = readings
        read = (name for x in readings for each in x.arguments for name in names_in(each))
        # A parameter cannot have its reading's name, which a probe of the same run may have.
        self._earlier = {
            name: Parameter(name=f"{name}'earlier", dimensions=plan.steps[name].dimensions)
            for name in read
            if name in plan.steps
        }
        parameters = (*self._earlier.values(), *spec.parameters)
        self.spec = replace(spec, parameters=parameters, measures=())
        renamed = (replace(x, arguments=tuple(map(self._renamed, x.arguments))) for x in readings)
        self.probes = [probe for reading in renamed for probe in _probes(reading)]
        self.on_grid = any(reading.on_grid for reading in readings)

    def earlier(self, known: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Their values by run, undefined where they are not yet known."""
        columns = [np.empty((count, 0))]
        for name, each in self._earlier.items():
            unknown = np.full((count, self.spec.size(each.dimensions)), np.nan)
            columns.append(known.get(name, unknown).reshape(count, -1))
        return np.hstack(columns)

    def times(self, grid: np.ndarray, end: float) -> np.ndarray:
        """The grid, and the fixed times at which an incidence is wanted."""
        times = (x.arguments[1] for x in self.readings if x.on_grid and x.kind == "value_at")
        numbers = (time.value for time in times if isinstance(time, Number))
        return np.union1d(grid, [x for x in numbers if self.spec.clock.begin <= x <= end])

    def read(
        self,
        readings: Sequence[Functional],
        runs: SolverOutput,
        spans: Mapping[str, slice],
        times: np.ndarray,
        grid: np.ndarray,
        rtol: float = 0.0,
    ) -> dict[str, np.ndarray]:
        def series(name: str) -> np.ndarray:
            return runs.values[:, :, spans[name]]

        taken, end = {}, times[-1]
        for reading in readings:
            name, shape = reading.name, (len(runs.values), *self.spec.shape(reading.dimensions))
            if reading.kind in ("constant", "final"):
                value = series(name)[:, -1]
            elif reading.kind == "value_at":
                when = series(f"{name}'when")[:, -1]
                within = (self.spec.clock.begin <= when) & (when <= end)
                if reading.on_grid:
                    value = _at_times(series(name), times, np.where(within, when, end))
                else:
                    value = runs.summaries[name].reshape(when.shape)
                value = np.where(within, value, np.nan)
            elif reading.on_grid:
                value = _over_grid(reading.kind, series(name)[:, np.isin(times, grid)], grid, rtol)
            else:
                value = (runs.peak_times if reading.kind == "peak_time" else runs.summaries)[name]
            taken[name] = value.reshape(shape)
        return taken

    def _renamed(self, expr: Expr) -> Expr:
        if isinstance(expr, Ref) and expr.name in self._earlier:
            return replace(expr, name=self._earlier[expr.name].name)
        return map_children(expr, self._renamed)


class SolvePass:
    def __init__(self, spec: Spec, plan: MeasurePlan, number: int) -> None:
        self._reader = FunctionalReader(spec, plan, plan.readings(number))
        self._solver = Solver(self._reader.spec, outputs=False, probes=self._reader.probes)
        self.on_grid = self._reader.on_grid

    def take(
        self, runs: RunInputs, end: float, known: Mapping[str, np.ndarray], with_states: bool
    ) -> tuple[dict[str, np.ndarray], Batch]:
        """The readings, and a batch whose first columns are the states if those are asked for."""
        reader, solver = self._reader, self._solver
        earlier = reader.earlier(known, len(runs.values))
        extra = earlier.shape[1]
        grid = reporting_times(reader.spec, until=end) if self.on_grid else np.array([end])
        times = reader.times(grid, end)
        skipped = 0 if with_states else len(reader.spec.state_names)
        batch = solver.solve(
            times,
            np.concatenate([np.full(extra, np.nan), runs.given]),
            np.concatenate([np.arange(extra), runs.slots + extra]),
            np.hstack([earlier, runs.values]),
            accuracy=runs.accuracy,
            columns=np.arange(skipped, len(solver.columns)),
            threads=runs.threads,
        )
        spans = {x: slice(y.start - skipped, y.stop - skipped) for x, y in solver.spans.items()}
        return reader.read(reader.readings, batch, spans, times, grid, runs.accuracy.rtol), batch


def _probes(reading: Functional) -> list[Probe]:
    name, loops, (expr, *rest) = reading.name, reading.loops, reading.arguments
    probes = [Probe(f"{name}'when", "series", time, loops) for time in rest]
    if reading.on_grid or reading.kind in ("constant", "final"):
        return [*probes, Probe(name, "series", expr, loops)]
    if reading.kind == "value_at":
        return [*probes, Probe(name, "value_at", expr, loops, rest[0])]
    return [Probe(name, "first_time" if reading.kind == "first_time" else "peak", expr, loops)]


def _over_grid(kind: str, series: np.ndarray, grid: np.ndarray, rtol: float) -> np.ndarray:
    if kind == "peak":
        return series.max(axis=1)
    if kind == "peak_time":
        return np.where(np.isnan(series).any(axis=1), np.nan, grid[peak_period(series, rtol)])
    holds = np.abs(series) > 0
    return np.where(holds.any(axis=1), grid[holds.argmax(axis=1)], np.nan)


def _at_times(series: np.ndarray, times: np.ndarray, when: np.ndarray) -> np.ndarray:
    slack = 1e-12 * np.abs(times[np.isfinite(times)]).max()
    rows = np.searchsorted(times, when - slack)
    if (between := times[rows] > when + slack).any():
        message = f"an incidence is wanted at t = {when[between][0]:g}, between reporting times"
        hint = "Give value_at a plain number or date, or take a difference of cumulative(...)."
        raise refuse("E802", message, hint=hint)
    return np.take_along_axis(series, rows[:, None], axis=1)[:, 0]


# MERGED
# R0 as a reading: one number for each run.


class ReproductionNumbers:
    def __init__(self, spec: Spec) -> None:
        self._lineariser = Lineariser(spec)

    def of(
        self, runs: RunInputs, chunk: np.ndarray, faults: RunErrors, remarks: list[Diagnostic]
    ) -> np.ndarray:
        numbers = np.full(len(chunk), np.nan)
        for place, run in enumerate(chunk.tolist()):
            stop_if_cancelled()
            try:
                numbers[place], warnings = self._lineariser.r0_at(runs.given_of(run))
                remarks += warnings
            except CompartmentcError as error:
                faults[run] = error
        return numbers
