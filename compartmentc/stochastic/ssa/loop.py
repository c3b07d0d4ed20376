"""The entry point of the stochastic loop. A lane whose run has ended starts the next."""

from compartmentc.codegen.kernels.memory import Register
from compartmentc.stochastic.ssa.direct import direct_step, direct_step_in_lanes
from compartmentc.stochastic.ssa.events import (
    decide,
    evaluate_all,
    handle_tstop,
    has_crossed,
    is_at_tstop,
    set_failure,
    update_peaks,
)
from compartmentc.stochastic.ssa.graph import refresh_graph
from compartmentc.stochastic.ssa.runs import begin_run, end_run, record_up_to, report_block
from compartmentc.stochastic.ssa.tau_leap import leap
from compartmentc.stochastic.ssa.time_varying import time_varying_step
from compartmentc.stochastic.ssa.workspace import MAX_STEPS_REACHED, SsaWorkspace

# In elements evaluated. The loop then returns, so that Ctrl-C is seen, and resumes when called.
_WORK_PER_CALL, _WORK_PER_SWEEP = 5_000_000, 100


def simulate_runs(ws: SsaWorkspace) -> None:
    """Go on until all runs have finished, one has failed, or this call's work is done."""
    if ws.started == 0:
        for lane in range(min(ws.lanes, ws.run_count)):
            begin_run(ws, lane)
    work_left = _WORK_PER_CALL
    while work_left > 0 and ws.finished < ws.run_count and not ws.status:
        is_cheap = ws.uses_graph and not ws.is_graph_stale and not ws.is_reporting
        work_left -= _WORK_PER_SWEEP + (0 if is_cheap else ws.work_size)
        if ws.is_reporting:
            report_block(ws)
        else:
            _sweep(ws)


def _sweep(ws: SsaWorkspace) -> None:
    """Update the propensities, and take one step in each lane."""
    if not ws.uses_graph:
        if ws.is_time_varying:
            ws.work[Register.TIME.value] = ws.t[0]
        evaluate_all(ws)
    elif ws.is_graph_stale:
        refresh_graph(ws)

    fired = direct_step_in_lanes(ws) if ws.lanes > 1 else 0
    if fired != (1 << ws.lanes) - 1:
        for lane in range(ws.lanes):
            if ws.run[lane] >= 0 and not fired >> lane & 1:
                _step_lane(ws, lane)


def _step_lane(ws: SsaWorkspace, lane: int) -> None:
    steps = ws.steps[lane] + (0.0 if ws.is_leaping else ws.events[lane])
    if steps >= ws.max_steps:
        set_failure(ws, lane, MAX_STEPS_REACHED, 0, ws.events[lane])
    elif has_crossed(ws, lane):
        decide(ws, lane)
    else:
        update_peaks(ws, lane, ws.t[lane])
        if ws.is_leaping or ws.is_time_varying:
            _step_single_run(ws)
        else:
            direct_step(ws, lane)


def _step_single_run(ws: SsaWorkspace) -> None:
    if is_at_tstop(ws, 0):
        handle_tstop(ws, 0)
        return
    record_up_to(ws, 0, ws.t[0])
    if ws.row[0] == ws.row_count:
        end_run(ws, 0)
    elif ws.ssa_events_left:
        ws.ssa_events_left, ws.steps[0] = ws.ssa_events_left - 1, ws.steps[0] + 1.0
        direct_step(ws, 0)
    elif ws.is_leaping:
        leap(ws)
    else:
        time_varying_step(ws)
