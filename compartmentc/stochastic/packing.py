"""Pack a model's kernels, channels and scratch arrays into a workspace for the compiled loop."""

import functools

import numpy as np
from scipy.sparse import vstack

from compartmentc.codegen.kernels.memory import LANES, Register, aligned_zeros
from compartmentc.engine.kernels import Kernels
from compartmentc.engine.stepper import tsit5
from compartmentc.stochastic.dependency_graph import (
    DependencyGraph,
    FlowChannels,
    area_offsets,
    group_offsets,
)
from compartmentc.stochastic.program import PER_EVENT_STAGES, Channels, EventProgram
from compartmentc.stochastic.ssa.workspace import POWERS, STAGES, PackedSsaWorkspace, SsaWorkspace

_PER_LANE = (
    *("t", "events", "steps", "last_event", "events_at_decision"),
    *("exponential_threshold", "channel_uniform", "t_threshold", "total_propensity", "t_limit"),
)
# Evaluating one node of the graph takes about as long as this many elements of a kernel.
_ELEMENTS_PER_NODE = 8


def as_int64(values: object) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.int64)


def new_workspace(
    events: EventProgram,
    kernels: Kernels,
    channels: FlowChannels,
    transfers: Channels,
    overrides: np.ndarray,
) -> PackedSsaWorkspace:
    ws = PackedSsaWorkspace()
    _pack_kernels(ws, kernels, channels.graph, overrides)
    _pack_program(ws, events, kernels)
    _pack_channels(ws, channels.flows, transfers)
    if channels.graph:
        _pack_graph(ws, channels.graph, kernels)

    for name in _PER_LANE:
        setattr(ws, name, aligned_zeros(kernels.lanes))
    ws.t_limit[:] = -np.inf
    ws.run, ws.row = np.full((2, kernels.lanes), -1, dtype=np.int64)
    ws.rng_state = aligned_zeros(4 * LANES)
    return ws


def pack_tau_leaping(ws: SsaWorkspace, flows: Channels, tau: float | None) -> None:
    ws.is_leaping, ws.fixed_tau = True, tau or 0.0
    sources = flows.sole_sources()
    sources[sources < 0] = ws.compartment_count
    ws.exits = as_int64(np.argsort(sources, kind="stable"))
    ws.exits_indptr = group_offsets(np.bincount(sources, minlength=ws.compartment_count + 1))
    by_channel = np.zeros((4, len(flows)))
    ws.firings, ws.leap_propensities, ws.trial_propensities, ws.critical_propensities = by_channel
    ws.remaining, ws.change_mean, ws.change_variance = np.zeros((3, ws.compartment_count))


def _pack_kernels(
    ws: SsaWorkspace, kernels: Kernels, graph: DependencyGraph | None, overrides: np.ndarray
) -> None:
    memory, lanes = kernels.memory, kernels.lanes
    for name, stage in kernels.stages.items():
        setattr(ws, name, stage)
    ws.data, ws.lanes = kernels.data, lanes
    ws.state_size, ws.work_size = memory.state_count, memory.work_size

    offsets = area_offsets(memory)
    dydt_at, work_at, ws.nodes_at = (offsets[area] * lanes for area in ("dydt", "work", "nodes"))
    block = aligned_zeros(ws.nodes_at + (len(graph.values) if graph else 0))
    ws.state, ws.dydt, ws.work = block, block[dydt_at:], block[work_at:]

    ws.setup_state = aligned_zeros(memory.tangent_offset * lanes)
    ws.setup_work = aligned_zeros(memory.work_size * lanes)
    setup_work = ws.setup_work.reshape(-1, lanes)
    setup_work[memory.overrides.start : memory.overrides.stop] = overrides[:, None]
    setup_work[Register.FIRST_SPARE] = lanes


