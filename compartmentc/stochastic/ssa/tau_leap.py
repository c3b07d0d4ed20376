"""Tau-leaping with Euler-multinomial exits. It uses a single lane.

A leap has two halves. In each, the n people of a compartment leave with probability
1 - exp(-a*tau/(2*n)), where a sums the propensities of its exits, and a multinomial draw shares
them among those exits. The first half uses a(t), and the second max(2*a(t + tau/2) - a(t), 0), so
the weak error is O(tau^2). This is the weak trapezoidal rule of D. F. Anderson and M. Koyama
(2012), Multiscale Model. Simul. 10, 1493-1524. For an exit, a(t) is first scaled by the fraction of
its compartment that stayed in the first half. After a switch the second half uses a(t + tau/2).

A channel that changes a small count is critical, and an adaptive leap ends at its first firing: one
imported case can switch on propensities of which the leap knows nothing. Y. Cao, D. T. Gillespie
and L. R. Petzold (2005), J. Chem. Phys. 123, 054104.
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
from compartmentc.stochastic.ssa.time_varying import integrate_hazard, is_unresolved, limit_step
from compartmentc.stochastic.ssa.workspace import (
    COUNT_OVERFLOW,
    MAX_COUNT,
    NEGATIVE_COUNT,
    SsaWorkspace,
)

# The fraction of a compartment that may enter and leave in an adaptive leap.
_MAX_TURNOVER = 0.1
# Below this count, one event exceeds that turnover.
_CRITICAL_COUNT = 1.0 / _MAX_TURNOVER
# Critical channels are treated as ordinary ones if more firings than this are expected, even with
# tau limited for the compartments that they could newly occupy.
_MAX_CRITICAL_EVENTS = 2.0
# If a0*tau < _MIN_EVENTS_PER_LEAP, the direct method takes _SSA_EVENTS exact steps instead.
_MIN_EVENTS_PER_LEAP, _SSA_EVENTS = 5.0, 20
_LEAPS_PER_MAX_STEP = 4
# Each half of a leap then holds a whole step of the variables, which lets that step grow.
_ODE_STEPS_PER_LEAP = 2.5
# The relative error allowed in a propensity's integral over a leap. Where a propensity touches 0
# no leap meets that, and little is at stake, so the halving ends.
_QUADRATURE_RTOL, _MAX_QUADRATURE_HALVINGS = 1e-3, 5
# A leap keeps this many standard deviations from a threshold. On the threshold itself it still
# moves about a thousandth of a compartment, or large populations would go event by event.
_THRESHOLD_SDS, _MAX_THRESHOLD_HALVINGS = 3.0, 7


def leap(ws: SsaWorkspace) -> None:
    t, t_limit, total = ws.t[0], next_step_end(ws), sum_propensities(ws, 0)
    if ws.status:
        return
    if total == 0.0 and not ws.is_time_varying:
        advance_time(ws, 0, t_limit)
        return

    for channel in range(ws.flow_count):
        ws.leap_propensities[channel] = ws.dydt[ws.channel_offsets[channel]]
    tau = _select_tau(ws, t_limit - t, total)
    if tau == 0.0:
        ws.ssa_events_left, ws.total_propensity[0] = _SSA_EVENTS, 0.0
        draw_next_event(ws, 0)
        return
    ws.has_critical_channels, ws.critical_channel = False, -1
    if ws.has_small_counts:
        tau = _split_critical_channels(ws, tau)
    end = t_limit if tau == t_limit - t else t + tau
    half = 0.5 * (end - t)
    # `steps` counts work, in units of one event of the direct method.
    ws.steps[0] += 10.0 + ws.flow_count

    _draw_firings(ws, half)
    _apply_firings(ws, t + half)
    _integrate_to(ws, t + half)
    if ws.counts_each_event:
        count_events(ws, 0)
    _evaluate(ws)
    if not sum_propensities(ws, 0) >= 0.0:
        return

    # Propensities that jumped at a switch say nothing of their trend over the first half.
    # Each half resets `events_at_decision` to -1, and only `decide` sets it.
    has_switched = ws.events_at_decision[0] >= 0.0
    for channel in range(ws.flow_count):
        propensity = ws.dydt[ws.channel_offsets[channel]]
        if ws.has_critical_channels:
            propensity = max(propensity - ws.critical_propensities[channel], 0.0)
        corrected = max(2.0 * propensity - ws.leap_propensities[channel], 0.0)
        ws.leap_propensities[channel] = propensity if has_switched else corrected
    _draw_firings(ws, half)
    if ws.counts_each_event:
        count_events(ws, 0)
    _integrate_to(ws, end)
    _apply_firings(ws, end)
    if ws.critical_channel >= 0:
        _evaluate(ws)
        _fire_critical_channel(ws)


def _select_tau(ws: SsaWorkspace, time_left: float, total: float) -> float:
    """`time_left` is to the next tstop or reporting time. Returns 0 for the direct method."""
    tau = ws.fixed_tau if ws.fixed_tau > 0.0 else _adaptive_tau(ws, ws.leap_propensities)
    if ws.has_varying_propensities and ws.continuous_count:
        tau = min(tau, _ODE_STEPS_PER_LEAP * ws.dt)
    tau = limit_step(ws, time_left if 1.001 * tau >= time_left else tau)
    if ws.has_small_counts and total * tau < _MIN_EVENTS_PER_LEAP and not ws.is_time_varying:
        return 0.0
    if ws.has_thresholds:
        limited = _limit_by_thresholds(ws, tau)
        if limited < tau and total * limited < _MIN_EVENTS_PER_LEAP and not ws.is_time_varying:
            return 0.0
        tau = limited
    return _limit_by_quadrature(ws, tau) if ws.has_varying_propensities else tau


def _adaptive_tau(ws: SsaWorkspace, propensities: Numbers) -> float:
    """min over i of 0.1*max(x_i, 1) / sum_j(a_j*|v_ij|). Also sets `has_small_counts`."""
    turnover = ws.remaining  # scratch space until the firings are drawn
    for compartment in range(ws.compartment_count):
        turnover[compartment] = 0.0
    for channel in range(ws.flow_count):
        for entry in range(ws.indptr[channel], ws.indptr[channel + 1]):
            turnover[ws.indices[entry]] += propensities[channel] * abs(ws.stoichiometry[entry])

    tau = ws.max_step / _LEAPS_PER_MAX_STEP if ws.is_time_varying else math.inf
    ws.has_small_counts = False
    for compartment in range(ws.compartment_count):
        tau = min(tau, _MAX_TURNOVER * max(ws.state[compartment], 1.0) / turnover[compartment])
        if ws.state[compartment] < _CRITICAL_COUNT and turnover[compartment] > 0.0:
            ws.has_small_counts = True
    return tau


def _limit_by_thresholds(ws: SsaWorkspace, tau: float) -> float:
    """Halve tau until no condition flips within the mean change and its margin.

    The kernel `near` tests that. It reads each compartment's possible change from `dydt`.
    """
    mean, variance = ws.change_mean, ws.change_variance
    for compartment in range(ws.compartment_count):
        mean[compartment] = variance[compartment] = 0.0
    for channel in range(ws.flow_count):
        for entry in range(ws.indptr[channel], ws.indptr[channel + 1]):
            change = ws.leap_propensities[channel] * ws.stoichiometry[entry]
            mean[ws.indices[entry]] += change
            variance[ws.indices[entry]] += change * ws.stoichiometry[entry]

    for _ in range(_MAX_THRESHOLD_HALVINGS):
        for compartment in range(ws.compartment_count):
            margin = _THRESHOLD_SDS * math.sqrt(variance[compartment] * tau)
            ws.dydt[compartment] = np.floor(1.5 * abs(mean[compartment]) * tau + margin)
        if not is_unresolved(ws, ws.near, tau):
            break
        tau *= 0.5
    for compartment in range(ws.compartment_count):
        ws.dydt[compartment] = 0.0
    return tau


def _limit_by_quadrature(ws: SsaWorkspace, tau: float) -> float:
    """Halve tau until the leap's quadrature of each propensity in t agrees with Simpson's rule."""
    at_end = ws.firings  # scratch space until the firings are drawn
    _evaluate_trial(ws, tau)
    for _ in range(_MAX_QUADRATURE_HALVINGS):
        for channel in range(ws.flow_count):
            at_end[channel] = ws.trial_propensities[channel]
        _evaluate_trial(ws, 0.5 * tau)

        is_accurate = True
        for channel in range(ws.flow_count):
            first, middle = ws.leap_propensities[channel], ws.trial_propensities[channel]
            simpson = (first + 4.0 * middle + at_end[channel]) / 6.0
            if abs(max(middle, 0.5 * first) - simpson) > _QUADRATURE_RTOL * simpson:
                is_accurate = False
        if is_accurate:
            break
        tau *= 0.5
    return tau


def _evaluate_trial(ws: SsaWorkspace, elapsed: float) -> None:
    ws.work[Register.TIME.value] = ws.t[0] + elapsed
    run_stage(ws, ws.rates)
    for channel in range(ws.flow_count):
        ws.trial_propensities[channel] = ws.dydt[ws.channel_offsets[channel]]


def _split_critical_channels(ws: SsaWorkspace, tau: float) -> float:
    """The length of the leap, which may end at the firing of `critical_channel`."""
    total = 0.0
    for channel in range(ws.flow_count):
        is_critical = _is_critical(ws, channel)
        ws.critical_propensities[channel] = ws.leap_propensities[channel] if is_critical else 0.0
        total += ws.critical_propensities[channel]
    if total * tau > _MAX_CRITICAL_EVENTS:
        limited = min(tau, _tau_after_arrivals(ws))
        if total * limited > _MAX_CRITICAL_EVENTS:
            return limited
    if total == 0.0:
        return tau

    ws.has_critical_channels = True
    wait, target = -math.log(uniform(ws, 0)) / total, uniform(ws, 0) * total
    for channel in range(ws.flow_count):
        ws.leap_propensities[channel] -= ws.critical_propensities[channel]
        if wait < tau and target >= 0.0 and ws.critical_propensities[channel] > 0.0:
            ws.critical_channel, target = channel, target - ws.critical_propensities[channel]
    return min(wait, tau)


def _fire_critical_channel(ws: SsaWorkspace) -> None:
    """By thinning, with probability min(1, a(t + tau)/a(t)). The propensities must be current."""
    channel = ws.critical_channel
    if uniform(ws, 0) * ws.critical_propensities[channel] < ws.dydt[ws.channel_offsets[channel]]:
        fire(ws, 0, channel)
    ws.events_at_decision[0] = -1.0


def _is_critical(ws: SsaWorkspace, channel: int) -> bool:
    for entry in range(ws.indptr[channel], ws.indptr[channel + 1]):
        if ws.state[ws.indices[entry]] < _CRITICAL_COUNT:
            return True
    return False


def _tau_after_arrivals(ws: SsaWorkspace) -> float:
    """The adaptive tau if each empty compartment that has an inflow held one person.

    `remaining` still holds the turnover from which the present tau was chosen.
    """
    arrivals, count = ws.change_mean, 0.0  # scratch space
    for compartment in range(ws.compartment_count):
        has_inflow = ws.state[compartment] == 0.0 and ws.remaining[compartment] > 0.0
        arrivals[compartment] = 1.0 if has_inflow else 0.0
        ws.state[compartment] += arrivals[compartment]
        count += arrivals[compartment]
    if count == 0.0:
        return math.inf

    ws.work[Register.TIME.value] = ws.t[0]
    run_stage(ws, ws.rates)
    for compartment in range(ws.compartment_count):
        ws.state[compartment] -= arrivals[compartment]
    for channel in range(ws.flow_count):
        propensity = ws.dydt[ws.channel_offsets[channel]]
        ws.trial_propensities[channel] = propensity if propensity > 0.0 else 0.0
    return _adaptive_tau(ws, ws.trial_propensities)


def _evaluate(ws: SsaWorkspace) -> None:
    ws.work[Register.TIME.value] = ws.t[0]
    if ws.has_guards:
        run_stage(ws, ws.guards)
        if has_crossed(ws, 0):
            decide(ws, 0)
    run_stage(ws, ws.rates)


def _integrate_to(ws: SsaWorkspace, until: float) -> None:
    """Integrate the continuous states, with the counts held at their mid-leap values."""
    if ws.is_time_varying and ws.continuous_count:
        while ws.t[0] < until and not ws.status and ws.steps[0] < ws.max_steps:
            _evaluate(ws)
            integrate_hazard(ws, until, math.inf, 0.0)
        return
    if ws.continuous_count:
        run_stage(ws, ws.rates)
    advance_time(ws, 0, until)


def _draw_firings(ws: SsaWorkspace, dt: float) -> None:
    """Each exit's propensity is then scaled to those who stayed, which keeps its hazard."""
    for compartment in range(ws.compartment_count):
        _draw_exits(ws, compartment, dt)
    for position in range(ws.exits_indptr[ws.compartment_count], ws.flow_count):
        _draw_other(ws, ws.exits[position], dt)
    for channel in range(ws.flow_count):
        ws.state[ws.channel_offsets[channel]] += ws.firings[channel]


