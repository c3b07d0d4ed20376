"""Helpers that the parts of the loop share, among them the evaluation of the interpolant."""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.lanes import broadcast, call, run_max, set_element, where
from compartmentc.engine.stepper.workspace import (
    RUNNING,
    TOO_MANY_STEPS,
    Kernel,
    Lanes,
    Mask,
    OdeWorkspace,
    Vectors,
)
from compartmentc.symbolic.instants import TIME_RTOL


def maximum(first: Lanes, second: Lanes) -> Lanes:
    """If either is NaN, this gives the second, as does `minimum`."""
    return where(first > second, first, second)


def minimum(first: Lanes, second: Lanes) -> Lanes:
    return where(first < second, first, second)


def just_after(t: Lanes) -> Lanes:
    """The latest time that counts as the same instant."""
    return t + TIME_RTOL * abs(t)


def end_runs(ws: OdeWorkspace, mask: Mask, status: float) -> None:
    ws.status = where(mask & (ws.status == RUNNING), status, ws.status)


def count_step(ws: OdeWorkspace, mask: Mask) -> None:
    ws.steps = where(mask, ws.steps + 1.0, ws.steps)
    end_runs(ws, ws.steps > ws.max_steps, TOO_MANY_STEPS)


def evaluate(ws: OdeWorkspace, kernel: Kernel, t: Lanes, y: Vectors, dydt: Vectors) -> None:
    set_element(ws, ws.work, Register.TIME.value, t)
    call(ws, kernel, y, dydt)


def copy_where(ws: OdeWorkspace, mask: Mask, source: Vectors, target: Vectors) -> None:
    for i in range(ws.vectors):
        target[i] = where(mask, source[i], target[i])


def all_finite(ws: OdeWorkspace, values: Vectors) -> Mask:
    invalid = broadcast(0.0)
    for i in range(ws.vectors):
        invalid = where(abs(values[i]) < math.inf, invalid, 1.0)
    return run_max(ws, invalid) == 0.0


def interpolate(ws: OdeWorkspace, theta: Lanes) -> Lanes:
    """Put y(t + theta h) into `y_tmp`, and return the least of its elements and 0."""
    y, c1, c2, c3, c4, y_tmp = ws.y, ws.c1, ws.c2, ws.c3, ws.c4, ws.y_tmp
    lowest = broadcast(0.0)
    for i in range(ws.vectors):
        value = y[i] + theta * (c1[i] + theta * (c2[i] + theta * (c3[i] + theta * c4[i])))
        y_tmp[i], lowest = value, minimum(value, lowest)
    return lowest


def dense_increment(ws: OdeWorkspace, i: int, theta: Lanes) -> Lanes:
    """y(t + theta h) - y(t), without cancellation."""
    return theta * (ws.c1[i] + theta * (ws.c2[i] + theta * (ws.c3[i] + theta * ws.c4[i])))


def time_at(ws: OdeWorkspace, theta: Lanes) -> Lanes:
    return minimum(ws.t + theta * ws.h, ws.t_new)
