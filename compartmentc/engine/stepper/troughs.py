"""Detect troughs: a state that falls very low, and then grows again from what is left of it.

When it returns depends on how low it fell, which error control does not resolve below `atol`.
There the state is kept from falling further. It is then too high, never too low, so if the true
solution returns it returns too, and the run is known to need a smaller `atol`.
"""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.basics import evaluate, maximum, minimum
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    get_element,
    run_max,
    set_element,
    where,
)
from compartmentc.engine.stepper.workspace import (
    NO_TROUGH,
    RESOLVED,
    UNRESOLVED,
    Lanes,
    Mask,
    OdeWorkspace,
    Vectors,
)

# "Far below one person" is this many people. If `scale` is small enough to be a proportion or a
# percentage, it is this fraction of `scale`.
_FEW_PEOPLE, _TINY_FRACTION, _MAX_PROPORTION_SCALE = 1e-3, 1e-12, 100.0
# Where a falling state is held, as a fraction of the absolute error allowed.
_CLAMP_FRACTION = 1e-3
# Compartments leave a trough together, though one may be this many times another.
_MAX_RATIO = 100.0
# An unresolved state has returned once it has grown by this factor.
_RETURN_FACTOR = 1e6
# The inflow over this fraction of the run stands for the depth of a compartment that starts empty.
_SEED_FRACTION = 1e-3
# Under a large `atol` the far places of a spatial model all fill from below it, accurately enough.
# So seeds above `_MAX_SEED` count as unresolved only in a step of more than `_MAX_E_FOLDS`.
_MAX_SEED, _MAX_E_FOLDS = 1e-12, 4.0


def resolution(ws: OdeWorkspace, i: int) -> Lanes:
    """The level below which error control does not resolve this state."""
    return maximum(0.01 * ws.floor[i], broadcast(ws.resolution))


def _seed_level(ws: OdeWorkspace) -> Lanes:
    return minimum(broadcast(ws.resolution), broadcast(_MAX_SEED))


def _far_below_one_person(ws: OdeWorkspace) -> Lanes:
    return where(ws.scale > _MAX_PROPORTION_SCALE, _FEW_PEOPLE, _TINY_FRACTION * ws.scale)


def reset_troughs(ws: OdeWorkspace) -> None:
    """On entry, `trough_level` holds the levels for variables."""
    set_element(ws, ws.work, Register.TROUGH_KIND.value, broadcast(NO_TROUGH))
    set_element(ws, ws.work, Register.TROUGH_DEPTH.value, broadcast(math.inf))
    for i in range(ws.state_vectors):
        level = where(ws.is_compartment[i] != 0.0, _far_below_one_person(ws), ws.trough_level[i])
        level = maximum(level, 10.0 * resolution(ws, i))
        ws.trough_level[i] = where(ws.state_number[i] > 0.0, level, -math.inf)
        ws.trough_depth[i] = broadcast(math.inf)
        _mark_if_unresolved(ws, i, ws.y[i] != 0.0)


def track_transfers(ws: OdeWorkspace, mask: Mask) -> None:
    """`y_tmp` is the state before them."""
    for i in range(ws.state_vectors):
        _mark_if_unresolved(ws, i, mask & (ws.y[i] > 0.0) & (ws.y[i] != ws.y_tmp[i]))


def track_inflows(ws: OdeWorkspace, mask: Mask, inflows: Vectors) -> None:
    """An empty compartment with a tiny inflow may grow from below `atol`, as from a trough."""
    for i in range(ws.state_vectors):
        seed = _SEED_FRACTION * ws.duration * inflows[i]
        is_empty = mask & (ws.is_compartment[i] != 0.0) & (ws.y[i] == 0.0)
        is_tiny = (seed > 0.0) & (seed < minimum(_seed_level(ws), ws.trough_depth[i]))
        _set_depth(ws, i, is_empty & is_tiny, seed, ws.t)


