"""Between events, when rates follow t or a variable. A run is then alone in its job.

The total rate is integrated beside the variables, by the deterministic solver's Runge-Kutta pair,
and the event is placed where the integral reaches the budget.
"""

import math

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.engine.stepper.workspace import Kernel
from compartmentc.stochastic.ssa.direct import choose, total_rate
from compartmentc.stochastic.ssa.events import (
    decide,
    fire,
    give_up,
    look_for_peaks,
    next_halt,
    run_stage,
)
from compartmentc.stochastic.ssa.random import draw_next_event
from compartmentc.stochastic.ssa.tableau import ERROR_ROW, POWERS, STAGES, TIMES_ROW
from compartmentc.stochastic.ssa.workspace import CHATTER, STALLED, Job
from compartmentc.symbolic.instants import MIN_TIME_SCALE, TIME_RTOL

# MERGED
# Shorten a step until it passes over nothing in t. symbolic/look_ahead.py has the tests.


def is_unresolved(job: Job, stage: Kernel, step: float) -> bool:
    job.work[Slot.TIME.value], job.work[Slot.STEP.value] = job.t[0], step
    run_stage(job, stage)
    return job.work[Slot.UNRESOLVED.value] > 0.0


def _instant(job: Job) -> float:
    return TIME_RTOL * max(abs(job.t[0]), MIN_TIME_SCALE * (job.end - job.work[Slot.START.value]))


def gentle_step(job: Job, step: float) -> float:
    """Halve the step until it is resolved."""
    while job.looks_ahead and is_unresolved(job, job.look_ahead, step) and step > _instant(job):
        step *= 0.5
    return step


def resolved_step(job: Job, step: float) -> float:
    """A gentle step, which ends just past the first switch or kink."""
    step = gentle_step(job, step)
    if not job.looks_ahead or job.work[Slot.SWITCHES.value] == 0.0:
        return step
    before, after, instant = 0.0, step, _instant(job)
    while after - before > instant:
        middle = 0.5 * (before + after)
        is_unresolved(job, job.look_ahead, middle)
        before, after = (before, middle) if job.work[Slot.SWITCHES.value] else (middle, after)
    return min(after + instant, step)


# MERGED
# One step of the drifting states and the integral of the total rate, with its interpolant.
#
# `job.tableau` has a row of STAGES weights for each stage, then rows for the stages' times, the
# error, and the interpolant's four powers.

_RELATIVE, _ABSOLUTE = 1e-9, 1e-12
# In events: the chance that this much error in the integral changes whether one happens.
_ALLOWED_IN_INTEGRAL = 1e-9


def try_step(job: Job, h: float, follows_rates: bool) -> float:
    """Gives the error as a share of what is allowed. The slopes at the start are worked out."""
    count = job.drifting_count
    for number in range(count):
        job.origin[number] = job.state[job.drifting[number]]
    _keep_slopes(job, 0)
    for stage in range(1, STAGES):
        for number in range(count):
            job.state[job.drifting[number]] = job.origin[number] + h * _weighed(job, stage, number)
        job.work[Slot.TIME.value] = job.t[0] + h * job.tableau[TIMES_ROW * STAGES + stage]
        run_stage(job, job.rates)
        _keep_slopes(job, stage)

    worst = 0.0
    for number in range(count + 1):
        for power in range(POWERS):
            job.curve[POWERS * number + power] = h * _weighed(job, ERROR_ROW + 1 + power, number)
        if number < count:
            size = max(abs(job.origin[number]), abs(job.state[job.drifting[number]]))
            allowed = _ABSOLUTE + _RELATIVE * size
        else:
            allowed = _ALLOWED_IN_INTEGRAL if follows_rates else math.inf
        error = abs(h * _weighed(job, ERROR_ROW, number)) / allowed
        worst = max(worst, error if error == error else math.inf)
    return worst


def _keep_slopes(job: Job, stage: int) -> None:
    count, total = job.drifting_count, 0.0
    for number in range(count):
        job.stage_slopes[STAGES * number + stage] = job.slopes[job.drifting[number]]
    for channel in range(job.flow_count):
        total += job.slopes[job.places[channel]]
    job.stage_slopes[STAGES * count + stage] = total


