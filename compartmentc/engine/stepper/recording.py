"""Write the state at each reporting time, and afterwards the outputs beside it."""

import math

from compartmentc.engine.stepper import limits
from compartmentc.engine.stepper.basics import (
    copy_where,
    end_runs,
    evaluate,
    greater,
    interpolate,
    just_after,
    lesser,
    rise,
)
from compartmentc.engine.stepper.job import Job, Lanes, Mask
from compartmentc.engine.stepper.lanes import export, fetch, gather, lanes, largest, some, where


def record_step(job: Job, here: Mask, reach: Lanes, until: Lanes) -> None:
    """A time at the very end of the step is left to the next, and so comes after any jump."""
    per_time = 1.0 / job.h
    time = gather(job.times, job.row)
    due = here & (just_after(time) < until)
    while some(due):
        share = greater((time - job.t) * per_time, lanes(0.0))
        _write_row(job, due, interpolate(job, share))
        if job.has_tallies:
            _restart_tallies(job, due, share, reach)
        time = gather(job.times, job.row)
        due = here & (just_after(time) < until)


def record_standstill(job: Job, here: Mask, until: Lanes) -> None:
    due = here & (just_after(gather(job.times, job.row)) < until)
    while some(due):
        copy_where(job, due, job.y, job.sample)
        _write_row(job, due, lanes(-math.inf))
        for i in range(job.vectors):
            job.y[i] = where(due & (job.is_tally[i] != 0.0), 0.0, job.y[i])
        due = here & (just_after(gather(job.times, job.row)) < until)


def _write_row(job: Job, due: Mask, lowest: Lanes) -> None:
    if some(due & (lowest < 0.0)):
        _clear_undershoot(job, due)
    export(job, job.sample, job.state_links, job.rows, _row_start(job, job.row), due)
    job.row = where(due, job.row + 1.0, job.row)


def _clear_undershoot(job: Job, due: Mask) -> None:
    # The interpolant may undershoot zero by its own error. More than that is a fault.
    sample, is_count = job.sample, job.is_count
    lowest = lanes(0.0)
    for i in range(job.state_vectors):
        shortfall = where((is_count[i] != 0.0) & (sample[i] < 0.0), sample[i], 0.0)
        lowest = lesser(shortfall, lowest)
        sample[i] = sample[i] - shortfall
    if some(due & (lowest < 0.0)):
        allowed = 10.0 * (job.atol + (job.rtol + limits.ROUND_OFF) * job.size)
        end_runs(job, due & (largest(job, -lowest) > allowed), limits.NEGATIVE)


def _restart_tallies(job: Job, due: Mask, share: Lanes, reach: Lanes) -> None:
    """A tally starts afresh at each row, so a small count never loses digits to a large total."""
    for i in range(job.vectors):
        restarts = due & (job.is_tally[i] != 0.0)
        counted = rise(job, i, share)
        job.y[i] = where(restarts, -counted, job.y[i])
        job.y_new[i] = where(restarts, rise(job, i, reach) - counted, job.y_new[i])


def report_rows(job: Job, here: Mask) -> None:
    for row in range(job.row_count):
        start = _row_start(job, lanes(float(row)))
        fetch(job, job.sample, job.state_links, job.rows, start)
        evaluate(job, job.report, lanes(job.times[row]), job.sample, job.k2)
        export(job, job.work, job.report_links, job.rows, start, here)


def _row_start(job: Job, row: Lanes) -> Lanes:
    return (job.run * float(job.row_count) + row) * float(job.row_width)
