"""Write the state at each reporting time, and afterwards the outputs beside it."""

import math

from compartmentc.engine.stepper import workspace
from compartmentc.engine.stepper.basics import (
    copy_where,
    end_runs,
    evaluate,
    greater,
    interpolate,
    just_after,
    lesser,
    rise,
    time_at,
)
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    element,
    export,
    fetch,
    gather,
    largest,
    root,
    set_element,
    where,
)
from compartmentc.engine.stepper.workspace import Lanes, Mask, OdeWorkspace


def record_step(job: OdeWorkspace, here: Mask, reach: Lanes, until: Lanes) -> None:
    """A time at the very end of the step is left to the next, and so comes after any jump."""
    per_time = 1.0 / job.h
    time = gather(job.times, job.row)
    due = here & (just_after(time) < until)
    while any_lane(due):
        share = greater((time - job.t) * per_time, broadcast(0.0))
        _write_row(job, due, interpolate(job, share))
        if job.has_tallies:
            _restart_tallies(job, due, share, reach)
        time = gather(job.times, job.row)
        due = here & (just_after(time) < until)


def record_standstill(job: OdeWorkspace, here: Mask, until: Lanes) -> None:
    due = here & (just_after(gather(job.times, job.row)) < until)
    while any_lane(due):
        copy_where(job, due, job.y, job.sample)
        _write_row(job, due, broadcast(-math.inf))
        for i in range(job.vectors):
            job.y[i] = where(due & (job.is_tally[i] != 0.0), 0.0, job.y[i])
        due = here & (just_after(gather(job.times, job.row)) < until)


def _write_row(job: OdeWorkspace, due: Mask, lowest: Lanes) -> None:
    if any_lane(due & (lowest < 0.0)):
        _clear_undershoot(job, due)
    export(job, job.sample, job.state_map, job.rows, _row_start(job, job.row), due)
    job.row = where(due, job.row + 1.0, job.row)


def _clear_undershoot(job: OdeWorkspace, due: Mask) -> None:
    # The interpolant may undershoot zero by its own error. More than that is a fault.
    sample, is_count = job.sample, job.is_count
    lowest = broadcast(0.0)
    for i in range(job.state_vectors):
        shortfall = where((is_count[i] != 0.0) & (sample[i] < 0.0), sample[i], 0.0)
        lowest = lesser(shortfall, lowest)
        sample[i] = sample[i] - shortfall
    if any_lane(due & (lowest < 0.0)):
        allowed = 10.0 * (job.atol + (job.rtol + workspace.ROUND_OFF) * job.size)
        end_runs(job, due & (largest(job, -lowest) > allowed), workspace.NEGATIVE)


def _restart_tallies(job: OdeWorkspace, due: Mask, share: Lanes, reach: Lanes) -> None:
    """A tally starts afresh at each row, so a small count never loses digits to a large total."""
    for i in range(job.vectors):
        restarts = due & (job.is_tally[i] != 0.0)
        counted = rise(job, i, share)
        job.y[i] = where(restarts, -counted, job.y[i])
        job.y_new[i] = where(restarts, rise(job, i, reach) - counted, job.y_new[i])


def report_rows(job: OdeWorkspace, here: Mask) -> None:
    for row in range(job.row_count):
        start = _row_start(job, broadcast(float(row)))
        fetch(job, job.sample, job.state_map, job.rows, start)
        evaluate(job, job.report, broadcast(job.times[row]), job.sample, job.k2)
        export(job, job.work, job.report_map, job.rows, start, here)


def _row_start(job: OdeWorkspace, row: Lanes) -> Lanes:
    return (job.run * float(job.row_count) + row) * float(job.row_width)


# MERGED
# Keep the highest value of each watched quantity, located in continuous time.
#
# On a curve that levels off, the highest value is the solver's noise, and its time means nothing.
# So
# a peak that was neared too slowly to tell is moved on to each stop, or the end, that is as high.

# Shares of a step. The looks just inside its ends give the slope there.
LOOKS = (0.0, 1e-6, 0.25, 0.5, 0.75, 1 - 1e-6, 1.0)
# For each quantity: its looks, its first value, and when its peak last rose by more than noise.
KEPT = len(LOOKS) + 2
_FIRST_VALUE, _LAST_RISE = KEPT - 2, KEPT - 1

# Noise is this many times rtol of the peak, but at most this share of the rise since the start.
_NOISE, _SHARE_OF_RISE = 100.0, 1e-3
# A curve has levelled off if it gained only noise over at least this share of its time.
_LEVEL = 0.01

_GOLDEN = (math.sqrt(5) - 1) / 2
_NARROWINGS = 32


