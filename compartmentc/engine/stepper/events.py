"""Events: scheduled ones, crossings of conditions on the state, and the jump in the sensitivities.

If the time tau of an event moves with a parameter, the tangent s = dy/dp jumps:

    s += f(tau-) dtau/dp,   then the transfers and their derivatives,   s -= f(tau+) dtau/dp

docs/engine.md states the event rules.
"""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.basics import (
    all_finite,
    copy_where,
    count_step,
    end_runs,
    evaluate,
    interpolate,
    just_after,
    maximum,
    time_at,
)
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    get_element,
    run_max,
    set_element,
    where,
)
from compartmentc.engine.stepper.troughs import track_inflows, track_transfers
from compartmentc.engine.stepper.workspace import (
    CHATTER,
    NEGLIGIBLE_TIME,
    NOT_FINITE,
    OVERDRAWN,
    ROUND_OFF,
    RUNNING,
    Lanes,
    Mask,
    OdeWorkspace,
    Vectors,
)

_GUARD_SAMPLES, _BISECTIONS = 8, 52
# More crossings in a row than this, each a negligible time after the last, are chatter.
_MAX_RAPID_CROSSINGS = 100.0


def handle_scheduled_events(ws: OdeWorkspace) -> None:
    due = _is_due(ws)
    while any_lane(due):
        dtau = get_element(ws, ws.work, Register.NEXT_EVENT_TANGENT.value)
        _before_event(ws, due, dtau)
        apply_event(ws, due, dtau)
        count_step(ws, due)
        due = _is_due(ws)


def skip_past_events(ws: OdeWorkspace, mask: Mask) -> None:
    """Advance the transfers' schedules to just after t, without changing the state.

    Each call of `jump` counts off one occurrence of every transfer that is due, by the same test
    as in an uninterrupted run. So a restart neither repeats nor loses one.
    """
    while any_lane(mask):
        set_element(ws, ws.work, Register.MASK.value, where(mask, 1.0, 0.0))
        copy_where(ws, mask, ws.y, ws.y_tmp)
        evaluate(ws, ws.jump, ws.t, ws.y_tmp, ws.f_tmp)
        _decide(ws)
        count_step(ws, mask)
        mask = mask & _is_due(ws)


def _is_due(ws: OdeWorkspace) -> Mask:
    return (ws.status == RUNNING) & (just_after(ws.t) >= ws.next_event)


def _decide(ws: OdeWorkspace) -> None:
    evaluate(ws, ws.decide, ws.t, ws.y, ws.f_tmp)
    ws.next_event = get_element(ws, ws.work, Register.NEXT_EVENT.value)


def _before_event(ws: OdeWorkspace, mask: Mask, dtau: Lanes) -> None:
    if ws.vectors > ws.state_vectors:
        evaluate(ws, ws.rates, ws.t, ws.y, ws.f_tmp)
        _shift_tangents(ws, ws.y, mask, dtau, ws.f_tmp)


def apply_event(ws: OdeWorkspace, mask: Mask, dtau: Lanes) -> None:
    """Make the transfers that are due, decide the conditions again, and update f."""
    ws.event_count = ws.event_count + 1
    ws.last_event = where(mask, ws.t, ws.last_event)
    set_element(ws, ws.work, Register.MASK.value, where(mask, 1.0, 0.0))
    set_element(ws, ws.work, Register.TIME_SHIFT.value, dtau)
    copy_where(ws, mask, ws.y, ws.y_tmp)
    evaluate(ws, ws.jump, ws.t, ws.y, ws.f_tmp)
    end_runs(ws, mask & ~all_finite(ws, ws.y), OVERDRAWN)
    end_runs(ws, mask & _is_overdrawn(ws), OVERDRAWN)
    track_transfers(ws, mask)

    # Deciding before round-off is cleared lets `S >= 0` see that S has just passed zero.
    _decide(ws)
    _clear_round_off(ws, mask & (ws.status == RUNNING))

    evaluate(ws, ws.rates, ws.t, ws.y, ws.f_tmp)
    if ws.vectors > ws.state_vectors:
        _shift_tangents(ws, ws.y, mask, -dtau, ws.f_tmp)
        evaluate(ws, ws.rates, ws.t, ws.y, ws.f_tmp)
    copy_where(ws, mask, ws.f_tmp, ws.f)
    track_inflows(ws, mask, ws.f)
    end_runs(ws, mask & (ws.t < ws.t_end) & ~all_finite(ws, ws.f), NOT_FINITE)


