"""Small steps that the parts of the solver share."""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.lanes import broadcast, call, largest, set_element, where
from compartmentc.engine.stepper.workspace import (
    RUNNING,
    Kernel,
    Lanes,
    Mask,
    OdeWorkspace,
    Vectors,
)
from compartmentc.symbolic.instants import TIME_RTOL


def greater(first: Lanes, second: Lanes) -> Lanes:
    return where(first > second, first, second)


def lesser(first: Lanes, second: Lanes) -> Lanes:
    return where(first < second, first, second)


def just_after(time: Lanes) -> Lanes:
    return time + TIME_RTOL * abs(time)


def end_runs(job: OdeWorkspace, mask: Mask, status: float) -> None:
    job.status = where(mask & (job.status == RUNNING), status, job.status)


def evaluate(
    job: OdeWorkspace, kernel: Kernel, time: Lanes, state: Vectors, slopes: Vectors
) -> None:
    set_element(job, job.work, Register.TIME.value, time)
    call(job, kernel, state, slopes)


def copy_where(job: OdeWorkspace, mask: Mask, source: Vectors, target: Vectors) -> None:
    for i in range(job.vectors):
        target[i] = where(mask, source[i], target[i])


def is_finite(job: OdeWorkspace, values: Vectors) -> Mask:
    wrong = broadcast(0.0)
    for i in range(job.vectors):
        wrong = where(abs(values[i]) < math.inf, wrong, 1.0)
    return largest(job, wrong) == 0.0


def interpolate(job: OdeWorkspace, share: Lanes) -> Lanes:
    """Put the state at this share of the step into `sample`. Gives the lowest value, or 0."""
    y, c1, c2, c3, c4, sample = job.y, job.c1, job.c2, job.c3, job.c4, job.sample
    lowest = broadcast(0.0)
    for i in range(job.vectors):
        value = y[i] + share * (c1[i] + share * (c2[i] + share * (c3[i] + share * c4[i])))
        sample[i], lowest = value, lesser(value, lowest)
    return lowest


def rise(job: OdeWorkspace, i: int, share: Lanes) -> Lanes:
    return share * (job.c1[i] + share * (job.c2[i] + share * (job.c3[i] + share * job.c4[i])))


def time_at(job: OdeWorkspace, share: Lanes) -> Lanes:
    return lesser(job.t + share * job.h, job.t_new)
