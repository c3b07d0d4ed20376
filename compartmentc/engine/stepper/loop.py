"""The integration loop. It takes runs a block at a time, each lane with its own t and step size."""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.basics import (
    all_finite,
    copy_where,
    end_runs,
    interpolate,
    just_after,
    maximum,
    minimum,
    time_at,
)
from compartmentc.engine.stepper.events import (
    apply_event,
    first_crossing,
    handle_crossing,
    handle_scheduled_events,
    skip_past_events,
)
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    call,
    gather,
    get_element,
    lane_indices,
    load_columns,
    run_max,
    set_element,
    store_columns,
    where,
)
from compartmentc.engine.stepper.method import Method
from compartmentc.engine.stepper.output import (
    log_step,
    record_constant,
    record_step,
    report_rows,
    reset_peaks,
    update_peaks,
    update_peaks_at_end,
)
from compartmentc.engine.stepper.step_control import attempt_step, initial_step, min_step
from compartmentc.engine.stepper.troughs import flag_open_troughs, reset_troughs, track_step
from compartmentc.engine.stepper.workspace import (
    BAD_START,
    DONE,
    MIN_MAGNITUDE,
    NEGATIVE,
    ROUND_OFF,
    RUNNING,
    Mask,
    OdeWorkspace,
)

# A crossing before this theta halves the next step, but not below this fraction of the duration.
_EARLY_THETA, _MIN_HALVED_STEP = 0.05, 1e-5


def integrate(ws: OdeWorkspace, method: Method) -> None:
    """Advance until `first_run` reaches `run_count`, or `steps_per_call` steps have been tried.

    When steps are logged it also returns after each block, so a call adds at most
    `steps_per_call` + 2 entries to the log, all of them of one block.
    """
    steps_left = ws.steps_per_call
    while ws.first_run < ws.run_count:
        if ws.is_report_pass:
            report_rows(ws, _load_block(ws))
        else:
            if ws.attempts == 0:
                _start_runs(ws, _load_block(ws))
            while any_lane(ws.status == RUNNING):
                accepted = attempt_step(ws, method)
                if any_lane(accepted):
                    _accept_step(ws, accepted)
                steps_left -= 1
                if steps_left <= 0:
                    return
            _store_results(ws)
        ws.first_run = ws.first_run + ws.lane_count
        ws.attempts = 0
        if ws.logs_steps:
            return


def _load_block(ws: OdeWorkspace) -> Mask:
    """Run `setup` for the next runs, and return the lanes in use. The others repeat the last."""
    ws.run = minimum(lane_indices(ws) + float(ws.first_run), broadcast(ws.run_count - 1.0))
    load_columns(ws, ws.work, ws.input_map, ws.inputs, ws.run * float(ws.input_width))
    runs_left = broadcast(float(ws.run_count - ws.first_run))
    set_element(ws, ws.work, Register.FIRST_SPARE.value, runs_left)
    for i in range(ws.vectors):
        ws.y[i] = broadcast(0.0)
    call(ws, ws.setup, ws.y, ws.f_tmp)
    return _lanes_in_use(ws)


def _lanes_in_use(ws: OdeWorkspace) -> Mask:
    return lane_indices(ws) + float(ws.first_run) < float(ws.run_count)


def _start_runs(ws: OdeWorkspace, mask: Mask) -> None:
    """Until the model's start the state is constant. A restart at or after it begins at its t0."""
    start, t0 = get_element(ws, ws.work, Register.START.value), broadcast(-math.inf)
    if ws.t0_column >= 0:
        at = ws.run * float(ws.input_width) + float(ws.t0_column)
        t0 = gather(ws.inputs, at)
        load_columns(ws, ws.y, ws.y0_map, ws.inputs, at + 1.0)

    ws.status = where(mask, RUNNING, DONE)
    ws.t = maximum(t0, start)
    ws.duration = ws.t_end - ws.t
    ws.steps = ws.row = ws.rapid_crossings = ws.forced_steps = ws.stiff_checks = broadcast(0.0)
    ws.last_event = ws.last_crossing = broadcast(-math.inf)
    ws.previous_error_root = broadcast(1.0)
    reset_peaks(ws)
    _set_error_scales(ws)
    reset_troughs(ws)
    end_runs(ws, ~(all_finite(ws, ws.y) & (abs(ws.t) < math.inf)), BAD_START)

    if ws.logs_steps:
        log_step(ws, mask, t0, broadcast(math.inf))
    if ws.t0_column >= 0:
        skip_past_events(ws, (ws.status == RUNNING) & (just_after(t0) >= start))
    record_constant(ws, ws.status == RUNNING, ws.t)
    apply_event(ws, ws.status == RUNNING, get_element(ws, ws.work, Register.START_TANGENT.value))
    _handle_tstops(ws)
    ws.h_next = initial_step(ws)


