"""Notice a state that falls very low, and then grows again from what is left of it.

When it returns depends on how low it fell, which error control no longer follows below `atol`.
There the state is kept from falling further. It is then too high, never too low, so if the true
solution returns it returns too, and the run is known to need a smaller `atol`.
"""

import math

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper import workspace
from compartmentc.engine.stepper.basics import evaluate, greater, lesser
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    element,
    largest,
    set_element,
    where,
)
from compartmentc.engine.stepper.workspace import Lanes, Mask, OdeWorkspace, Vectors

# As a share of the absolute error allowed: where a falling state is stopped.
_STOPPED_AT = 1e-3
# Counts leave a trough together, though one may be this many times another.
_LEAD = 100.0
_GROWTH = 1e6
# What flows in over this share of the run stands for the depth of a count that starts empty.
_FIRST_ARRIVALS = 1e-3
# Under a generous `atol` the far places of a spatial model all fill from below it, and are followed
# well enough. So larger arrivals count as lost only in a step that is too long for their growth.
_MINUTE, _MOST_E_FOLDS = 1e-12, 4.0


def lost_level(job: OdeWorkspace, i: int) -> Lanes:
    return greater(0.01 * job.floor[i], broadcast(job.lost))


def _minute_level(job: OdeWorkspace) -> Lanes:
    return lesser(broadcast(job.lost), broadcast(_MINUTE))


def _far_below_one_person(job: OdeWorkspace) -> Lanes:
    return where(
        job.size > workspace.LARGEST_SHARE, workspace.FEW_PEOPLE, workspace.TINY_SHARE * job.size
    )


def forget_troughs(job: OdeWorkspace) -> None:
    """`trough_level` comes holding the levels of the variables."""
    set_element(job, job.work, Register.TROUGH_KIND.value, broadcast(workspace.NO_TROUGH))
    set_element(job, job.work, Register.TROUGH_DEPTH.value, broadcast(math.inf))
    for i in range(job.state_vectors):
        level = where(job.is_count[i] != 0.0, _far_below_one_person(job), job.trough_level[i])
        level = greater(level, 10.0 * lost_level(job, i))
        job.trough_level[i] = where(job.numbers[i] > 0.0, level, -math.inf)
        job.lowest[i] = broadcast(math.inf)
        _put_in_trough(job, i, job.y[i] != 0.0)


def watch_transfers(job: OdeWorkspace, here: Mask) -> None:
    """`sample` is the state before them."""
    for i in range(job.state_vectors):
        _put_in_trough(job, i, here & (job.y[i] > 0.0) & (job.y[i] != job.sample[i]))


def watch_inflows(job: OdeWorkspace, here: Mask, inflows: Vectors) -> None:
    """An empty count with a minute inflow may grow from below `atol`, as if from a trough."""
    for i in range(job.state_vectors):
        seed = _FIRST_ARRIVALS * job.duration * inflows[i]
        is_empty = here & (job.is_count[i] != 0.0) & (job.y[i] == 0.0)
        is_lost = is_empty & (seed > 0.0) & (seed < lesser(_minute_level(job), job.lowest[i]))
        job.lowest[i] = where(is_lost, seed, job.lowest[i])
        job.lowest_time[i] = where(is_lost, job.t, job.lowest_time[i])


def _put_in_trough(job: OdeWorkspace, i: int, here: Mask) -> None:
    size = abs(job.y[i])
    is_lost = here & (size < lesser(lost_level(job, i), job.lowest[i]))
    job.lowest[i] = where(is_lost, size, job.lowest[i])
    job.lowest_time[i] = where(is_lost, job.t, job.lowest_time[i])


def watch_troughs(job: OdeWorkspace, here: Mask, crossed: Mask, until: Lanes) -> None:
    y, y_new, trough_level = job.y, job.y_new, job.trough_level
    some_return, is_seeded = False, here & ~here
    step, minute = until - job.t, _minute_level(job)
    for i in range(job.state_vectors):
        is_low = lesser(abs(y[i]), abs(y_new[i])) < trough_level[i]
        if not any_lane(is_low):
            continue
        is_seeded = is_seeded | ((y[i] == 0.0) & (y_new[i] > 0.0) & (y_new[i] < minute))
        is_damped = here & (y_new[i] > 0.0) & (step * job.k7[i] > _MOST_E_FOLDS * y_new[i])
        if any_lane(is_damped):
            _put_in_trough(job, i, is_damped & (job.is_count[i] != 0.0) & (y[i] > 0.0))
        if any_lane(is_low & here & _has_fallen(job, i)):
            _follow_fall(job, i, is_low & here, crossed, until)
            some_return = some_return or any_lane(here & _returns(job, i, until))
    if some_return:
        _judge_returns(job, here, until)
    if any_lane(here & is_seeded):
        _find_inflows(job, until)
        watch_inflows(job, here & (largest(job, where(is_seeded, 1.0, 0.0)) > 0.0), job.k2)


