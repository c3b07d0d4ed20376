"""Cut a call's runs into chunks, and gather what was asked for from each."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.diagnostics import CompartmentcError, refuse
from compartmentc.engine.batch import Batch, Failures, split_summaries
from compartmentc.engine.directions import Directions
from compartmentc.engine.jobs import FIRST_SUMMARY, NEXT_STOP, STATUS, STEPS, TROUGH, Request
from compartmentc.engine.rows import Grid
from compartmentc.engine.stepper.limits import DONE
from compartmentc.engine.threads import for_each
from compartmentc.engine.trough_remarks import deepest_of_each_kind, trough_remarks
from compartmentc.engine.workshop import Workshop

MOST_NUMBERS = 1_000_000_000

# Chunks are what threads share out, and they bound the scratch memory.
_CHUNK_NUMBERS = 500_000
_MOST_CHUNK_RUNS = 4096
# In states times runs. Below it, starting a thread costs more than it saves.
_LEAST_WORK_FOR_THREADS = 2000


class Collector:
    """The solver takes one line for each run, or with sensitivities for each run and direction."""

    def __init__(
        self,
        workshop: Workshop,
        directions: Directions,
        request: Request,
        grid: Grid,
        values: np.ndarray,
        columns: Sequence[int] | np.ndarray | None,
    ) -> None:
        self._workshop, self._directions = workshop, directions
        self._request, self._grid, self._values = request, grid, values
        layout, memory = workshop.layout, workshop.memory
        runs, self._ways = len(values), len(request.varied)
        self._lines = max(1, self._ways)
        self._columns = slice(layout.visible) if columns is None else np.asarray(columns, dtype=int)
        self._is_whole = columns is None and layout.width == layout.visible

        times = len(grid.times if grid.wanted is None else grid.wanted)
        shape = (times, layout.visible if columns is None else len(columns))
        check_size(runs * (1 + self._ways) * shape[0] * shape[1])
        check_size(self._lines * len(grid.times) * layout.width)
        self._rows = np.empty((runs, *shape))
        self._derivatives = np.empty((runs, self._ways, *shape)) if self._ways else None
        result_width = FIRST_SUMMARY + 2 * len(memory.watched) + len(memory.captured)
        self._results = np.empty((runs, self._lines, result_width))
        self._troughs: list[list[float]] = []
        self._stiff = np.zeros(runs, dtype=bool)
        self._failed = np.zeros(runs, dtype=bool)
        self._scales = directions.base_scales(workshop.alone, request)

    def solve_all(self, threads: int) -> None:
        runs, workshop = len(self._values), self._workshop
        kernels = workshop.kernels_for(runs * self._lines)
        size = _CHUNK_NUMBERS // (self._lines * len(self._grid.times) * workshop.layout.width + 1)
        if kernels is None or runs * self._lines * workshop.own_states < _LEAST_WORK_FOR_THREADS:
            threads = 1
        if threads > 1:
            size = min(size, runs // (4 * threads))
        unit = LANES if kernels and kernels.lanes > 1 and self._lines < LANES else 1
        size = max(unit, min(size, _MOST_CHUNK_RUNS) // unit * unit)

        def solve_chunk(first: int, cancel: threading.Event | None) -> None:
            chunk = slice(first, first + size)
            inputs, scales = self._inputs(chunk)
            shape = (len(inputs), len(self._grid.times), workshop.layout.width)
            rows = self._rows[chunk] if self._is_whole else np.empty(shape)
            results = np.empty((len(inputs), self._results.shape[2] - TROUGH))
            stiff = workshop.solve(
                kernels, self._request, self._grid, (inputs, rows, results), cancel
            )
            self._results[chunk].reshape(len(inputs), -1)[:] = results[:, :TROUGH]
            if np.count_nonzero(results[:, TROUGH]):
                self._troughs += deepest_of_each_kind(results[results[:, STATUS] == DONE, TROUGH:])
            for flags, lines in ((self._stiff, stiff), (self._failed, results[:, STATUS] != DONE)):
                if np.count_nonzero(lines):
                    flags[chunk] = lines.reshape(-1, self._lines).any(axis=1)
            if not self._is_whole:
                self._keep(chunk, rows, scales)

        for_each(range(0, runs, size), solve_chunk, threads)

    def failed_line(self, run: int) -> np.ndarray:
        inputs, _ = self._inputs(slice(run, run + 1))
        return inputs[np.argmax(self._results[run, :, STATUS] != DONE)]

    def batch(self, times: np.ndarray, explain: Callable[[int], CompartmentcError]) -> Batch:
        failed, results = self._failed, self._results[:, 0]
        if np.count_nonzero(failed):
            self._rows[failed] = results[failed, FIRST_SUMMARY:] = np.nan
            if self._derivatives is not None:
                self._derivatives[failed] = np.nan

        summaries, peak_times = split_summaries(self._workshop.memory, results[:, FIRST_SUMMARY:])
        return Batch(
            times=times,
            values=self._rows,
            derivatives=self._derivatives,
            summaries=summaries,
            peak_times=peak_times,
            steps=results[:, STEPS].astype(int),
            next_stops=results[:, NEXT_STOP],
            stiff=self._stiff,
            failed=failed,
            failures=Failures(failed, explain),
            remarks=trough_remarks(self._workshop.spec, self._troughs, self._request.accuracy),
        )

    def _inputs(self, chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        values = self._values[chunk]
        if not self._ways:
            return np.ascontiguousarray(values), self._scales
        return self._directions.lines(values, self._request.slots, self._scales)

    def _keep(self, chunk: slice, rows: np.ndarray, scales: np.ndarray) -> None:
        rows = rows.reshape(-1, self._lines, *rows.shape[1:])
        if self._grid.wanted is not None:
            rows = rows[:, :, self._grid.wanted]
        self._rows[chunk] = rows[:, 0][..., self._columns]
        if self._derivatives is not None:
            tangents = rows[..., self._workshop.layout.half :][..., self._columns]
            # The rows of a failed run hold whatever the memory did.
            with np.errstate(all="ignore"):
                np.multiply(tangents, 1 / scales[:, :, None, None], out=self._derivatives[chunk])


def check_size(count: int) -> None:
    if count > MOST_NUMBERS:
        message = f"the result would hold {count:.3g} numbers; the limit is {MOST_NUMBERS:,}"
        raise refuse("E613", message, hint="Ask for fewer times, runs or columns.")
