"""Gillespie's direct method, for rates that stay as they are from one event or stop to the next.

D. T. Gillespie (1977), J. Phys. Chem. 81, 2340-2361.
"""

import math

from compartmentc.stochastic.walker.basics import drift_to, fire, give_up, just_after, run_stage
from compartmentc.stochastic.walker.graph import choose_in_tree, pass_on, total_in_tree
from compartmentc.stochastic.walker.job import BAD_RATE, Job
from compartmentc.stochastic.walker.rows import record_before
from compartmentc.stochastic.walker.stops import end_run, is_at_a_stop, next_limit, take_stop
from compartmentc.stochastic.walker.streams import draw_next_event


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
