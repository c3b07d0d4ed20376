"""What a run records: rows at the output times, the log of steps, and peaks.

Peaks are located in continuous time, by golden-section search on the interpolant. On a plateau the
highest value is only the solver's error, and its time means nothing. So the time of a peak that was
approached too slowly to tell from that noise moves on to each event, or the end, that is as high.
"""

import math

from compartmentc.engine.stepper.basics import (
    copy_where,
    dense_increment,
    end_runs,
    evaluate,
    interpolate,
    just_after,
    maximum,
    minimum,
    time_at,
)
from compartmentc.engine.stepper.lanes import (
    any_lane,
    broadcast,
    gather,
    get_element,
    load_columns,
    run_max,
    set_element,
    sqrt,
    store_columns,
    where,
)
from compartmentc.engine.stepper.workspace import NEGATIVE, ROUND_OFF, Lanes, Mask, OdeWorkspace

# An entry of the step log is t and h, then y and c1 to c4 without their tangents.
LOG_HEADER, LOG_ARRAYS = 2, 5

# Where a step is sampled for peaks. The samples just inside its ends give the derivative there.
_THETAS = (0.0, 1e-6, 0.25, 0.5, 0.75, 1 - 1e-6, 1.0)
# For each quantity: its samples, its first value, and when its peak last rose by more than noise.
PEAK_STRIDE = len(_THETAS) + 2
_FIRST_VALUE, _LAST_RISE = PEAK_STRIDE - 2, PEAK_STRIDE - 1
# Noise is this many times rtol of the peak, but at most this fraction of the rise since the start.
_NOISE_RTOLS, _MAX_NOISE_FRACTION = 100.0, 1e-3
# A plateau gains only noise over at least this fraction of the time since the start.
_MIN_PLATEAU = 0.01
_GOLDEN, _GOLDEN_ITERATIONS = (math.sqrt(5) - 1) / 2, 32


def record_step(ws: OdeWorkspace, mask: Mask, theta_end: Lanes, t_stop: Lanes) -> None:
    """Write the rows before `t_stop`. One at `t_stop` is left to the next step, after any event."""
    inverse_h = 1.0 / ws.h
    t = gather(ws.times, ws.row)
    due = mask & (just_after(t) < t_stop)
    while any_lane(due):
        theta = maximum((t - ws.t) * inverse_h, broadcast(0.0))
        _write_row(ws, due, interpolate(ws, theta))
        if ws.has_incidence:
            _reset_incidence(ws, due, theta, theta_end)
        t = gather(ws.times, ws.row)
        due = mask & (just_after(t) < t_stop)


def record_constant(ws: OdeWorkspace, mask: Mask, t_stop: Lanes) -> None:
    """Write the present state to the rows before `t_stop`: before the start, and at the end."""
    due = mask & (just_after(gather(ws.times, ws.row)) < t_stop)
    while any_lane(due):
        copy_where(ws, due, ws.y, ws.y_tmp)
        _write_row(ws, due, broadcast(-math.inf))
        for i in range(ws.vectors):
            ws.y[i] = where(due & (ws.is_incidence[i] != 0.0), 0.0, ws.y[i])
        due = mask & (just_after(gather(ws.times, ws.row)) < t_stop)


def _write_row(ws: OdeWorkspace, mask: Mask, lowest: Lanes) -> None:
    if any_lane(mask & (lowest < 0.0)):
        _clear_undershoot(ws, mask)
    store_columns(ws, ws.y_tmp, ws.state_map, ws.rows, _row_start(ws, ws.row), mask)
    ws.row = where(mask, ws.row + 1.0, ws.row)


