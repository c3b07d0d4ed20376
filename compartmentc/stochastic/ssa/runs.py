"""The start and end of a run, and its rows: the state at each reporting time, then the outputs."""

import math

import numpy as np

from compartmentc.codegen.kernels.memory import Register
from compartmentc.stochastic.ssa.events import (
    TSTOP_COST,
    count_events,
    handle_tstop,
    increment,
    just_after,
    run_stage,
    set_failure,
    work_value,
)
from compartmentc.stochastic.ssa.primitives import call
from compartmentc.stochastic.ssa.random import draw_next_event, seed_stream
from compartmentc.stochastic.ssa.workspace import MAX_STEPS_REACHED, SsaWorkspace

# Of `max_step`. Leaps follow the Runge-Kutta steps of the variables, which start short and grow.
_FIRST_STEP_OF_LEAPS = 1e-6


def begin_run(ws: SsaWorkspace, lane: int) -> None:
    run = ws.started
    ws.started, ws.run[lane], ws.row[lane] = run + 1, run, 0
    _set_up(ws, lane, run)
    t0 = work_value(ws, lane, Register.START.value)
    if ws.is_restart:
        t0 = max(t0, ws.restart_t0[run])
        for i in range(ws.y0_size):
            ws.state[i * ws.lanes + lane] = ws.restart_y0[run * ws.y0_size + i]
    ws.t[lane] = ws.t_threshold[lane] = ws.last_event[lane] = t0
    ws.events[lane] = ws.steps[lane] = ws.total_propensity[lane] = 0.0
    ws.uses_graph, ws.graph_savings, ws.ssa_events_left = ws.has_graph, 0.0, 0
    ws.dt, ws.quick_switches = ws.max_step * (_FIRST_STEP_OF_LEAPS if ws.is_leaping else 1.0), 0

    seed_stream(ws, lane, run)
    draw_next_event(ws, lane)
    record_before(ws, lane, t0)
    handle_tstop(ws, lane)


def _set_up(ws: SsaWorkspace, lane: int, run: int) -> None:
    """Copy the result of `setup`, which is run again only where it may differ from the last."""
    lanes, state, work = ws.lanes, ws.state, ws.work
    is_new = ws.input_width != 0 or run == 0
    if is_new or (ws.is_restart != 0 and ws.restart_t0[run] != ws.restart_t0[run - 1]):
        for i in range(ws.input_width):
            ws.setup_work[ws.input_offsets[i] * lanes] = ws.inputs[run * ws.input_width + i]
        call(ws.setup, ws.setup_state, ws.dydt, ws.setup_work, ws.data)
        if ws.is_restart:
            _skip_past_transfers(ws, lane, ws.restart_t0[run])

    for i in range(ws.state_size):
        value = ws.setup_state[i * lanes]
        state[i * lanes + lane] = np.floor(value + 0.5) if i < ws.compartment_count else value
    for i in range(ws.work_size):
        work[i * lanes + lane] = ws.setup_work[i * lanes]
    for probe in range(ws.watch_count):
        work[(ws.peaks_at + probe) * lanes + lane] = -math.inf


def _skip_past_transfers(ws: SsaWorkspace, lane: int, t0: float) -> None:
    """Advance the transfers' schedules in `setup_work` to just after t0, moving nobody.

    Each call of `jump` counts off one occurrence of every transfer that is due, by the same test
    as in an uninterrupted run. So a restart neither repeats nor loses one.
    """
    lanes, work = ws.lanes, ws.setup_work
    start = work[Register.START.value * lanes]
    if ws.channel_count == ws.flow_count or just_after(t0) < start:
        return
    ws.t[lane] = t = max(t0, start)
    work[Register.TIME.value * lanes], work[Register.MASK.value * lanes] = t, 1.0
    steps, is_due = 0.0, True
    while is_due and steps < ws.max_steps:
        call(ws.jump, ws.setup_state, ws.dydt, work, ws.data)
        call(ws.decide, ws.setup_state, ws.dydt, work, ws.data)
        is_due = just_after(t) >= work[Register.NEXT_EVENT.value * lanes]
        steps += TSTOP_COST
    work[Register.MASK.value * lanes] = 0.0
    if is_due:
        set_failure(ws, lane, MAX_STEPS_REACHED, 0, 0.0)


def end_run(ws: SsaWorkspace, lane: int) -> None:
    record_up_to(ws, lane, math.inf)
    start = ws.run[lane] * ws.result_width
    ws.results[start], ws.results[start + 1] = ws.events[lane], ws.last_event[lane]
    for i in range(2, ws.result_width):
        ws.results[start + i] = work_value(ws, lane, ws.result_offsets[i - 2])

    ws.finished += 1
    ws.run[lane], ws.t_limit[lane] = -1, -math.inf
    if ws.started < ws.run_count:
        begin_run(ws, lane)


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
    row, blocks, lanes = ws.row[lane], ws.state_map, ws.lanes
    dt = max(ws.times[row] - ws.t[lane], 0.0)
    start = (ws.run[lane] * ws.row_count + row) * ws.row_width
    for block in range(blocks[0]):
        first, column = blocks[3 * block + 1], start + blocks[3 * block + 2]
        for i in range(blocks[3 * block + 3]):
            offset = (first + i) * lanes + lane
            gain = increment(ws.dydt[offset], dt) if dt > 0.0 else 0.0
            ws.rows[column + i] = ws.state[offset] + gain
    ws.row[lane] = row + 1


def report_block(ws: SsaWorkspace) -> None:
    """Compute the outputs of the next runs from their recorded states, one run in each lane."""
    lanes, first = ws.lanes, ws.finished
    used = min(lanes, ws.run_count - first)
    for lane in range(used):
        for i in range(ws.input_width):
            value = ws.inputs[(first + lane) * ws.input_width + i]
            ws.work[ws.input_offsets[i] * lanes + lane] = value
    run_stage(ws, ws.setup)

    for row in range(ws.row_count):
        for lane in range(used):
            ws.work[Register.TIME.value * lanes + lane] = ws.times[row]
            _copy_row(ws, lane, first + lane, row, False)
        run_stage(ws, ws.report)
        for lane in range(used):
            _copy_row(ws, lane, first + lane, row, True)
    ws.finished = first + used


def _copy_row(ws: SsaWorkspace, lane: int, run: int, row: int, is_output: bool) -> None:
    """Copy the outputs from the lane to the row, or else the states from the row to the lane."""
    blocks = ws.report_map if is_output else ws.state_map
    start = (run * ws.row_count + row) * ws.row_width
    for block in range(blocks[0]):
        first, column = blocks[3 * block + 1], start + blocks[3 * block + 2]
        for i in range(blocks[3 * block + 3]):
            offset = (first + i) * ws.lanes + lane
            if is_output:
                ws.rows[column + i] = ws.work[offset]
            else:
                ws.state[offset] = ws.rows[column + i]
