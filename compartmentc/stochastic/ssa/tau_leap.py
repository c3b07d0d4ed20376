"""Leaps: many events at a time, for a run that is alone in its job.

A leap has two halves. In each, the people of a compartment leave by a multinomial draw over its
exits. The second half makes up for what the first missed by holding the rates still, so the error
falls with the square of the step. This is the weak trapezoidal rule of D. F. Anderson and
M. Koyama (2012), Multiscale Model. Simul. 10, 1493-1524, written here for hazards.
"""

import math

import numpy as np

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.engine.stepper.workspace import Numbers
from compartmentc.stochastic.ssa.direct import total_rate
from compartmentc.stochastic.ssa.events import (
    count_events,
    decide,
    drift_to,
    fire,
    give_up,
    has_crossed,
    move,
    next_halt,
    run_stage,
)
from compartmentc.stochastic.ssa.random import binomial, draw_next_event, poisson, uniform
from compartmentc.stochastic.ssa.time_varying import glide, is_unresolved, resolved_step
from compartmentc.stochastic.ssa.workspace import EMPTY, MOST_PEOPLE, TOO_MANY, Job

# MERGED
# Choose the length of a leap. `leap_rates` holds the rates at its start.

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


# MERGED
# End a fitted leap at the next event that changes a count of a few people.
#
# One such event, as an imported case, can switch on rates of which the leap knows nothing. These
# are
# the critical reactions of Cao, Gillespie and Petzold (2005), J. Chem. Phys. 123, 054104.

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


# MERGED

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
