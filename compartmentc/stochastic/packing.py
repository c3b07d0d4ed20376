"""Lay a model out in a job for the walker."""

import numpy as np
from scipy.sparse import vstack

from compartmentc.codegen.kernels.memory import LANES, Slot
from compartmentc.engine.kernels import Kernels, aligned_zeros
from compartmentc.engine.native.packed_job import Packed
from compartmentc.engine.rows import RowLayout
from compartmentc.stochastic.channels import Channels
from compartmentc.stochastic.event_program import BUSY_STAGES, EventProgram
from compartmentc.stochastic.nodes import Graph, firsts
from compartmentc.stochastic.tableau import POWERS, STAGES, tableau
from compartmentc.stochastic.walker.job import Job
from compartmentc.stochastic.wiring import Wiring, areas_of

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