def _set_error_scales(ws: OdeWorkspace) -> None:
    """Set `scale` and `floor`. Compartments have no floor, and on a retry nor have variables."""
    scale, lowest = broadcast(0.0), broadcast(0.0)
    for i in range(ws.state_vectors):
        count = where(ws.is_compartment[i] != 0.0, ws.y[i], 0.0)
        scale, lowest = maximum(abs(count), scale), minimum(count, lowest)
    scale = run_max(ws, scale)
    end_runs(ws, run_max(ws, -lowest) > ROUND_OFF * scale, BAD_START)
    ws.scale = where(scale > 0.0, scale, 1.0)

    for i in range(ws.state_vectors):
        floor = MIN_MAGNITUDE * where(ws.y[i] == 0.0, ws.scale, abs(ws.y[i]))
        has_floor = (ws.is_compartment[i] == 0.0) & (ws.state_number[i] * float(ws.is_retry) == 0.0)
        ws.floor[i] = where(has_floor, floor, 0.0)
        ws.trough_level[i] = floor


def _accept_step(ws: OdeWorkspace, mask: Mask) -> None:
    """Record the step and advance to its end, or to its first crossing."""
    theta_end, t_stop = broadcast(1.0), ws.t_new
    crossed = mask & ~mask
    if ws.has_guards:
        theta = first_crossing(ws, mask)
        crossed = theta <= 1.0
        if any_lane(crossed):
            theta_end = where(crossed, theta, theta_end)
            t_stop = where(crossed, time_at(ws, theta_end), t_stop)
            interpolate(ws, theta_end)
            copy_where(ws, crossed, ws.y_tmp, ws.y_new)
            # From a steady state on a threshold, an unstable step crosses it at once, every time.
            halved = maximum(0.5 * ws.h, _MIN_HALVED_STEP * ws.duration)
            ws.h_next = where(theta < _EARLY_THETA, minimum(halved, ws.h_next), ws.h_next)

    mask = mask & ~_reject_negative(ws, mask)
    if ws.watch_count:
        update_peaks(ws, mask, theta_end)
    if ws.logs_steps:
        log_step(ws, mask, ws.t, ws.h)
    record_step(ws, mask, theta_end, t_stop)
    track_step(ws, mask, crossed, t_stop)

    ws.t = where(mask, t_stop, ws.t)
    _advance_state(ws, mask, crossed)
    if any_lane(mask & crossed):
        handle_crossing(ws, mask & crossed)
    _handle_tstops(ws)


def _advance_state(ws: OdeWorkspace, mask: Mask, crossed: Mask) -> None:
    """Round-off below zero is cleared, but at a crossing it is left for the conditions to see."""
    y, y_new, f, f_new, is_compartment = ws.y, ws.y_new, ws.f, ws.f_new, ws.is_compartment
    for i in range(ws.vectors):
        is_round_off = ~crossed & (is_compartment[i] != 0.0) & (y_new[i] < 0.0)
        y[i] = where(mask, where(is_round_off, 0.0, y_new[i]), y[i])
        f[i] = where(mask, f_new[i], f[i])


def _reject_negative(ws: OdeWorkspace, mask: Mask) -> Mask:
    """Halve the steps that take a compartment below zero. Repeated, this locates the time."""
    y, y_new, is_compartment, rtol = ws.y, ws.y_new, ws.is_compartment, ws.rtol
    slack = ws.atol + ROUND_OFF * ws.scale
    # 1 if a compartment ends below zero, and 2 if it is empty and draining already.
    severity = broadcast(0.0)
    for i in range(ws.state_vectors):
        is_negative = (is_compartment[i] != 0.0) & (y_new[i] < -(slack + rtol * y[i]))
        if any_lane(is_negative):
            is_certain = (y[i] == 0.0) & (ws.f[i] < 0.0)
            severity = maximum(severity, where(is_negative, where(is_certain, 2.0, 1.0), 0.0))

    severity = where(mask, run_max(ws, severity), 0.0)
    is_negative = severity > 0.0
    if any_lane(is_negative):
        is_located = (severity > 1.0) | (ws.h <= 2.0 * min_step(ws))
        end_runs(ws, is_negative & is_located, NEGATIVE)
        ws.h_next = where(is_negative, 0.5 * ws.h, ws.h_next)
    return is_negative


def _handle_tstops(ws: OdeWorkspace) -> None:
    """Handle the scheduled events that are due, and then the end of the run."""
    handle_scheduled_events(ws)
    is_over = (ws.status == RUNNING) & (ws.t >= ws.t_end)
    if any_lane(is_over):
        if ws.watch_count:
            update_peaks_at_end(ws, is_over)
        record_constant(ws, is_over, broadcast(math.inf))
        end_runs(ws, is_over, DONE)


def _store_results(ws: OdeWorkspace) -> None:
    in_use = _lanes_in_use(ws)
    if ws.logs_steps:
        log_step(ws, in_use, ws.t, broadcast(math.inf))
    if ws.keeps_final and not ws.is_retry:
        flag_open_troughs(ws)
    set_element(ws, ws.work, Register.STATUS.value, ws.status)
    set_element(ws, ws.work, Register.STEPS.value, ws.steps)
    store_columns(ws, ws.work, ws.result_map, ws.results, ws.run * float(ws.result_width), in_use)
