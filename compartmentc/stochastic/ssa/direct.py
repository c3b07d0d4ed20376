"""Gillespie's direct method, for rates that stay as they are from one event or stop to the next.

D. T. Gillespie (1977), J. Phys. Chem. 81, 2340-2361.
"""

import math

from compartmentc.codegen.kernels.memory import LANES, Slot
from compartmentc.engine.stepper.lanes import lanes, some, where
from compartmentc.engine.stepper.workspace import Lanes, Mask
from compartmentc.stochastic.ssa.events import (
    drift_to,
    end_run,
    fire,
    give_up,
    is_at_a_stop,
    just_after,
    next_limit,
    record_before,
    run_stage,
    take_stop,
)
from compartmentc.stochastic.ssa.graph import choose_in_tree, pass_on, total_in_tree
from compartmentc.stochastic.ssa.primitives import in_lanes, lanes_in
from compartmentc.stochastic.ssa.random import draw_next_event, draw_next_events
from compartmentc.stochastic.ssa.workspace import BAD_RATE, EMPTY, Job


def advance(job: Job, lane: int) -> None:
    """Take the run to its next event, its next stop or its end."""
    total = total_in_tree(job) if job.is_local else total_rate(job, lane)
    if not total < math.inf and job.is_local:
        run_stage(job, job.rates)
        total = total_rate(job, lane)
    if job.trouble:
        return

    # A stop that changes no rate leaves the time of the next event as it was, to the last digit.
    if total != job.total[lane]:
        spent = (job.t[lane] - job.since[lane]) * job.total[lane]
        job.budget[lane] = max(job.budget[lane] - spent, 0.0)
        job.since[lane], job.total[lane] = job.t[lane], total
    due, limit = job.since[lane] + job.budget[lane] / total, next_limit(job, lane)

    if total > 0.0 and due <= limit:
        record_before(job, lane, due)
        drift_to(job, lane, due)
        _take_event(job, lane, total)
        job.horizon[lane] = min(limit, just_after(job.times[job.row[lane]]))
        return

    record_before(job, lane, limit)
    drift_to(job, lane, max(limit, job.t[lane]))
    if is_at_a_stop(job, lane):
        take_stop(job, lane)
    else:
        end_run(job, lane)


def _take_event(job: Job, lane: int, total: float) -> None:
    share = job.pick[lane] * total
    channel = choose_in_tree(job, share) if job.is_local else choose(job, lane, share)
    fire(job, lane, channel)
    if job.is_local:
        pass_on(job, channel)
    draw_next_event(job, lane)
    job.since[lane] = job.t[lane]


def total_rate(job: Job, lane: int) -> float:
    slopes, places, lanes = job.slopes, job.places, job.lanes
    total = 0.0
    for channel in range(job.flow_count):
        rate = slopes[places[channel] * lanes + lane]
        total += rate
        if not (rate >= 0.0 and total < math.inf):
            give_up(job, lane, BAD_RATE, channel, rate)
            return math.nan
    return total


def choose(job: Job, lane: int, share: float) -> int:
    """The share is below the total, which was added up in the same order."""
    slopes, places, lanes = job.slopes, job.places, job.lanes
    channel, reached = 0, slopes[places[0] * lanes + lane]
    while reached <= share and channel + 1 < job.flow_count:
        channel += 1
        reached += slopes[places[channel] * lanes + lane]
    return channel


# MERGED
# The direct method for all lanes at once, where nothing but an event is due.
#
# It gives the same numbers as `direct.advance`, which takes the lanes that need more.


def fire_together(job: Job) -> int:
    """Gives the lanes that fired, as bits."""
    rates, t = in_lanes(job.slopes), in_lanes(job.t)
    total, lowest = lanes(0.0), lanes(0.0)
    for channel in range(job.flow_count):
        rate = rates[job.places[channel]]
        total = total + rate
        lowest = where(rate < lowest, rate, lowest)

    due, events = t[0] + in_lanes(job.budget)[0] / total, in_lanes(job.events)
    fires = (due < in_lanes(job.horizon)[0]) & (lowest == 0.0) & (total < math.inf)
    fires = fires & (events[0] < job.most_steps)
    if job.has_guards:
        fires = fires & (in_lanes(job.work)[Slot.CROSSED.value] == 0.0)
    share = where(fires, in_lanes(job.pick)[0] * total, math.inf)

    if job.watch_count:
        _look_for_peaks(job, fires)
    for number in range(job.drifting_count):
        state, place = in_lanes(job.state), job.drifting[number]
        state[place] = where(fires, state[place] + rates[place] * (due - t[0]), state[place])
    t[0] = where(fires, due, t[0])
    if job.has_counts:
        _count(job, fires, share)
    _move(job, share)

    events[0] = where(fires, events[0] + 1.0, events[0])
    in_lanes(job.since)[0] = where(fires, due, in_lanes(job.since)[0])
    in_lanes(job.last_event)[0] = where(fires, due, in_lanes(job.last_event)[0])
    draw_next_events(job, fires)
    return lanes_in(fires)


def _move(job: Job, share: Lanes) -> None:
    rates, state = in_lanes(job.slopes), in_lanes(job.state)
    reached = lanes(0.0)
    for channel in range(job.flow_count):
        before, reached = reached, reached + rates[job.places[channel]]
        chosen = where((before <= share) & (share < reached), 1.0, 0.0)
        for end in range(job.first_ends[channel], job.first_ends[channel + 1]):
            place = job.compartments[end]
            state[place] = left = state[place] + chosen * job.changes[end]
            if some(left < 0.0):
                _overdrawn(job, lanes_in(left < 0.0), channel, place)


def _overdrawn(job: Job, guilty: int, channel: int, compartment: int) -> None:
    for lane in range(LANES):
        if guilty >> lane & 1:
            give_up(job, lane, EMPTY, channel, float(compartment))


def _count(job: Job, fires: Mask, share: Lanes) -> None:
    rates, state, work = in_lanes(job.slopes), in_lanes(job.state), in_lanes(job.work)
    reached = lanes(0.0)
    for channel in range(job.flow_count):
        place = job.places[channel]
        before, reached = reached, reached + rates[place]
        state[place] = state[place] + where((before <= share) & (share < reached), 1.0, 0.0)
    if job.counts_at_once:
        work[Slot.MASK.value] = where(fires, 1.0, 0.0)
        run_stage(job, job.count)
        work[Slot.MASK.value] = lanes(0.0)


def _look_for_peaks(job: Job, here: Mask) -> None:
    work, t = in_lanes(job.work), in_lanes(job.t)[0]
    for watched in range(job.watch_count):
        value = work[job.watched_at + watched]
        peak, time = job.peaks_at + watched, job.peak_times_at + watched
        is_new = here & ((value > work[peak]) | (value != value))
        work[peak] = where(is_new, value, work[peak])
        work[time] = where(is_new, where(value == value, t, math.nan), work[time])