def _mark_if_unresolved(ws: OdeWorkspace, i: int, mask: Mask) -> None:
    size = abs(ws.y[i])
    _set_depth(ws, i, mask & (size < minimum(resolution(ws, i), ws.trough_depth[i])), size, ws.t)


def _set_depth(ws: OdeWorkspace, i: int, mask: Mask, depth: Lanes, t: Lanes) -> None:
    ws.trough_depth[i] = where(mask, depth, ws.trough_depth[i])
    ws.trough_time[i] = where(mask, t, ws.trough_time[i])


def track_step(ws: OdeWorkspace, mask: Mask, crossed: Mask, t_stop: Lanes) -> None:
    y, y_new, trough_level = ws.y, ws.y_new, ws.trough_level
    any_returns, is_seeded = False, mask & ~mask
    h, seed_level = t_stop - ws.t, _seed_level(ws)
    for i in range(ws.state_vectors):
        is_low = minimum(abs(y[i]), abs(y_new[i])) < trough_level[i]
        if not any_lane(is_low):
            continue
        is_seeded = is_seeded | ((y[i] == 0.0) & (y_new[i] > 0.0) & (y_new[i] < seed_level))
        is_damped = mask & (y_new[i] > 0.0) & (h * ws.f_new[i] > _MAX_E_FOLDS * y_new[i])
        if any_lane(is_damped):
            _mark_if_unresolved(ws, i, is_damped & (ws.is_compartment[i] != 0.0) & (y[i] > 0.0))
        if any_lane(is_low & mask & _has_fallen(ws, i)):
            _clamp_and_track_fall(ws, i, is_low & mask, crossed, t_stop)
            any_returns = any_returns or any_lane(mask & _returns(ws, i, t_stop))
    if any_returns:
        _classify_returns(ws, mask, t_stop)
    if any_lane(mask & is_seeded):
        _compute_inflows(ws, t_stop)
        track_inflows(ws, mask & (run_max(ws, where(is_seeded, 1.0, 0.0)) > 0.0), ws.f_tmp)


def flag_open_troughs(ws: OdeWorkspace) -> None:
    """A restart may grow from the final state, so troughs count even without a return."""
    for i in range(ws.state_vectors):
        _record(ws, i, (ws.state_number[i] > 0.0) & (ws.trough_depth[i] < resolution(ws, i)))


def _has_fallen(ws: OdeWorkspace, i: int) -> Mask:
    old, new = ws.y[i], ws.y_new[i]
    falls = where(old > 0.0, old - new, new - old) > 0.0
    return (old != 0.0) & (falls | (ws.trough_depth[i] < math.inf))


def _clamp_and_track_fall(
    ws: OdeWorkspace, i: int, mask: Mask, crossed: Mask, t_stop: Lanes
) -> None:
    """A variable may be negative, so values are taken with the sign that the state had."""
    is_compartment = ws.is_compartment[i] != 0.0
    sign = where(is_compartment | (ws.y[i] > 0.0), 1.0, -1.0)
    old, new = sign * ws.y[i], sign * ws.y_new[i]
    falls = mask & (old > 0.0) & (new < old)
    clamp = minimum(old, _CLAMP_FRACTION * (ws.atol + ws.rtol * ws.floor[i]))
    # A compartment that is drained at a fixed rate does reach zero, and is still falling there.
    decays = (new >= 0.0) | (is_compartment & (ws.f_new[i] >= 0.0))
    new = where(falls & ~crossed & decays, maximum(new, clamp), new)
    ws.y_new[i] = sign * new

    new = where(is_compartment, new, abs(new))
    is_deepest = falls & (new > 0.0) & ((new < ws.trough_depth[i]) | (old >= ws.trough_level[i]))
    _set_depth(ws, i, is_deepest, new, t_stop)


