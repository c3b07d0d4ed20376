"""Between events, when rates follow t or a variable. A run is then alone in its job.

The total rate is integrated beside the variables, by the deterministic solver's Runge-Kutta pair,
and the event is placed where the integral reaches the budget.
"""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.workspace import Kernel
from compartmentc.stochastic.ssa.direct import select_channel, sum_propensities
from compartmentc.stochastic.ssa.events import (
    decide,
    fire,
    next_step_end,
    run_stage,
    set_failure,
    update_peaks,
)
from compartmentc.stochastic.ssa.random import draw_next_event
from compartmentc.stochastic.ssa.tableau import ERROR_ROW, POWERS, STAGES, TIMES_ROW
from compartmentc.stochastic.ssa.workspace import CHATTERING, STEP_TOO_SMALL, SsaWorkspace
from compartmentc.symbolic.instants import MIN_TIME_SCALE, TIME_RTOL

# MERGED
# Shorten a step until it passes over nothing in t. symbolic/look_ahead.py has the tests.


def is_unresolved(ws: SsaWorkspace, stage: Kernel, step: float) -> bool:
    ws.work[Register.TIME.value], ws.work[Register.STEP.value] = ws.t[0], step
    run_stage(ws, stage)
    return ws.work[Register.UNRESOLVED.value] > 0.0


def _instant(ws: SsaWorkspace) -> float:
    return TIME_RTOL * max(abs(ws.t[0]), MIN_TIME_SCALE * (ws.end - ws.work[Register.START.value]))


def gentle_step(ws: SsaWorkspace, step: float) -> float:
    """Halve the step until it is resolved."""
    while ws.has_look_ahead and is_unresolved(ws, ws.look_ahead, step) and step > _instant(ws):
        step *= 0.5
    return step


def resolved_step(ws: SsaWorkspace, step: float) -> float:
    """A gentle step, which ends just past the first switch or kink."""
    step = gentle_step(ws, step)
    if not ws.has_look_ahead or ws.work[Register.SWITCHES.value] == 0.0:
        return step
    before, after, instant = 0.0, step, _instant(ws)
    while after - before > instant:
        middle = 0.5 * (before + after)
        is_unresolved(ws, ws.look_ahead, middle)
        before, after = (before, middle) if ws.work[Register.SWITCHES.value] else (middle, after)
    return min(after + instant, step)


# MERGED
# One step of the drifting states and the integral of the total rate, with its interpolant.
#
# `job.tableau` has a row of STAGES weights for each stage, then rows for the stages' times, the
# error, and the interpolant's four powers.

_RELATIVE, _ABSOLUTE = 1e-9, 1e-12
# In events: the chance that this much error in the integral changes whether one happens.
_ALLOWED_IN_INTEGRAL = 1e-9


def try_step(ws: SsaWorkspace, h: float, follows_rates: bool) -> float:
    """Gives the error as a share of what is allowed. The slopes at the start are worked out."""
    count = ws.continuous_count
    for number in range(count):
        ws.y0[number] = ws.state[ws.continuous_states[number]]
    _keep_slopes(ws, 0)
    for stage in range(1, STAGES):
        for number in range(count):
            ws.state[ws.continuous_states[number]] = ws.y0[number] + h * _weighed(ws, stage, number)
        ws.work[Register.TIME.value] = ws.t[0] + h * ws.tableau[TIMES_ROW * STAGES + stage]
        run_stage(ws, ws.rates)
        _keep_slopes(ws, stage)

    worst = 0.0
    for number in range(count + 1):
        for power in range(POWERS):
            ws.dense_coefficients[POWERS * number + power] = h * _weighed(
                ws, ERROR_ROW + 1 + power, number
            )
        if number < count:
            size = max(abs(ws.y0[number]), abs(ws.state[ws.continuous_states[number]]))
            allowed = _ABSOLUTE + _RELATIVE * size
        else:
            allowed = _ALLOWED_IN_INTEGRAL if follows_rates else math.inf
        error = abs(h * _weighed(ws, ERROR_ROW, number)) / allowed
        worst = max(worst, error if error == error else math.inf)
    return worst


def _keep_slopes(ws: SsaWorkspace, stage: int) -> None:
    count, total = ws.continuous_count, 0.0
    for number in range(count):
        ws.k[STAGES * number + stage] = ws.slopes[ws.continuous_states[number]]
    for channel in range(ws.flow_count):
        total += ws.slopes[ws.channel_offsets[channel]]
    ws.k[STAGES * count + stage] = total


def _weighed(ws: SsaWorkspace, row: int, number: int) -> float:
    total = 0.0
    for stage in range(min(row, STAGES)):
        total += ws.tableau[row * STAGES + stage] * ws.k[STAGES * number + stage]
    return total


def _rise(ws: SsaWorkspace, number: int, share: float) -> float:
    curve, at = ws.dense_coefficients, POWERS * number
    higher = curve[at + 1] + share * (curve[at + 2] + share * curve[at + 3])
    return share * (curve[at] + share * higher)