def _clear_undershoot(ws: OdeWorkspace, mask: Mask) -> None:
    """The interpolant may undershoot zero by its own error. More than that ends the run."""
    y, is_compartment = ws.y_tmp, ws.is_compartment
    lowest = broadcast(0.0)
    for i in range(ws.state_vectors):
        undershoot = where((is_compartment[i] != 0.0) & (y[i] < 0.0), y[i], 0.0)
        lowest = minimum(undershoot, lowest)
        y[i] = y[i] - undershoot
    if any_lane(mask & (lowest < 0.0)):
        allowed = 10.0 * (ws.atol + (ws.rtol + ROUND_OFF) * ws.scale)
        end_runs(ws, mask & (run_max(ws, -lowest) > allowed), NEGATIVE)


def _reset_incidence(ws: OdeWorkspace, mask: Mask, theta: Lanes, theta_end: Lanes) -> None:
    """Accumulators return to 0 at each row, so a small count loses no digits to a large total."""
    for i in range(ws.vectors):
        resets = mask & (ws.is_incidence[i] != 0.0)
        recorded = dense_increment(ws, i, theta)
        ws.y[i] = where(resets, -recorded, ws.y[i])
        ws.y_new[i] = where(resets, dense_increment(ws, i, theta_end) - recorded, ws.y_new[i])


def report_rows(ws: OdeWorkspace, mask: Mask) -> None:
    """The second pass: compute the outputs from the states in each row."""
    for row in range(ws.row_count):
        start = _row_start(ws, broadcast(float(row)))
        load_columns(ws, ws.y_tmp, ws.state_map, ws.rows, start)
        evaluate(ws, ws.report, broadcast(ws.times[row]), ws.y_tmp, ws.f_tmp)
        store_columns(ws, ws.work, ws.report_map, ws.rows, start, mask)


def _row_start(ws: OdeWorkspace, row: Lanes) -> Lanes:
    return (ws.run * float(ws.row_count) + row) * float(ws.row_width)


def log_step(ws: OdeWorkspace, mask: Mask, t: Lanes, h: Lanes) -> None:
    """Append the interpolant for engine/dense.py. An infinite h says that y is constant from t."""
    log, n = ws.step_log, ws.state_vectors
    at = ws.log_count * (LOG_HEADER + LOG_ARRAYS * n)
    log[at], log[at + 1] = where(mask, t, math.nan), h
    for array in (ws.y, ws.c1, ws.c2, ws.c3, ws.c4):
        for i in range(n):
            log[at + LOG_HEADER + i] = array[i]
        at += n
    ws.log_count = ws.log_count + 1


def reset_peaks(ws: OdeWorkspace) -> None:
    for k in range(ws.watch_count):
        set_element(ws, ws.work, ws.peaks_at + k, broadcast(-math.inf))
        set_element(ws, ws.work, ws.peak_times_at + k, broadcast(math.nan))


def update_peaks_at_end(ws: OdeWorkspace, mask: Mask) -> None:
    evaluate(ws, ws.watch, ws.t, ws.y, ws.f_tmp)
    for k in range(ws.watch_count):
        _update_peak(ws, mask, k, get_element(ws, ws.work, ws.watched_at + k), ws.t)


def update_peaks(ws: OdeWorkspace, mask: Mask, theta_end: Lanes) -> None:
    """Sample the step up to `theta_end`, and refine each local maximum that could be the peak."""
    count = len(_THETAS)
    for j in range(count):
        _evaluate_watched(ws, theta_end * _THETAS[j])
        for k in range(ws.watch_count):
            value = get_element(ws, ws.work, ws.watched_at + k)
            set_element(ws, ws.peak_samples, k * PEAK_STRIDE + j, value)

    for k in range(ws.watch_count):
        old_peak = get_element(ws, ws.work, ws.peaks_at + k)
        for j in range(count):
            position = k * PEAK_STRIDE + j
            value = get_element(ws, ws.peak_samples, position)
            _update_peak(ws, mask, k, value, time_at(ws, theta_end * _THETAS[j]))
            if 0 < j < count - 1:
                before = get_element(ws, ws.peak_samples, position - 1)
                after = get_element(ws, ws.peak_samples, position + 1)
                peak = get_element(ws, ws.work, ws.peaks_at + k)
                could_exceed = value + (value - minimum(before, after)) > peak
                is_maximum = mask & (value > before) & (value >= after) & could_exceed
                if any_lane(is_maximum):
                    low, high = theta_end * _THETAS[j - 1], theta_end * _THETAS[j + 1]
                    _golden_section_search(ws, is_maximum, k, low, high)
        _follow_plateau(ws, mask, k, old_peak, theta_end)