def _returns(ws: OdeWorkspace, i: int, t_stop: Lanes) -> Mask:
    """Whether the state leaves a trough in this step, or is on its way up when the run ends."""
    limit, level, depth = resolution(ws, i), ws.trough_level[i], ws.trough_depth[i]
    old, new = abs(ws.y[i]), abs(ws.y_new[i])
    was_unresolved = depth < limit
    was_low = (ws.is_compartment[i] != 0.0) & (depth < _far_below_one_person(ws))
    if ws.is_retry:
        is_rising = was_unresolved & (new > 10.0 * limit) & (t_stop >= ws.t_end)
    else:
        # Far below `atol` long steps damp growth, so the retry must not wait for more.
        is_rising = was_unresolved & (new > minimum(10.0 * limit, _RETURN_FACTOR * depth))
    return (old > 0.0) & (old < level) & (was_unresolved | was_low) & ((new >= level) | is_rising)


def _classify_returns(ws: OdeWorkspace, mask: Mask, t_stop: Lanes) -> None:
    """Record the returns that depend on the depth: those in which inflow is under half of dy/dt.

    Imported cases may reach a state by way of another, so for a resolved state the largest inflow
    to any low state counts. For an unresolved one only its own does, and a retry settles the rest.
    """
    _compute_inflows(ws, t_stop)
    inflows, dydt = ws.f_tmp, ws.f_tmp2
    evaluate(ws, ws.rates, t_stop, ws.y_new, dydt)

    max_inflow = broadcast(0.0)
    for i in range(ws.state_vectors):
        max_inflow = maximum(where(_is_near_trough(ws, i), abs(inflows[i]), 0.0), max_inflow)
    max_inflow = run_max(ws, max_inflow)

    for i in range(ws.state_vectors):
        returns = mask & _returns(ws, i, t_stop)
        if any_lane(returns):
            inflow = where(ws.trough_depth[i] < resolution(ws, i), abs(inflows[i]), max_inflow)
            _record(ws, i, returns & (2.0 * inflow < abs(dydt[i])))
            ws.trough_depth[i] = where(returns, math.inf, ws.trough_depth[i])


def _compute_inflows(ws: OdeWorkspace, t_stop: Lanes) -> None:
    """Put into `f_tmp` what dy/dt would be at the end of the step if all low states were empty."""
    for i in range(ws.vectors):
        ws.y_tmp[i] = ws.y_new[i]
    for i in range(ws.state_vectors):
        ws.y_tmp[i] = where(_is_near_trough(ws, i), 0.0, ws.y_new[i])
    evaluate(ws, ws.rates, t_stop, ws.y_tmp, ws.f_tmp)


def _is_near_trough(ws: OdeWorkspace, i: int) -> Mask:
    return abs(ws.y[i]) < ws.trough_level[i] * where(ws.is_compartment[i] != 0.0, _MAX_RATIO, 1.0)


def _record(ws: OdeWorkspace, i: int, mask: Mask) -> None:
    """Keep the worst kind of trough in the run, and the depth, time and state of the deepest."""
    kind = where(ws.trough_depth[i] < resolution(ws, i), UNRESOLVED, RESOLVED)
    kind = run_max(ws, where(mask, kind, NO_TROUGH))
    is_worse = kind > get_element(ws, ws.work, Register.TROUGH_KIND.value)
    _set_register(ws, Register.TROUGH_KIND.value, is_worse, kind)

    depth = -run_max(ws, where(mask, -ws.trough_depth[i], -math.inf))
    is_deeper = depth < get_element(ws, ws.work, Register.TROUGH_DEPTH.value)
    number = run_max(ws, where(mask & (ws.trough_depth[i] == depth), ws.state_number[i], 0.0))
    t = run_max(ws, where(ws.state_number[i] == number, ws.trough_time[i], -math.inf))
    _set_register(ws, Register.TROUGH_DEPTH.value, is_deeper, depth)
    _set_register(ws, Register.TROUGH_TIME.value, is_deeper, t)
    _set_register(ws, Register.TROUGH_STATE.value, is_deeper, number - 1.0)


def _set_register(ws: OdeWorkspace, register: int, mask: Mask, value: Lanes) -> None:
    set_element(ws, ws.work, register, where(mask, value, get_element(ws, ws.work, register)))
