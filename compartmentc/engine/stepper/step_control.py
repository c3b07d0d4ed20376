"""Choose the length of each step, and notice when an explicit method is the wrong tool."""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper import workspace
from compartmentc.engine.stepper.basics import end_runs, evaluate, greater, lesser
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    element,
    largest,
    root,
    set_element,
    where,
)
from compartmentc.engine.stepper.tsit5 import judge_step, stiffness, take_step
from compartmentc.engine.stepper.workspace import Lanes, Mask, OdeWorkspace
from compartmentc.symbolic.instants import MIN_TIME_SCALE, TIME_RTOL

# MERGED
# Shorten a step until it passes over nothing in t. symbolic/look_ahead.py has the tests.


def is_unresolved(job: OdeWorkspace, step: Lanes) -> Mask:
    set_element(job, job.work, Register.STEP.value, step)
    evaluate(job, job.look_ahead, job.t, job.y, job.k2)
    return element(job, job.work, Register.UNRESOLVED.value) > 0.0


def resolved_step(job: OdeWorkspace, step: Lanes) -> Lanes:
    """Halve the step until it is resolved, and end it just past the first switch or kink."""
    instant = TIME_RTOL * greater(abs(job.t), MIN_TIME_SCALE * job.duration)
    too_long = is_unresolved(job, step) & (step > instant)
    while any_lane(too_long):
        step = where(too_long, 0.5 * step, step)
        too_long = is_unresolved(job, step) & (step > instant)

    before, after = broadcast(0.0), step
    is_open = _switches(job) & (step > instant)
    while any_lane(is_open):
        middle = 0.5 * (before + after)
        is_unresolved(job, middle)
        after = where(is_open & _switches(job), middle, after)
        before = where(_switches(job), before, middle)
        is_open = is_open & (after - before > instant)
    return lesser(after + instant, step)


def _switches(job: OdeWorkspace) -> Mask:
    return element(job, job.work, Register.SWITCHES.value) > 0.0


# MERGED

_ATTEMPTS_BETWEEN_CHECKS = 32
_SIGNS_OF_STIFFNESS = 8.0
_ROOM_TO_GROW = 50.0
# The implicit solver takes some 40 steps over each quarter of a period.
_ROOM_IN_A_SEASON = 40.0 * _ROOM_TO_GROW


def shortest_step(job: OdeWorkspace) -> Lanes:
    return workspace.SHORTEST_STEP * greater(abs(job.t), 1e-12 * job.duration)


def first_step(job: OdeWorkspace) -> Lanes:
    """A small part of the time in which the quickest state would double."""
    pace = broadcast(0.0)
    for i in range(job.state_vectors):
        size = abs(job.y[i])
        pace = greater(where(size > 0.0, abs(job.k1[i]) / size, 0.0), pace)
    return 0.05 / lesser(greater(largest(job, pace), 5.0 / job.duration), 1e6 / job.duration)


def attempt_step(job: OdeWorkspace) -> Mask:
    """Try a step in every lane, and say where it is accurate enough."""
    running = job.status == workspace.RUNNING
    shortest = shortest_step(job)
    wanted = greater(lesser(job.h_next, broadcast(job.max_step)), shortest)
    limit = lesser(job.next_stop, broadcast(job.end))
    job.t_new = where(running, where(job.t + 1.01 * wanted < limit, job.t + wanted, limit), job.t)
    job.h = job.t_new - job.t
    if job.looks_ahead:
        resolved = resolved_step(job, job.h)
        job.t_new = where(resolved < job.h, job.t + resolved, job.t_new)
        job.h = job.t_new - job.t

    take_step(job)
    error = judge_step(job)

    # A kink beside a count of 1e-30 can defeat even the shortest step, which then does no harm.
    is_forced = (error > 1.0) & (wanted <= shortest)
    job.forced_steps = where(is_forced, job.forced_steps + 1.0, 0.0)
    end_runs(job, is_forced & (error == math.inf), workspace.NOT_FINITE)
    end_runs(job, job.forced_steps > workspace.MOST_FORCED_STEPS, workspace.STALLED)

    job.steps = where(running, job.steps + 1.0, job.steps)
    end_runs(job, job.steps > job.max_steps, workspace.TOO_LONG)
    accepted = (error <= 1.0) | is_forced
    _plan_next_step(job, error, accepted, wanted)

    job.attempts = job.attempts + 1
    if job.attempts % _ATTEMPTS_BETWEEN_CHECKS == 0:
        _look_for_stiffness(job, accepted)
    return accepted & (job.status == workspace.RUNNING)


def _plan_next_step(job: OdeWorkspace, error: Lanes, accepted: Mask, wanted: Lanes) -> None:
    """A PI controller with exponents 3/16 and 1/16: roots are exact and quick in vectors."""
    sixteenth = root(root(root(root(greater(error, broadcast(1e-10))))))
    memory = where(accepted, job.last_error, 1.0)
    factor = greater(
        lesser(0.9 * memory / (sixteenth * sixteenth * sixteenth), broadcast(8.0)), broadcast(0.2)
    )
    proposed = job.h * factor

    # A step cut short by a stop says little about the next.
    was_cut = accepted & (job.h < 0.5 * wanted) & (factor > 1.0)
    job.h_next = where(was_cut, greater(wanted, proposed), proposed)
    job.last_error = where(accepted, greater(sixteenth, broadcast(0.6)), job.last_error)


def _look_for_stiffness(job: OdeWorkspace, accepted: Mask) -> None:
    is_slow = job.end - job.t > workspace.STEPS_WORTH_HANDING_OVER * job.h
    # The implicit solver's steps cost far more, and obey max_step and the look ahead too.
    has_room = _ROOM_TO_GROW * job.h < broadcast(job.max_step)
    if job.looks_ahead:
        is_hopeless = job.h < workspace.QUICK * job.duration
        has_room = has_room & (is_hopeless | ~is_unresolved(job, _ROOM_IN_A_SEASON * job.h))
    is_stiff = is_slow & has_room & (stiffness(job) > 0.3)
    signs = where(is_stiff, job.stiff_signs + 1.0, greater(job.stiff_signs - 1.0, broadcast(0.0)))
    job.stiff_signs = where(accepted, signs, job.stiff_signs)
    end_runs(job, job.stiff_signs >= _SIGNS_OF_STIFFNESS, workspace.STIFF)
