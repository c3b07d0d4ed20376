"""What happens to a run other than events: its start, decisions, transfers, and its end."""

import math

import numpy as np

from compartmentc.codegen.kernels.memory import Register
from compartmentc.engine.stepper.workspace import Kernel
from compartmentc.stochastic.ssa.primitives import call
from compartmentc.stochastic.ssa.random import draw_next_event, seed_stream, uniform
from compartmentc.stochastic.ssa.workspace import (
    INVALID_AMOUNT,
    NEGATIVE_COUNT,
    OK,
    TRANSFER_TOO_LARGE,
    SsaWorkspace,
)
from compartmentc.symbolic.instants import TIME_RTOL

# MERGED
# Small steps that the parts of the walker share.


def just_after(time: float) -> float:
    return time + TIME_RTOL * abs(time)


def slot(ws: SsaWorkspace, lane: int, place: int) -> float:
    return ws.work[place * ws.lanes + lane]


def run_stage(ws: SsaWorkspace, kernel: Kernel) -> None:
    call(kernel, ws.state, ws.slopes, ws.work, ws.data)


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


def set_failure(ws: SsaWorkspace, lane: int, trouble: int, culprit: int, found: float) -> None:
    if ws.status == OK:
        ws.status, ws.failed_channel, ws.failed_value = trouble, culprit, found
        ws.failed_time, ws.failed_run = ws.t[lane], ws.run[lane]


def move(ws: SsaWorkspace, lane: int, channel: int, count: float) -> None:
    state, lanes = ws.state, ws.lanes
    for end in range(ws.indptr[channel], ws.indptr[channel + 1]):
        state[ws.indices[end] * lanes + lane] += count * ws.stoichiometry[end]


def check_nonnegative(ws: SsaWorkspace, lane: int, channel: int, trouble: int) -> None:
    """Give up if the channel has taken more than one of its compartments held."""
    for end in range(ws.indptr[channel], ws.indptr[channel + 1]):
        compartment = ws.indices[end]
        if ws.state[compartment * ws.lanes + lane] < 0.0:
            set_failure(ws, lane, trouble, channel, float(compartment))


def count_events(ws: SsaWorkspace, lane: int) -> None:
    if ws.has_counts:
        run_masked(ws, lane, ws.count)


def fire(ws: SsaWorkspace, lane: int, channel: int) -> None:
    """An event's weight in what counts it is taken from the state just before."""
    ws.state[ws.channel_offsets[channel] * ws.lanes + lane] += 1.0
    if ws.counts_each_event:
        count_events(ws, lane)
    move(ws, lane, channel, 1.0)
    check_nonnegative(ws, lane, channel, NEGATIVE_COUNT)
    ws.events[lane] += 1.0
    ws.last_event[lane] = ws.t[lane]


def accrued(slope: float, time: float) -> float:
    """The time may be infinite."""
    return slope * time if slope != 0.0 else 0.0


def advance_time(ws: SsaWorkspace, lane: int, time: float) -> None:
    """Let time pass while the slopes stay as they are."""
    for number in range(ws.continuous_count):
        place = ws.continuous_states[number] * ws.lanes + lane
        ws.state[place] += accrued(ws.slopes[place], time - ws.t[lane])
    ws.t[lane] = time


def update_peaks(ws: SsaWorkspace, lane: int, time: float) -> None:
    work, lanes = ws.work, ws.lanes
    for watched in range(ws.watch_count):
        value = work[(ws.watched_at + watched) * lanes + lane]
        peak = (ws.peaks_at + watched) * lanes + lane
        if value > work[peak] or value != value:
            work[peak] = value
            when = time if value == value else math.nan
            work[(ws.peak_times_at + watched) * lanes + lane] = when


# MERGED
# Write the state at each reporting time, and afterwards the outputs beside it.


def record_before(ws: SsaWorkspace, lane: int, until: float) -> None:
    """A row at `until` itself waits, so that it comes after a transfer."""
    while ws.row[lane] < ws.row_count and just_after(ws.times[ws.row[lane]]) < until:
        _record(ws, lane)


