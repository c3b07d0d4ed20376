"""Take blocks of runs from start to end. Each lane has its own time and its own step."""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper import workspace
from compartmentc.engine.stepper.basics import (
    copy_where,
    end_runs,
    greater,
    interpolate,
    is_finite,
    lesser,
    time_at,
)
from compartmentc.engine.stepper.events import (
    first_crossing,
    leave,
    pass_crossing,
    pass_scheduled_stops,
)
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    call,
    element,
    export,
    fetch,
    lane_numbers,
    largest,
    set_element,
    where,
)
from compartmentc.engine.stepper.output import (
    forget_peaks,
    record_standstill,
    record_step,
    report_rows,
    watch_present,
    watch_step,
)
from compartmentc.engine.stepper.step_control import attempt_step, first_step, shortest_step
from compartmentc.engine.stepper.troughs import forget_troughs, watch_troughs
from compartmentc.engine.stepper.workspace import Mask, OdeWorkspace


def work_through(job: OdeWorkspace) -> None:
    """Carry on until `first_run` reaches `run_count`, or patience runs out."""
    steps_left = job.patience
    while job.first_run < job.run_count:
        if job.reporting:
            report_rows(job, load_block(job))
        else:
            if job.attempts == 0:
                begin(job, load_block(job))
            while any_lane(job.status == workspace.RUNNING):
                accepted = attempt_step(job)
                if any_lane(accepted):
                    finish_step(job, accepted)
                steps_left -= 1
                if steps_left <= 0:
                    return
            hand_in(job)
        job.first_run = job.first_run + job.lane_count
        job.attempts = 0


def load_block(job: OdeWorkspace) -> Mask:
    """Set the next runs up, and say which lanes hold one. Spare lanes repeat the last."""
    job.run = lesser(lane_numbers(job) + float(job.first_run), broadcast(job.run_count - 1.0))
    fetch(job, job.work, job.input_links, job.inputs, job.run * float(job.input_width))
    set_element(
        job, job.work, Register.FIRST_SPARE.value, broadcast(float(job.run_count - job.first_run))
    )
    for i in range(job.vectors):
        job.y[i] = broadcast(0.0)
    call(job, job.setup, job.y, job.k2)
    return _holds_a_run(job)


def _holds_a_run(job: OdeWorkspace) -> Mask:
    return lane_numbers(job) + float(job.first_run) < float(job.run_count)


def begin(job: OdeWorkspace, here: Mask) -> None:
    job.status = where(here, workspace.RUNNING, workspace.DONE)
    job.t = element(job, job.work, Register.START.value)
    job.duration = job.end - job.t
    job.steps = job.row = job.quick_switches = job.forced_steps = job.stiff_signs = broadcast(0.0)
    job.last_switch = broadcast(-math.inf)
    job.last_error = broadcast(1.0)
    forget_peaks(job)
    _size_up(job)
    forget_troughs(job)

    end_runs(job, ~(is_finite(job, job.y) & (abs(job.t) < math.inf)), workspace.BAD_START)
    record_standstill(job, job.status == workspace.RUNNING, job.t)
    leave(
        job, job.status == workspace.RUNNING, element(job, job.work, Register.START_TANGENT.value)
    )
    _settle(job)
    job.h_next = first_step(job)


def _size_up(job: OdeWorkspace) -> None:
    size, lowest = broadcast(0.0), broadcast(0.0)
    for i in range(job.state_vectors):
        count = where(job.is_count[i] != 0.0, job.y[i], 0.0)
        size, lowest = greater(abs(count), size), lesser(count, lowest)
    size = largest(job, size)
    end_runs(job, largest(job, -lowest) > workspace.ROUND_OFF * size, workspace.BAD_START)
    job.size = where(size > 0.0, size, 1.0)

    for i in range(job.state_vectors):
        least = workspace.LEAST_MAGNITUDE * where(job.y[i] == 0.0, job.size, abs(job.y[i]))
        has_floor = (job.is_count[i] == 0.0) & (job.numbers[i] * float(job.is_deep) == 0.0)
        job.floor[i] = where(has_floor, least, 0.0)
        job.trough_level[i] = least


def finish_step(job: OdeWorkspace, here: Mask) -> None:
    """Make an accurate step the present, or as much of it as comes before a crossing."""
    reach, until = broadcast(1.0), job.t_new
    crossed = here & ~here
    if job.has_guards:
        share = first_crossing(job, here)
        crossed = share <= 1.0
        if any_lane(crossed):
            reach = where(crossed, share, reach)
            until = where(crossed, time_at(job, reach), until)
            interpolate(job, reach)
            copy_where(job, crossed, job.sample, job.y_new)
            # At rest on a threshold, a step too long to be stable crosses it at once, every time.
            shorter = greater(0.5 * job.h, workspace.SHORT_STEP * job.duration)
            job.h_next = where(share < workspace.EARLY, lesser(shorter, job.h_next), job.h_next)

    here = here & ~_goes_negative(job, here)
    if job.watch_count:
        watch_step(job, here, reach)
    record_step(job, here, reach, until)
    watch_troughs(job, here, crossed, until)

    job.t = where(here, until, job.t)
    _move_on(job, here, crossed)
    if any_lane(here & crossed):
        pass_crossing(job, here & crossed)
    _settle(job)


def _move_on(job: OdeWorkspace, here: Mask, crossed: Mask) -> None:
    """Round-off below zero is cleared, but at a crossing it is left for the conditions to see."""
    y, y_new, k1, k7, is_count = job.y, job.y_new, job.k1, job.k7, job.is_count
    for i in range(job.vectors):
        is_round_off = ~crossed & (is_count[i] != 0.0) & (y_new[i] < 0.0)
        y[i] = where(here, where(is_round_off, 0.0, y_new[i]), y[i])
        k1[i] = where(here, k7[i], k1[i])


def _goes_negative(job: OdeWorkspace, here: Mask) -> Mask:
    """Such a step is halved, again and again, which finds the time at which zero is passed."""
    y, y_new, is_count, rtol = job.y, job.y_new, job.is_count, job.rtol
    slack = job.atol + workspace.ROUND_OFF * job.size
    verdict = broadcast(0.0)
    for i in range(job.state_vectors):
        is_below = (is_count[i] != 0.0) & (y_new[i] < -(slack + rtol * y[i]))
        if any_lane(is_below):
            is_certain = (y[i] == 0.0) & (job.k1[i] < 0.0)
            verdict = greater(verdict, where(is_below, where(is_certain, 2.0, 1.0), 0.0))

    verdict = where(here, largest(job, verdict), 0.0)
    is_below = verdict > 0.0
    if any_lane(is_below):
        is_found = (verdict > 1.0) | (job.h <= 2.0 * shortest_step(job))
        end_runs(job, is_below & is_found, workspace.NEGATIVE)
        job.h_next = where(is_below, 0.5 * job.h, job.h_next)
    return is_below


def _settle(job: OdeWorkspace) -> None:
    pass_scheduled_stops(job)
    is_over = (job.status == workspace.RUNNING) & (job.t >= job.end)
    if any_lane(is_over):
        if job.watch_count:
            watch_present(job, is_over)
        record_standstill(job, is_over, broadcast(math.inf))
        end_runs(job, is_over, workspace.DONE)


def hand_in(job: OdeWorkspace) -> None:
    set_element(job, job.work, Register.STATUS.value, job.status)
    set_element(job, job.work, Register.STEPS.value, job.steps)
    start = job.run * float(job.result_width)
    export(job, job.work, job.result_links, job.results, start, _holds_a_run(job))
