"""Solve a model's ODEs for one set of values or for many, with forward sensitivities on request."""

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.diagnostics import CompartmentcError
from compartmentc.engine.batch import (
    FIRST_SUMMARY,
    NEXT_EVENT,
    STATUS,
    STEPS,
    TROUGH,
    Accuracy,
    Batch,
    Failures,
    OutputGrid,
    Restart,
    check_result_size,
    column_spans,
    split_summaries,
)
from compartmentc.engine.dense import DenseSolution
from compartmentc.engine.dispatch import Chunk, Dispatcher, OdeRequest
from compartmentc.engine.failures import (
    FailedRun,
    deepest_of_each_kind,
    restart_diagnostics,
    trough_diagnostics,
)
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.engine.overrides import Slots
from compartmentc.engine.stepper.method import Method
from compartmentc.engine.stepper.workspace import DONE
from compartmentc.engine.threads import for_each, thread_count
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Parameter
from compartmentc.symbolic.program import Probe

__all__ = ["Accuracy", "Batch", "Solver"]

_DEFAULT_ACCURACY = Accuracy()

# Chunks are what threads share out, and they bound the scratch memory.
_MAX_CHUNK_SIZE, _MAX_CHUNK_RUNS = 500_000, 4096
# In states times runs. Below it, starting a thread costs more than it saves.
_MIN_WORK_FOR_THREADS = 2000


class Solver:
    """Build it once, and solve often. `varied` holds the slots to differentiate by.

    Without `allow_stiff` a stiff run fails at once, which suits searches that try absurd values.
    A `method` takes the place of Tsit5, in the NumPy form of the loop.
    """

    def __init__(
        self,
        spec: Spec,
        outputs: bool = True,
        probes: Sequence[Probe] = (),
        varied: Sequence[int] | np.ndarray = (),
        *,
        allow_stiff: bool = True,
        method: Method | None = None,
    ) -> None:
        self.spec, self.slots = spec, Slots(spec)
        self._directions = _Directions(self.slots, varied)
        names = self._directions.names
        self._dispatcher = Dispatcher(spec, outputs, tuple(probes), names, allow_stiff, method)
        self._program = self._dispatcher.program

    @cached_property
    def spans(self) -> dict[str, slice]:
        return column_spans(self.spec, self._dispatcher.memory)

    @cached_property
    def columns(self) -> list[str]:
        arrays = self._program.arrays
        return [x for name in self.spans for x in self.spec.element_names(name, arrays[name])]

    def solve(
        self,
        times: np.ndarray,
        overrides: np.ndarray,
        slots: Sequence[int] | np.ndarray = (),
        values: np.ndarray | None = None,
        *,
        accuracy: Accuracy = _DEFAULT_ACCURACY,
        columns: Sequence[int] | np.ndarray | None = None,
        threads: int | None = None,
        restart: Restart | None = None,
        keep_final: bool = False,
        dense: bool = False,
    ) -> Batch:
        """One run for each row of `values`, which go into `slots`. `overrides` holds the rest.

        Runs begin at `restart` if it is given. `keep_final` and `dense` fill `Batch.final`, from
        which a later call can restart, and `Batch.dense`.
        """
        slots, times = np.asarray(slots, dtype=int), np.asarray(times, dtype=float)
        inputs = np.empty((1, 0)) if values is None else np.asarray(values, dtype=float)
        is_set = ~np.isnan(overrides)
        is_set[slots] = True
        self.slots.require(self._program.needed, is_set)

        grid = OutputGrid(times, self._dispatcher.layout)
        if restart:
            inputs = self._restart_inputs(inputs, restart, times, grid)
        request = OdeRequest(
            grid.times,
            overrides,
            tuple(slots.tolist()),
            self._directions.slots,
            accuracy,
            restart is not None,
            keep_final,
        )
        run = _Collector(self._dispatcher, self._directions, request, grid, inputs, columns, dense)
        run.solve_all(thread_count(threads))
        return run.batch(times)

    def _restart_inputs(
        self, values: np.ndarray, restart: Restart, times: np.ndarray, grid: OutputGrid
    ) -> np.ndarray:
        """Append t0 and y0 to each run's values."""
        t0, y0 = restart.checked(self._program, self._dispatcher.y0_size, times, grid)
        (runs,) = np.broadcast_shapes((len(values),), (len(t0),), (len(y0),))
        parts = [np.broadcast_to(part, (runs, part.shape[1])) for part in (values, t0[:, None], y0)]
        return np.concatenate(parts, axis=1, dtype=float)