def _pack_program(ws: SsaWorkspace, events: EventProgram, kernels: Kernels) -> None:
    memory, stages = kernels.memory, events.program.stages
    ws.is_time_varying, ws.counts_each_event = events.is_time_varying, events.counts_each_event
    ws.has_varying_propensities = events.has_varying_propensities
    ws.has_guards, ws.has_counts = bool(stages["guards"]), bool(stages["count"])
    ws.has_look_ahead, ws.has_thresholds = bool(stages["look_ahead"]), bool(stages.get("near"))
    ws.watch_count, ws.watched_at = len(memory.watched), memory.watched.start
    ws.peaks_at, ws.peak_times_at = memory.peaks.start, memory.peak_times.start
    ws.result_offsets = as_int64([*memory.peaks, *memory.peak_times, *memory.captured])
    ws.result_width = 2 + len(ws.result_offsets)

    spans = map(memory.span, events.continuous_states)
    ws.continuous_states = as_int64([i for span in spans for i in range(span.start, span.stop)])
    ws.continuous_count = count = len(ws.continuous_states)
    ws.y0, ws.tableau = np.zeros(count + 1), _tsit5_tableau()
    ws.k, ws.dense_coefficients = np.zeros((count + 1) * STAGES), np.zeros((count + 1) * POWERS)


def _pack_channels(ws: SsaWorkspace, flows: Channels, transfers: Channels) -> None:
    matrix = vstack([flows.stoichiometry, transfers.stoichiometry], format="csr")
    ws.flow_count = len(flows)
    ws.channel_count, ws.compartment_count = matrix.shape
    ws.channel_offsets = as_int64(np.append(flows.offsets, transfers.offsets))
    ws.indptr, ws.indices = as_int64(matrix.indptr), as_int64(matrix.indices)
    ws.stoichiometry = matrix.data


def _pack_graph(ws: SsaWorkspace, graph: DependencyGraph, kernels: Kernels) -> None:
    ws.has_graph, ws.node_count, ws.tree_depth = True, len(graph.values), graph.tree_depth
    ws.state[ws.nodes_at :] = graph.values
    ws.records, ws.operands, ws.dependents = graph.records.copy(), graph.operands, graph.dependents
    ws.first_queued, ws.last_queued = graph.first_queued, graph.first_queued.copy()
    ws.level_count = len(graph.first_queued) - 1
    ws.queue = np.zeros(len(graph.values), dtype=np.int32)

    stages, size = kernels.memory.program.stages, kernels.memory.size
    assigned = sum(size(line.target.name) for stage in PER_EVENT_STAGES for line in stages[stage])
    elements = assigned + 3 * ws.flow_count + len(graph.operands) / 16
    ws.full_update_cost = elements / _ELEMENTS_PER_NODE


@functools.cache
def _tsit5_tableau() -> np.ndarray:
    """The ODE solver's coefficients as a table for scalar loops, in the rows of workspace.py."""
    rows = [
        (),
        (tsit5.A21,),
        (tsit5.A31, tsit5.A32),
        (tsit5.A41, tsit5.A42, tsit5.A43),
        (tsit5.A51, tsit5.A52, tsit5.A53, tsit5.A54),
        (tsit5.A61, tsit5.A62, tsit5.A63, tsit5.A64, tsit5.A65),
        (tsit5.B1, tsit5.B2, tsit5.B3, tsit5.B4, tsit5.B5, tsit5.B6),
        (0, tsit5.C2, tsit5.C3, tsit5.C4, tsit5.C5, 1, 1),
        _from_differences(tsit5.ERROR),
        (1,),
        *map(_from_differences, (tsit5.SQUARE, tsit5.CUBE, tsit5.FOURTH)),
    ]
    return np.array([[*row, *[0] * (STAGES - len(row))] for row in rows], dtype=float)


def _from_differences(weights: tuple[float, ...]) -> tuple[float, ...]:
    """Weights of k1 to k7, from those of k2 - k1 to k7 - k1."""
    return (-sum(weights), *weights)
