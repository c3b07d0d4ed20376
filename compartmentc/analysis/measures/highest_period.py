"""The period with the most, where the solver's noise could decide among many."""

import numpy as np

# As for peaks in continuous time: noise in multiples of rtol, and at most this share of the range.
_NOISE, _SHARE_OF_RANGE = 100.0, 1e-3
_LEVEL, _ROUNDING = 0.01, 1e-14


@np.errstate(all="ignore")
def highest_period(values: np.ndarray, rtol: float) -> np.ndarray:
    """Positions along axis 1. Counts of a stochastic run are exact, and have an rtol of 0.

    A curve that creeps up to a level peaks where the level ends. One that jumps to it peaks there.
    """
    values = np.moveaxis(np.where(np.isnan(values), -np.inf, values), 1, -1)
    top, periods = values.argmax(axis=-1, keepdims=True), np.arange(values.shape[-1])
    known = np.where(np.isfinite(values), values, 0)
    peak = values.max(axis=-1, keepdims=True)
    # The first value stands at the start of the run, where nothing has been counted yet.
    rise = peak - np.where(periods > 0, known, peak).min(axis=-1, keepdims=True)
    # Each is a difference of running totals, and has their error.
    total = np.abs(known).sum(axis=-1, keepdims=True)
    noise = np.minimum(rtol * (_NOISE * np.abs(peak) + total), _SHARE_OF_RANGE * rise)
    noise = np.maximum(noise, _ROUNDING * total * (rtol > 0))

    is_lower = values < peak - noise
    first = np.where(is_lower & (periods < top), periods, -1).max(axis=-1, keepdims=True) + 1
    last = np.where(is_lower & (periods > top), periods, len(periods)).min(-1, keepdims=True) - 1
    # A parabola is within noise of its top for the share sqrt(noise/rise) of its time.
    share = np.sqrt(np.fmin(noise / rise, _SHARE_OF_RANGE))
    is_level = (noise > 0) & (last - first > 1 + (_LEVEL + 4 * share) * first)
    # Noise would not make every period less than the one before, all the way down from the top.
    stalls = np.diff(values, axis=-1, prepend=np.inf) >= 0
    stalls = (stalls & (periods > top) & (periods <= last)).any(axis=-1, keepdims=True)
    is_level &= stalls | (last == periods[-1]) | (last == top)
    gap = peak - np.take_along_axis(values, np.maximum(first - 1, 0), axis=-1)
    jumps = (first == 0) | (gap > _LEVEL * rise)
    return np.where(is_level, np.where(jumps, first, last), top)[..., 0]
