"""What happens to a run other than events: its start, decisions, transfers, and its end."""

import math

import numpy as np

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.engine.stepper.workspace import Kernel
from compartmentc.stochastic.ssa.primitives import call
from compartmentc.stochastic.ssa.random import draw_next_event, start_stream, uniform
from compartmentc.stochastic.ssa.workspace import BAD_AMOUNT, EMPTY, OVERDRAWN, SOUND, Job
from compartmentc.symbolic.instants import TIME_RTOL

# MERGED
# Small steps that the parts of the walker share.


def just_after(time: float) -> float:
    return time + TIME_RTOL * abs(time)


def slot(job: Job, lane: int, place: int) -> float:
    return job.work[place * job.lanes + lane]


def run_stage(job: Job, kernel: Kernel) -> None:
    call(kernel, job.state, job.slopes, job.work, job.data)


def run_alone(job: Job, lane: int, kernel: Kernel) -> None:
    """Run a masked stage for one lane. Between calls the mask is all 0."""
    lanes, work = job.lanes, job.work
    work[Slot.TIME.value * lanes + lane] = job.t[lane]
    work[Slot.MASK.value * lanes + lane] = 1.0
    run_stage(job, kernel)
    work[Slot.MASK.value * lanes + lane] = 0.0


def work_out_all(job: Job) -> None:
    run_stage(job, job.rates)
    if job.has_guards:
        run_stage(job, job.guards)
    if job.watch_count:
        run_stage(job, job.watch)


def give_up(job: Job, lane: int, trouble: int, culprit: int, found: float) -> None:
    if job.trouble == SOUND:
        job.trouble, job.culprit, job.found = trouble, culprit, found
        job.when, job.failed_run = job.t[lane], job.run[lane]


def move(job: Job, lane: int, channel: int, count: float) -> None:
    state, lanes = job.state, job.lanes
    for end in range(job.first_ends[channel], job.first_ends[channel + 1]):
        state[job.compartments[end] * lanes + lane] += count * job.changes[end]


def check_left(job: Job, lane: int, channel: int, trouble: int) -> None:
    """Give up if the channel has taken more than one of its compartments held."""
    for end in range(job.first_ends[channel], job.first_ends[channel + 1]):
        compartment = job.compartments[end]
        if job.state[compartment * job.lanes + lane] < 0.0:
            give_up(job, lane, trouble, channel, float(compartment))


def count_events(job: Job, lane: int) -> None:
    if job.has_counts:
        run_alone(job, lane, job.count)


def fire(job: Job, lane: int, channel: int) -> None:
    """An event's weight in what counts it is taken from the state just before."""
    job.state[job.places[channel] * job.lanes + lane] += 1.0
    if job.counts_at_once:
        count_events(job, lane)
    move(job, lane, channel, 1.0)
    check_left(job, lane, channel, EMPTY)
    job.events[lane] += 1.0
    job.last_event[lane] = job.t[lane]


def accrued(slope: float, time: float) -> float:
    """The time may be infinite."""
    return slope * time if slope != 0.0 else 0.0


def drift_to(job: Job, lane: int, time: float) -> None:
    """Let time pass while the slopes stay as they are."""
    for number in range(job.drifting_count):
        place = job.drifting[number] * job.lanes + lane
        job.state[place] += accrued(job.slopes[place], time - job.t[lane])
    job.t[lane] = time


def look_for_peaks(job: Job, lane: int, time: float) -> None:
    work, lanes = job.work, job.lanes
    for watched in range(job.watch_count):
        value = work[(job.watched_at + watched) * lanes + lane]
        peak = (job.peaks_at + watched) * lanes + lane
        if value > work[peak] or value != value:
            work[peak] = value
            when = time if value == value else math.nan
            work[(job.peak_times_at + watched) * lanes + lane] = when


# MERGED
# Write the state at each reporting time, and afterwards the outputs beside it.


def record_before(job: Job, lane: int, until: float) -> None:
    """A row at `until` itself waits, so that it comes after a transfer."""
    while job.row[lane] < job.row_count and just_after(job.times[job.row[lane]]) < until:
        _record(job, lane)


def record_up_to(job: Job, lane: int, until: float) -> None:
    while job.row[lane] < job.row_count and job.times[job.row[lane]] <= just_after(until):
        _record(job, lane)


def _record(job: Job, lane: int) -> None:
    """Recording leaves the run as it is, so its path does not depend on the reporting times."""
    if not job.counts_at_once:
        count_events(job, lane)
    row, links, lanes = job.row[lane], job.state_links, job.lanes
    ahead = max(job.times[row] - job.t[lane], 0.0)
    start = (job.run[lane] * job.row_count + row) * job.row_width
    for link in range(links[0]):
        first, column = links[3 * link + 1], start + links[3 * link + 2]
        for offset in range(links[3 * link + 3]):
            place = (first + offset) * lanes + lane
            gain = accrued(job.slopes[place], ahead) if ahead > 0.0 else 0.0
            job.rows[column + offset] = job.state[place] + gain
    job.row[lane] = row + 1


def report_block(job: Job) -> None:
    """Work out the outputs of the next runs, one in each lane."""
    lanes, first = job.lanes, job.finished
    used = min(lanes, job.run_count - first)
    for lane in range(used):
        for number in range(job.input_width):
            value = job.inputs[(first + lane) * job.input_width + number]
            job.work[job.input_places[number] * lanes + lane] = value
    run_stage(job, job.setup)

    for row in range(job.row_count):
        for lane in range(used):
            job.work[Slot.TIME.value * lanes + lane] = job.times[row]
            _copy_row(job, lane, first + lane, row, False)
        run_stage(job, job.report)
        for lane in range(used):
            _copy_row(job, lane, first + lane, row, True)
    job.finished = first + used


def _copy_row(job: Job, lane: int, run: int, row: int, is_outward: bool) -> None:
    links = job.report_links if is_outward else job.state_links
    start = (run * job.row_count + row) * job.row_width
    for link in range(links[0]):
        first, column = links[3 * link + 1], start + links[3 * link + 2]
        for offset in range(links[3 * link + 3]):
            place = (first + offset) * job.lanes + lane
            if is_outward:
                job.rows[column + offset] = job.work[place]
            else:
                job.state[place] = job.rows[column + offset]


# MERGED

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
    return min(slot(job, lane, Slot.NEXT_EVENT.value), job.end)


def is_at_a_stop(job: Job, lane: int) -> bool:
    stop = slot(job, lane, Slot.NEXT_EVENT.value)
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
