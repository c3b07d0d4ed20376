"""Leaps: many events at a time, for a run that is alone in its job.

A leap has two halves. In each, the people of a compartment leave by a multinomial draw over its
exits. The second half makes up for what the first missed by holding the rates still, so the error
falls with the square of the step. This is the weak trapezoidal rule of D. F. Anderson and
M. Koyama (2012), Multiscale Model. Simul. 10, 1493-1524, written here for hazards.
"""

import math

import numpy as np

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.workspace import Numbers
from compartmentc.stochastic.ssa.direct import sum_propensities
from compartmentc.stochastic.ssa.events import (
    advance_time,
    count_events,
    decide,
    fire,
    has_crossed,
    move,
    next_step_end,
    run_stage,
    set_failure,
)
from compartmentc.stochastic.ssa.random import binomial, draw_next_event, poisson, uniform
from compartmentc.stochastic.ssa.time_varying import integrate_hazard, is_unresolved, resolved_step
from compartmentc.stochastic.ssa.workspace import (
    COUNT_OVERFLOW,
    MAX_COUNT,
    NEGATIVE_COUNT,
    SsaWorkspace,
)

# MERGED
# Choose the length of a leap. `leap_propensities` holds the rates at its start.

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


def select_tau(ws: SsaWorkspace, room: float, total: float) -> float:
    """`room` is the time left to the next stop or reporting time. 0 asks for exact events."""
    step = ws.fixed_tau if ws.fixed_tau > 0.0 else adaptive_tau(ws, ws.leap_propensities)
    if ws.has_varying_propensities and ws.continuous_count:
        step = min(step, _GLIDES_PER_LEAP * ws.dt)
    step = resolved_step(ws, room if 1.001 * step >= room else step)
    if ws.has_small_counts and total * step < _FEWEST_EVENTS and not ws.is_time_varying:
        return 0.0
    if ws.has_thresholds:
        short = _short_of_thresholds(ws, step)
        if short < step and total * short < _FEWEST_EVENTS and not ws.is_time_varying:
            return 0.0
        step = short
    return _nearly_straight(ws, step) if ws.has_varying_propensities else step


def adaptive_tau(ws: SsaWorkspace, rates: Numbers) -> float:
    """Also sets `has_small_counts`, if a small count can change."""
    traffic = ws.remaining
    for compartment in range(ws.compartment_count):
        traffic[compartment] = 0.0
    for channel in range(ws.flow_count):
        for end in range(ws.indptr[channel], ws.indptr[channel + 1]):
            traffic[ws.indices[end]] += rates[channel] * abs(ws.stoichiometry[end])

    step = ws.max_step / _LEAPS_PER_LONGEST_STEP if ws.is_time_varying else math.inf
    ws.has_small_counts = False
    for compartment in range(ws.compartment_count):
        step = min(step, _TURNOVER * max(ws.state[compartment], 1.0) / traffic[compartment])
        if ws.state[compartment] < FEW_PEOPLE and traffic[compartment] > 0.0:
            ws.has_small_counts = True
    return step


def _short_of_thresholds(ws: SsaWorkspace, step: float) -> float:
    net, variance = ws.change_mean, ws.change_variance
    for compartment in range(ws.compartment_count):
        net[compartment] = variance[compartment] = 0.0
    for channel in range(ws.flow_count):
        for end in range(ws.indptr[channel], ws.indptr[channel + 1]):
            change = ws.leap_propensities[channel] * ws.stoichiometry[end]
            net[ws.indices[end]] += change
            variance[ws.indices[end]] += change * ws.stoichiometry[end]

    for _ in range(_HALVINGS_NEAR_A_THRESHOLD):
        for compartment in range(ws.compartment_count):
            spread = _DEVIATIONS * math.sqrt(variance[compartment] * step)
            ws.slopes[compartment] = np.floor(1.5 * abs(net[compartment]) * step + spread)
        if not is_unresolved(ws, ws.near, step):
            break
        step *= 0.5
    for compartment in range(ws.compartment_count):
        ws.slopes[compartment] = 0.0
    return step


def _nearly_straight(ws: SsaWorkspace, step: float) -> float:
    """Halve the step until the leap's rule for each rate in t agrees with Simpson's."""
    _keep_rates_after(ws, step)
    for _ in range(_HALVINGS_FOR_CURVATURE):
        for channel in range(ws.flow_count):
            ws.firings[channel] = ws.trial_propensities[channel]
        _keep_rates_after(ws, 0.5 * step)

        is_straight = True
        for channel in range(ws.flow_count):
            first, middle = ws.leap_propensities[channel], ws.trial_propensities[channel]
            simpson = (first + 4.0 * middle + ws.firings[channel]) / 6.0
            if abs(max(middle, 0.5 * first) - simpson) > _CURVATURE * simpson:
                is_straight = False
        if is_straight:
            break
        step *= 0.5
    return step