def _has_fallen(job: OdeWorkspace, i: int) -> Mask:
    old, new = job.y[i], job.y_new[i]
    falls = where(old > 0.0, old - new, new - old) > 0.0
    return (old != 0.0) & (falls | (job.lowest[i] < math.inf))


def _follow_fall(job: OdeWorkspace, i: int, here: Mask, crossed: Mask, until: Lanes) -> None:
    """A variable may as well be negative, so all goes by the sign that the state had."""
    is_count = job.is_count[i] != 0.0
    sign = where(is_count | (job.y[i] > 0.0), 1.0, -1.0)
    old, new = sign * job.y[i], sign * job.y_new[i]
    falls = here & (old > 0.0) & (new < old)
    least = lesser(old, _STOPPED_AT * (job.atol + job.rtol * job.floor[i]))
    # A count that is drained at a fixed rate does reach zero, and is still falling there.
    fades = (new >= 0.0) | (is_count & (job.k7[i] >= 0.0))
    new = where(falls & ~crossed & fades, greater(new, least), new)
    job.y_new[i] = sign * new

    new = where(is_count, new, abs(new))
    is_lowest = falls & (new > 0.0) & ((new < job.lowest[i]) | (old >= job.trough_level[i]))
    job.lowest[i] = where(is_lowest, new, job.lowest[i])
    job.lowest_time[i] = where(is_lowest, until, job.lowest_time[i])


def _returns(job: OdeWorkspace, i: int, until: Lanes) -> Mask:
    """Whether the state leaves a trough in this step, or is on its way up when the run ends."""
    lost, level = lost_level(job, i), job.trough_level[i]
    old, new = abs(job.y[i]), abs(job.y_new[i])
    was_lost = job.lowest[i] < lost
    was_low = (job.is_count[i] != 0.0) & (job.lowest[i] < _far_below_one_person(job))
    if job.is_deep:
        is_rising = was_lost & (new > 10.0 * lost) & (until >= job.end)
    else:
        # Far below `atol` long steps damp growth, so the second attempt must not wait for more.
        is_rising = was_lost & (new > lesser(10.0 * lost, _GROWTH * job.lowest[i]))
    return (old > 0.0) & (old < level) & (was_lost | was_low) & ((new >= level) | is_rising)


def _judge_returns(job: OdeWorkspace, here: Mask, until: Lanes) -> None:
    """States that would fill as fast if they were empty owe nothing to the depth of the trough.

    Imported cases may reach a state by way of another, so an inflow to any low state excuses those
    that were followed. One that was lost needs its own, and two attempts settle the rest.
    """
    _find_inflows(job, until)
    evaluate(job, job.rates, until, job.y_new, job.k6)

    inflow = broadcast(0.0)
    for i in range(job.state_vectors):
        inflow = greater(where(_is_near_a_trough(job, i), abs(job.k2[i]), 0.0), inflow)
    inflow = largest(job, inflow)

    for i in range(job.state_vectors):
        returns = here & _returns(job, i, until)
        if any_lane(returns):
            excuse = where(job.lowest[i] < lost_level(job, i), abs(job.k2[i]), inflow)
            _record(job, i, returns & (2.0 * excuse < abs(job.k6[i])))
            job.lowest[i] = where(returns, math.inf, job.lowest[i])


def _find_inflows(job: OdeWorkspace, until: Lanes) -> None:
    """Put in k2 the slopes at the end of the step, if all low states were empty."""
    for i in range(job.vectors):
        job.sample[i] = job.y_new[i]
    for i in range(job.state_vectors):
        job.sample[i] = where(_is_near_a_trough(job, i), 0.0, job.y_new[i])
    evaluate(job, job.rates, until, job.sample, job.k2)


def _is_near_a_trough(job: OdeWorkspace, i: int) -> Mask:
    return abs(job.y[i]) < job.trough_level[i] * where(job.is_count[i] != 0.0, _LEAD, 1.0)


def _record(job: OdeWorkspace, i: int, returns: Mask) -> None:
    kind = where(job.lowest[i] < lost_level(job, i), workspace.HIDDEN, workspace.FOLLOWED)
    kind = largest(job, where(returns, kind, workspace.NO_TROUGH))
    _keep(
        job,
        Register.TROUGH_KIND.value,
        kind > element(job, job.work, Register.TROUGH_KIND.value),
        kind,
    )

    depth = -largest(job, where(returns, -job.lowest[i], -math.inf))
    is_deeper = depth < element(job, job.work, Register.TROUGH_DEPTH.value)
    number = largest(job, where(returns & (job.lowest[i] == depth), job.numbers[i], 0.0))
    time = largest(job, where(job.numbers[i] == number, job.lowest_time[i], -math.inf))
    _keep(job, Register.TROUGH_DEPTH.value, is_deeper, depth)
    _keep(job, Register.TROUGH_TIME.value, is_deeper, time)
    _keep(job, Register.TROUGH_STATE.value, is_deeper, number - 1.0)


def _keep(job: OdeWorkspace, slot: int, here: Mask, value: Lanes) -> None:
    set_element(job, job.work, slot, where(here, value, element(job, job.work, slot)))
