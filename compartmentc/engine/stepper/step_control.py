"""Step size control: a PI controller, bounds from time-dependent rates, stiffness detection."""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.basics import count_step, end_runs, evaluate, maximum, minimum
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    get_element,
    run_max,
    set_element,
    sqrt,
    where,
)
from compartmentc.engine.stepper.method import Method
from compartmentc.engine.stepper.workspace import (
    MIN_STEP,
    NEGLIGIBLE_TIME,
    NOT_FINITE,
    RUNNING,
    STALLED,
    STIFF,
    Lanes,
    Mask,
    OdeWorkspace,
)
from compartmentc.symbolic.instants import MIN_TIME_SCALE, TIME_RTOL

_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.2, 8.0
# This many steps of the least size in a row may be accepted whatever their error.
_MAX_FORCED_STEPS = 20.0
# The most that a state may change in an instant at a singularity in t, relative to itself and to
# the largest initial state. 1/t gives about 3e-2, and the integrable 1/sqrt(t) 3e-7.
_POLE_RTOL, _POLE_ATOL = 1e-4, 1e-10

# A run is stiff once the checks that found it so outnumber the others by `_STIFF_CHECKS`.
_ATTEMPTS_PER_CHECK, _STIFF_CHECKS = 32, 8.0
# With fewer steps left than this, the explicit method is faster even on a stiff model.
MIN_STIFF_STEPS = 300_000.0
# Implicit steps cost far more, so they must be allowed to be this many times longer.
_MIN_STEP_GAIN = 50.0
# The implicit method takes some 40 steps over each quarter of a period of forcing.
_MIN_LOOK_AHEAD_GAIN = 40.0 * _MIN_STEP_GAIN


def min_step(ws: OdeWorkspace) -> Lanes:
    return MIN_STEP * maximum(abs(ws.t), 1e-12 * ws.duration)


def initial_step(ws: OdeWorkspace) -> Lanes:
    """0.05 / max |f/y|, kept between 5e-8 and 0.01 of the duration."""
    rate = broadcast(0.0)
    for i in range(ws.state_vectors):
        size = abs(ws.y[i])
        rate = maximum(where(size > 0.0, abs(ws.f[i]) / size, 0.0), rate)
    return 0.05 / minimum(maximum(run_max(ws, rate), 5.0 / ws.duration), 1e6 / ws.duration)


def attempt_step(ws: OdeWorkspace, method: Method) -> Mask:
    """Try a step in every lane, and return where it is accepted."""
    running = ws.status == RUNNING
    ws.attempts = ws.attempts + 1
    if method.CONTROLS_STEP:
        method.attempt(ws)
        count_step(ws, running)
        return ws.status == RUNNING

    h_min = min_step(ws)
    h_wanted = maximum(minimum(ws.h_next, broadcast(ws.max_step)), h_min)
    tstop = minimum(ws.next_event, broadcast(ws.t_end))
    ws.t_new = where(running, where(ws.t + 1.01 * h_wanted < tstop, ws.t + h_wanted, tstop), ws.t)
    ws.h = ws.t_new - ws.t
    if ws.has_look_ahead:
        h_resolved = resolved_step(ws, ws.h)
        ws.t_new = where(h_resolved < ws.h, ws.t + h_resolved, ws.t_new)
        ws.h = ws.t_new - ws.t

    error = method.attempt(ws)

    # At a kink the error test can fail even at h_min, if a count is tiny. That step is accepted.
    is_forced = (error > 1.0) & (h_wanted <= h_min)
    ws.forced_steps = where(is_forced, ws.forced_steps + 1.0, 0.0)
    end_runs(ws, is_forced & (error == math.inf), NOT_FINITE)
    end_runs(ws, ws.forced_steps > _MAX_FORCED_STEPS, STALLED)
    count_step(ws, running)

    accepted = (error <= 1.0) | is_forced
    _adapt_step_size(ws, method, error, accepted, h_wanted)
    if ws.attempts % _ATTEMPTS_PER_CHECK == 0:
        _detect_stiffness(ws, method, accepted)
    return accepted & (ws.status == RUNNING)