def _keep_rates_after(ws: SsaWorkspace, elapsed: float) -> None:
    ws.work[Register.TIME.value] = ws.t[0] + elapsed
    run_stage(ws, ws.rates)
    for channel in range(ws.flow_count):
        ws.trial_propensities[channel] = ws.slopes[ws.channel_offsets[channel]]


# MERGED
# End a fitted leap at the next event that changes a count of a few people.
#
# One such event, as an imported case, can switch on rates of which the leap knows nothing. These
# are
# the critical reactions of Cao, Gillespie and Petzold (2005), J. Chem. Phys. 123, 054104.

# A leap that is short enough for what they switch on, and holds more than this, draws them itself.
_MOST_RARE_EVENTS = 2.0


def split_critical_channels(ws: SsaWorkspace, step: float) -> float:
    """The length of the leap, which may end at the firing of `critical_channel`."""
    total = 0.0
    for channel in range(ws.flow_count):
        ws.critical_propensities[channel] = (
            ws.leap_propensities[channel] if _is_critical(ws, channel) else 0.0
        )
        total += ws.critical_propensities[channel]
    if total * step > _MOST_RARE_EVENTS:
        short = min(step, _step_after_arrivals(ws))
        if total * short > _MOST_RARE_EVENTS:
            return short
    if total == 0.0:
        return step

    ws.has_critical_channels = True
    wait, share = -math.log(uniform(ws, 0)) / total, uniform(ws, 0) * total
    for channel in range(ws.flow_count):
        ws.leap_propensities[channel] -= ws.critical_propensities[channel]
        if wait < step and share >= 0.0 and ws.critical_propensities[channel] > 0.0:
            ws.critical_channel, share = channel, share - ws.critical_propensities[channel]
    return min(wait, step)


def fire_critical_channel(ws: SsaWorkspace) -> None:
    """From fresh rates. One that has fallen over the leap is thinned."""
    channel = ws.critical_channel
    if uniform(ws, 0) * ws.critical_propensities[channel] < ws.slopes[ws.channel_offsets[channel]]:
        fire(ws, 0, channel)
    ws.events_at_decision[0] = -1.0


def _is_critical(ws: SsaWorkspace, channel: int) -> bool:
    for end in range(ws.indptr[channel], ws.indptr[channel + 1]):
        if ws.state[ws.indices[end]] < FEW_PEOPLE:
            return True
    return False


def _step_after_arrivals(ws: SsaWorkspace) -> float:
    """The fitting step if each empty compartment that has an inflow held one person.

    `remaining` still holds the traffic from which the present step was fitted.
    """
    arrivals, count = ws.change_mean, 0.0
    for compartment in range(ws.compartment_count):
        is_awaited = ws.state[compartment] == 0.0 and ws.remaining[compartment] > 0.0
        arrivals[compartment] = 1.0 if is_awaited else 0.0
        ws.state[compartment] += arrivals[compartment]
        count += arrivals[compartment]
    if count == 0.0:
        return math.inf

    ws.work[Register.TIME.value] = ws.t[0]
    run_stage(ws, ws.rates)
    for compartment in range(ws.compartment_count):
        ws.state[compartment] -= arrivals[compartment]
    for channel in range(ws.flow_count):
        rate = ws.slopes[ws.channel_offsets[channel]]
        ws.trial_propensities[channel] = rate if rate > 0.0 else 0.0
    return adaptive_tau(ws, ws.trial_propensities)


# MERGED

_EXACT_EVENTS_AT_A_TIME = 20


def leap(ws: SsaWorkspace) -> None:
    t, halt, total = ws.t[0], next_step_end(ws), sum_propensities(ws, 0)
    if ws.status:
        return
    if total == 0.0 and not ws.is_time_varying:
        advance_time(ws, 0, halt)
        return

    for channel in range(ws.flow_count):
        ws.leap_propensities[channel] = ws.slopes[ws.channel_offsets[channel]]
    step = select_tau(ws, halt - t, total)
    if step == 0.0:
        ws.ssa_events_left, ws.total_propensity[0] = _EXACT_EVENTS_AT_A_TIME, 0.0
        draw_next_event(ws, 0)
        return
    ws.has_critical_channels, ws.critical_channel = False, -1
    if ws.has_small_counts:
        step = split_critical_channels(ws, step)
    end = halt if step == halt - t else t + step
    half = 0.5 * (end - t)
    ws.steps[0] += 10.0 + ws.flow_count

    _draw(ws, half)
    _apply(ws, t + half)
    _pass_time(ws, t + half)
    if ws.counts_each_event:
        count_events(ws, 0)
    _work_out(ws)
    if not sum_propensities(ws, 0) >= 0.0:
        return

    # Rates that have jumped at a switch say nothing of how they changed over the first half.
    has_switched = ws.events_at_decision[0] >= 0.0
    for channel in range(ws.flow_count):
        rate = ws.slopes[ws.channel_offsets[channel]]
        if ws.has_critical_channels:
            rate = max(rate - ws.critical_propensities[channel], 0.0)
        corrected = max(2.0 * rate - ws.leap_propensities[channel], 0.0)
        ws.leap_propensities[channel] = rate if has_switched else corrected
    _draw(ws, half)
    if ws.counts_each_event:
        count_events(ws, 0)
    _pass_time(ws, end)
    _apply(ws, end)
    if ws.critical_channel >= 0:
        _work_out(ws)
        fire_critical_channel(ws)


