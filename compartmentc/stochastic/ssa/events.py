"""What changes a run, whatever the method: the firing of a channel, a switch, and a transfer.

An event is a firing. A tstop is a scheduled time: of a transfer, a switch in t, or a series' knot.
"""

import math

import numpy as np

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.workspace import Kernel
from compartmentc.stochastic.ssa.primitives import call
from compartmentc.stochastic.ssa.random import uniform
from compartmentc.stochastic.ssa.workspace import (
    INVALID_AMOUNT,
    NEGATIVE_COUNT,
    OK,
    TRANSFER_TOO_LARGE,
    SsaWorkspace,
)
from compartmentc.symbolic.instants import TIME_RTOL

# An amount this close to a whole number, relatively, is that number.
_ROUND_OFF = 1e-12
# In events, for `max_steps`.
TSTOP_COST = 20.0


def just_after(time: float) -> float:
    return time + TIME_RTOL * abs(time)


def work_value(ws: SsaWorkspace, lane: int, offset: int) -> float:
    return ws.work[offset * ws.lanes + lane]


def run_stage(ws: SsaWorkspace, kernel: Kernel) -> None:
    call(kernel, ws.state, ws.dydt, ws.work, ws.data)


def run_masked(ws: SsaWorkspace, lane: int, kernel: Kernel) -> None:
    """Run a masked stage for one lane. Between calls the mask is all 0."""
    lanes, work = ws.lanes, ws.work
    work[Register.TIME.value * lanes + lane] = ws.t[lane]
    work[Register.MASK.value * lanes + lane] = 1.0
    run_stage(ws, kernel)
    work[Register.MASK.value * lanes + lane] = 0.0


def evaluate_all(ws: SsaWorkspace) -> None:
    run_stage(ws, ws.rates)
    if ws.has_guards:
        run_stage(ws, ws.guards)
    if ws.watch_count:
        run_stage(ws, ws.watch)


def set_failure(ws: SsaWorkspace, lane: int, status: int, channel: int, value: float) -> None:
    if ws.status == OK:
        ws.status, ws.failed_channel, ws.failed_value = status, channel, value
        ws.failed_time, ws.failed_run = ws.t[lane], ws.run[lane]


def move(ws: SsaWorkspace, lane: int, channel: int, count: float) -> None:
    state, lanes = ws.state, ws.lanes
    for entry in range(ws.indptr[channel], ws.indptr[channel + 1]):
        state[ws.indices[entry] * lanes + lane] += count * ws.stoichiometry[entry]


def check_nonnegative(ws: SsaWorkspace, lane: int, channel: int, status: int) -> None:
    """Fail if the channel has left one of its compartments below zero."""
    for entry in range(ws.indptr[channel], ws.indptr[channel + 1]):
        compartment = ws.indices[entry]
        if ws.state[compartment * ws.lanes + lane] < 0.0:
            set_failure(ws, lane, status, channel, float(compartment))


def count_events(ws: SsaWorkspace, lane: int) -> None:
    """Add the channels' counters to the integrals that count events, and clear them."""
    if ws.has_counts:
        run_masked(ws, lane, ws.count)


def fire(ws: SsaWorkspace, lane: int, channel: int) -> None:
    """An event's weight in an integral that counts it is taken from the state just before."""
    ws.state[ws.channel_offsets[channel] * ws.lanes + lane] += 1.0
    if ws.counts_each_event:
        count_events(ws, lane)
    move(ws, lane, channel, 1.0)
    check_nonnegative(ws, lane, channel, NEGATIVE_COUNT)
    ws.events[lane] += 1.0
    ws.last_event[lane] = ws.t[lane]


def increment(dydt: float, dt: float) -> float:
    """dt may be infinite."""
    return dydt * dt if dydt != 0.0 else 0.0


def advance_time(ws: SsaWorkspace, lane: int, time: float) -> None:
    """Let time pass while `dydt` is constant."""
    for i in range(ws.continuous_count):
        offset = ws.continuous_states[i] * ws.lanes + lane
        ws.state[offset] += increment(ws.dydt[offset], time - ws.t[lane])
    ws.t[lane] = time


def update_peaks(ws: SsaWorkspace, lane: int, time: float) -> None:
    work, lanes = ws.work, ws.lanes
    for probe in range(ws.watch_count):
        value = work[(ws.watched_at + probe) * lanes + lane]
        peak = (ws.peaks_at + probe) * lanes + lane
        if value > work[peak] or value != value:
            work[peak] = value
            when = time if value == value else math.nan
            work[(ws.peak_times_at + probe) * lanes + lane] = when


def decide(ws: SsaWorkspace, lane: int) -> None:
    """Evaluate the conditions and hold them. What was computed from the old ones is then stale."""
    count_events(ws, lane)
    run_masked(ws, lane, ws.decide)
    ws.events_at_decision[lane] = ws.events[lane]
    ws.t_limit[lane] = -math.inf
    ws.is_graph_stale = 1


def has_crossed(ws: SsaWorkspace, lane: int) -> bool:
    """A fresh decision stands: round-off in the guards must not ask for it again and again."""
    return (
        work_value(ws, lane, Register.CROSSED.value) != 0.0
        and ws.events_at_decision[lane] != ws.events[lane]
    )


def next_tstop(ws: SsaWorkspace, lane: int) -> float:
    return min(work_value(ws, lane, Register.NEXT_EVENT.value), ws.end)


def is_at_tstop(ws: SsaWorkspace, lane: int) -> bool:
    stop = work_value(ws, lane, Register.NEXT_EVENT.value)
    return stop < math.inf and just_after(ws.t[lane]) >= stop


def handle_tstop(ws: SsaWorkspace, lane: int) -> None:
    ws.steps[lane] += TSTOP_COST
    if ws.channel_count > ws.flow_count:
        count_events(ws, lane)
        run_masked(ws, lane, ws.jump)
        _transfer(ws, lane)
    decide(ws, lane)


def _transfer(ws: SsaWorkspace, lane: int) -> None:
    """Systematic rounding: fractions go up or down at random, by one uniform, keeping their mean.

    The remainder of one transfer goes on to the next, so shares of a compartment that add up to
    all of it never take more than it holds.
    """
    remainder = -1.0
    for channel in range(ws.flow_count, ws.channel_count):
        amount = work_value(ws, lane, ws.channel_offsets[channel])
        if not abs(amount) < math.inf:
            set_failure(ws, lane, INVALID_AMOUNT, channel, amount)
            return
        count = np.floor(amount + 0.5)
        if abs(amount - count) > _ROUND_OFF * abs(amount):
            remainder = (uniform(ws, lane) if remainder < 0.0 else remainder) + amount % 1.0
            count = np.floor(amount) + np.floor(remainder)
            remainder -= np.floor(remainder)
        if count != 0.0:
            move(ws, lane, channel, count)
            ws.last_event[lane] = ws.t[lane]

    for channel in range(ws.flow_count, ws.channel_count):
        if work_value(ws, lane, ws.channel_offsets[channel]) != 0.0:
            check_nonnegative(ws, lane, channel, TRANSFER_TOO_LARGE)


def next_step_end(ws: SsaWorkspace) -> float:
    """Where a leap or a Runge-Kutta step must end: the next tstop or reporting time."""
    return min(next_tstop(ws, 0), ws.times[ws.row[0]])
