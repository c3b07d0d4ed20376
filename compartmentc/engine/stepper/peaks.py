"""Keep the highest value of each watched quantity, located in continuous time."""

import math

from compartmentc.engine.stepper.basics import evaluate, interpolate, lesser, time_at
from compartmentc.engine.stepper.job import Job, Lanes, Mask
from compartmentc.engine.stepper.lanes import element, lanes, set_element, some, where

# Shares of a step. The looks just inside its ends give the slope there.
LOOKS = (0.0, 1e-6, 0.25, 0.5, 0.75, 1 - 1e-6, 1.0)

_GOLDEN = (math.sqrt(5) - 1) / 2
_NARROWINGS = 32


def forget_peaks(job: Job) -> None:
    for watched in range(job.watch_count):
        set_element(job, job.work, job.peaks_at + watched, lanes(-math.inf))
        set_element(job, job.work, job.peak_times_at + watched, lanes(math.nan))


def watch_present(job: Job, here: Mask) -> None:
    evaluate(job, job.watch, job.t, job.y, job.k2)
    for watched in range(job.watch_count):
        _offer(job, here, watched, element(job, job.work, job.watched_at + watched), job.t)


def watch_step(job: Job, here: Mask, reach: Lanes) -> None:
    """Look over the step, as far as the share `reach`."""
    looks = len(LOOKS)
    for look in range(looks):
        _look(job, reach * LOOKS[look])
        for watched in range(job.watch_count):
            value = element(job, job.work, job.watched_at + watched)
            set_element(job, job.watch_samples, watched * looks + look, value)

    for watched in range(job.watch_count):
        for look in range(looks):
            position = watched * looks + look
            value = element(job, job.watch_samples, position)
            _offer(job, here, watched, value, time_at(job, reach * LOOKS[look]))
            if 0 < look < looks - 1:
                before = element(job, job.watch_samples, position - 1)
                after = element(job, job.watch_samples, position + 1)
                best = element(job, job.work, job.peaks_at + watched)
                could_win = value + (value - lesser(before, after)) > best
                turns = here & (value > before) & (value >= after) & could_win
                if some(turns):
                    _climb(job, turns, watched, reach * LOOKS[look - 1], reach * LOOKS[look + 1])


def _look(job: Job, share: Lanes) -> None:
    interpolate(job, share)
    evaluate(job, job.watch, time_at(job, share), job.sample, job.k2)


def _height(job: Job, watched: int, share: Lanes) -> Lanes:
    _look(job, share)
    return element(job, job.work, job.watched_at + watched)


def _climb(job: Job, here: Mask, watched: int, near: Lanes, far: Lanes) -> None:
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


def _offer(job: Job, here: Mask, watched: int, value: Lanes, time: Lanes) -> None:
    """A quantity that is ever undefined has an undefined peak."""
    peak_at, when_at = job.peaks_at + watched, job.peak_times_at + watched
    peak = element(job, job.work, peak_at)
    wins = here & ((value > peak) | (value != value))
    set_element(job, job.work, peak_at, where(wins, value, peak))
    time = where(value == value, time, math.nan)
    set_element(job, job.work, when_at, where(wins, time, element(job, job.work, when_at)))
