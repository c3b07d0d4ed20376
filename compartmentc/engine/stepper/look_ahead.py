"""Shorten a step until it passes over nothing in t. symbolic/look_ahead.py has the tests."""

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.engine.stepper.basics import evaluate, greater, lesser
from compartmentc.engine.stepper.job import Job, Lanes, Mask
from compartmentc.engine.stepper.lanes import element, lanes, set_element, some, where
from compartmentc.symbolic.instants import EARLIEST, SAME_INSTANT


def is_unresolved(job: Job, step: Lanes) -> Mask:
    set_element(job, job.work, Slot.STEP.value, step)
    evaluate(job, job.look_ahead, job.t, job.y, job.k2)
    return element(job, job.work, Slot.UNRESOLVED.value) > 0.0


def resolved_step(job: Job, step: Lanes) -> Lanes:
    """Halve the step until it is resolved, and end it just past the first switch or kink."""
    instant = SAME_INSTANT * greater(abs(job.t), EARLIEST * job.duration)
    too_long = is_unresolved(job, step) & (step > instant)
    while some(too_long):
        step = where(too_long, 0.5 * step, step)
        too_long = is_unresolved(job, step) & (step > instant)

    before, after = lanes(0.0), step
    is_open = _switches(job) & (step > instant)
    while some(is_open):
        middle = 0.5 * (before + after)
        is_unresolved(job, middle)
        after = where(is_open & _switches(job), middle, after)
        before = where(_switches(job), before, middle)
        is_open = is_open & (after - before > instant)
    return lesser(after + instant, step)


def _switches(job: Job) -> Mask:
    return element(job, job.work, Slot.SWITCHES.value) > 0.0