def _work_out(ws: SsaWorkspace) -> None:
    ws.work[Register.TIME.value] = ws.t[0]
    if ws.has_guards:
        run_stage(ws, ws.guards)
        if has_crossed(ws, 0):
            decide(ws, 0)
    run_stage(ws, ws.rates)


def _pass_time(ws: SsaWorkspace, until: float) -> None:
    """The counts stand as they are in the middle of the leap."""
    if ws.is_time_varying and ws.continuous_count:
        while ws.t[0] < until and not ws.status and ws.steps[0] < ws.max_steps:
            _work_out(ws)
            integrate_hazard(ws, until, math.inf, 0.0)
        return
    if ws.continuous_count:
        run_stage(ws, ws.rates)
    advance_time(ws, 0, until)


def _draw(ws: SsaWorkspace, time: float) -> None:
    """Each exit's rate is then cut to what it is among those who stayed."""
    for compartment in range(ws.compartment_count):
        _draw_exits(ws, compartment, time)
    for position in range(ws.exits_indptr[ws.compartment_count], ws.flow_count):
        _draw_other(ws, ws.exits[position], time)
    for channel in range(ws.flow_count):
        ws.state[ws.channel_offsets[channel]] += ws.firings[channel]


def _draw_exits(ws: SsaWorkspace, compartment: int, time: float) -> None:
    first, last = ws.exits_indptr[compartment], ws.exits_indptr[compartment + 1]
    held, rates, drawn = ws.state[compartment], ws.leap_propensities, ws.firings
    total = 0.0
    for position in range(first, last):
        channel = ws.exits[position]
        total += rates[channel]
        # For now, the exit's share among those up to itself. The first that is open gets just 1.
        drawn[channel] = rates[channel] / total
        if held == 0.0:
            _refuse_events(ws, channel, compartment, time)

    leaving = binomial(ws, held, -math.expm1(-total * time / held))
    ws.remaining[compartment] = held - leaving
    for position in range(last - 1, first - 1, -1):
        channel = ws.exits[position]
        drawn[channel] = binomial(ws, leaving, drawn[channel])
        leaving -= drawn[channel]
        rates[channel] *= ws.remaining[compartment] / max(held, 1.0)


def _draw_other(ws: SsaWorkspace, channel: int, time: float) -> None:
    """A channel that takes nobody, or several people at once from those who have not left."""
    first, last = ws.indptr[channel], ws.indptr[channel + 1]
    mean, most = ws.leap_propensities[channel] * time, math.inf
    for end in range(first, last):
        compartment, taken = ws.indices[end], -ws.stoichiometry[end]
        if taken > 0.0:
            most = min(most, np.floor(ws.remaining[compartment] / taken))
            if ws.state[compartment] < taken:
                _refuse_events(ws, channel, compartment, time)

    if most < math.inf:
        count = binomial(ws, most, mean / most)
    else:
        count = poisson(ws, mean) if mean < MAX_COUNT else MAX_COUNT
    ws.firings[channel] = count
    for end in range(first, last):
        ws.remaining[ws.indices[end]] += count * min(ws.stoichiometry[end], 0.0)


def _refuse_events(ws: SsaWorkspace, channel: int, compartment: int, time: float) -> None:
    """As in an exact run, a rate that outlasts its source is an error once it fires."""
    if binomial(ws, 1.0, -math.expm1(-ws.leap_propensities[channel] * time)) > 0.0:
        set_failure(ws, 0, NEGATIVE_COUNT, channel, float(compartment))


def _apply(ws: SsaWorkspace, time: float) -> None:
    for channel in range(ws.flow_count):
        if ws.firings[channel] > 0.0:
            move(ws, 0, channel, ws.firings[channel])
            ws.events[0] += ws.firings[channel]
            ws.last_event[0] = time
    # Time has passed, and so may have changed a condition even without an event.
    ws.events_at_decision[0] = -1.0
    for compartment in range(ws.compartment_count):
        if ws.state[compartment] >= MAX_COUNT:
            set_failure(ws, 0, COUNT_OVERFLOW, 0, float(compartment))
