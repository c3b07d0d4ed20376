"""The direct method for propensities that depend on t or on a variable. It uses a single lane.

The cumulative hazard H(t), the integral of the total propensity a0, is integrated beside the
continuous states by Tsit5 (Tsitouras 2011). The next event comes where H reaches -log(r1), which is
found on the dense output, and its channel is selected from the propensities at that time. This is
the method of Haseltine and Rawlings (2002) for hybrid systems.
"""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.workspace import Kernel
from compartmentc.stochastic.ssa.direct import select_channel, sum_propensities
from compartmentc.stochastic.ssa.events import (
    decide,
    fire,
    next_step_end,
    run_stage,
    set_failure,
    update_peaks,
)
from compartmentc.stochastic.ssa.random import draw_next_event
from compartmentc.stochastic.ssa.workspace import (
    CHATTERING,
    ERROR_ROW,
    POWERS,
    STAGES,
    STEP_TOO_SMALL,
    TIMES_ROW,
    SsaWorkspace,
)
from compartmentc.symbolic.instants import MIN_TIME_SCALE, TIME_RTOL

_RTOL, _ATOL = 1e-9, 1e-12
# An error in H is also the probability that it changes whether an event happens.
_HAZARD_ATOL = 1e-9
# An event this close to due at a tstop happens there. So value_at(S, peak_time(I)) sees it.
_HAZARD_SLACK = 1e-7
_PEAK_SAMPLES_PER_STEP = 32
_BISECTIONS = 52
_MIN_RELATIVE_STEP = 1e-14
# In events, for `max_steps`.
_STEP_COST = 4.0
# This many switches in a row, each within this fraction of `max_step`, are chattering.
_MAX_QUICK_SWITCHES, _QUICK_SWITCH = 100, 1e-7


def time_varying_step(ws: SsaWorkspace) -> None:
    total = sum_propensities(ws, 0)
    if ws.status or not integrate_hazard(ws, next_step_end(ws), ws.exponential_threshold[0], total):
        return

    run_stage(ws, ws.rates)
    total = sum_propensities(ws, 0)
    if total > 0.0:
        fire(ws, 0, select_channel(ws, 0, ws.channel_uniform[0] * total))
    draw_next_event(ws, 0)


def integrate_hazard(ws: SsaWorkspace, t_end: float, threshold: float, total: float) -> bool:
    """One step from a current `dydt`, cut at an event or a crossing. True if an event is due."""
    if threshold <= 0.0:
        return True
    t, proposed = ws.t[0], min(ws.dt, ws.max_step)
    dt = min(proposed, t_end - t, 1.5 * threshold / total if total > 0.0 else math.inf)
    dt = limit_step(ws, dt)
    error = _attempt_step(ws, dt, threshold < math.inf)
    ws.steps[0] += _STEP_COST
    growth = min(5.0, max(0.2, 0.8 * error**-0.2))
    if dt == proposed or error > 1.0:
        ws.dt = dt * growth
    if ws.dt < _MIN_RELATIVE_STEP * max(abs(t), ws.max_step):
        set_failure(ws, 0, STEP_TOO_SMALL, 0, 0.0)
    if error > 1.0:
        _interpolate(ws, dt, 0.0)
        return False

    is_at_end = dt == t_end - t
    is_due = _hazard_at(ws, 1.0) >= threshold - (_HAZARD_SLACK if is_at_end else 0.0)
    theta = _invert_hazard(ws, threshold) if is_due else 1.0
    is_crossed = ws.has_guards != 0 and _is_crossed(ws, dt, theta)
    if is_crossed:
        theta, is_due = _first_crossing(ws, dt, theta), False
    if ws.watch_count:
        _sample_peaks(ws, dt, theta)

    _interpolate(ws, dt, theta)
    ws.t[0] = t_end if is_at_end and theta == 1.0 else t + theta * dt
    ws.exponential_threshold[0] = threshold - _hazard_at(ws, theta)
    is_quick = is_crossed and theta * dt < _QUICK_SWITCH * ws.max_step
    ws.quick_switches = ws.quick_switches + 1 if is_quick else 0
    if ws.quick_switches > _MAX_QUICK_SWITCHES:
        set_failure(ws, 0, CHATTERING, 0, 0.0)
    if is_crossed:
        decide(ws, 0)
    return is_due


def is_unresolved(ws: SsaWorkspace, stage: Kernel, dt: float) -> bool:
    """Whether the step could pass over a feature, by the tests of symbolic/look_ahead.py."""
    ws.work[Register.TIME.value], ws.work[Register.STEP.value] = ws.t[0], dt
    run_stage(ws, stage)
    return ws.work[Register.UNRESOLVED.value] > 0.0


def _time_resolution(ws: SsaWorkspace) -> float:
    return TIME_RTOL * max(abs(ws.t[0]), MIN_TIME_SCALE * (ws.end - ws.work[Register.START.value]))


def _resolve_step(ws: SsaWorkspace, dt: float) -> float:
    """Halve the step until it is resolved."""
    while ws.has_look_ahead and is_unresolved(ws, ws.look_ahead, dt) and dt > _time_resolution(ws):
        dt *= 0.5
    return dt


