"""What happens at a stop: transfers, new decisions, and the jump in the sensitivities."""

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.engine.stepper import limits
from compartmentc.engine.stepper.basics import (
    copy_where,
    end_runs,
    evaluate,
    greater,
    is_finite,
    just_after,
)
from compartmentc.engine.stepper.job import Job, Lanes, Mask, Vectors
from compartmentc.engine.stepper.lanes import element, lanes, largest, set_element, some, where
from compartmentc.engine.stepper.troughs import watch_inflows, watch_transfers


def pass_scheduled_stops(job: Job) -> None:
    due = (job.status == limits.RUNNING) & (just_after(job.t) >= job.next_stop)
    while some(due):
        shift = element(job, job.work, Slot.NEXT_SHIFT.value)
        arrive(job, due, shift)
        leave(job, due, shift)
        job.steps = where(due, job.steps + 1.0, job.steps)
        end_runs(job, due & (job.steps > job.max_steps), limits.TOO_LONG)
        due = (job.status == limits.RUNNING) & (just_after(job.t) >= job.next_stop)


def arrive(job: Job, here: Mask, shift: Lanes) -> None:
    """A stop that comes `shift` later is reached after that much more of the old slope."""
    if job.vectors > job.state_vectors:
        evaluate(job, job.rates, job.t, job.y, job.k2)
        move_tangents(job, job.y, here, shift, job.k2)


def leave(job: Job, here: Mask, shift: Lanes) -> None:
    job.stop_count = job.stop_count + 1
    set_element(job, job.work, Slot.MASK.value, where(here, 1.0, 0.0))
    set_element(job, job.work, Slot.TIME_SHIFT.value, shift)
    copy_where(job, here, job.y, job.sample)
    evaluate(job, job.jump, job.t, job.y, job.k2)
    end_runs(job, here & ~is_finite(job, job.y), limits.OVERDRAWN)
    end_runs(job, here & _is_overdrawn(job), limits.OVERDRAWN)
    watch_transfers(job, here)

    # Deciding first lets `S >= 0` see that S has just passed zero.
    evaluate(job, job.decide, job.t, job.y, job.k2)
    job.next_stop = element(job, job.work, Slot.NEXT_STOP.value)
    clear_round_off(job, here & (job.status == limits.RUNNING))

    evaluate(job, job.rates, job.t, job.y, job.k2)
    if job.vectors > job.state_vectors:
        move_tangents(job, job.y, here, -shift, job.k2)
        evaluate(job, job.rates, job.t, job.y, job.k2)
    copy_where(job, here, job.k2, job.k1)
    watch_inflows(job, here, job.k1)
    end_runs(job, here & (job.t < job.end) & ~is_finite(job, job.k1), limits.NOT_FINITE)


def move_tangents(job: Job, state: Vectors, here: Mask, shift: Lanes, slopes: Vectors) -> None:
    states = job.state_vectors
    moves = here & (shift != 0.0)
    for i in range(states):
        state[states + i] = where(moves, state[states + i] + shift * slopes[i], state[states + i])


def clear_round_off(job: Job, here: Mask) -> None:
    y, is_count = job.y, job.is_count
    for i in range(job.state_vectors):
        y[i] = where(here & (is_count[i] != 0.0) & (y[i] < 0.0), 0.0, y[i])


def _is_overdrawn(job: Job) -> Mask:
    """Whether the jump took more than a compartment held. `sample` is the state before it."""
    overdrawn = lanes(0.0)
    for i in range(job.state_vectors):
        before = job.sample[i]
        slack = limits.ROUND_OFF * greater(before, job.size)
        is_short = (job.is_count[i] != 0.0) & (job.y[i] < -slack) & (job.y[i] < before)
        overdrawn = where(is_short, 1.0, overdrawn)
    return largest(job, overdrawn) != 0.0
