"""Locate the moment within a step at which a condition on the state flips."""

import math

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.engine.stepper import limits
from compartmentc.engine.stepper.basics import (
    copy_where,
    end_runs,
    evaluate,
    greater,
    interpolate,
    time_at,
)
from compartmentc.engine.stepper.job import Job, Lanes, Mask
from compartmentc.engine.stepper.lanes import element, lanes, largest, set_element, some, where
from compartmentc.engine.stepper.stops import arrive, leave, move_tangents

_LOOKS_PER_STEP = 8
_HALVINGS = 52


def first_crossing(job: Job, here: Mask) -> Lanes:
    """The share of the step just past the first flip, or infinity where there is none."""
    before, after = lanes(0.0), lanes(math.inf)
    for look in range(1, _LOOKS_PER_STEP + 1):
        share = lanes(look / _LOOKS_PER_STEP)
        after = where(here & (after > 1.0) & _has_crossed(job, share), share, after)
        before = where(after > 1.0, share, before)

    found = after <= 1.0
    if some(found):
        for _ in range(_HALVINGS):
            middle = where(found, 0.5 * (before + after), 0.0)
            crossed = _has_crossed(job, middle)
            after = where(found & crossed, middle, after)
            before = where(crossed, before, middle)
    return after


def _has_crossed(job: Job, share: Lanes) -> Mask:
    interpolate(job, share)
    evaluate(job, job.guards, time_at(job, share), job.sample, job.k2)
    return element(job, job.work, Slot.CROSSED.value) > 0.0


def pass_crossing(job: Job, here: Mask) -> None:
    is_quick = job.t - job.last_switch <= limits.QUICK * job.duration
    quick_switches = where(is_quick, job.quick_switches + 1.0, 0.0)
    job.quick_switches = where(here, quick_switches, job.quick_switches)
    job.last_switch = where(here, job.t, job.last_switch)
    # Strata that are nearly alike cross one after another, which is no chatter.
    states = lanes(0.0)
    for i in range(job.state_vectors):
        states = greater(job.numbers[i], states)
    most = limits.MOST_QUICK_SWITCHES + 2.0 * largest(job, states)
    end_runs(job, here & (job.quick_switches > most), limits.CHATTER)
    here = here & (job.status == limits.RUNNING)
    if not some(here):
        return

    shift = lanes(0.0)
    if job.vectors > job.state_vectors:
        shift = _shift_of_crossing(job, here)
    arrive(job, here, shift)
    leave(job, here, shift)


def _shift_of_crossing(job: Job, here: Mask) -> Lanes:
    """The gap stays 0, so the crossing moves by minus its tangent over its speed."""
    evaluate(job, job.rates, job.t, job.y, job.k2)
    copy_where(job, here, job.y, job.sample)
    change = _gap_change(job, 0.0)
    move_tangents(job, job.sample, here, lanes(1.0), job.k2)
    speed = _gap_change(job, 1.0) - change
    return where((change == 0.0) | (speed == 0.0), 0.0, -change / speed)


def _gap_change(job: Job, time_shift: float) -> Lanes:
    set_element(job, job.work, Slot.TIME_SHIFT.value, lanes(time_shift))
    evaluate(job, job.guards, job.t, job.sample, job.k6)
    return element(job, job.work, Slot.GAP_CHANGE.value)