def limit_step(ws: SsaWorkspace, dt: float) -> float:
    """A resolved step, cut by bisection to end just past the first switch or kink."""
    dt = _resolve_step(ws, dt)
    if not ws.has_look_ahead or ws.work[Register.SWITCHES.value] == 0.0:
        return dt
    before, after, resolution = 0.0, dt, _time_resolution(ws)
    while after - before > resolution:
        middle = 0.5 * (before + after)
        is_unresolved(ws, ws.look_ahead, middle)
        before, after = (before, middle) if ws.work[Register.SWITCHES.value] else (middle, after)
    return min(after + resolution, dt)


def _attempt_step(ws: SsaWorkspace, dt: float, controls_hazard: bool) -> float:
    """One Tsit5 step from a current `dydt`. Returns the maximum norm of error/tolerance."""
    count = ws.continuous_count
    for i in range(count):
        ws.y0[i] = ws.state[ws.continuous_states[i]]
    _store_stage(ws, 0)
    for stage in range(1, STAGES):
        for i in range(count):
            ws.state[ws.continuous_states[i]] = ws.y0[i] + dt * _weighted_sum(ws, stage, i)
        ws.work[Register.TIME.value] = ws.t[0] + dt * ws.tableau[TIMES_ROW * STAGES + stage]
        run_stage(ws, ws.rates)
        _store_stage(ws, stage)

    error_norm = 0.0
    for i in range(count + 1):
        for power in range(POWERS):
            derivative = _weighted_sum(ws, ERROR_ROW + 1 + power, i)
            ws.dense_coefficients[POWERS * i + power] = dt * derivative
        if i < count:
            size = max(abs(ws.y0[i]), abs(ws.state[ws.continuous_states[i]]))
            tolerance = _ATOL + _RTOL * size
        else:
            tolerance = _HAZARD_ATOL if controls_hazard else math.inf
        error = abs(dt * _weighted_sum(ws, ERROR_ROW, i)) / tolerance
        error_norm = max(error_norm, error if error == error else math.inf)
    return error_norm


def _store_stage(ws: SsaWorkspace, stage: int) -> None:
    count, total = ws.continuous_count, 0.0
    for i in range(count):
        ws.k[STAGES * i + stage] = ws.dydt[ws.continuous_states[i]]
    for channel in range(ws.flow_count):
        total += ws.dydt[ws.channel_offsets[channel]]
    ws.k[STAGES * count + stage] = total


def _weighted_sum(ws: SsaWorkspace, row: int, i: int) -> float:
    total = 0.0
    for stage in range(min(row, STAGES)):
        total += ws.tableau[row * STAGES + stage] * ws.k[STAGES * i + stage]
    return total


def _dense_increment(ws: SsaWorkspace, i: int, theta: float) -> float:
    """y(t + theta*dt) - y(t), a quartic in theta."""
    c, at = ws.dense_coefficients, POWERS * i
    higher = c[at + 1] + theta * (c[at + 2] + theta * c[at + 3])
    return theta * (c[at] + theta * higher)


def _interpolate(ws: SsaWorkspace, dt: float, theta: float) -> None:
    ws.work[Register.TIME.value] = ws.t[0] + theta * dt
    for i in range(ws.continuous_count):
        increment = _dense_increment(ws, i, theta) if theta > 0.0 else 0.0
        ws.state[ws.continuous_states[i]] = ws.y0[i] + increment


def _hazard_at(ws: SsaWorkspace, theta: float) -> float:
    return _dense_increment(ws, ws.continuous_count, theta)


def _invert_hazard(ws: SsaWorkspace, threshold: float) -> float:
    """The theta at which H reaches the threshold, by Newton's method safeguarded by bisection."""
    c, at = ws.dense_coefficients, POWERS * ws.continuous_count
    if _hazard_at(ws, 1.0) <= threshold:
        return 1.0
    low, high, theta = 0.0, 1.0, threshold / _hazard_at(ws, 1.0)
    for _ in range(60):
        excess = _hazard_at(ws, theta) - threshold
        if abs(excess) < 1e-13:
            break
        low, high = (low, theta) if excess > 0.0 else (theta, high)
        higher = 2 * c[at + 1] + theta * (3 * c[at + 2] + 4 * theta * c[at + 3])
        theta -= excess / (c[at] + theta * higher)
        if not low < theta < high:
            theta = 0.5 * (low + high)
    return theta


def _is_crossed(ws: SsaWorkspace, dt: float, theta: float) -> bool:
    _interpolate(ws, dt, theta)
    run_stage(ws, ws.guards)
    return ws.work[Register.CROSSED.value] != 0.0


def _first_crossing(ws: SsaWorkspace, dt: float, high: float) -> float:
    low = 0.0
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        if _is_crossed(ws, dt, middle):
            high = middle
        else:
            low = middle
    return high


def _sample_peaks(ws: SsaWorkspace, dt: float, theta: float) -> None:
    _interpolate(ws, dt, 0.0)
    longest = max(_resolve_step(ws, ws.max_step), dt)
    samples = 1 + int(_PEAK_SAMPLES_PER_STEP * theta * dt / longest)
    for sample in range(1, samples + 1):
        _interpolate(ws, dt, theta * sample / samples)
        run_stage(ws, ws.watch)
        update_peaks(ws, 0, ws.work[Register.TIME.value])