def stand_at(ws: SsaWorkspace, h: float, share: float) -> None:
    ws.work[Register.TIME.value] = ws.t[0] + share * h
    for number in range(ws.continuous_count):
        rise = _rise(ws, number, share) if share > 0.0 else 0.0
        ws.state[ws.continuous_states[number]] = ws.y0[number] + rise


def integral_at(ws: SsaWorkspace, share: float) -> float:
    return _rise(ws, ws.continuous_count, share)


def share_reaching(ws: SsaWorkspace, budget: float) -> float:
    """By Newton's method, kept within a bracket."""
    curve, at = ws.dense_coefficients, POWERS * ws.continuous_count
    if integral_at(ws, 1.0) <= budget:
        return 1.0
    low, high, share = 0.0, 1.0, budget / integral_at(ws, 1.0)
    for _ in range(60):
        excess = integral_at(ws, share) - budget
        if abs(excess) < 1e-13:
            break
        low, high = (low, share) if excess > 0.0 else (share, high)
        higher = 2 * curve[at + 1] + share * (3 * curve[at + 2] + 4 * share * curve[at + 3])
        share -= excess / (curve[at] + share * higher)
        if not low < share < high:
            share = 0.5 * (low + high)
    return share


# MERGED

# An event that all but happened by a halt happens there. So value_at(S, peak_time(I)) sees it.
_ALL_BUT = 1e-7
_LOOKS_PER_LONGEST_STEP = 32
_HALVINGS = 52
_SHORTEST = 1e-14
# For the limit on a run's length.
_STEPS_OF_A_GLIDE = 4.0
# This many switches in a row, each within this share of the longest step, are chatter.
_MOST_QUICK_SWITCHES, _QUICK = 100, 1e-7


def time_varying_step(ws: SsaWorkspace) -> None:
    total = sum_propensities(ws, 0)
    if ws.status or not integrate_hazard(ws, next_step_end(ws), ws.exponential_threshold[0], total):
        return

    run_stage(ws, ws.rates)
    total = sum_propensities(ws, 0)
    if total > 0.0:
        fire(ws, 0, select_channel(ws, 0, ws.channel_uniform[0] * total))
    draw_next_event(ws, 0)


def integrate_hazard(ws: SsaWorkspace, halt: float, budget: float, total: float) -> bool:
    """One step from freshly worked out rates, cut short at a crossing. Whether an event is due."""
    if budget <= 0.0:
        return True
    t, wanted = ws.t[0], min(ws.dt, ws.max_step)
    h = min(wanted, halt - t, 1.5 * budget / total if total > 0.0 else math.inf)
    h = resolved_step(ws, h)
    error = try_step(ws, h, budget < math.inf)
    ws.steps[0] += _STEPS_OF_A_GLIDE
    growth = min(5.0, max(0.2, 0.8 * error**-0.2))
    if h == wanted or error > 1.0:
        ws.dt = h * growth
    if ws.dt < _SHORTEST * max(abs(t), ws.max_step):
        set_failure(ws, 0, STEP_TOO_SMALL, 0, 0.0)
    if error > 1.0:
        stand_at(ws, h, 0.0)
        return False

    is_at_halt = h == halt - t
    is_due = integral_at(ws, 1.0) >= budget - (_ALL_BUT if is_at_halt else 0.0)
    share = share_reaching(ws, budget) if is_due else 1.0
    is_crossed = ws.has_guards != 0 and _is_crossed(ws, h, share)
    if is_crossed:
        share, is_due = _first_crossing(ws, h, share), False
    if ws.watch_count:
        _look_along(ws, h, share)

    stand_at(ws, h, share)
    ws.t[0] = halt if is_at_halt and share == 1.0 else t + share * h
    ws.exponential_threshold[0] = budget - integral_at(ws, share)
    is_quick = is_crossed and share * h < _QUICK * ws.max_step
    ws.quick_switches = ws.quick_switches + 1 if is_quick else 0
    if ws.quick_switches > _MOST_QUICK_SWITCHES:
        set_failure(ws, 0, CHATTERING, 0, 0.0)
    if is_crossed:
        decide(ws, 0)
    return is_due


def _is_crossed(ws: SsaWorkspace, h: float, share: float) -> bool:
    stand_at(ws, h, share)
    run_stage(ws, ws.guards)
    return ws.work[Register.CROSSED.value] != 0.0


def _first_crossing(ws: SsaWorkspace, h: float, high: float) -> float:
    low = 0.0
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        if _is_crossed(ws, h, middle):
            high = middle
        else:
            low = middle
    return high


def _look_along(ws: SsaWorkspace, h: float, share: float) -> None:
    stand_at(ws, h, 0.0)
    longest = max(gentle_step(ws, ws.max_step), h)
    looks = 1 + int(_LOOKS_PER_LONGEST_STEP * share * h / longest)
    for look in range(1, looks + 1):
        stand_at(ws, h, share * look / looks)
        run_stage(ws, ws.watch)
        update_peaks(ws, 0, ws.work[Register.TIME.value])
