"""Shorten a step until it passes over nothing in t. symbolic/look_ahead.py has the tests."""

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.engine.stepper.job import Kernel
from compartmentc.stochastic.walker.basics import run_stage
from compartmentc.stochastic.walker.job import Job
from compartmentc.symbolic.instants import EARLIEST, SAME_INSTANT


def is_unresolved(job: Job, stage: Kernel, step: float) -> bool:
    job.work[Slot.TIME.value], job.work[Slot.STEP.value] = job.t[0], step
    run_stage(job, stage)
    return job.work[Slot.UNRESOLVED.value] > 0.0


def _instant(job: Job) -> float:
    return SAME_INSTANT * max(abs(job.t[0]), EARLIEST * (job.end - job.work[Slot.START.value]))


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