def _draw_exits(ws: SsaWorkspace, compartment: int, dt: float) -> None:
    """A binomial for all who leave, shared among the exits by conditional binomials."""
    first, last = ws.exits_indptr[compartment], ws.exits_indptr[compartment + 1]
    size, propensities, firings = ws.state[compartment], ws.leap_propensities, ws.firings
    total = 0.0
    for position in range(first, last):
        channel = ws.exits[position]
        total += propensities[channel]
        # For now, the conditional probability: exactly 1 for the first positive propensity.
        firings[channel] = propensities[channel] / total
        if size == 0.0:
            _check_empty_source(ws, channel, compartment, dt)

    leaving = binomial(ws, size, -math.expm1(-total * dt / size))
    ws.remaining[compartment] = size - leaving
    for position in range(last - 1, first - 1, -1):
        channel = ws.exits[position]
        firings[channel] = binomial(ws, leaving, firings[channel])
        leaving -= firings[channel]
        propensities[channel] *= ws.remaining[compartment] / max(size, 1.0)


def _draw_other(ws: SsaWorkspace, channel: int, dt: float) -> None:
    """A channel that takes nobody, or several people at once from those who have not left."""
    first, last = ws.indptr[channel], ws.indptr[channel + 1]
    mean, max_firings = ws.leap_propensities[channel] * dt, math.inf
    for entry in range(first, last):
        compartment, taken = ws.indices[entry], -ws.stoichiometry[entry]
        if taken > 0.0:
            max_firings = min(max_firings, np.floor(ws.remaining[compartment] / taken))
            if ws.state[compartment] < taken:
                _check_empty_source(ws, channel, compartment, dt)

    if max_firings < math.inf:
        count = binomial(ws, max_firings, mean / max_firings)
    else:
        count = poisson(ws, mean) if mean < MAX_COUNT else MAX_COUNT
    ws.firings[channel] = count
    for entry in range(first, last):
        ws.remaining[ws.indices[entry]] += count * min(ws.stoichiometry[entry], 0.0)


def _check_empty_source(ws: SsaWorkspace, channel: int, compartment: int, dt: float) -> None:
    """As in an exact run, a positive propensity with an empty source is an error once it fires."""
    if binomial(ws, 1.0, -math.expm1(-ws.leap_propensities[channel] * dt)) > 0.0:
        set_failure(ws, 0, NEGATIVE_COUNT, channel, float(compartment))


def _apply_firings(ws: SsaWorkspace, t: float) -> None:
    for channel in range(ws.flow_count):
        if ws.firings[channel] > 0.0:
            move(ws, 0, channel, ws.firings[channel])
            ws.events[0] += ws.firings[channel]
            ws.last_event[0] = t
    # Time has passed, and so may have changed a condition even without an event.
    ws.events_at_decision[0] = -1.0
    for compartment in range(ws.compartment_count):
        if ws.state[compartment] >= MAX_COUNT:
            set_failure(ws, 0, COUNT_OVERFLOW, 0, float(compartment))