def _follow_plateau(
    ws: OdeWorkspace, mask: Mask, k: int, old_peak: Lanes, theta_end: Lanes
) -> None:
    samples, at = ws.peak_samples, k * PEAK_STRIDE
    peak = get_element(ws, ws.work, ws.peaks_at + k)
    t_peak = get_element(ws, ws.work, ws.peak_times_at + k)
    first = get_element(ws, samples, at + _FIRST_VALUE)
    first = where(old_peak == -math.inf, get_element(ws, samples, at), first)
    set_element(ws, samples, at + _FIRST_VALUE, first)

    size = maximum(abs(peak), abs(first))
    noise = minimum(_NOISE_RTOLS * ws.rtol * size, _MAX_NOISE_FRACTION * (peak - first))
    # A parabola is within noise of its top for the fraction sqrt(noise/rise) of its time.
    elapsed = t_peak - (ws.t_end - ws.duration)
    min_length = (_MIN_PLATEAU + 2.0 * sqrt(noise / (peak - first))) * elapsed
    rises = peak - old_peak > noise * minimum(ws.h / min_length, broadcast(1.0))
    t_rise = where(rises, t_peak, get_element(ws, samples, at + _LAST_RISE))
    set_element(ws, samples, at + _LAST_RISE, t_rise)

    is_plateau = t_peak - t_rise > min_length
    is_as_high = peak - get_element(ws, samples, at + len(_THETAS) - 1) <= noise
    t = where(theta_end < 1.0, time_at(ws, theta_end), ws.t_new)
    is_event = (theta_end < 1.0) | (t >= minimum(ws.next_event, broadcast(ws.t_end)))
    t_peak = where(mask & is_plateau & is_as_high & is_event, t, t_peak)
    set_element(ws, ws.work, ws.peak_times_at + k, t_peak)


def _evaluate_watched(ws: OdeWorkspace, theta: Lanes) -> None:
    interpolate(ws, theta)
    evaluate(ws, ws.watch, time_at(ws, theta), ws.y_tmp, ws.f_tmp)


def _watched_value(ws: OdeWorkspace, k: int, theta: Lanes) -> Lanes:
    _evaluate_watched(ws, theta)
    return get_element(ws, ws.work, ws.watched_at + k)


def _golden_section_search(ws: OdeWorkspace, mask: Mask, k: int, a: Lanes, b: Lanes) -> None:
    """The bracket's ends are in either order: `best` is always the golden point nearer to b."""
    best = a + _GOLDEN * (b - a)
    best_value = _watched_value(ws, k, best)
    for _ in range(_GOLDEN_ITERATIONS):
        trial = b + _GOLDEN * (a - b)
        value = _watched_value(ws, k, trial)
        is_better = value > best_value
        a, b = where(is_better, a, b), where(is_better, best, trial)
        best, best_value = where(is_better, trial, best), where(is_better, value, best_value)
    _update_peak(ws, mask, k, best_value, time_at(ws, best))


def _update_peak(ws: OdeWorkspace, mask: Mask, k: int, value: Lanes, t: Lanes) -> None:
    """A quantity that is ever NaN has a NaN peak."""
    peak_at, t_peak_at = ws.peaks_at + k, ws.peak_times_at + k
    peak = get_element(ws, ws.work, peak_at)
    is_new = mask & ((value > peak) | (value != value))
    set_element(ws, ws.work, peak_at, where(is_new, value, peak))
    t = where(value == value, t, math.nan)
    set_element(ws, ws.work, t_peak_at, where(is_new, t, get_element(ws, ws.work, t_peak_at)))
