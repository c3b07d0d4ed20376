"""Make stochastic runs of a model, each settled by the seed and its own number."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import vstack

from compartmentc.codegen.kernels.memory import LANES, Slot
from compartmentc.diagnostics import CompartmentcError, Diagnostic, InputError, fail, refuse
from compartmentc.engine.dispatch import check_size
from compartmentc.engine.failures import first_wrong, start_problem
from compartmentc.engine.kernels import Kernels, Machine, aligned_zeros
from compartmentc.engine.native.compiled_loop import CompiledLoop, Packed
from compartmentc.engine.overrides import Slots
from compartmentc.engine.workspace import Grid, RowLayout, column_spans, split_summaries
from compartmentc.model.spec import Spec
from compartmentc.parallel import stop_if_cancelled
from compartmentc.stochastic.dependency_graph import Graph, Wiring, areas_of, firsts, wired
from compartmentc.stochastic.program import (
    BUSY_STAGES,
    Channels,
    EventProgram,
    channels_of,
    event_program,
)
from compartmentc.stochastic.ssa import workspace
from compartmentc.stochastic.ssa.tableau import POWERS, STAGES, tableau
from compartmentc.stochastic.ssa.workspace import MOST_PEOPLE, Job
from compartmentc.symbolic.program import Probe

# MERGED
# Lay a model out in a job for the walker.

_PER_LANE = (
    *("t", "events", "steps", "last_event", "decided"),
    *("budget", "pick", "since", "total", "horizon"),
)
# Passing through one node of the graph takes about as long as working out this many elements.
_ELEMENTS_PER_NODE = 8


class PackedWalk(Packed, Job, like=Job):
    pass


def integers(values: object) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.int64)


def new_job(
    events: EventProgram, kernels: Kernels, wiring: Wiring, transfers: Channels, given: np.ndarray
) -> PackedWalk:
    job = PackedWalk()
    _take_kernels(job, kernels, wiring.graph, given)
    _take_program(job, events, kernels)
    _take_channels(job, wiring.flows, transfers)
    if wiring.graph:
        _take_graph(job, wiring.graph, kernels)

    for name in _PER_LANE:
        setattr(job, name, aligned_zeros(kernels.lanes))
    job.horizon[:] = -np.inf
    job.run, job.row = np.full((2, kernels.lanes), -1, dtype=np.int64)
    job.streams = aligned_zeros(4 * LANES)
    return job


def take_layout(job: Job, layout: RowLayout) -> None:
    job.state_links, job.report_links = layout.state_links, layout.report_links
    job.row_width = layout.width


def take_leaps(job: Job, flows: Channels, step: float | None) -> None:
    job.is_leaping, job.leap_step = True, step or 0.0
    sources = flows.sole_sources()
    sources[sources < 0] = job.people
    job.exits = integers(np.argsort(sources, kind="stable"))
    job.first_exits = firsts(np.bincount(sources, minlength=job.people + 1))
    job.leap_rates, job.drawn, job.middle_rates, job.rare_rates = np.zeros((4, len(flows)))
    job.remaining, job.net_rates, job.variance_rates = np.zeros((3, job.people))


def _take_kernels(job: Job, kernels: Kernels, graph: Graph | None, given: np.ndarray) -> None:
    memory, lanes = kernels.memory, kernels.lanes
    for name, stage in kernels.stages.items():
        setattr(job, name, stage)
    job.data, job.lanes = kernels.data, lanes
    job.state_size, job.work_size = memory.state_count, memory.work_size

    starts = {area: start * lanes for area, start in areas_of(memory).items()}
    whole = aligned_zeros(starts["nodes"] + (len(graph.values) if graph else 0))
    job.state, job.slopes, job.work = whole, whole[starts["slopes"] :], whole[starts["work"] :]
    job.nodes_at = starts["nodes"]

    job.fresh_state = aligned_zeros(memory.half * lanes)
    job.fresh_work = aligned_zeros(memory.work_size * lanes)
    fresh = job.fresh_work.reshape(-1, lanes)
    fresh[memory.given.start : memory.given.stop] = given[:, None]
    fresh[Slot.FIRST_SPARE] = lanes


def _take_program(job: Job, events: EventProgram, kernels: Kernels) -> None:
    memory, stages = kernels.memory, events.program.stages
    job.is_smooth, job.counts_at_once = events.is_smooth, events.counts_at_once
    job.rates_follow_time = events.rates_follow_time
    job.has_guards, job.has_counts = bool(stages["guards"]), bool(stages["count"])
    job.looks_ahead, job.has_thresholds = bool(stages["look_ahead"]), bool(stages.get("near"))
    job.watch_count, job.watched_at = len(memory.watched), memory.watched.start
    job.peaks_at, job.peak_times_at = memory.peaks.start, memory.peak_times.start
    job.result_places = integers([*memory.peaks, *memory.peak_times, *memory.captured])
    job.result_width = 2 + len(job.result_places)

    spans = map(memory.span, events.drifting)
    job.drifting = integers([place for span in spans for place in range(span.start, span.stop)])
    job.drifting_count = count = len(job.drifting)
    job.origin, job.tableau = np.zeros(count + 1), tableau()
    job.stage_slopes, job.curve = np.zeros((count + 1) * STAGES), np.zeros((count + 1) * POWERS)


def _take_channels(job: Job, flows: Channels, transfers: Channels) -> None:
    changes = vstack([flows.changes, transfers.changes], format="csr")
    job.flow_count = len(flows)
    job.channel_count, job.people = changes.shape
    job.places = integers(np.append(flows.place, transfers.place))
    job.first_ends, job.compartments = integers(changes.indptr), integers(changes.indices)
    job.changes = changes.data


def _take_graph(job: Job, graph: Graph, kernels: Kernels) -> None:
    job.has_graph, job.node_count, job.tree_depth = True, len(graph.values), graph.tree_depth
    job.state[job.nodes_at :] = graph.values
    job.records, job.operands, job.readers = graph.records.copy(), graph.operands, graph.readers
    job.first_queued, job.last_queued = graph.first_queued, graph.first_queued.copy()
    job.level_count = len(graph.first_queued) - 1
    job.queue = np.zeros(len(graph.values), dtype=np.int32)

    stages, size = kernels.memory.program.stages, kernels.memory.size
    afresh = sum(size(line.target.name) for stage in BUSY_STAGES for line in stages[stage])
    job.allowance = (afresh + 3 * job.flow_count + len(graph.operands) / 16) / _ELEMENTS_PER_NODE


# MERGED
# Why a stochastic run cannot start, or cannot go on.

_ROUND_OFF = 1e-13


def check_start(spec: Spec, machine: Machine) -> None:
    if problem := start_problem(spec, machine):
        raise InputError(problem)
    people = [machine.initial[spec.state_slices[each.name]] for each in spec.compartments]
    slack = min(_ROUND_OFF * max((each.max() for each in people), default=0), 1e-3)
    for compartment, counts in zip(spec.compartments, people, strict=True):
        wrong = (np.abs(counts - np.rint(counts)) > slack) | (counts >= MOST_PEOPLE)
        if not wrong.any():
            continue
        name, place = first_wrong(spec, compartment, wrong)
        count = counts[wrong][0]
        if count >= MOST_PEOPLE:
            raise refuse("E650", f"{name} starts at {count:.3g}, too many to count exactly", place)
        message = f"a stochastic run counts whole people, but {name} starts at {count:.12g}"
        hint = (
            "Give a whole number, or round the formula with floor(... + 0.5). If the model is in "
            "shares, multiply its starting values by the population and divide contacts by N."
        )
        raise refuse("E650", message, place, hint)


def explain(job: Job, spec: Spec, flows: Channels, transfers: Channels) -> CompartmentcError:
    run = job.first_number + job.failed_run
    when = f"{spec.clock.describe(job.when)} of run {run}"
    if job.trouble in (workspace.BAD_RATE, workspace.EMPTY):
        return _in_a_flow(job, spec, flows, when)
    if job.trouble in (workspace.BAD_AMOUNT, workspace.OVERDRAWN):
        transfer, place = transfers.describe(job.culprit - len(flows))
        if job.trouble == workspace.BAD_AMOUNT:
            return fail("E621", f"the amount of '{transfer}' is {job.found} at {when}", place)
        name = spec.state_names[int(job.found)]
        message = f"at {when}, '{transfer}' takes more from {name} than it holds"
        return fail("E622", message, place, f"Limit the amount, as in min(amount, {name}).")
    if job.trouble == workspace.TOO_MANY:
        name = spec.state_names[int(job.found)]
        return fail("E655", f"by {when}, {name} has grown too large to count exactly")
    if job.trouble == workspace.CHATTER:
        message = f"from {when}, a condition switches on and off without end"
        return fail("E624", message, hint="Make the switch gradual.")
    if job.trouble == workspace.STALLED:
        hint = "A rate, slope or integrand that grows without bound, or is undefined, does this."
        return fail("E623", f"the run cannot get past {when}", hint=hint)
    return _too_long(job, when)


def _in_a_flow(job: Job, spec: Spec, flows: Channels, when: str) -> CompartmentcError:
    flow, place = flows.describe(job.culprit)
    if job.trouble == workspace.EMPTY:
        name = spec.state_names[int(job.found)]
        hint = f"Make the rate vanish with {name}: multiply by it, or add 'if {name} > 0 else 0'."
        return fail("E620", f"{name} is driven below zero at {when} by '{flow}'", place, hint)
    message = f"the rate of '{flow}' is {job.found:.6g} at {when}"
    if job.found < 0:
        hint = "Events cannot run backwards. Write the way back as a flow of its own."
        return fail("E653", message, place, hint)
    hint = "Look for a division by zero, or the root or logarithm of a negative number."
    return fail("E621", message, place, hint)


def _too_long(job: Job, when: str) -> CompartmentcError:
    if job.end == math.inf:
        message = f"events could still happen at {when}, after {job.found:,.0f} of them"
        return fail("E654", message, hint="This model may never come to rest. Pass --until.")
    message = f"the simulation gave up at {when}, after {job.found:,.0f} events"
    hint = "Take longer steps." if job.is_leaping else "For so many events, use --method tau."
    return fail("E655", message, hint=f"{hint} Look also for a rate that grows without bound.")


# MERGED


def _refuse_to_run(reason: str) -> None:
    raise fail("E617", f"the stochastic engine could not be compiled ({reason})")


compiled_walker = CompiledLoop(
    "compartmentc.stochastic.build_loop",
    *("stochastic/ssa/*.py", "stochastic/build_loop.py"),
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
        job.input_places = integers(self._alone.memory.given.start + slots)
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
        job = new_job(self._events, self._kernels, wiring, self._transfers, given)
        take_layout(job, self._layout)
        if self._leaps:
            take_leaps(job, wiring.flows, self._leap_step)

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
