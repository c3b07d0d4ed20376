"""Make stochastic runs of a model, each settled by the seed and its own number."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.diagnostics import Diagnostic, fail, refuse
from compartmentc.engine.batch import split_summaries
from compartmentc.engine.collector import check_size
from compartmentc.engine.kernels import Kernels
from compartmentc.engine.machine import Machine
from compartmentc.engine.native.compiled_loop import CompiledLoop
from compartmentc.engine.overrides import Slots
from compartmentc.engine.rows import Grid, RowLayout, column_spans
from compartmentc.model.spec import Spec
from compartmentc.parallel import stop_if_cancelled
from compartmentc.stochastic import packing
from compartmentc.stochastic.channels import channels_of
from compartmentc.stochastic.event_program import event_program
from compartmentc.stochastic.packing import PackedWalk
from compartmentc.stochastic.troubles import check_start, explain
from compartmentc.stochastic.wiring import Wiring, wired
from compartmentc.symbolic.program import Probe


def _refuse_to_run(reason: str) -> None:
    raise fail("E617", f"the stochastic engine could not be compiled ({reason})")


compiled_walker = CompiledLoop(
    "compartmentc.stochastic.build_walker",
    *("stochastic/walker/*.py", "stochastic/build_walker.py", "stochastic/operations.py"),
    "stochastic/tableau.py",
    notice=Diagnostic(
        "N678", "compiling the stochastic engine; this takes some seconds, and is done once"
    ),
    on_failure=_refuse_to_run,
)

# In elements of the work area. Up to here, all rates are worked out afresh for 16 runs at once.
_LARGEST_FOR_LANES = 1200
# In events, or their like in other work. A run to `inf` gets fewer, as it may never end.
MOST_STEPS = 1e9
_ENDLESS_STEPS, _ENDLESS_STEPS_PER_PERSON = 1e7, 200
# Of a run in which something changes between events.
_FEWEST_STEPS = 100


@dataclass(frozen=True)
class Walks:
    """Every array has the run as its first axis."""

    # By run, time and column.
    values: np.ndarray
    summaries: dict[str, np.ndarray]
    peak_times: dict[str, np.ndarray]
    events: np.ndarray
    last_events: np.ndarray


class StochasticSolver:
    """Build it once, and run it often, from any number of threads."""

    def __init__(
        self,
        spec: Spec,
        probes: Sequence[Probe] = (),
        leaps: bool = False,
        leap_step: float | None = None,
    ) -> None:
        self.spec, self.slots = spec, Slots(spec)
        self._leaps, self._leap_step = leaps, leap_step
        self._events = event_program(spec, probes, leaps)
        self._alone = Kernels(self._events.program, 1)
        memory = self._alone.memory
        self._layout = RowLayout(memory, len(spec.state_names), memory.size(*self._events.counters))
        self.spans = column_spans(spec, memory)

        is_plain = not (leaps or self._events.is_smooth)
        uses_lanes = is_plain and memory.work_size <= _LARGEST_FOR_LANES
        self._wants_graph = is_plain and not (uses_lanes or self._events.counts_at_once)
        self._kernels = Kernels(self._events.program, LANES) if uses_lanes else self._alone

        starts = [memory.span(counter).start for counter in self._events.counters]
        self._flows = channels_of(spec, spec.flows, starts)
        starts = [self._kernels.memory.span(transfer.name).start for transfer in spec.transfers]
        transfers = channels_of(spec, spec.transfers, starts)
        self._transfers = transfers.only(np.argsort(transfers.sole_sources(), kind="stable"))
        self._lock = threading.Lock()
        self._prepared: tuple[bytes, Wiring, float] | None = None

    def numbers_per_run(self, times: np.ndarray) -> int:
        return len(times) * (1 + len(self._layout.tallies)) * self._layout.width

    def population(self, given: np.ndarray, slots: np.ndarray) -> float:
        return self._prepare(given, slots)[1]

    def solve(
        self,
        times: np.ndarray,
        given: np.ndarray,
        seed: int,
        runs: range,
        slots: Sequence[int] | np.ndarray = (),
        values: np.ndarray | None = None,
    ) -> Walks:
        """`values` has a line for each run, which goes into `slots`. Only probes may read these."""
        slots = np.asarray(slots, dtype=int)
        self._check_end(times[-1])
        wiring, people = self._prepare(given, slots)
        grid = Grid(times[np.isfinite(times)], self._layout) if times[0] < math.inf else None
        recorded = np.union1d(grid.times if grid else [], times[-1:])
        check_size(len(runs) * len(recorded) * self._layout.width)

        job = self._job(wiring, given, recorded, people)
        job.seed, job.first_number = int(np.uint64(seed).view(np.int64)), runs.start
        job.run_count, job.input_width = len(runs), len(slots)
        job.input_places = packing.integers(self._alone.memory.given.start + slots)
        job.inputs = np.ascontiguousarray(np.empty(0) if values is None else values, dtype=float)
        job.rows = rows = np.empty((len(runs), len(recorded), self._layout.width))
        job.results = results = np.empty((len(runs), job.result_width))
        self._drive(job, wiring)

        if self._events.program.reported:
            self._tally(rows, grid, is_endless=times[-1] == math.inf)
            job.finished, job.is_reporting = 0, True
            self._drive(job, wiring)
        if len(recorded) > len(times):
            rows = rows[:, np.searchsorted(recorded, times)]
        summaries, peak_times = split_summaries(self._alone.memory, results[:, 2:])
        visible = rows[:, :, : self._layout.visible]
        return Walks(visible, summaries, peak_times, results[:, 0], results[:, 1])

    def _check_end(self, end: float) -> None:
        recurs = any(transfer.period for transfer in self.spec.transfers)
        if end == math.inf and (self._events.is_smooth or recurs):
            reason = "a transfer recurs" if recurs else "something changes between events"
            message = f"a stochastic run of this model has no natural end, since {reason}"
            raise refuse("E654", message, hint="Pass --until, or end the time line.")

    def _prepare(self, given: np.ndarray, slots: np.ndarray) -> tuple[Wiring, float]:
        """Check the start and wire the flows, once for all chunks. Gives the population too."""
        key = given.tobytes() + slots.tobytes()
        with self._lock:
            if self._prepared is None or self._prepared[0] != key:
                standing = given.copy()
                standing[slots] = 0.0
                self.slots.require(self._events.program.needed, ~np.isnan(standing))
                machine = Machine(self._alone, standing)
                check_start(self.spec, machine)
                wiring = Wiring(self._flows)
                if self._wants_graph:
                    wiring = wired(self._events, self._flows, machine)
                people = float(machine.initial[: self._flows.changes.shape[1]].sum())
                self._prepared = key, wiring, people
            return self._prepared[1:]

    def _job(
        self, wiring: Wiring, given: np.ndarray, times: np.ndarray, people: float
    ) -> PackedWalk:
        job = packing.new_job(self._events, self._kernels, wiring, self._transfers, given)
        packing.take_layout(job, self._layout)
        if self._leaps:
            packing.take_leaps(job, wiring.flows, self._leap_step)

        job.times, job.row_count, job.end = np.append(times, np.inf), len(times), float(times[-1])
        job.max_step = (job.end - self.spec.clock.begin) / _FEWEST_STEPS
        endless_steps = min(_ENDLESS_STEPS + _ENDLESS_STEPS_PER_PERSON * people, MOST_STEPS)
        job.most_steps = endless_steps if job.end == math.inf else MOST_STEPS
        return job

    def _drive(self, job: PackedWalk, wiring: Wiring) -> None:
        while job.finished < job.run_count:
            stop_if_cancelled()
            compiled_walker.run(job.address)
            if job.trouble:
                raise explain(job, self.spec, wiring.flows, self._transfers)

    def _tally(self, rows: np.ndarray, grid: Grid | None, is_endless: bool) -> None:
        """Turn running totals into the counts of each period. None is left to count at `inf`."""
        for _, columns in self._layout.tallies:
            with np.errstate(invalid="ignore"):
                rows[:, 1:, columns] = np.diff(rows[:, :, columns], axis=1)
            if is_endless:
                rows[:, -1, columns] = np.where(np.isfinite(rows[:, -1, columns]), 0, np.nan)
        if grid:
            grid.add_up_tallies(rows)
