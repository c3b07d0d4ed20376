"""End a fitted leap at the next event that changes a count of a few people.

One such event, as an imported case, can switch on rates of which the leap knows nothing. These are
the critical reactions of Cao, Gillespie and Petzold (2005), J. Chem. Phys. 123, 054104.
"""

import math

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.stochastic.walker.basics import fire, run_stage
from compartmentc.stochastic.walker.job import Job
from compartmentc.stochastic.walker.leap_length import FEW_PEOPLE, fitting_step
from compartmentc.stochastic.walker.streams import uniform

# A leap that is short enough for what they switch on, and holds more than this, draws them itself.
_MOST_RARE_EVENTS = 2.0


def until_rare_event(job: Job, step: float) -> float:
    """The leap's length. Moves rates from `leap_rates` to `rare_rates`, and sets `rare_event`."""
    total = 0.0
    for channel in range(job.flow_count):
        job.rare_rates[channel] = job.leap_rates[channel] if _is_rare(job, channel) else 0.0
        total += job.rare_rates[channel]
    if total * step > _MOST_RARE_EVENTS:
        short = min(step, _step_after_arrivals(job))
        if total * short > _MOST_RARE_EVENTS:
            return short
    if total == 0.0:
        return step

    job.has_rare_rates = True
    wait, share = -math.log(uniform(job, 0)) / total, uniform(job, 0) * total
    for channel in range(job.flow_count):
        job.leap_rates[channel] -= job.rare_rates[channel]
        if wait < step and share >= 0.0 and job.rare_rates[channel] > 0.0:
            job.rare_event, share = channel, share - job.rare_rates[channel]
    return min(wait, step)


def take_rare_event(job: Job) -> None:
    """From fresh rates. One that has fallen over the leap is thinned."""
    channel = job.rare_event
    if uniform(job, 0) * job.rare_rates[channel] < job.slopes[job.places[channel]]:
        fire(job, 0, channel)
    job.decided[0] = -1.0


def _is_rare(job: Job, channel: int) -> bool:
    for end in range(job.first_ends[channel], job.first_ends[channel + 1]):
        if job.state[job.compartments[end]] < FEW_PEOPLE:
            return True
    return False


def _step_after_arrivals(job: Job) -> float:
    """The fitting step if each empty compartment that has an inflow held one person.

    `remaining` still holds the traffic from which the present step was fitted.
    """
    arrivals, count = job.net_rates, 0.0
    for compartment in range(job.people):
        is_awaited = job.state[compartment] == 0.0 and job.remaining[compartment] > 0.0
        arrivals[compartment] = 1.0 if is_awaited else 0.0
        job.state[compartment] += arrivals[compartment]
        count += arrivals[compartment]
    if count == 0.0:
        return math.inf

    job.work[Slot.TIME.value] = job.t[0]
    run_stage(job, job.rates)
    for compartment in range(job.people):
        job.state[compartment] -= arrivals[compartment]
    for channel in range(job.flow_count):
        rate = job.slopes[job.places[channel]]
        job.middle_rates[channel] = rate if rate > 0.0 else 0.0
    return fitting_step(job, job.middle_rates)