def forget_peaks(job: OdeWorkspace) -> None:
    for watched in range(job.watch_count):
        set_element(job, job.work, job.peaks_at + watched, broadcast(-math.inf))
        set_element(job, job.work, job.peak_times_at + watched, broadcast(math.nan))


def watch_present(job: OdeWorkspace, here: Mask) -> None:
    evaluate(job, job.watch, job.t, job.y, job.k2)
    for watched in range(job.watch_count):
        _offer(job, here, watched, element(job, job.work, job.watched_at + watched), job.t)


def watch_step(job: OdeWorkspace, here: Mask, reach: Lanes) -> None:
    """Look over the step, as far as the share `reach`."""
    looks = len(LOOKS)
    for look in range(looks):
        _look(job, reach * LOOKS[look])
        for watched in range(job.watch_count):
            value = element(job, job.work, job.watched_at + watched)
            set_element(job, job.watch_samples, watched * KEPT + look, value)

    for watched in range(job.watch_count):
        old_peak = element(job, job.work, job.peaks_at + watched)
        for look in range(looks):
            position = watched * KEPT + look
            value = element(job, job.watch_samples, position)
            _offer(job, here, watched, value, time_at(job, reach * LOOKS[look]))
            if 0 < look < looks - 1:
                before = element(job, job.watch_samples, position - 1)
                after = element(job, job.watch_samples, position + 1)
                best = element(job, job.work, job.peaks_at + watched)
                could_win = value + (value - lesser(before, after)) > best
                turns = here & (value > before) & (value >= after) & could_win
                if any_lane(turns):
                    _climb(job, turns, watched, reach * LOOKS[look - 1], reach * LOOKS[look + 1])
        _follow_level(job, here, watched, old_peak, reach)


def _follow_level(
    job: OdeWorkspace, here: Mask, watched: int, old_peak: Lanes, reach: Lanes
) -> None:
    samples, kept, when_at = job.watch_samples, watched * KEPT, job.peak_times_at + watched
    peak, when = element(job, job.work, job.peaks_at + watched), element(job, job.work, when_at)
    first = element(job, samples, kept + _FIRST_VALUE)
    first = where(old_peak == -math.inf, element(job, samples, kept), first)
    set_element(job, samples, kept + _FIRST_VALUE, first)

    size = greater(abs(peak), abs(first))
    noise = lesser(_NOISE * job.rtol * size, _SHARE_OF_RISE * (peak - first))
    # A parabola is within noise of its top for the share sqrt(noise/rise) of its time.
    long = (_LEVEL + 2.0 * root(noise / (peak - first))) * (when - (job.end - job.duration))
    rises = peak - old_peak > noise * lesser(job.h / long, broadcast(1.0))
    risen = where(rises, when, element(job, samples, kept + _LAST_RISE))
    set_element(job, samples, kept + _LAST_RISE, risen)

    is_level = when - risen > long
    is_as_high = peak - element(job, samples, kept + len(LOOKS) - 1) <= noise
    now = where(reach < 1.0, time_at(job, reach), job.t_new)
    stops = (reach < 1.0) | (now >= lesser(job.next_stop, broadcast(job.end)))
    set_element(job, job.work, when_at, where(here & is_level & is_as_high & stops, now, when))


def _look(job: OdeWorkspace, share: Lanes) -> None:
    interpolate(job, share)
    evaluate(job, job.watch, time_at(job, share), job.sample, job.k2)


def _height(job: OdeWorkspace, watched: int, share: Lanes) -> Lanes:
    _look(job, share)
    return element(job, job.work, job.watched_at + watched)


def _climb(job: OdeWorkspace, here: Mask, watched: int, near: Lanes, far: Lanes) -> None:
    """Golden-section search. `best` is always the golden point nearer to `far`."""
    best = near + _GOLDEN * (far - near)
    top = _height(job, watched, best)
    for _ in range(_NARROWINGS):
        trial = far + _GOLDEN * (near - far)
        height = _height(job, watched, trial)
        wins = height > top
        near, far = where(wins, near, far), where(wins, best, trial)
        best, top = where(wins, trial, best), where(wins, height, top)
    _offer(job, here, watched, top, time_at(job, best))


def _offer(job: OdeWorkspace, here: Mask, watched: int, value: Lanes, time: Lanes) -> None:
    """A quantity that is ever undefined has an undefined peak."""
    peak_at, when_at = job.peaks_at + watched, job.peak_times_at + watched
    peak = element(job, job.work, peak_at)
    wins = here & ((value > peak) | (value != value))
    set_element(job, job.work, peak_at, where(wins, value, peak))
    time = where(value == value, time, math.nan)
    set_element(job, job.work, when_at, where(wins, time, element(job, job.work, when_at)))
