"""Choose the length of a leap. `leap_rates` holds the rates at its start."""

import math

import numpy as np

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.engine.stepper.job import Numbers
from compartmentc.stochastic.walker.basics import run_stage
from compartmentc.stochastic.walker.job import Job
from compartmentc.stochastic.walker.look_ahead import is_unresolved, resolved_step

# The share of a compartment that may come and go in a leap whose length is not given.
_TURNOVER = 0.1
_LEAPS_PER_LONGEST_STEP = 4
# Each half of a leap then holds a whole step of the variables, which lets that step grow.
_GLIDES_PER_LEAP = 2.5
# The relative error allowed in a rate's integral over a leap. Where a rate touches 0 no leap
# meets that, and little is at stake, so the halving ends.
_CURVATURE, _HALVINGS_FOR_CURVATURE = 1e-3, 5
# A leap keeps this many standard deviations from a threshold. On the threshold itself it still
# moves about a thousandth of a compartment, or large populations would go event by event.
_DEVIATIONS, _HALVINGS_NEAR_A_THRESHOLD = 3.0, 7
_FEWEST_EVENTS = 5.0
# Below this, one event changes a count by more than the turnover.
FEW_PEOPLE = 1.0 / _TURNOVER


def leap_length(job: Job, room: float, total: float) -> float:
    """`room` is the time left to the next stop or reporting time. 0 asks for exact events."""
    step = job.leap_step if job.leap_step > 0.0 else fitting_step(job, job.leap_rates)
    if job.rates_follow_time and job.drifting_count:
        step = min(step, _GLIDES_PER_LEAP * job.h)
    step = resolved_step(job, room if 1.001 * step >= room else step)
    if job.has_few_people and total * step < _FEWEST_EVENTS and not job.is_smooth:
        return 0.0
    if job.has_thresholds:
        short = _short_of_thresholds(job, step)
        if short < step and total * short < _FEWEST_EVENTS and not job.is_smooth:
            return 0.0
        step = short
    return _nearly_straight(job, step) if job.rates_follow_time else step


def fitting_step(job: Job, rates: Numbers) -> float:
    """Also sets `has_few_people`, if a small count can change."""
    traffic = job.remaining
    for compartment in range(job.people):
        traffic[compartment] = 0.0
    for channel in range(job.flow_count):
        for end in range(job.first_ends[channel], job.first_ends[channel + 1]):
            traffic[job.compartments[end]] += rates[channel] * abs(job.changes[end])

    step = job.max_step / _LEAPS_PER_LONGEST_STEP if job.is_smooth else math.inf
    job.has_few_people = False
    for compartment in range(job.people):
        step = min(step, _TURNOVER * max(job.state[compartment], 1.0) / traffic[compartment])
        if job.state[compartment] < FEW_PEOPLE and traffic[compartment] > 0.0:
            job.has_few_people = True
    return step


def _short_of_thresholds(job: Job, step: float) -> float:
    net, variance = job.net_rates, job.variance_rates
    for compartment in range(job.people):
        net[compartment] = variance[compartment] = 0.0
    for channel in range(job.flow_count):
        for end in range(job.first_ends[channel], job.first_ends[channel + 1]):
            change = job.leap_rates[channel] * job.changes[end]
            net[job.compartments[end]] += change
            variance[job.compartments[end]] += change * job.changes[end]

    for _ in range(_HALVINGS_NEAR_A_THRESHOLD):
        for compartment in range(job.people):
            spread = _DEVIATIONS * math.sqrt(variance[compartment] * step)
            job.slopes[compartment] = np.floor(1.5 * abs(net[compartment]) * step + spread)
        if not is_unresolved(job, job.near, step):
            break
        step *= 0.5
    for compartment in range(job.people):
        job.slopes[compartment] = 0.0
    return step


def _nearly_straight(job: Job, step: float) -> float:
    """Halve the step until the leap's rule for each rate in t agrees with Simpson's."""
    _keep_rates_after(job, step)
    for _ in range(_HALVINGS_FOR_CURVATURE):
        for channel in range(job.flow_count):
            job.drawn[channel] = job.middle_rates[channel]
        _keep_rates_after(job, 0.5 * step)

        is_straight = True
        for channel in range(job.flow_count):
            first, middle = job.leap_rates[channel], job.middle_rates[channel]
            simpson = (first + 4.0 * middle + job.drawn[channel]) / 6.0
            if abs(max(middle, 0.5 * first) - simpson) > _CURVATURE * simpson:
                is_straight = False
        if is_straight:
            break
        step *= 0.5
    return step


def _keep_rates_after(job: Job, elapsed: float) -> None:
    job.work[Slot.TIME.value] = job.t[0] + elapsed
    run_stage(job, job.rates)
    for channel in range(job.flow_count):
        job.middle_rates[channel] = job.slopes[job.places[channel]]
