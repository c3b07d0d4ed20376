"""Gillespie's direct method, for propensities a_j that are constant between events and tstops.

With a0 = sum(a_j), the next event comes after -log(r1)/a0, in the first channel j for which
a_1 + ... + a_j > r2*a0. D. T. Gillespie (1977), J. Phys. Chem. 81, 2340-2361.
"""

import math

from compartmentc.codegen.kernels.memory import LANES, Register
from compartmentc.engine.stepper.lanes import any_lane, broadcast, where
from compartmentc.engine.stepper.workspace import Lanes, Mask
from compartmentc.stochastic.ssa.events import (
    advance_time,
    fire,
    handle_tstop,
    is_at_tstop,
    just_after,
    next_tstop,
    run_stage,
    set_failure,
)
from compartmentc.stochastic.ssa.graph import select_in_tree, total_in_tree, update_dependents
from compartmentc.stochastic.ssa.primitives import in_lanes, mask_bits
from compartmentc.stochastic.ssa.random import draw_next_event, draw_next_events
from compartmentc.stochastic.ssa.runs import end_run, record_before
from compartmentc.stochastic.ssa.workspace import INVALID_PROPENSITY, NEGATIVE_COUNT, SsaWorkspace


def direct_step(ws: SsaWorkspace, lane: int) -> None:
    """Take the run to its next event, its next tstop or its end."""
    total = total_in_tree(ws) if ws.uses_graph else sum_propensities(ws, lane)
    if not total < math.inf and ws.uses_graph:
        run_stage(ws, ws.rates)
        total = sum_propensities(ws, lane)
    if ws.status:
        return

    # The unspent part of the threshold carries over a tstop. If a0 is unchanged, so is the time of
    # the next event, to the last digit.
    if total != ws.total_propensity[lane]:
        hazard = (ws.t[lane] - ws.t_threshold[lane]) * ws.total_propensity[lane]
        ws.exponential_threshold[lane] = max(ws.exponential_threshold[lane] - hazard, 0.0)
        ws.t_threshold[lane], ws.total_propensity[lane] = ws.t[lane], total
    t_event = ws.t_threshold[lane] + ws.exponential_threshold[lane] / total
    tstop = next_tstop(ws, lane)

    if total > 0.0 and t_event <= tstop:
        record_before(ws, lane, t_event)
        advance_time(ws, lane, t_event)
        _fire_next(ws, lane, total)
        ws.t_limit[lane] = min(tstop, just_after(ws.times[ws.row[lane]]))
        return

    record_before(ws, lane, tstop)
    advance_time(ws, lane, max(tstop, ws.t[lane]))
    if is_at_tstop(ws, lane):
        handle_tstop(ws, lane)
    else:
        end_run(ws, lane)


def _fire_next(ws: SsaWorkspace, lane: int, total: float) -> None:
    target = ws.channel_uniform[lane] * total
    channel = select_in_tree(ws, target) if ws.uses_graph else select_channel(ws, lane, target)
    fire(ws, lane, channel)
    if ws.uses_graph:
        update_dependents(ws, channel)
    draw_next_event(ws, lane)
    ws.t_threshold[lane] = ws.t[lane]


def sum_propensities(ws: SsaWorkspace, lane: int) -> float:
    dydt, offsets, lanes = ws.dydt, ws.channel_offsets, ws.lanes
    total = 0.0
    for channel in range(ws.flow_count):
        propensity = dydt[offsets[channel] * lanes + lane]
        total += propensity
        if not (propensity >= 0.0 and total < math.inf):
            set_failure(ws, lane, INVALID_PROPENSITY, channel, propensity)
            return math.nan
    return total


def select_channel(ws: SsaWorkspace, lane: int, target: float) -> int:
    """Linear search. The target is below a0, which was summed in the same order."""
    dydt, offsets, lanes = ws.dydt, ws.channel_offsets, ws.lanes
    channel, cumulative = 0, dydt[offsets[0] * lanes + lane]
    while cumulative <= target and channel + 1 < ws.flow_count:
        channel += 1
        cumulative += dydt[offsets[channel] * lanes + lane]
    return channel