def _shift_tangents(ws: OdeWorkspace, y: Vectors, mask: Mask, dtau: Lanes, f: Vectors) -> None:
    """s += f dtau."""
    n = ws.state_vectors
    moves = mask & (dtau != 0.0)
    for i in range(n):
        y[n + i] = where(moves, y[n + i] + dtau * f[i], y[n + i])


def _clear_round_off(ws: OdeWorkspace, mask: Mask) -> None:
    y, is_compartment = ws.y, ws.is_compartment
    for i in range(ws.state_vectors):
        y[i] = where(mask & (is_compartment[i] != 0.0) & (y[i] < 0.0), 0.0, y[i])


def _is_overdrawn(ws: OdeWorkspace) -> Mask:
    """Whether the transfers took more than a compartment held. `y_tmp` is the state before them."""
    overdrawn = broadcast(0.0)
    for i in range(ws.state_vectors):
        before = ws.y_tmp[i]
        slack = ROUND_OFF * maximum(before, ws.scale)
        is_short = (ws.is_compartment[i] != 0.0) & (ws.y[i] < -slack) & (ws.y[i] < before)
        overdrawn = where(is_short, 1.0, overdrawn)
    return run_max(ws, overdrawn) != 0.0


def first_crossing(ws: OdeWorkspace, mask: Mask) -> Lanes:
    """The theta just past the step's first crossing of a guard, or infinity where there is none.

    The guards are sampled on the interpolant, and the first bracket is bisected.
    """
    low, high = broadcast(0.0), broadcast(math.inf)
    for sample in range(1, _GUARD_SAMPLES + 1):
        theta = broadcast(sample / _GUARD_SAMPLES)
        high = where(mask & (high > 1.0) & _has_crossed(ws, theta), theta, high)
        low = where(high > 1.0, theta, low)

    is_bracketed = high <= 1.0
    if any_lane(is_bracketed):
        for _ in range(_BISECTIONS):
            middle = where(is_bracketed, 0.5 * (low + high), 0.0)
            crossed = _has_crossed(ws, middle)
            high = where(is_bracketed & crossed, middle, high)
            low = where(crossed, low, middle)
    return high


def _has_crossed(ws: OdeWorkspace, theta: Lanes) -> Mask:
    interpolate(ws, theta)
    evaluate(ws, ws.guards, time_at(ws, theta), ws.y_tmp, ws.f_tmp)
    return get_element(ws, ws.work, Register.CROSSED.value) > 0.0


def handle_crossing(ws: OdeWorkspace, mask: Mask) -> None:
    is_rapid = ws.t - ws.last_crossing <= NEGLIGIBLE_TIME * ws.duration
    rapid_crossings = where(is_rapid, ws.rapid_crossings + 1.0, 0.0)
    ws.rapid_crossings = where(mask, rapid_crossings, ws.rapid_crossings)
    ws.last_crossing = where(mask, ws.t, ws.last_crossing)
    # Strata that are nearly alike cross one after another, which is not chatter.
    state_count = broadcast(0.0)
    for i in range(ws.state_vectors):
        state_count = maximum(ws.state_number[i], state_count)
    limit = _MAX_RAPID_CROSSINGS + 2.0 * run_max(ws, state_count)
    end_runs(ws, mask & (ws.rapid_crossings > limit), CHATTER)
    mask = mask & (ws.status == RUNNING)
    if not any_lane(mask):
        return

    dtau = broadcast(0.0)
    if ws.vectors > ws.state_vectors:
        dtau = _crossing_time_tangent(ws, mask)
    _before_event(ws, mask, dtau)
    apply_event(ws, mask, dtau)


def _crossing_time_tangent(ws: OdeWorkspace, mask: Mask) -> Lanes:
    """The guard g stays 0 at the crossing, so dtau/dp = -(g_y s + g_p) / (g_y f + g_t)."""
    evaluate(ws, ws.rates, ws.t, ws.y, ws.f_tmp)
    copy_where(ws, mask, ws.y, ws.y_tmp)
    dg_dp = _guard_tangent(ws, 0.0)
    _shift_tangents(ws, ws.y_tmp, mask, broadcast(1.0), ws.f_tmp)
    dg_dt = _guard_tangent(ws, 1.0) - dg_dp
    return where((dg_dp == 0.0) | (dg_dt == 0.0), 0.0, -dg_dp / dg_dt)


def _guard_tangent(ws: OdeWorkspace, dtau: float) -> Lanes:
    set_element(ws, ws.work, Register.TIME_SHIFT.value, broadcast(dtau))
    evaluate(ws, ws.guards, ws.t, ws.y_tmp, ws.f_tmp2)
    return get_element(ws, ws.work, Register.GUARD_TANGENT.value)
