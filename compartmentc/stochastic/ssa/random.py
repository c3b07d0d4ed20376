"""Random variates. Each run has a stream of its own, determined by the seed and the run's number.

The generator is xoshiro256++, seeded through SplitMix64: D. Blackman and S. Vigna (2021), ACM TOMS
47. A lane gets the same numbers whether it draws alone or with the others.

Binomial and Poisson variates come by inversion for small means, and else by transformed rejection
with squeeze: W. Hörmann (1993), J. Stat. Comput. Simul. 46, 101-110 (BTRS), and Insurance Math.
Econom. 12, 39-45 (PTRS). They draw from lane 0.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.stepper.lanes import where
from compartmentc.engine.stepper.workspace import Mask
from compartmentc.stochastic.ssa.primitives import (
    binary_exponent,
    in_lanes,
    mantissa,
    next_uniform,
    next_uniforms,
)
from compartmentc.stochastic.ssa.workspace import SsaWorkspace

_GOLDEN_GAMMA = uint64(0x9E3779B97F4A7C15)
_FIRST_MIXER, _SECOND_MIXER = uint64(0xBF58476D1CE4E5B9), uint64(0x94D049BB133111EB)
_LOG_TWO, _LOG_ROOT_TWO_PI = math.log(2), 0.5 * math.log(2 * math.pi)
_MAX_INVERSION_MEAN = 10.0


def seed_stream(ws: SsaWorkspace, lane: int, run: int) -> None:
    """A Feistel network: every word depends on seed and run, and no two pairs share all words."""
    seed = uint64(ws.seed)
    if ws.is_restart:
        # Otherwise a run would draw again the very numbers that brought it to t0.
        seed = _mix64(seed + _GOLDEN_GAMMA) ^ uint64(ws.restart_t0_bits[run])
    left, right = _mix64(seed + _GOLDEN_GAMMA), uint64(ws.first_run + run)
    for word in range(-1, 4):
        left, right = _mix64(left + _GOLDEN_GAMMA) ^ right, left
        if word >= 0:
            ws.rng_state[word * LANES + lane] = left


def _mix64(bits: Any) -> Any:
    bits = (bits ^ (bits >> uint64(30))) * _FIRST_MIXER
    bits = (bits ^ (bits >> uint64(27))) * _SECOND_MIXER
    return bits ^ (bits >> uint64(31))


def uniform(ws: SsaWorkspace, lane: int) -> float:
    """Above 0 and below 1."""
    return next_uniform(ws.rng_state, lane)


def draw_next_event(ws: SsaWorkspace, lane: int) -> None:
    """Gillespie's two numbers: -log(r1) for the time, and r2 for the channel."""
    ws.exponential_threshold[lane] = -_log(uniform(ws, lane))
    ws.channel_uniform[lane] = uniform(ws, lane)


def draw_next_events(ws: SsaWorkspace, mask: Mask) -> None:
    threshold, channel_uniform = in_lanes(ws.exponential_threshold), in_lanes(ws.channel_uniform)
    threshold[0] = where(mask, -_log(next_uniforms(ws.rng_state, mask)), threshold[0])
    channel_uniform[0] = where(mask, next_uniforms(ws.rng_state, mask), channel_uniform[0])


def _log(x: Any) -> Any:
    """log(m) = 2*atanh((m - 1)/(m + 1)) by its series, which unlike libm works on all lanes."""
    m = mantissa(x)
    s = (m - 1.0) / (m + 1.0)
    s2 = s * s
    s4 = s2 * s2
    even = 2.0 + s4 * (2 / 5 + s4 * (2 / 9 + s4 * (2 / 13 + s4 * (2 / 17))))
    odd = 2 / 3 + s4 * (2 / 7 + s4 * (2 / 11 + s4 * (2 / 15 + s4 * (2 / 19))))
    return binary_exponent(x) * _LOG_TWO + s * (even + s2 * odd)


def binomial(ws: SsaWorkspace, n: float, p: float) -> float:
    if n <= 0.0 or not p > 0.0:
        return 0.0
    if p >= 1.0:
        return n
    p_small = min(p, 1.0 - p)
    if n * p_small < _MAX_INVERSION_MEAN:
        count = _binomial_inversion(ws, n, p_small)
    else:
        count = _binomial_btrs(ws, n, p_small)
    return count if p <= 0.5 else n - count


def _binomial_inversion(ws: SsaWorkspace, n: float, p: float) -> float:
    odds, pmf = p / (1.0 - p), math.exp(n * math.log1p(-p))
    u, count = uniform(ws, 0), 0.0
    while u >= pmf and count < n and pmf > 1e-20:
        u -= pmf
        pmf *= odds * (n - count) / (count + 1.0)
        count += 1.0
    return count


def _binomial_btrs(ws: SsaWorkspace, n: float, p: float) -> float:
    mean = n * p
    sd = math.sqrt(mean * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(ws, 0) - 0.5, uniform(ws, 0)
        us = 0.5 - abs(u)
        count = np.floor((2.0 * a / us + b) * u + mean + 0.5)
        if us >= 0.07 and v <= 0.92 - 4.2 / b:
            return count
        if 0.0 <= count <= n:
            # The binomial pmf is proportional to Poisson(k; n*p) * Poisson(n - k; n - n*p).
            mode, failures = np.floor(mean + p), n - mean
            log_ratio = _poisson_logpmf(count, mean) + _poisson_logpmf(n - count, failures)
            log_ratio -= _poisson_logpmf(mode, mean) + _poisson_logpmf(n - mode, failures)
            if math.log(v * (2.83 + 5.1 / b) * sd / (a / (us * us) + b)) <= log_ratio:
                return count


def poisson(ws: SsaWorkspace, mean: float) -> float:
    if not mean > 0.0:
        return 0.0
    if mean >= _MAX_INVERSION_MEAN:
        return _poisson_ptrs(ws, mean)
    u, pmf, count = uniform(ws, 0), math.exp(-mean), 0.0
    while u >= pmf and pmf > 1e-20:
        u -= pmf
        count += 1.0
        pmf *= mean / count
    return count


def _poisson_ptrs(ws: SsaWorkspace, mean: float) -> float:
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(ws, 0) - 0.5, uniform(ws, 0)
        us = 0.5 - abs(u)
        count = np.floor((2.0 * a / us + b) * u + mean + 0.43)
        if us >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return count
        if count >= 0.0 and (us >= 0.013 or v <= us):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (us * us) + b)
            if math.log(height) <= _poisson_logpmf(count, mean):
                return count


def _poisson_logpmf(count: float, mean: float) -> float:
    """Stirling's series in saddle-point form (Loader 2000), so that large terms do not cancel."""
    if count < 12.0:
        factorial = 1.0
        for factor in range(2, int(count) + 1):
            factorial *= factor
        return count * math.log(mean) - mean - math.log(factorial)
    square, excess = count * count, count - mean
    series = (1 / 12 - (1 / 360 - 1 / (1260 * square)) / square) / count
    deviance = count * math.log1p(excess / mean) - excess
    return -deviance - 0.5 * math.log(count) - _LOG_ROOT_TWO_PI - series