def _weighed(job: Job, row: int, number: int) -> float:
    total = 0.0
    for stage in range(min(row, STAGES)):
        total += job.tableau[row * STAGES + stage] * job.stage_slopes[STAGES * number + stage]
    return total


def _rise(job: Job, number: int, share: float) -> float:
    curve, at = job.curve, POWERS * number
    higher = curve[at + 1] + share * (curve[at + 2] + share * curve[at + 3])
    return share * (curve[at] + share * higher)


def stand_at(job: Job, h: float, share: float) -> None:
    job.work[Slot.TIME.value] = job.t[0] + share * h
    for number in range(job.drifting_count):
        rise = _rise(job, number, share) if share > 0.0 else 0.0
        job.state[job.drifting[number]] = job.origin[number] + rise


def integral_at(job: Job, share: float) -> float:
    return _rise(job, job.drifting_count, share)


def share_reaching(job: Job, budget: float) -> float:
    """By Newton's method, kept within a bracket."""
    curve, at = job.curve, POWERS * job.drifting_count
    if integral_at(job, 1.0) <= budget:
        return 1.0
    low, high, share = 0.0, 1.0, budget / integral_at(job, 1.0)
    for _ in range(60):
        excess = integral_at(job, share) - budget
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


def advance_smoothly(job: Job) -> None:
    total = total_rate(job, 0)
    if job.trouble or not glide(job, next_halt(job), job.budget[0], total):
        return

    run_stage(job, job.rates)
    total = total_rate(job, 0)
    if total > 0.0:
        fire(job, 0, choose(job, 0, job.pick[0] * total))
    draw_next_event(job, 0)


def glide(job: Job, halt: float, budget: float, total: float) -> bool:
    """One step from freshly worked out rates, cut short at a crossing. Whether an event is due."""
    if budget <= 0.0:
        return True
    t, wanted = job.t[0], min(job.h, job.max_step)
    h = min(wanted, halt - t, 1.5 * budget / total if total > 0.0 else math.inf)
    h = resolved_step(job, h)
    error = try_step(job, h, budget < math.inf)
    job.steps[0] += _STEPS_OF_A_GLIDE
    growth = min(5.0, max(0.2, 0.8 * error**-0.2))
    if h == wanted or error > 1.0:
        job.h = h * growth
    if job.h < _SHORTEST * max(abs(t), job.max_step):
        give_up(job, 0, STALLED, 0, 0.0)
    if error > 1.0:
        stand_at(job, h, 0.0)
        return False

    is_at_halt = h == halt - t
    is_due = integral_at(job, 1.0) >= budget - (_ALL_BUT if is_at_halt else 0.0)
    share = share_reaching(job, budget) if is_due else 1.0
    is_crossed = job.has_guards != 0 and _is_crossed(job, h, share)
    if is_crossed:
        share, is_due = _first_crossing(job, h, share), False
    if job.watch_count:
        _look_along(job, h, share)

    stand_at(job, h, share)
    job.t[0] = halt if is_at_halt and share == 1.0 else t + share * h
    job.budget[0] = budget - integral_at(job, share)
    is_quick = is_crossed and share * h < _QUICK * job.max_step
    job.quick_switches = job.quick_switches + 1 if is_quick else 0
    if job.quick_switches > _MOST_QUICK_SWITCHES:
        give_up(job, 0, CHATTER, 0, 0.0)
    if is_crossed:
        decide(job, 0)
    return is_due


def _is_crossed(job: Job, h: float, share: float) -> bool:
    stand_at(job, h, share)
    run_stage(job, job.guards)
    return job.work[Slot.CROSSED.value] != 0.0


def _first_crossing(job: Job, h: float, high: float) -> float:
    low = 0.0
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        if _is_crossed(job, h, middle):
            high = middle
        else:
            low = middle
    return high


def _look_along(job: Job, h: float, share: float) -> None:
    stand_at(job, h, 0.0)
    longest = max(gentle_step(job, job.max_step), h)
    looks = 1 + int(_LOOKS_PER_LONGEST_STEP * share * h / longest)
    for look in range(1, looks + 1):
        stand_at(job, h, share * look / looks)
        run_stage(job, job.watch)
        look_for_peaks(job, 0, job.work[Slot.TIME.value])
