"""Take runs from start to end. A lane whose run has ended starts the next."""

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.stochastic.ssa.direct import advance, fire_together
from compartmentc.stochastic.ssa.events import (
    begin_run,
    decide,
    end_run,
    give_up,
    has_crossed,
    is_at_a_stop,
    look_for_peaks,
    record_up_to,
    report_block,
    take_stop,
    work_out_all,
)
from compartmentc.stochastic.ssa.graph import refresh_graph
from compartmentc.stochastic.ssa.tau_leap import leap
from compartmentc.stochastic.ssa.time_varying import advance_smoothly
from compartmentc.stochastic.ssa.workspace import TOO_LONG, Job

# In elements worked out. The loop then returns, so that Ctrl-C is seen, and carries on when called.
_PATIENCE, _OVERHEAD = 5_000_000, 100


def work_through(job: Job) -> None:
    """Carry on until all runs have finished, one is in trouble, or patience runs out."""
    if job.started == 0:
        for lane in range(min(job.lanes, job.run_count)):
            begin_run(job, lane)
    patience = _PATIENCE
    while patience > 0 and job.finished < job.run_count and not job.trouble:
        is_cheap = job.is_local and not job.is_stale and not job.is_reporting
        patience -= _OVERHEAD + (0 if is_cheap else job.work_size)
        if job.is_reporting:
            report_block(job)
        else:
            _sweep(job)


def _sweep(job: Job) -> None:
    if not job.is_local:
        if job.is_smooth:
            job.work[Slot.TIME.value] = job.t[0]
        work_out_all(job)
    elif job.is_stale:
        refresh_graph(job)

    fired = fire_together(job) if job.lanes > 1 else 0
    if fired != (1 << job.lanes) - 1:
        for lane in range(job.lanes):
            if job.run[lane] >= 0 and not fired >> lane & 1:
                _serve(job, lane)


def _serve(job: Job, lane: int) -> None:
    steps = job.steps[lane] + (0.0 if job.is_leaping else job.events[lane])
    if steps >= job.most_steps:
        give_up(job, lane, TOO_LONG, 0, job.events[lane])
    elif has_crossed(job, lane):
        decide(job, lane)
    else:
        look_for_peaks(job, lane, job.t[lane])
        if job.is_leaping or job.is_smooth:
            _take_a_step(job)
        else:
            advance(job, lane)


def _take_a_step(job: Job) -> None:
    if is_at_a_stop(job, 0):
        take_stop(job, 0)
        return
    record_up_to(job, 0, job.t[0])
    if job.row[0] == job.row_count:
        end_run(job, 0)
    elif job.exact_events:
        job.exact_events, job.steps[0] = job.exact_events - 1, job.steps[0] + 1.0
        advance(job, 0)
    elif job.is_leaping:
        leap(job)
    else:
        advance_smoothly(job)
