"""Between events, when rates follow t or a variable. A run is then alone in its job.

The total rate is integrated beside the variables, by the deterministic solver's Runge-Kutta pair,
and the event is placed where the integral reaches the budget.
"""

import math

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.stochastic.walker.basics import fire, give_up, look_for_peaks, run_stage
from compartmentc.stochastic.walker.direct import choose, total_rate
from compartmentc.stochastic.walker.job import CHATTER, STALLED, Job
from compartmentc.stochastic.walker.look_ahead import gentle_step, resolved_step
from compartmentc.stochastic.walker.runge_kutta import (
    integral_at,
    share_reaching,
    stand_at,
    try_step,
)
from compartmentc.stochastic.walker.stops import decide, next_halt
from compartmentc.stochastic.walker.streams import draw_next_event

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
