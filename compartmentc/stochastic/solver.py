"""Make stochastic runs of a model, each settled by the seed and its own number."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import vstack

from compartmentc.codegen.kernels.memory import LANES, Register, aligned_zeros
from compartmentc.diagnostics import CompartmentcError, Diagnostic, InputError, fail, refuse
from compartmentc.engine.batch import OutputGrid, RowLayout, column_spans, split_summaries
from compartmentc.engine.dispatch import check_result_size
from compartmentc.engine.failures import first_invalid_element, initial_value_error
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.engine.native.compiled_loop import CompiledLoop, PackedStruct
from compartmentc.engine.overrides import Slots
from compartmentc.model.dependencies import nonfinite_hint
from compartmentc.model.spec import Spec
from compartmentc.parallel import stop_if_cancelled
from compartmentc.stochastic.dependency_graph import (
    DependencyGraph,
    FlowChannels,
    area_offsets,
    group_offsets,
    with_dependency_graph,
)
from compartmentc.stochastic.program import (
    PER_EVENT_STAGES,
    Channels,
    EventProgram,
    channels_of,
    event_program,
)
from compartmentc.stochastic.ssa import workspace
from compartmentc.stochastic.ssa.tableau import POWERS, STAGES, tableau
from compartmentc.stochastic.ssa.workspace import MAX_COUNT, SsaWorkspace
from compartmentc.symbolic.program import Probe

# MERGED
# Lay a model out in a job for the walker.

_PER_LANE = (
    *("t", "events", "steps", "last_event", "events_at_decision"),
    *("exponential_threshold", "channel_uniform", "t_threshold", "total_propensity", "t_limit"),
)
# Passing through one node of the graph takes about as long as working out this many elements.
_ELEMENTS_PER_NODE = 8


class PackedSsaWorkspace(PackedStruct, SsaWorkspace, like=SsaWorkspace):
    pass


def integers(values: object) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.int64)


def new_job(
    events: EventProgram,
    kernels: Kernels,
    channels: FlowChannels,
    transfers: Channels,
    given: np.ndarray,
) -> PackedSsaWorkspace:
    ws = PackedSsaWorkspace()
    _take_kernels(ws, kernels, channels.graph, given)
    _take_program(ws, events, kernels)
    _take_channels(ws, channels.flows, transfers)
    if channels.graph:
        _take_graph(ws, channels.graph, kernels)

    for name in _PER_LANE:
        setattr(ws, name, aligned_zeros(kernels.lanes))
    ws.t_limit[:] = -np.inf
    ws.run, ws.row = np.full((2, kernels.lanes), -1, dtype=np.int64)
    ws.rng_state = aligned_zeros(4 * LANES)
    return ws


def take_layout(ws: SsaWorkspace, layout: RowLayout) -> None:
    ws.state_map, ws.report_map = layout.state_map, layout.report_map
    ws.row_width = layout.width


def take_leaps(ws: SsaWorkspace, flows: Channels, step: float | None) -> None:
    ws.is_leaping, ws.fixed_tau = True, step or 0.0
    sources = flows.sole_sources()
    sources[sources < 0] = ws.compartment_count
    ws.exits = integers(np.argsort(sources, kind="stable"))
    ws.exits_indptr = group_offsets(np.bincount(sources, minlength=ws.compartment_count + 1))
    ws.leap_propensities, ws.firings, ws.trial_propensities, ws.critical_propensities = np.zeros(
        (4, len(flows))
    )
    ws.remaining, ws.change_mean, ws.change_variance = np.zeros((3, ws.compartment_count))


def _take_kernels(
    ws: SsaWorkspace, kernels: Kernels, graph: DependencyGraph | None, given: np.ndarray
) -> None:
    memory, lanes = kernels.memory, kernels.lanes
    for name, stage in kernels.stages.items():
        setattr(ws, name, stage)
    ws.data, ws.lanes = kernels.data, lanes
    ws.state_size, ws.work_size = memory.state_count, memory.work_size

    starts = {area: start * lanes for area, start in area_offsets(memory).items()}
    whole = aligned_zeros(starts["nodes"] + (len(graph.values) if graph else 0))
    ws.state, ws.slopes, ws.work = whole, whole[starts["slopes"] :], whole[starts["work"] :]
    ws.nodes_at = starts["nodes"]

    ws.setup_state = aligned_zeros(memory.tangent_offset * lanes)
    ws.setup_work = aligned_zeros(memory.work_size * lanes)
    fresh = ws.setup_work.reshape(-1, lanes)
    fresh[memory.overrides.start : memory.overrides.stop] = given[:, None]
    fresh[Register.FIRST_SPARE] = lanes


def _take_program(ws: SsaWorkspace, events: EventProgram, kernels: Kernels) -> None:
    memory, stages = kernels.memory, events.program.stages
    ws.is_time_varying, ws.counts_each_event = events.is_time_varying, events.counts_each_event
    ws.has_varying_propensities = events.has_varying_propensities
    ws.has_guards, ws.has_counts = bool(stages["guards"]), bool(stages["count"])
    ws.has_look_ahead, ws.has_thresholds = bool(stages["look_ahead"]), bool(stages.get("near"))
    ws.watch_count, ws.watched_at = len(memory.watched), memory.watched.start
    ws.peaks_at, ws.peak_times_at = memory.peaks.start, memory.peak_times.start
    ws.result_offsets = integers([*memory.peaks, *memory.peak_times, *memory.captured])
    ws.result_width = 2 + len(ws.result_offsets)

    spans = map(memory.span, events.continuous_states)
    ws.continuous_states = integers(
        [place for span in spans for place in range(span.start, span.stop)]
    )
    ws.continuous_count = count = len(ws.continuous_states)
    ws.y0, ws.tableau = np.zeros(count + 1), tableau()
    ws.k, ws.dense_coefficients = np.zeros((count + 1) * STAGES), np.zeros((count + 1) * POWERS)


def _take_channels(ws: SsaWorkspace, flows: Channels, transfers: Channels) -> None:
    changes = vstack([flows.stoichiometry, transfers.stoichiometry], format="csr")
    ws.flow_count = len(flows)
    ws.channel_count, ws.compartment_count = changes.shape
    ws.channel_offsets = integers(np.append(flows.place, transfers.place))
    ws.indptr, ws.indices = integers(changes.indptr), integers(changes.indices)
    ws.stoichiometry = changes.data


def _take_graph(ws: SsaWorkspace, graph: DependencyGraph, kernels: Kernels) -> None:
    ws.has_graph, ws.node_count, ws.tree_depth = True, len(graph.values), graph.tree_depth
    ws.state[ws.nodes_at :] = graph.values
    ws.records, ws.operands, ws.dependents = graph.records.copy(), graph.operands, graph.dependents
    ws.first_queued, ws.last_queued = graph.first_queued, graph.first_queued.copy()
    ws.level_count = len(graph.first_queued) - 1
    ws.queue = np.zeros(len(graph.values), dtype=np.int32)

    stages, size = kernels.memory.program.stages, kernels.memory.size
    afresh = sum(size(line.target.name) for stage in PER_EVENT_STAGES for line in stages[stage])
    ws.full_update_cost = (
        afresh + 3 * ws.flow_count + len(graph.operands) / 16
    ) / _ELEMENTS_PER_NODE


# MERGED
# Why a stochastic run cannot start, or cannot go on.

_ROUND_OFF = 1e-13


def check_start(spec: Spec, runner: KernelRunner) -> None:
    if problem := initial_value_error(spec, runner):
        raise InputError(problem)
    people = [runner.initial[spec.state_slices[each.name]] for each in spec.compartments]
    slack = min(_ROUND_OFF * max((each.max() for each in people), default=0), 1e-3)
    for compartment, counts in zip(spec.compartments, people, strict=True):
        wrong = (np.abs(counts - np.rint(counts)) > slack) | (counts >= MAX_COUNT)
        if not wrong.any():
            continue
        name, place = first_invalid_element(spec, compartment, wrong)
        count = counts[wrong][0]
        if count >= MAX_COUNT:
            raise refuse("E650", f"{name} starts at {count:.3g}, too many to count exactly", place)
        message = f"a stochastic run counts whole people, but {name} starts at {count:.12g}"
        hint = (
            "Give a whole number, or round the formula with floor(... + 0.5). If the model is in "
            "shares, multiply its starting values by the population and divide contacts by N."
        )
        raise refuse("E650", message, place, hint)


def explain(
    ws: SsaWorkspace, spec: Spec, flows: Channels, transfers: Channels
) -> CompartmentcError:
    run = ws.first_run + ws.failed_run
    when = f"{spec.clock.describe(ws.failed_time)} of run {run}"
    if ws.status in (workspace.INVALID_PROPENSITY, workspace.NEGATIVE_COUNT):
        return _in_a_flow(ws, spec, flows, when)
    if ws.status in (workspace.INVALID_AMOUNT, workspace.TRANSFER_TOO_LARGE):
        transfer, place = transfers.describe(ws.failed_channel - len(flows))
        if ws.status == workspace.INVALID_AMOUNT:
            return fail("E621", f"the amount of '{transfer}' is {ws.failed_value} at {when}", place)
        name = spec.state_names[int(ws.failed_value)]
        message = f"at {when}, '{transfer}' takes more from {name} than it holds"
        return fail("E622", message, place, f"Limit the amount, as in min(amount, {name}).")
    if ws.status == workspace.COUNT_OVERFLOW:
        name = spec.state_names[int(ws.failed_value)]
        return fail("E655", f"by {when}, {name} has grown too large to count exactly")
    if ws.status == workspace.CHATTERING:
        message = f"from {when}, a condition switches on and off without end"
        return fail("E624", message, hint="Make the switch gradual.")
    if ws.status == workspace.STEP_TOO_SMALL:
        hint = "A rate, slope or integrand that grows without bound, or is undefined, does this."
        return fail("E623", f"the run cannot get past {when}", hint=hint)
    return _too_long(ws, when)


def _in_a_flow(ws: SsaWorkspace, spec: Spec, flows: Channels, when: str) -> CompartmentcError:
    flow, place = flows.describe(ws.failed_channel)
    if ws.status == workspace.NEGATIVE_COUNT:
        name = spec.state_names[int(ws.failed_value)]
        hint = f"Make the rate vanish with {name}: multiply by it, or add 'if {name} > 0 else 0'."
        return fail("E620", f"{name} is driven below zero at {when} by '{flow}'", place, hint)
    message = f"the rate of '{flow}' is {ws.failed_value:.6g} at {when}"
    if ws.failed_value < 0:
        hint = "Events cannot run backwards. Write the way back as a flow of its own."
        return fail("E653", message, place, hint)
    hint = nonfinite_hint(spec)
    return fail("E621", message, place, hint)


def _too_long(ws: SsaWorkspace, when: str) -> CompartmentcError:
    if ws.end == math.inf:
        message = f"events could still happen at {when}, after {ws.failed_value:,.0f} of them"
        return fail("E654", message, hint="This model may never come to rest. Pass --until.")
    message = f"the simulation gave up at {when}, after {ws.failed_value:,.0f} events"
    hint = "Take longer steps." if ws.is_leaping else "For so many events, use --method tau."
    return fail("E655", message, hint=f"{hint} Look also for a rate that grows without bound.")


# MERGED


def _refuse_to_run(reason: str) -> None:
    raise fail("E617", f"the stochastic engine could not be compiled ({reason})")


compiled_ssa = CompiledLoop(
    "compartmentc.stochastic.build_loop",
    *("stochastic/ssa/*.py", "stochastic/build_loop.py", "model/functions.py"),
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
class SsaBatch:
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

        is_plain = not (leaps or self._events.is_time_varying)
        uses_lanes = is_plain and memory.work_size <= _LARGEST_FOR_LANES
        self._wants_graph = is_plain and not (uses_lanes or self._events.counts_each_event)
        self._kernels = Kernels(self._events.program, LANES) if uses_lanes else self._alone

        starts = [memory.span(counter).start for counter in self._events.counters]
        self._flows = channels_of(spec, spec.flows, starts)
        starts = [self._kernels.memory.span(transfer.name).start for transfer in spec.transfers]
        transfers = channels_of(spec, spec.transfers, starts)
        self._transfers = transfers.only(np.argsort(transfers.sole_sources(), kind="stable"))
        self._lock = threading.Lock()
        self._prepared: tuple[bytes, FlowChannels, float] | None = None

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
    ) -> SsaBatch:
        """`values` has a line for each run, which goes into `slots`. Only probes may read these."""
        slots = np.asarray(slots, dtype=int)
        self._check_end(times[-1])
        channels, people = self._prepare(given, slots)
        grid = OutputGrid(times[np.isfinite(times)], self._layout) if times[0] < math.inf else None
        recorded = np.union1d(grid.times if grid else [], times[-1:])
        check_result_size(len(runs) * len(recorded) * self._layout.width)

        ws = self._job(channels, given, recorded, people)
        ws.seed, ws.first_run = int(np.uint64(seed).view(np.int64)), runs.start
        ws.run_count, ws.input_width = len(runs), len(slots)
        ws.input_offsets = integers(self._alone.memory.overrides.start + slots)
        ws.inputs = np.ascontiguousarray(np.empty(0) if values is None else values, dtype=float)
        ws.rows = rows = np.empty((len(runs), len(recorded), self._layout.width))
        ws.results = results = np.empty((len(runs), ws.result_width))
        self._drive(ws, channels)

        if self._events.program.reported:
            self._tally(rows, grid, is_endless=times[-1] == math.inf)
            ws.finished, ws.is_reporting = 0, True
            self._drive(ws, channels)
        if len(recorded) > len(times):
            rows = rows[:, np.searchsorted(recorded, times)]
        summaries, peak_times = split_summaries(self._alone.memory, results[:, 2:])
        visible = rows[:, :, : self._layout.visible]
        return SsaBatch(visible, summaries, peak_times, results[:, 0], results[:, 1])

    def _check_end(self, end: float) -> None:
        recurs = any(transfer.period for transfer in self.spec.transfers)
        if end == math.inf and (self._events.is_time_varying or recurs):
            reason = "a transfer recurs" if recurs else "something changes between events"
            message = f"a stochastic run of this model has no natural end, since {reason}"
            raise refuse("E654", message, hint="Pass --until, or end the time line.")

    def _prepare(self, given: np.ndarray, slots: np.ndarray) -> tuple[FlowChannels, float]:
        """Check the start and wire the flows, once for all chunks. Gives the population too."""
        key = given.tobytes() + slots.tobytes()
        with self._lock:
            if self._prepared is None or self._prepared[0] != key:
                standing = given.copy()
                standing[slots] = 0.0
                self.slots.require(self._events.program.needed, ~np.isnan(standing))
                runner = KernelRunner(self._alone, standing)
                check_start(self.spec, runner)
                channels = FlowChannels(self._flows)
                if self._wants_graph:
                    channels = with_dependency_graph(self._events, self._flows, runner)
                people = float(runner.initial[: self._flows.stoichiometry.shape[1]].sum())
                self._prepared = key, channels, people
            return self._prepared[1:]

    def _job(
        self, channels: FlowChannels, given: np.ndarray, times: np.ndarray, people: float
    ) -> PackedSsaWorkspace:
        ws = new_job(self._events, self._kernels, channels, self._transfers, given)
        take_layout(ws, self._layout)
        if self._leaps:
            take_leaps(ws, channels.flows, self._leap_step)

        ws.times, ws.row_count, ws.end = np.append(times, np.inf), len(times), float(times[-1])
        ws.max_step = (ws.end - self.spec.clock.begin) / _FEWEST_STEPS
        endless_steps = min(_ENDLESS_STEPS + _ENDLESS_STEPS_PER_PERSON * people, MOST_STEPS)
        ws.max_steps = endless_steps if ws.end == math.inf else MOST_STEPS
        return ws

    def _drive(self, ws: PackedSsaWorkspace, channels: FlowChannels) -> None:
        while ws.finished < ws.run_count:
            stop_if_cancelled()
            compiled_ssa.run(ws.address)
            if ws.status:
                raise explain(ws, self.spec, channels.flows, self._transfers)

    def _tally(self, rows: np.ndarray, grid: OutputGrid | None, is_endless: bool) -> None:
        """Turn running totals into the counts of each period. None is left to count at `inf`."""
        for _, columns in self._layout.tallies:
            with np.errstate(invalid="ignore"):
                rows[:, 1:, columns] = np.diff(rows[:, :, columns], axis=1)
            if is_endless:
                rows[:, -1, columns] = np.where(np.isfinite(rows[:, -1, columns]), 0, np.nan)
        if grid:
            grid.sum_incidence(rows)
