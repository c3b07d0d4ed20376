"""Random numbers. Each run has a stream of its own, which the seed and its number settle.

The generator is xoshiro256++, started by SplitMix64: D. Blackman and S. Vigna (2021), ACM TOMS 47.
A lane gets the same numbers whether it draws alone or with the others.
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

_GOLDEN = uint64(0x9E3779B97F4A7C15)
_FIRST_MIXER, _SECOND_MIXER = uint64(0xBF58476D1CE4E5B9), uint64(0x94D049BB133111EB)
_LOG_TWO = math.log(2)


def seed_stream(ws: SsaWorkspace, lane: int, number: int) -> None:
    """Every word rests on both seed and number, and no two pairs share all words."""
    left, right = _mixed(uint64(ws.seed) + _GOLDEN), uint64(number)
    for word in range(-1, 4):
        left, right = _mixed(left + _GOLDEN) ^ right, left
        if word >= 0:
            ws.rng_state[word * LANES + lane] = left


def _mixed(bits: Any) -> Any:
    bits = (bits ^ (bits >> uint64(30))) * _FIRST_MIXER
    bits = (bits ^ (bits >> uint64(27))) * _SECOND_MIXER
    return bits ^ (bits >> uint64(31))


def uniform(ws: SsaWorkspace, lane: int) -> float:
    """Above 0 and below 1."""
    return next_uniform(ws.rng_state, lane)


def draw_next_event(ws: SsaWorkspace, lane: int) -> None:
    ws.exponential_threshold[lane] = -_log(uniform(ws, lane))
    ws.channel_uniform[lane] = uniform(ws, lane)


def draw_next_events(ws: SsaWorkspace, here: Mask) -> None:
    budget, pick = in_lanes(ws.exponential_threshold), in_lanes(ws.channel_uniform)
    budget[0] = where(here, -_log(next_uniforms(ws.rng_state, here)), budget[0])
    pick[0] = where(here, next_uniforms(ws.rng_state, here), pick[0])


def _log(x: Any) -> Any:
    """By the series of atanh, which unlike the C library works on all lanes at once."""
    near_one = mantissa(x)
    s = (near_one - 1.0) / (near_one + 1.0)
    s2 = s * s
    s4 = s2 * s2
    even = 2.0 + s4 * (2 / 5 + s4 * (2 / 9 + s4 * (2 / 13 + s4 * (2 / 17))))
    odd = 2 / 3 + s4 * (2 / 7 + s4 * (2 / 11 + s4 * (2 / 15 + s4 * (2 / 19))))
    return binary_exponent(x) * _LOG_TWO + s * (even + s2 * odd)


# MERGED
# Binomial and Poisson numbers: by inversion for small means, and else by transformed rejection.
#
# W. Hörmann (1993), J. Stat. Comput. Simul. 46, 101-110, and Insurance Math. Econom. 12, 39-45.

_SMALL_MEAN = 10.0
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def binomial(ws: SsaWorkspace, trials: float, chance: float) -> float:
    if trials <= 0.0 or not chance > 0.0:
        return 0.0
    if chance >= 1.0:
        return trials
    rarer = min(chance, 1.0 - chance)
    if trials * rarer < _SMALL_MEAN:
        count = _small_binomial(ws, trials, rarer)
    else:
        count = _large_binomial(ws, trials, rarer)
    return count if chance <= 0.5 else trials - count


def _small_binomial(ws: SsaWorkspace, trials: float, chance: float) -> float:
    odds, mass = chance / (1.0 - chance), math.exp(trials * math.log1p(-chance))
    left, count = uniform(ws, 0), 0.0
    while left >= mass and count < trials and mass > 1e-20:
        left -= mass
        mass *= odds * (trials - count) / (count + 1.0)
        count += 1.0
    return count


def _large_binomial(ws: SsaWorkspace, trials: float, chance: float) -> float:
    mean = trials * chance
    spread = math.sqrt(mean * (1.0 - chance))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    while True:
        u, v = uniform(ws, 0) - 0.5, uniform(ws, 0)
        margin = 0.5 - abs(u)
        count = np.floor((2.0 * a / margin + b) * u + mean + 0.5)
        if margin >= 0.07 and v <= 0.92 - 4.2 / b:
            return count
        if 0.0 <= count <= trials:
            # A binomial's masses are in proportion to a product of two Poisson masses.
            mode, others = np.floor(mean + chance), trials - mean
            ratio = _log_mass(count, mean) + _log_mass(trials - count, others)
            ratio -= _log_mass(mode, mean) + _log_mass(trials - mode, others)
            if math.log(v * (2.83 + 5.1 / b) * spread / (a / (margin * margin) + b)) <= ratio:
                return count


def poisson(ws: SsaWorkspace, mean: float) -> float:
    if not mean > 0.0:
        return 0.0
    if mean >= _SMALL_MEAN:
        return _large_poisson(ws, mean)
    left, mass, count = uniform(ws, 0), math.exp(-mean), 0.0
    while left >= mass and mass > 1e-20:
        left -= mass
        count += 1.0
        mass *= mean / count
    return count


def _large_poisson(ws: SsaWorkspace, mean: float) -> float:
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, v = uniform(ws, 0) - 0.5, uniform(ws, 0)
        margin = 0.5 - abs(u)
        count = np.floor((2.0 * a / margin + b) * u + mean + 0.43)
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2.0):
            return count
        if count >= 0.0 and (margin >= 0.013 or v <= margin):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
            if math.log(height) <= _log_mass(count, mean):
                return count


def _log_mass(count: float, mean: float) -> float:
    """Of a Poisson number. Stirling's series is arranged so that large terms do not cancel."""
    if count < 12.0:
        factorial = 1.0
        for factor in range(2, int(count) + 1):
            factorial *= factor
        return count * math.log(mean) - mean - math.log(factorial)
    square, excess = count * count, count - mean
    series = (1 / 12 - (1 / 360 - 1 / (1260 * square)) / square) / count
    deviance = count * math.log1p(excess / mean) - excess
    return -deviance - 0.5 * math.log(count) - _LOG_ROOT_TWO_PI - series
