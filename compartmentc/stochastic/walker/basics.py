"""Small steps that the parts of the walker share."""

import math

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.engine.stepper.job import Kernel
from compartmentc.stochastic.walker.job import EMPTY, SOUND, Job
from compartmentc.stochastic.walker.primitives import call
from compartmentc.symbolic.instants import SAME_INSTANT


def just_after(time: float) -> float:
    return time + SAME_INSTANT * abs(time)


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
