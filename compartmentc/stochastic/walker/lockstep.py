"""The direct method for all lanes at once, where nothing but an event is due.

It gives the same numbers as `direct.advance`, which takes the lanes that need more.
"""

import math

from compartmentc.codegen.kernels.memory import LANES, Slot
from compartmentc.engine.stepper.job import Lanes, Mask
from compartmentc.engine.stepper.lanes import lanes, some, where
from compartmentc.stochastic.walker.basics import give_up, run_stage
from compartmentc.stochastic.walker.job import EMPTY, Job
from compartmentc.stochastic.walker.primitives import in_lanes, lanes_in
from compartmentc.stochastic.walker.streams import draw_next_events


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
