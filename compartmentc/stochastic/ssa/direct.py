"""Gillespie's direct method, for rates that stay as they are from one event or stop to the next.

D. T. Gillespie (1977), J. Phys. Chem. 81, 2340-2361.
"""

import math

from compartmentc.codegen.kernels.memory import LANES, Register
from compartmentc.engine.stepper.lanes import any_lane, broadcast, where
from compartmentc.engine.stepper.workspace import Lanes, Mask
from compartmentc.stochastic.ssa.events import (
    advance_time,
    end_run,
    fire,
    handle_tstop,
    is_at_tstop,
    just_after,
    next_tstop,
    record_before,
    run_stage,
    set_failure,
)
from compartmentc.stochastic.ssa.graph import select_in_tree, total_in_tree, update_dependents
from compartmentc.stochastic.ssa.primitives import in_lanes, mask_bits
from compartmentc.stochastic.ssa.random import draw_next_event, draw_next_events
from compartmentc.stochastic.ssa.workspace import INVALID_PROPENSITY, NEGATIVE_COUNT, SsaWorkspace


def direct_step(ws: SsaWorkspace, lane: int) -> None:
    """Take the run to its next event, its next stop or its end."""
    total = total_in_tree(ws) if ws.uses_graph else sum_propensities(ws, lane)
    if not total < math.inf and ws.uses_graph:
        run_stage(ws, ws.rates)
        total = sum_propensities(ws, lane)
    if ws.status:
        return

    # A stop that changes no rate leaves the time of the next event as it was, to the last digit.
    if total != ws.total_propensity[lane]:
        spent = (ws.t[lane] - ws.t_threshold[lane]) * ws.total_propensity[lane]
        ws.exponential_threshold[lane] = max(ws.exponential_threshold[lane] - spent, 0.0)
        ws.t_threshold[lane], ws.total_propensity[lane] = ws.t[lane], total
    due, limit = ws.t_threshold[lane] + ws.exponential_threshold[lane] / total, next_tstop(ws, lane)

    if total > 0.0 and due <= limit:
        record_before(ws, lane, due)
        advance_time(ws, lane, due)
        _take_event(ws, lane, total)
        ws.t_limit[lane] = min(limit, just_after(ws.times[ws.row[lane]]))
        return

    record_before(ws, lane, limit)
    advance_time(ws, lane, max(limit, ws.t[lane]))
    if is_at_tstop(ws, lane):
        handle_tstop(ws, lane)
    else:
        end_run(ws, lane)


def _take_event(ws: SsaWorkspace, lane: int, total: float) -> None:
    share = ws.channel_uniform[lane] * total
    channel = select_in_tree(ws, share) if ws.uses_graph else select_channel(ws, lane, share)
    fire(ws, lane, channel)
    if ws.uses_graph:
        update_dependents(ws, channel)
    draw_next_event(ws, lane)
    ws.t_threshold[lane] = ws.t[lane]


def sum_propensities(ws: SsaWorkspace, lane: int) -> float:
    slopes, places, lanes = ws.slopes, ws.channel_offsets, ws.lanes
    total = 0.0
    for channel in range(ws.flow_count):
        rate = slopes[places[channel] * lanes + lane]
        total += rate
        if not (rate >= 0.0 and total < math.inf):
            set_failure(ws, lane, INVALID_PROPENSITY, channel, rate)
            return math.nan
    return total


def select_channel(ws: SsaWorkspace, lane: int, share: float) -> int:
    """The share is below the total, which was added up in the same order."""
    slopes, places, lanes = ws.slopes, ws.channel_offsets, ws.lanes
    channel, reached = 0, slopes[places[0] * lanes + lane]
    while reached <= share and channel + 1 < ws.flow_count:
        channel += 1
        reached += slopes[places[channel] * lanes + lane]
    return channel


