"""What happens at a stop: transfers, new decisions, and the jump in the sensitivities."""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper import workspace
from compartmentc.engine.stepper.basics import (
    copy_where,
    end_runs,
    evaluate,
    greater,
    interpolate,
    is_finite,
    just_after,
    time_at,
)
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    element,
    largest,
    set_element,
    where,
)
from compartmentc.engine.stepper.troughs import watch_inflows, watch_transfers
from compartmentc.engine.stepper.workspace import Lanes, Mask, OdeWorkspace, Vectors


def pass_scheduled_stops(job: OdeWorkspace) -> None:
    due = (job.status == workspace.RUNNING) & (just_after(job.t) >= job.next_stop)
    while any_lane(due):
        shift = element(job, job.work, Register.NEXT_TSTOP_TANGENT.value)
        arrive(job, due, shift)
        leave(job, due, shift)
        job.steps = where(due, job.steps + 1.0, job.steps)
        end_runs(job, due & (job.steps > job.max_steps), workspace.TOO_LONG)
        due = (job.status == workspace.RUNNING) & (just_after(job.t) >= job.next_stop)


def arrive(job: OdeWorkspace, here: Mask, shift: Lanes) -> None:
    """A stop that comes `shift` later is reached after that much more of the old slope."""
    if job.vectors > job.state_vectors:
        evaluate(job, job.rates, job.t, job.y, job.k2)
        move_tangents(job, job.y, here, shift, job.k2)


def leave(job: OdeWorkspace, here: Mask, shift: Lanes) -> None:
    job.stop_count = job.stop_count + 1
    set_element(job, job.work, Register.MASK.value, where(here, 1.0, 0.0))
    set_element(job, job.work, Register.TIME_SHIFT.value, shift)
    copy_where(job, here, job.y, job.sample)
    evaluate(job, job.jump, job.t, job.y, job.k2)
    end_runs(job, here & ~is_finite(job, job.y), workspace.OVERDRAWN)
    end_runs(job, here & _is_overdrawn(job), workspace.OVERDRAWN)
    watch_transfers(job, here)

    # Deciding first lets `S >= 0` see that S has just passed zero.
    evaluate(job, job.decide, job.t, job.y, job.k2)
    job.next_stop = element(job, job.work, Register.NEXT_EVENT.value)
    clear_round_off(job, here & (job.status == workspace.RUNNING))

    evaluate(job, job.rates, job.t, job.y, job.k2)
    if job.vectors > job.state_vectors:
        move_tangents(job, job.y, here, -shift, job.k2)
        evaluate(job, job.rates, job.t, job.y, job.k2)
    copy_where(job, here, job.k2, job.k1)
    watch_inflows(job, here, job.k1)
    end_runs(job, here & (job.t < job.end) & ~is_finite(job, job.k1), workspace.NOT_FINITE)


def move_tangents(
    job: OdeWorkspace, state: Vectors, here: Mask, shift: Lanes, slopes: Vectors
) -> None:
    states = job.state_vectors
    moves = here & (shift != 0.0)
    for i in range(states):
        state[states + i] = where(moves, state[states + i] + shift * slopes[i], state[states + i])


def clear_round_off(job: OdeWorkspace, here: Mask) -> None:
    y, is_count = job.y, job.is_count
    for i in range(job.state_vectors):
        y[i] = where(here & (is_count[i] != 0.0) & (y[i] < 0.0), 0.0, y[i])


def _is_overdrawn(job: OdeWorkspace) -> Mask:
    """Whether the jump took more than a compartment held. `sample` is the state before it."""
    overdrawn = broadcast(0.0)
    for i in range(job.state_vectors):
        before = job.sample[i]
        slack = workspace.ROUND_OFF * greater(before, job.size)
        is_short = (job.is_count[i] != 0.0) & (job.y[i] < -slack) & (job.y[i] < before)
        overdrawn = where(is_short, 1.0, overdrawn)
    return largest(job, overdrawn) != 0.0


# MERGED
# Locate the moment within a step at which a condition on the state flips.

_LOOKS_PER_STEP = 8
_HALVINGS = 52


def first_crossing(job: OdeWorkspace, here: Mask) -> Lanes:
    """The share of the step just past the first flip, or infinity where there is none."""
    before, after = broadcast(0.0), broadcast(math.inf)
    for look in range(1, _LOOKS_PER_STEP + 1):
        share = broadcast(look / _LOOKS_PER_STEP)
        after = where(here & (after > 1.0) & _has_crossed(job, share), share, after)
        before = where(after > 1.0, share, before)

    found = after <= 1.0
    if any_lane(found):
        for _ in range(_HALVINGS):
            middle = where(found, 0.5 * (before + after), 0.0)
            crossed = _has_crossed(job, middle)
            after = where(found & crossed, middle, after)
            before = where(crossed, before, middle)
    return after


def _has_crossed(job: OdeWorkspace, share: Lanes) -> Mask:
    interpolate(job, share)
    evaluate(job, job.guards, time_at(job, share), job.sample, job.k2)
    return element(job, job.work, Register.CROSSED.value) > 0.0


def pass_crossing(job: OdeWorkspace, here: Mask) -> None:
    is_quick = job.t - job.last_switch <= workspace.QUICK * job.duration
    quick_switches = where(is_quick, job.quick_switches + 1.0, 0.0)
    job.quick_switches = where(here, quick_switches, job.quick_switches)
    job.last_switch = where(here, job.t, job.last_switch)
    # Strata that are nearly alike cross one after another, which is no chatter.
    states = broadcast(0.0)
    for i in range(job.state_vectors):
        states = greater(job.numbers[i], states)
    most = workspace.MOST_QUICK_SWITCHES + 2.0 * largest(job, states)
    end_runs(job, here & (job.quick_switches > most), workspace.CHATTER)
    here = here & (job.status == workspace.RUNNING)
    if not any_lane(here):
        return

    shift = broadcast(0.0)
    if job.vectors > job.state_vectors:
        shift = _shift_of_crossing(job, here)
    arrive(job, here, shift)
    leave(job, here, shift)


def _shift_of_crossing(job: OdeWorkspace, here: Mask) -> Lanes:
    """The gap stays 0, so the crossing moves by minus its tangent over its speed."""
    evaluate(job, job.rates, job.t, job.y, job.k2)
    copy_where(job, here, job.y, job.sample)
    change = _gap_change(job, 0.0)
    move_tangents(job, job.sample, here, broadcast(1.0), job.k2)
    speed = _gap_change(job, 1.0) - change
    return where((change == 0.0) | (speed == 0.0), 0.0, -change / speed)


def _gap_change(job: OdeWorkspace, time_shift: float) -> Lanes:
    set_element(job, job.work, Register.TIME_SHIFT.value, broadcast(time_shift))
    evaluate(job, job.guards, job.t, job.sample, job.k6)
    return element(job, job.work, Register.GUARD_TANGENT.value)
