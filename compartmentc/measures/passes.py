"""One pass: solve the model with probes, and read the pass's functionals off the solution."""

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
from compartmentc.symbolic.program import Probe

# As for peaks in continuous time: noise in multiples of rtol, and at most this part of the range.
_NOISE_IN_RTOL, _MAX_NOISE_FRACTION = 100.0, 1e-3
_PLATEAU_FRACTION, _ROUNDING = 0.01, 1e-14

# For each failed run, its error or a function that finds it.
RunErrors = dict[int, CompartmentcError | Callable[[], CompartmentcError]]


@dataclass(frozen=True)
class RunInputs:
    """What `Solver.solve` takes, apart from the times."""

    overrides: np.ndarray
    slots: np.ndarray
    values: np.ndarray
    accuracy: Accuracy
    threads: int | None

    def subset(self, runs: np.ndarray | slice) -> "RunInputs":
        return replace(self, values=self.values[runs])

    def overrides_of(self, run: int) -> np.ndarray:
        overrides = self.overrides.copy()
        overrides[self.slots] = self.values[run]
        return overrides


class SolverOutput(Protocol):
    """What the deterministic and the stochastic solver both return."""

    @property
    def values(self) -> np.ndarray: ...

    @property
    def summaries(self) -> dict[str, np.ndarray]: ...

    @property
    def peak_times(self) -> dict[str, np.ndarray]: ...