# MERGED
# The direct method for all lanes at once, where nothing but an event is due.
#
# It gives the same numbers as `direct.advance`, which takes the lanes that need more.


def direct_step_in_lanes(ws: SsaWorkspace) -> int:
    """Gives the lanes that fired, as bits."""
    rates, t = in_lanes(ws.slopes), in_lanes(ws.t)
    total, lowest = broadcast(0.0), broadcast(0.0)
    for channel in range(ws.flow_count):
        rate = rates[ws.channel_offsets[channel]]
        total = total + rate
        lowest = where(rate < lowest, rate, lowest)

    due, events = t[0] + in_lanes(ws.exponential_threshold)[0] / total, in_lanes(ws.events)
    fires = (due < in_lanes(ws.t_limit)[0]) & (lowest == 0.0) & (total < math.inf)
    fires = fires & (events[0] < ws.max_steps)
    if ws.has_guards:
        fires = fires & (in_lanes(ws.work)[Register.CROSSED.value] == 0.0)
    share = where(fires, in_lanes(ws.channel_uniform)[0] * total, math.inf)

    if ws.watch_count:
        _update_peaks(ws, fires)
    for number in range(ws.continuous_count):
        state, place = in_lanes(ws.state), ws.continuous_states[number]
        state[place] = where(fires, state[place] + rates[place] * (due - t[0]), state[place])
    t[0] = where(fires, due, t[0])
    if ws.has_counts:
        _count(ws, fires, share)
    _move(ws, share)

    events[0] = where(fires, events[0] + 1.0, events[0])
    in_lanes(ws.t_threshold)[0] = where(fires, due, in_lanes(ws.t_threshold)[0])
    in_lanes(ws.last_event)[0] = where(fires, due, in_lanes(ws.last_event)[0])
    draw_next_events(ws, fires)
    return mask_bits(fires)


def _move(ws: SsaWorkspace, share: Lanes) -> None:
    rates, state = in_lanes(ws.slopes), in_lanes(ws.state)
    reached = broadcast(0.0)
    for channel in range(ws.flow_count):
        before, reached = reached, reached + rates[ws.channel_offsets[channel]]
        chosen = where((before <= share) & (share < reached), 1.0, 0.0)
        for end in range(ws.indptr[channel], ws.indptr[channel + 1]):
            place = ws.indices[end]
            state[place] = left = state[place] + chosen * ws.stoichiometry[end]
            if any_lane(left < 0.0):
                _overdrawn(ws, mask_bits(left < 0.0), channel, place)


def _overdrawn(ws: SsaWorkspace, guilty: int, channel: int, compartment: int) -> None:
    for lane in range(LANES):
        if guilty >> lane & 1:
            set_failure(ws, lane, NEGATIVE_COUNT, channel, float(compartment))


def _count(ws: SsaWorkspace, fires: Mask, share: Lanes) -> None:
    rates, state, work = in_lanes(ws.slopes), in_lanes(ws.state), in_lanes(ws.work)
    reached = broadcast(0.0)
    for channel in range(ws.flow_count):
        place = ws.channel_offsets[channel]
        before, reached = reached, reached + rates[place]
        state[place] = state[place] + where((before <= share) & (share < reached), 1.0, 0.0)
    if ws.counts_each_event:
        work[Register.MASK.value] = where(fires, 1.0, 0.0)
        run_stage(ws, ws.count)
        work[Register.MASK.value] = broadcast(0.0)


def _update_peaks(ws: SsaWorkspace, here: Mask) -> None:
    work, t = in_lanes(ws.work), in_lanes(ws.t)[0]
    for watched in range(ws.watch_count):
        value = work[ws.watched_at + watched]
        peak, time = ws.peaks_at + watched, ws.peak_times_at + watched
        is_new = here & ((value > work[peak]) | (value != value))
        work[peak] = where(is_new, value, work[peak])
        work[time] = where(is_new, where(value == value, t, math.nan), work[time])