def record_up_to(ws: SsaWorkspace, lane: int, until: float) -> None:
    while ws.row[lane] < ws.row_count and ws.times[ws.row[lane]] <= just_after(until):
        _record(ws, lane)


def _record(ws: SsaWorkspace, lane: int) -> None:
    """Recording leaves the run as it is, so its path does not depend on the reporting times."""
    if not ws.counts_each_event:
        count_events(ws, lane)
    row, links, lanes = ws.row[lane], ws.state_map, ws.lanes
    ahead = max(ws.times[row] - ws.t[lane], 0.0)
    start = (ws.run[lane] * ws.row_count + row) * ws.row_width
    for link in range(links[0]):
        first, column = links[3 * link + 1], start + links[3 * link + 2]
        for offset in range(links[3 * link + 3]):
            place = (first + offset) * lanes + lane
            gain = accrued(ws.slopes[place], ahead) if ahead > 0.0 else 0.0
            ws.rows[column + offset] = ws.state[place] + gain
    ws.row[lane] = row + 1


def report_block(ws: SsaWorkspace) -> None:
    """Work out the outputs of the next runs, one in each lane."""
    lanes, first = ws.lanes, ws.finished
    used = min(lanes, ws.run_count - first)
    for lane in range(used):
        for number in range(ws.input_width):
            value = ws.inputs[(first + lane) * ws.input_width + number]
            ws.work[ws.input_offsets[number] * lanes + lane] = value
    run_stage(ws, ws.setup)

    for row in range(ws.row_count):
        for lane in range(used):
            ws.work[Register.TIME.value * lanes + lane] = ws.times[row]
            _copy_row(ws, lane, first + lane, row, False)
        run_stage(ws, ws.report)
        for lane in range(used):
            _copy_row(ws, lane, first + lane, row, True)
    ws.finished = first + used


def _copy_row(ws: SsaWorkspace, lane: int, run: int, row: int, is_outward: bool) -> None:
    links = ws.report_map if is_outward else ws.state_map
    start = (run * ws.row_count + row) * ws.row_width
    for link in range(links[0]):
        first, column = links[3 * link + 1], start + links[3 * link + 2]
        for offset in range(links[3 * link + 3]):
            place = (first + offset) * ws.lanes + lane
            if is_outward:
                ws.rows[column + offset] = ws.work[place]
            else:
                ws.state[place] = ws.rows[column + offset]


# MERGED

# An amount this close to a whole number, relatively, is that number.
_ROUND_OFF = 1e-12
# A stop counts as this many steps, for the limit on a run's length.
_STEPS_OF_A_STOP = 20.0
# Of the longest step. Leaps follow the steps of the variables, which start short and then grow.
_FIRST_GLIDE = 1e-6


def begin_run(ws: SsaWorkspace, lane: int) -> None:
    run = ws.started
    ws.started, ws.run[lane], ws.row[lane] = run + 1, run, 0
    _set_up(ws, lane, run)
    start = slot(ws, lane, Register.START.value)
    ws.t[lane] = ws.t_threshold[lane] = ws.last_event[lane] = start
    ws.events[lane] = ws.steps[lane] = ws.total_propensity[lane] = 0.0
    ws.uses_graph, ws.graph_savings, ws.ssa_events_left = ws.has_graph, 0.0, 0
    ws.dt, ws.quick_switches = ws.max_step * (_FIRST_GLIDE if ws.is_leaping else 1.0), 0

    seed_stream(ws, lane, ws.first_run + run)
    draw_next_event(ws, lane)
    record_before(ws, lane, start)
    handle_tstop(ws, lane)