def direct_step_in_lanes(ws: SsaWorkspace) -> int:
    """Fire in all lanes at once where nothing but an event is due. Returns those lanes, as bits.

    It gives the same numbers as `direct_step`, which takes the other lanes.
    """
    dydt, t = in_lanes(ws.dydt), in_lanes(ws.t)
    total, minimum = broadcast(0.0), broadcast(0.0)
    for channel in range(ws.flow_count):
        propensity = dydt[ws.channel_offsets[channel]]
        total = total + propensity
        minimum = where(propensity < minimum, propensity, minimum)

    t_event, events = t[0] + in_lanes(ws.exponential_threshold)[0] / total, in_lanes(ws.events)
    fires = (t_event < in_lanes(ws.t_limit)[0]) & (minimum == 0.0) & (total < math.inf)
    fires = fires & (events[0] < ws.max_steps)
    if ws.has_guards:
        fires = fires & (in_lanes(ws.work)[Register.CROSSED.value] == 0.0)
    target = where(fires, in_lanes(ws.channel_uniform)[0] * total, math.inf)

    if ws.watch_count:
        _update_peaks_in_lanes(ws, fires)
    for i in range(ws.continuous_count):
        state, offset = in_lanes(ws.state), ws.continuous_states[i]
        state[offset] = where(fires, state[offset] + dydt[offset] * (t_event - t[0]), state[offset])
    t[0] = where(fires, t_event, t[0])
    if ws.has_counts:
        _count_in_lanes(ws, fires, target)
    _move_in_lanes(ws, target)

    events[0] = where(fires, events[0] + 1.0, events[0])
    in_lanes(ws.t_threshold)[0] = where(fires, t_event, in_lanes(ws.t_threshold)[0])
    in_lanes(ws.last_event)[0] = where(fires, t_event, in_lanes(ws.last_event)[0])
    draw_next_events(ws, fires)
    return mask_bits(fires)


def _move_in_lanes(ws: SsaWorkspace, target: Lanes) -> None:
    dydt, state = in_lanes(ws.dydt), in_lanes(ws.state)
    cumulative = broadcast(0.0)
    for channel in range(ws.flow_count):
        before, cumulative = cumulative, cumulative + dydt[ws.channel_offsets[channel]]
        chosen = where((before <= target) & (target < cumulative), 1.0, 0.0)
        for entry in range(ws.indptr[channel], ws.indptr[channel + 1]):
            offset = ws.indices[entry]
            state[offset] = count = state[offset] + chosen * ws.stoichiometry[entry]
            if any_lane(count < 0.0):
                _fail_lanes(ws, mask_bits(count < 0.0), channel, offset)


def _fail_lanes(ws: SsaWorkspace, failed_lanes: int, channel: int, compartment: int) -> None:
    for lane in range(LANES):
        if failed_lanes >> lane & 1:
            set_failure(ws, lane, NEGATIVE_COUNT, channel, float(compartment))


def _count_in_lanes(ws: SsaWorkspace, fires: Mask, target: Lanes) -> None:
    dydt, state, work = in_lanes(ws.dydt), in_lanes(ws.state), in_lanes(ws.work)
    cumulative = broadcast(0.0)
    for channel in range(ws.flow_count):
        offset = ws.channel_offsets[channel]
        before, cumulative = cumulative, cumulative + dydt[offset]
        state[offset] = state[offset] + where((before <= target) & (target < cumulative), 1.0, 0.0)
    if ws.counts_each_event:
        work[Register.MASK.value] = where(fires, 1.0, 0.0)
        run_stage(ws, ws.count)
        work[Register.MASK.value] = broadcast(0.0)


def _update_peaks_in_lanes(ws: SsaWorkspace, mask: Mask) -> None:
    work, t = in_lanes(ws.work), in_lanes(ws.t)[0]
    for probe in range(ws.watch_count):
        value = work[ws.watched_at + probe]
        peak, time = ws.peaks_at + probe, ws.peak_times_at + probe
        is_new = mask & ((value > work[peak]) | (value != value))
        work[peak] = where(is_new, value, work[peak])
        work[time] = where(is_new, where(value == value, t, math.nan), work[time])