class FunctionalReader:
    """The probes for some functionals. Its `spec` has the earlier ones as its first parameters."""

    def __init__(self, spec: Spec, plan: MeasurePlan, functionals: Sequence[Functional]) -> None:
        self.functionals = functionals
        read = (name for x in functionals for expr in x.arguments for name in names_in(expr))
        # A parameter cannot have its functional's name, which a probe of the same run may have.
        self._earlier = {
            name: Parameter(name=f"{name}'earlier", dimensions=plan.steps[name].dimensions)
            for name in read
            if name in plan.steps
        }
        parameters = (*self._earlier.values(), *spec.parameters)
        self.spec = replace(spec, parameters=parameters, measures=())
        renamed = (
            replace(x, arguments=tuple(map(self._renamed, x.arguments))) for x in functionals
        )
        self.probes = [probe for functional in renamed for probe in _probes(functional)]
        self.on_grid = any(functional.on_grid for functional in functionals)
        self.earlier_slots = np.arange(sum(spec.size(x.dimensions) for x in self._earlier.values()))

    def padded(self, overrides: np.ndarray) -> np.ndarray:
        """The model's overrides, after an unset slot for each of `earlier_slots`."""
        return np.concatenate([np.full(len(self.earlier_slots), np.nan), overrides])

    def earlier(self, known: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """The earlier functionals' values by run, NaN where they are not yet known."""
        columns = [np.empty((count, 0))]
        for name, parameter in self._earlier.items():
            unknown = np.full((count, self.spec.size(parameter.dimensions)), np.nan)
            columns.append(known.get(name, unknown).reshape(count, -1))
        return np.hstack(columns)

    def times(self, grid: np.ndarray, end: float) -> np.ndarray:
        """The grid, and the fixed times at which an incidence is wanted."""
        times = (x.arguments[1] for x in self.functionals if x.on_grid and x.kind == "value_at")
        numbers = (time.value for time in times if isinstance(time, Number))
        return np.union1d(grid, [x for x in numbers if self.spec.clock.begin <= x <= end])

    def read(
        self,
        functionals: Sequence[Functional],
        batch: SolverOutput,
        spans: Mapping[str, slice],
        times: np.ndarray,
        grid: np.ndarray,
        rtol: float = 0.0,
    ) -> dict[str, np.ndarray]:
        def series(name: str) -> np.ndarray:
            return batch.values[:, :, spans[name]]

        evaluated, end = {}, times[-1]
        for functional in functionals:
            name = functional.name
            if functional.kind in ("constant", "final"):
                value = series(name)[:, -1]
            elif functional.kind == "value_at":
                when = series(f"{name}'when")[:, -1]
                within = (self.spec.clock.begin <= when) & (when <= end)
                if functional.on_grid:
                    value = _at_times(series(name), times, np.where(within, when, end))
                else:
                    value = batch.summaries[name].reshape(when.shape)
                value = np.where(within, value, np.nan)
            elif functional.on_grid:
                on_grid = series(name)[:, np.isin(times, grid)]
                value = _over_grid(functional.kind, on_grid, grid, rtol)
            elif functional.kind == "peak_time":
                value = batch.peak_times[name]
            else:
                value = batch.summaries[name]
            shape = self.spec.shape(functional.dimensions)
            evaluated[name] = value.reshape(len(batch.values), *shape)
        return evaluated

    def _renamed(self, expr: Expr) -> Expr:
        if isinstance(expr, Ref) and expr.name in self._earlier:
            return replace(expr, name=self._earlier[expr.name].name)
        return map_children(expr, self._renamed)


class SolvePass:
    def __init__(self, spec: Spec, plan: MeasurePlan, number: int) -> None:
        self._reader = FunctionalReader(spec, plan, plan.functionals(number))
        self._solver = Solver(self._reader.spec, outputs=False, probes=self._reader.probes)
        self.on_grid = self._reader.on_grid

    def solve(
        self, inputs: RunInputs, end: float, known: Mapping[str, np.ndarray], with_states: bool
    ) -> tuple[dict[str, np.ndarray], Batch]:
        """The functionals, and a batch whose first columns are the states if `with_states`."""
        reader, solver = self._reader, self._solver
        grid = reporting_times(reader.spec, until=end) if self.on_grid else np.array([end])
        times = reader.times(grid, end)
        skipped = 0 if with_states else len(reader.spec.state_names)
        batch = solver.solve(
            times,
            reader.padded(inputs.overrides),
            np.concatenate([reader.earlier_slots, inputs.slots + len(reader.earlier_slots)]),
            np.hstack([reader.earlier(known, len(inputs.values)), inputs.values]),
            accuracy=inputs.accuracy,
            columns=np.arange(skipped, len(solver.columns)),
            threads=inputs.threads,
        )
        spans = {x: slice(y.start - skipped, y.stop - skipped) for x, y in solver.spans.items()}
        evaluated = reader.read(reader.functionals, batch, spans, times, grid, inputs.accuracy.rtol)
        return evaluated, batch


class ReproductionNumbers:
    """R0 as a functional: one number for each run."""

    def __init__(self, spec: Spec) -> None:
        # Most measures do without R0, whose imports are slow.
        from compartmentc.r0.linearisation import Lineariser

        self._lineariser = Lineariser(spec)

    def of(
        self, inputs: RunInputs, chunk: np.ndarray, errors: RunErrors, diagnostics: list[Diagnostic]
    ) -> np.ndarray:
        r0 = np.full(len(chunk), np.nan)
        for row, run in enumerate(chunk.tolist()):
            stop_if_cancelled()
            try:
                r0[row], warnings = self._lineariser.r0_at(inputs.overrides_of(run))
                diagnostics += warnings
            except CompartmentcError as error:
                errors[run] = error
        return r0


@np.errstate(all="ignore")
def peak_period(values: np.ndarray, rtol: float) -> np.ndarray:
    """The argmax along axis 1, robust to the solver's noise. Exact counts have an rtol of 0.

    A curve that creeps up to a plateau peaks at its end. One that jumps to it peaks at its start.
    """
    values = np.moveaxis(np.where(np.isnan(values), -np.inf, values), 1, -1)
    top, periods = values.argmax(axis=-1, keepdims=True), np.arange(values.shape[-1])
    finite = np.where(np.isfinite(values), values, 0)
    peak = values.max(axis=-1, keepdims=True)
    # The first value stands at the start of the run, where nothing has been counted yet.
    amplitude = peak - np.where(periods > 0, finite, peak).min(axis=-1, keepdims=True)
    # Each is a difference of running totals, and has their error.
    total = np.abs(finite).sum(axis=-1, keepdims=True)
    noise = rtol * (_NOISE_IN_RTOL * np.abs(peak) + total)
    noise = np.minimum(noise, _MAX_NOISE_FRACTION * amplitude)
    noise = np.maximum(noise, _ROUNDING * total * (rtol > 0))

    is_lower = values < peak - noise
    first = np.where(is_lower & (periods < top), periods, -1).max(axis=-1, keepdims=True) + 1
    last = np.where(is_lower & (periods > top), periods, len(periods)).min(-1, keepdims=True) - 1
    # A parabola is within noise of its top for the fraction sqrt(noise/amplitude) of its time.
    fraction = np.sqrt(np.fmin(noise / amplitude, _MAX_NOISE_FRACTION))
    is_plateau = (noise > 0) & (last - first > 1 + (_PLATEAU_FRACTION + 4 * fraction) * first)
    # Noise would not make every period less than the one before, all the way down from the top.
    stalls = np.diff(values, axis=-1, prepend=np.inf) >= 0
    stalls = (stalls & (periods > top) & (periods <= last)).any(axis=-1, keepdims=True)
    is_plateau &= stalls | (last == periods[-1]) | (last == top)
    gap = peak - np.take_along_axis(values, np.maximum(first - 1, 0), axis=-1)
    jumps = (first == 0) | (gap > _PLATEAU_FRACTION * amplitude)
    return np.where(is_plateau, np.where(jumps, first, last), top)[..., 0]


def _probes(functional: Functional) -> list[Probe]:
    name, loops, (expr, *rest) = functional.name, functional.loops, functional.arguments
    probes = [Probe(f"{name}'when", "series", time, loops) for time in rest]
    if functional.on_grid or functional.kind in ("constant", "final"):
        return [*probes, Probe(name, "series", expr, loops)]
    if functional.kind == "value_at":
        return [*probes, Probe(name, "value_at", expr, loops, rest[0])]
    return [Probe(name, "first_time" if functional.kind == "first_time" else "peak", expr, loops)]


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