def _set_up(ws: SsaWorkspace, lane: int, run: int) -> None:
    lanes, state, work = ws.lanes, ws.state, ws.work
    if ws.input_width or run == 0:
        for number in range(ws.input_width):
            value = ws.inputs[run * ws.input_width + number]
            ws.setup_work[ws.input_offsets[number] * lanes] = value
        call(ws.setup, ws.setup_state, ws.slopes, ws.setup_work, ws.data)

    for place in range(ws.state_size):
        value = ws.setup_state[place * lanes]
        state[place * lanes + lane] = (
            np.floor(value + 0.5) if place < ws.compartment_count else value
        )
    for place in range(ws.work_size):
        work[place * lanes + lane] = ws.setup_work[place * lanes]
    for watched in range(ws.watch_count):
        work[(ws.peaks_at + watched) * lanes + lane] = -math.inf


def decide(ws: SsaWorkspace, lane: int) -> None:
    """Hold the conditions as they now are. What was worked out from the old ones is then stale."""
    count_events(ws, lane)
    run_masked(ws, lane, ws.decide)
    ws.events_at_decision[lane] = ws.events[lane]
    ws.t_limit[lane] = -math.inf
    ws.is_graph_stale = 1


def has_crossed(ws: SsaWorkspace, lane: int) -> bool:
    """A fresh decision stands: round-off in the guards must not ask for it again and again."""
    return (
        slot(ws, lane, Register.CROSSED.value) != 0.0
        and ws.events_at_decision[lane] != ws.events[lane]
    )


def next_tstop(ws: SsaWorkspace, lane: int) -> float:
    return min(slot(ws, lane, Register.NEXT_EVENT.value), ws.end)


def is_at_tstop(ws: SsaWorkspace, lane: int) -> bool:
    stop = slot(ws, lane, Register.NEXT_EVENT.value)
    return stop < math.inf and just_after(ws.t[lane]) >= stop


def handle_tstop(ws: SsaWorkspace, lane: int) -> None:
    ws.steps[lane] += _STEPS_OF_A_STOP
    if ws.channel_count > ws.flow_count:
        count_events(ws, lane)
        run_masked(ws, lane, ws.jump)
        _transfer(ws, lane)
    decide(ws, lane)


def _transfer(ws: SsaWorkspace, lane: int) -> None:
    """Fractions are rounded up or down at random, keeping their mean.

    What one transfer leaves over goes on to the next, so shares of a compartment that add up to
    all of it never take more than it holds.
    """
    carried = -1.0
    for channel in range(ws.flow_count, ws.channel_count):
        amount = slot(ws, lane, ws.channel_offsets[channel])
        if not abs(amount) < math.inf:
            set_failure(ws, lane, INVALID_AMOUNT, channel, amount)
            return
        whole = np.floor(amount + 0.5)
        if abs(amount - whole) > _ROUND_OFF * abs(amount):
            carried = (uniform(ws, lane) if carried < 0.0 else carried) + amount % 1.0
            whole = np.floor(amount) + np.floor(carried)
            carried -= np.floor(carried)
        if whole != 0.0:
            move(ws, lane, channel, whole)
            ws.last_event[lane] = ws.t[lane]

    for channel in range(ws.flow_count, ws.channel_count):
        if slot(ws, lane, ws.channel_offsets[channel]) != 0.0:
            check_nonnegative(ws, lane, channel, TRANSFER_TOO_LARGE)


def end_run(ws: SsaWorkspace, lane: int) -> None:
    record_up_to(ws, lane, math.inf)
    start = ws.run[lane] * ws.result_width
    ws.results[start], ws.results[start + 1] = ws.events[lane], ws.last_event[lane]
    for number in range(2, ws.result_width):
        ws.results[start + number] = slot(ws, lane, ws.result_offsets[number - 2])

    ws.finished += 1
    ws.run[lane], ws.t_limit[lane] = -1, -math.inf
    if ws.started < ws.run_count:
        begin_run(ws, lane)


def next_step_end(ws: SsaWorkspace) -> float:
    """Where a run that moves in steps has to halt: at a stop, or to be recorded."""
    return min(next_tstop(ws, 0), ws.times[ws.row[0]])
