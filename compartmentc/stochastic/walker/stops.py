"""What happens to a run other than events: its start, decisions, transfers, and its end."""

import math

import numpy as np

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.stochastic.walker.basics import (
    check_left,
    count_events,
    give_up,
    just_after,
    move,
    run_alone,
    slot,
)
from compartmentc.stochastic.walker.job import BAD_AMOUNT, OVERDRAWN, Job
from compartmentc.stochastic.walker.primitives import call
from compartmentc.stochastic.walker.rows import record_before, record_up_to
from compartmentc.stochastic.walker.streams import draw_next_event, start_stream, uniform

# An amount this close to a whole number, relatively, is that number.
_ROUND_OFF = 1e-12
# A stop counts as this many steps, for the limit on a run's length.
_STEPS_OF_A_STOP = 20.0
# Of the longest step. Leaps follow the steps of the variables, which start short and then grow.
_FIRST_GLIDE = 1e-6


def begin_run(job: Job, lane: int) -> None:
    run = job.started
    job.started, job.run[lane], job.row[lane] = run + 1, run, 0
    _set_up(job, lane, run)
    start = slot(job, lane, Slot.START.value)
    job.t[lane] = job.since[lane] = job.last_event[lane] = start
    job.events[lane] = job.steps[lane] = job.total[lane] = 0.0
    job.is_local, job.credit, job.exact_events = job.has_graph, 0.0, 0
    job.h, job.quick_switches = job.max_step * (_FIRST_GLIDE if job.is_leaping else 1.0), 0

    start_stream(job, lane, job.first_number + run)
    draw_next_event(job, lane)
    record_before(job, lane, start)
    take_stop(job, lane)


def _set_up(job: Job, lane: int, run: int) -> None:
    lanes, state, work = job.lanes, job.state, job.work
    if job.input_width or run == 0:
        for number in range(job.input_width):
            value = job.inputs[run * job.input_width + number]
            job.fresh_work[job.input_places[number] * lanes] = value
        call(job.setup, job.fresh_state, job.slopes, job.fresh_work, job.data)

    for place in range(job.state_size):
        value = job.fresh_state[place * lanes]
        state[place * lanes + lane] = np.floor(value + 0.5) if place < job.people else value
    for place in range(job.work_size):
        work[place * lanes + lane] = job.fresh_work[place * lanes]
    for watched in range(job.watch_count):
        work[(job.peaks_at + watched) * lanes + lane] = -math.inf


def decide(job: Job, lane: int) -> None:
    """Hold the conditions as they now are. What was worked out from the old ones is then stale."""
    count_events(job, lane)
    run_alone(job, lane, job.decide)
    job.decided[lane] = job.events[lane]
    job.horizon[lane] = -math.inf
    job.is_stale = 1


def has_crossed(job: Job, lane: int) -> bool:
    """A fresh decision stands: round-off in the guards must not ask for it again and again."""
    return slot(job, lane, Slot.CROSSED.value) != 0.0 and job.decided[lane] != job.events[lane]


def next_limit(job: Job, lane: int) -> float:
    return min(slot(job, lane, Slot.NEXT_STOP.value), job.end)


def is_at_a_stop(job: Job, lane: int) -> bool:
    stop = slot(job, lane, Slot.NEXT_STOP.value)
    return stop < math.inf and just_after(job.t[lane]) >= stop


def take_stop(job: Job, lane: int) -> None:
    job.steps[lane] += _STEPS_OF_A_STOP
    if job.channel_count > job.flow_count:
        count_events(job, lane)
        run_alone(job, lane, job.jump)
        _transfer(job, lane)
    decide(job, lane)


def _transfer(job: Job, lane: int) -> None:
    """Fractions are rounded up or down at random, keeping their mean.

    What one transfer leaves over goes on to the next, so shares of a compartment that add up to
    all of it never take more than it holds.
    """
    carried = -1.0
    for channel in range(job.flow_count, job.channel_count):
        amount = slot(job, lane, job.places[channel])
        if not abs(amount) < math.inf:
            give_up(job, lane, BAD_AMOUNT, channel, amount)
            return
        whole = np.floor(amount + 0.5)
        if abs(amount - whole) > _ROUND_OFF * abs(amount):
            carried = (uniform(job, lane) if carried < 0.0 else carried) + amount % 1.0
            whole = np.floor(amount) + np.floor(carried)
            carried -= np.floor(carried)
        if whole != 0.0:
            move(job, lane, channel, whole)
            job.last_event[lane] = job.t[lane]

    for channel in range(job.flow_count, job.channel_count):
        if slot(job, lane, job.places[channel]) != 0.0:
            check_left(job, lane, channel, OVERDRAWN)


def end_run(job: Job, lane: int) -> None:
    record_up_to(job, lane, math.inf)
    start = job.run[lane] * job.result_width
    job.results[start], job.results[start + 1] = job.events[lane], job.last_event[lane]
    for number in range(2, job.result_width):
        job.results[start + number] = slot(job, lane, job.result_places[number - 2])

    job.finished += 1
    job.run[lane], job.horizon[lane] = -1, -math.inf
    if job.started < job.run_count:
        begin_run(job, lane)


def next_halt(job: Job) -> float:
    """Where a run that moves in steps has to halt: at a stop, or to be recorded."""
    return min(next_limit(job, 0), job.times[job.row[0]])