class _Directions:
    """For sensitivities, a run is solved once for each varied slot, with the tangent for it.

    A direction is about as long as the varied value, so that tangents are of the size of their
    states and can share their error control.
    """

    def __init__(self, slots: Slots, varied: Sequence[int] | np.ndarray) -> None:
        self.slots = tuple(np.asarray(varied, dtype=int).ravel().tolist())
        self._pattern = np.equal.outer(self.slots, self.slots)
        owners = [slots.owner(slot) for slot in self.slots]
        self.names = frozenset(owner.name for owner in owners) or None
        self._elements = [
            (owner, slot - slots.slices[owner.name].start)
            for owner, slot in zip(owners, self.slots, strict=True)
        ]
        self._cached_defaults: tuple[bytes, np.ndarray] | None = None
        self._cached_inputs: tuple[object, tuple[np.ndarray, np.ndarray]] | None = None

    def defaults(self, kernels: Kernels, overrides: np.ndarray) -> np.ndarray:
        """The varied values as they are when no run sets them."""
        if not self._elements:
            return np.empty(0)
        key, cached = overrides.tobytes(), self._cached_defaults
        if cached is None or cached[0] != key:
            runner = KernelRunner(kernels, overrides)
            values = [
                runner.array(owner.name).flat[position]
                / (owner.scale if isinstance(owner, Parameter) else 1)
                for owner, position in self._elements
            ]
            cached = self._cached_defaults = key, np.array(values)
        return cached[1]

    def inputs(
        self, values: np.ndarray, slots: tuple[int, ...], defaults: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The loop's inputs for each run and direction, and the length of each direction."""
        if values.size:
            return self._inputs(values, slots, defaults)
        key, cached = (len(values), defaults.tobytes()), self._cached_inputs
        if cached is None or cached[0] != key:
            cached = self._cached_inputs = key, self._inputs(values, slots, defaults)
        return cached[1]

    def _inputs(
        self, values: np.ndarray, slots: tuple[int, ...], defaults: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        runs, count = len(values), len(self.slots)
        sizes = np.empty((runs, count))
        sizes[:] = defaults
        for direction, slot in enumerate(self.slots):
            if slot in slots:
                sizes[:, direction] = values[:, slots.index(slot)]
        # Scaling by a power of two is exact.
        scales = np.ldexp(1.0, np.maximum(np.frexp(sizes)[1], -100))

        inputs = np.empty((runs, count, len(slots) + count))
        inputs[:, :, : len(slots)] = values[:, None]
        inputs[:, :, len(slots) :] = scales[:, :, None] * self._pattern
        return inputs.reshape(runs * count, -1), scales


class _Collector:
    """Cut a call's runs into chunks, and gather what was requested from each."""

    def __init__(
        self,
        dispatcher: Dispatcher,
        directions: _Directions,
        request: OdeRequest,
        grid: OutputGrid,
        values: np.ndarray,
        columns: Sequence[int] | np.ndarray | None,
        dense: bool,
    ) -> None:
        self._dispatcher, self._directions = dispatcher, directions
        self._request, self._grid, self._values = request, grid, values
        layout, runs, varied = dispatcher.layout, len(values), len(request.varied)
        # The loop solves each run once for each direction.
        self._copies = max(1, varied)
        self._columns = slice(layout.visible) if columns is None else np.asarray(columns, dtype=int)
        self._is_in_place = columns is None and layout.width == layout.visible

        times = len(grid.times if grid.requested is None else grid.requested)
        shape = (times, layout.visible if columns is None else len(columns))
        check_result_size(runs * (1 + varied) * shape[0] * shape[1])
        check_result_size(self._copies * len(grid.times) * layout.width)
        self._rows = np.empty((runs, *shape))
        self._derivatives = np.empty((runs, varied, *shape)) if varied else None
        self._results = np.empty((runs, self._copies, len(dispatcher.result_elements) + TROUGH))
        self._final = np.empty((runs, dispatcher.y0_size)) if request.keeps_final else None
        self._dense: list[DenseSolution | None] | None = [None] * runs if dense else None
        self._troughs: list[list[float]] = []
        self._stiff = np.zeros(runs, dtype=bool)
        self._failed = np.zeros(runs, dtype=bool)
        self._defaults = directions.defaults(dispatcher.scalar_kernels, request.overrides)

    def solve_all(self, threads: int) -> None:
        runs, copies, dispatcher = len(self._values), self._copies, self._dispatcher
        kernels = dispatcher.kernels_for(runs * copies)
        size = _MAX_CHUNK_SIZE // (copies * len(self._grid.times) * dispatcher.layout.width + 1)
        if kernels is None or runs * copies * dispatcher.model_states < _MIN_WORK_FOR_THREADS:
            threads = 1
        if threads > 1:
            size = min(size, runs // (4 * threads))
        unit = LANES if kernels and kernels.lanes > 1 and copies < LANES else 1
        size = max(unit, min(size, _MAX_CHUNK_RUNS) // unit * unit)

        def solve_chunk(first: int, cancel: threading.Event | None) -> None:
            self._solve_chunk(kernels, slice(first, first + size), cancel)

        for_each(range(0, runs, size), solve_chunk, threads)

    def batch(self, times: np.ndarray) -> Batch:
        failed, results = self._failed, self._results[:, 0]
        if np.count_nonzero(failed):
            results[failed, FIRST_SUMMARY:] = np.nan
            for array in (self._rows, self._derivatives, self._final):
                if array is not None:
                    array[failed] = np.nan

        spec, memory = self._dispatcher.spec, self._dispatcher.memory
        summaries, peak_times = split_summaries(memory, results[:, FIRST_SUMMARY:])
        diagnostics = trough_diagnostics(spec, self._troughs, self._request.accuracy)
        final = None if self._final is None else Restart(float(times[-1]), self._final)
        if final:
            diagnostics += restart_diagnostics(spec, final)
        return Batch(
            times=times,
            values=self._rows,
            derivatives=self._derivatives,
            summaries=summaries,
            peak_times=peak_times,
            steps=results[:, STEPS].astype(int),
            next_tstops=results[:, NEXT_EVENT],
            stiff=self._stiff,
            failed=failed,
            failures=Failures(failed, self._explain),
            diagnostics=diagnostics,
            final=final,
            dense=self._dense,
        )

    def _solve_chunk(
        self, kernels: Kernels | None, runs: slice, cancel: threading.Event | None
    ) -> None:
        dispatcher, copies = self._dispatcher, self._copies
        inputs, scales = self._inputs(runs)
        shape = (len(inputs), len(self._grid.times), dispatcher.layout.width)
        rows = self._rows[runs] if self._is_in_place else np.empty(shape)
        results = np.empty((len(inputs), len(dispatcher.result_elements)))
        pieces = None if self._dense is None else np.empty(len(inputs), dtype=object)
        chunk = Chunk(inputs, rows, results, pieces)
        stiff = dispatcher.solve(kernels, self._request, self._grid, chunk, cancel)

        self._results[runs].reshape(len(inputs), -1)[:] = results[:, :TROUGH]
        if np.count_nonzero(results[:, TROUGH]):
            self._troughs += deepest_of_each_kind(results[results[:, STATUS] == DONE, TROUGH:])
        for flags, by_copy in ((self._stiff, stiff), (self._failed, results[:, STATUS] != DONE)):
            if np.count_nonzero(by_copy):
                flags[runs] = by_copy.reshape(-1, copies).any(axis=1)
        if not self._is_in_place:
            self._store_rows(runs, rows, scales)
        if self._final is not None:
            columns = dispatcher.layout.state_columns[: dispatcher.y0_size]
            self._final[runs] = rows[::copies, -1, columns]
        if self._dense is not None and pieces is not None and not (cancel and cancel.is_set()):
            t_end = float(self._grid.times[-1])
            compartments = dispatcher.memory.size(*dispatcher.program.compartments)
            self._dense[runs] = [
                None if failed else DenseSolution(np.concatenate(logged), t_end, compartments)
                for logged, failed in zip(pieces[::copies], self._failed[runs], strict=True)
            ]

    def _inputs(self, runs: slice) -> tuple[np.ndarray, np.ndarray]:
        values = self._values[runs]
        if self._derivatives is None:
            return np.ascontiguousarray(values), self._defaults
        return self._directions.inputs(values, self._request.slots, self._defaults)

    def _store_rows(self, runs: slice, rows: np.ndarray, scales: np.ndarray) -> None:
        rows = rows.reshape(-1, self._copies, *rows.shape[1:])
        if self._grid.requested is not None:
            rows = rows[:, :, self._grid.requested]
        self._rows[runs] = rows[:, 0][..., self._columns]
        if self._derivatives is not None:
            tangents = rows[..., self._dispatcher.layout.tangent_offset :][..., self._columns]
            # The rows of a failed run are uninitialised.
            with np.errstate(all="ignore"):
                np.multiply(tangents, 1 / scales[:, :, None, None], out=self._derivatives[runs])

    def _explain(self, run: int) -> CompartmentcError:
        dispatcher, request = self._dispatcher, self._request
        inputs = self._inputs(slice(run, run + 1))[0]
        ws = dispatcher.replay(request, inputs[np.argmax(self._results[run, :, STATUS] != DONE)])
        runner = KernelRunner(dispatcher.scalar_kernels, request.overrides_for(inputs[0]))
        return FailedRun(dispatcher.spec, runner, ws).error()
