"""Leaps: many events at a time, for a run that is alone in its job.

A leap has two halves. In each, the people of a compartment leave by a multinomial draw over its
exits. The second half makes up for what the first missed by holding the rates still, so the error
falls with the square of the step. This is the weak trapezoidal rule of D. F. Anderson and
M. Koyama (2012), Multiscale Model. Simul. 10, 1493-1524, written here for hazards.
"""

import math

import numpy as np

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.stochastic.walker.basics import (
    count_events,
    drift_to,
    give_up,
    move,
    run_stage,
)
from compartmentc.stochastic.walker.counts import binomial, poisson
from compartmentc.stochastic.walker.direct import total_rate
from compartmentc.stochastic.walker.job import EMPTY, MOST_PEOPLE, TOO_MANY, Job
from compartmentc.stochastic.walker.leap_length import leap_length
from compartmentc.stochastic.walker.rare_events import take_rare_event, until_rare_event
from compartmentc.stochastic.walker.smooth import glide
from compartmentc.stochastic.walker.stops import decide, has_crossed, next_halt
from compartmentc.stochastic.walker.streams import draw_next_event

_EXACT_EVENTS_AT_A_TIME = 20


def leap(job: Job) -> None:
    t, halt, total = job.t[0], next_halt(job), total_rate(job, 0)
    if job.trouble:
        return
    if total == 0.0 and not job.is_smooth:
        drift_to(job, 0, halt)
        return

    for channel in range(job.flow_count):
        job.leap_rates[channel] = job.slopes[job.places[channel]]
    step = leap_length(job, halt - t, total)
    if step == 0.0:
        job.exact_events, job.total[0] = _EXACT_EVENTS_AT_A_TIME, 0.0
        draw_next_event(job, 0)
        return
    job.has_rare_rates, job.rare_event = False, -1
    if job.has_few_people:
        step = until_rare_event(job, step)
    end = halt if step == halt - t else t + step
    half = 0.5 * (end - t)
    job.steps[0] += 10.0 + job.flow_count

    _draw(job, half)
    _apply(job, t + half)
    _pass_time(job, t + half)
    if job.counts_at_once:
        count_events(job, 0)
    _work_out(job)
    if not total_rate(job, 0) >= 0.0:
        return

    # Rates that have jumped at a switch say nothing of how they changed over the first half.
    has_switched = job.decided[0] >= 0.0
    for channel in range(job.flow_count):
        rate = job.slopes[job.places[channel]]
        if job.has_rare_rates:
            rate = max(rate - job.rare_rates[channel], 0.0)
        corrected = max(2.0 * rate - job.leap_rates[channel], 0.0)
        job.leap_rates[channel] = rate if has_switched else corrected
    _draw(job, half)
    if job.counts_at_once:
        count_events(job, 0)
    _pass_time(job, end)
    _apply(job, end)
    if job.rare_event >= 0:
        _work_out(job)
        take_rare_event(job)


def _work_out(job: Job) -> None:
    job.work[Slot.TIME.value] = job.t[0]
    if job.has_guards:
        run_stage(job, job.guards)
        if has_crossed(job, 0):
            decide(job, 0)
    run_stage(job, job.rates)


def _pass_time(job: Job, until: float) -> None:
    """The counts stand as they are in the middle of the leap."""
    if job.is_smooth and job.drifting_count:
        while job.t[0] < until and not job.trouble and job.steps[0] < job.most_steps:
            _work_out(job)
            glide(job, until, math.inf, 0.0)
        return
    if job.drifting_count:
        run_stage(job, job.rates)
    drift_to(job, 0, until)


def _draw(job: Job, time: float) -> None:
    """Each exit's rate is then cut to what it is among those who stayed."""
    for compartment in range(job.people):
        _draw_exits(job, compartment, time)
    for position in range(job.first_exits[job.people], job.flow_count):
        _draw_other(job, job.exits[position], time)
    for channel in range(job.flow_count):
        job.state[job.places[channel]] += job.drawn[channel]


def _draw_exits(job: Job, compartment: int, time: float) -> None:
    first, last = job.first_exits[compartment], job.first_exits[compartment + 1]
    held, rates, drawn = job.state[compartment], job.leap_rates, job.drawn
    total = 0.0
    for position in range(first, last):
        channel = job.exits[position]
        total += rates[channel]
        # For now, the exit's share among those up to itself. The first that is open gets just 1.
        drawn[channel] = rates[channel] / total
        if held == 0.0:
            _refuse_events(job, channel, compartment, time)

    leaving = binomial(job, held, -math.expm1(-total * time / held))
    job.remaining[compartment] = held - leaving
    for position in range(last - 1, first - 1, -1):
        channel = job.exits[position]
        drawn[channel] = binomial(job, leaving, drawn[channel])
        leaving -= drawn[channel]
        rates[channel] *= job.remaining[compartment] / max(held, 1.0)


def _draw_other(job: Job, channel: int, time: float) -> None:
    """A channel that takes nobody, or several people at once from those who have not left."""
    first, last = job.first_ends[channel], job.first_ends[channel + 1]
    mean, most = job.leap_rates[channel] * time, math.inf
    for end in range(first, last):
        compartment, taken = job.compartments[end], -job.changes[end]
        if taken > 0.0:
            most = min(most, np.floor(job.remaining[compartment] / taken))
            if job.state[compartment] < taken:
                _refuse_events(job, channel, compartment, time)

    if most < math.inf:
        count = binomial(job, most, mean / most)
    else:
        count = poisson(job, mean) if mean < MOST_PEOPLE else MOST_PEOPLE
    job.drawn[channel] = count
    for end in range(first, last):
        job.remaining[job.compartments[end]] += count * min(job.changes[end], 0.0)


def _refuse_events(job: Job, channel: int, compartment: int, time: float) -> None:
    """As in an exact run, a rate that outlasts its source is an error once it fires."""
    if binomial(job, 1.0, -math.expm1(-job.leap_rates[channel] * time)) > 0.0:
        give_up(job, 0, EMPTY, channel, float(compartment))


def _apply(job: Job, time: float) -> None:
    for channel in range(job.flow_count):
        if job.drawn[channel] > 0.0:
            move(job, 0, channel, job.drawn[channel])
            job.events[0] += job.drawn[channel]
            job.last_event[0] = time
    # Time has passed, and so may have changed a condition even without an event.
    job.decided[0] = -1.0
    for compartment in range(job.people):
        if job.state[compartment] >= MOST_PEOPLE:
            give_up(job, 0, TOO_MANY, 0, float(compartment))