def _adapt_step_size(
    ws: OdeWorkspace, method: Method, error: Lanes, accepted: Mask, h_wanted: Lanes
) -> None:
    """The PI controller (Gustafsson 1991): h_next = 0.9 h error^(-3/n) previous_error^(1/n).

    n is the least power of two from 2.5 times the order, so 16 for order 5. Square roots, unlike
    pow, are correctly rounded and have SIMD instructions. After a rejection the last factor is 1,
    and otherwise at least 0.6. h_next/h is kept within [0.2, 8].
    """
    root, n = maximum(error, broadcast(1e-10)), 1
    while 2 * n < 5 * method.ORDER:
        root, n = sqrt(root), 2 * n
    factor = _SAFETY * where(accepted, ws.previous_error_root, 1.0) / (root * root * root)
    factor = maximum(minimum(factor, broadcast(_MAX_FACTOR)), broadcast(_MIN_FACTOR))
    h_next = ws.h * factor

    # A step that was cut short by an event says little about the next.
    was_cut = accepted & (ws.h < 0.5 * h_wanted) & (factor > 1.0)
    ws.h_next = where(was_cut, maximum(h_wanted, h_next), h_next)
    ws.previous_error_root = where(accepted, maximum(root, broadcast(0.6)), ws.previous_error_root)


def _detect_stiffness(ws: OdeWorkspace, method: Method, accepted: Mask) -> None:
    """End the runs whose steps are limited by stability, where an implicit method would pay."""
    is_slow = ws.t_end - ws.t > MIN_STIFF_STEPS * ws.h
    can_gain = _MIN_STEP_GAIN * ws.h < broadcast(ws.max_step)
    if ws.has_look_ahead:
        is_negligible = ws.h < NEGLIGIBLE_TIME * ws.duration
        can_gain = can_gain & (is_negligible | ~_is_unresolved(ws, _MIN_LOOK_AHEAD_GAIN * ws.h))
    is_stiff = is_slow & can_gain & (method.stiffness(ws) > 0.3)
    checks = where(is_stiff, ws.stiff_checks + 1.0, maximum(ws.stiff_checks - 1.0, broadcast(0.0)))
    ws.stiff_checks = where(accepted, checks, ws.stiff_checks)
    end_runs(ws, ws.stiff_checks >= _STIFF_CHECKS, STIFF)


def resolved_step(ws: OdeWorkspace, h: Lanes) -> Lanes:
    """Halve h until it resolves the rates in t, then bisect to just past the first switch or kink.

    The tests are the interval bounds of symbolic/look_ahead.py.
    """
    instant = TIME_RTOL * maximum(abs(ws.t), MIN_TIME_SCALE * ws.duration)
    unresolved = _is_unresolved(ws, h)
    while any_lane(unresolved & (h > instant)):
        h = where(unresolved & (h > instant), 0.5 * h, h)
        unresolved = _is_unresolved(ws, h)
    if any_lane(unresolved):
        end_runs(ws, unresolved & _diverges(ws, instant), STALLED)

    low, high = broadcast(0.0), h
    is_open = _has_switch(ws) & (h > instant)
    while any_lane(is_open):
        middle = 0.5 * (low + high)
        _is_unresolved(ws, middle)  # for `_has_switch`
        high = where(is_open & _has_switch(ws), middle, high)
        low = where(_has_switch(ws), low, middle)
        is_open = is_open & (high - low > instant)
    return minimum(high + instant, h)


def _diverges(ws: OdeWorkspace, instant: Lanes) -> Mask:
    """Whether a state still changes within an instant, as it does at a non-integrable pole in t.

    Error control would pass such a pole, since it allows for the round-off in t. A rate that
    starts at its singularity, as a Weibull hazard does, is left to error control.
    """
    excess = broadcast(0.0)
    for i in range(ws.state_vectors):
        allowed = maximum(_POLE_RTOL * abs(ws.y[i]), _POLE_ATOL * ws.scale)
        excess = maximum(abs(ws.f[i]) * instant - allowed, excess)
    return (run_max(ws, excess) > 0.0) & (ws.t - ws.last_event > NEGLIGIBLE_TIME * ws.duration)


def _is_unresolved(ws: OdeWorkspace, h: Lanes) -> Mask:
    set_element(ws, ws.work, Register.STEP.value, h)
    evaluate(ws, ws.look_ahead, ws.t, ws.y, ws.f_tmp)
    return get_element(ws, ws.work, Register.UNRESOLVED.value) > 0.0


def _has_switch(ws: OdeWorkspace) -> Mask:
    """Of the step that `_is_unresolved` tested last."""
    return get_element(ws, ws.work, Register.SWITCHES.value) > 0.0
