"""Random numbers. Each run has a stream of its own, which the seed and its number settle.

The generator is xoshiro256++, started by SplitMix64: D. Blackman and S. Vigna (2021), ACM TOMS 47.
A lane gets the same numbers whether it draws alone or with the others.
"""

import math
from typing import Any

from numpy import uint64

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.stepper.job import Mask
from compartmentc.engine.stepper.lanes import where
from compartmentc.stochastic.walker.job import Job
from compartmentc.stochastic.walker.primitives import (
    binary_exponent,
    in_lanes,
    mantissa,
    next_share,
    next_shares,
)

_GOLDEN = uint64(0x9E3779B97F4A7C15)
_FIRST_MIXER, _SECOND_MIXER = uint64(0xBF58476D1CE4E5B9), uint64(0x94D049BB133111EB)
_LOG_TWO = math.log(2)


def start_stream(job: Job, lane: int, number: int) -> None:
    """Every word rests on both seed and number, and no two pairs share all words."""
    left, right = _mixed(uint64(job.seed) + _GOLDEN), uint64(number)
    for word in range(-1, 4):
        left, right = _mixed(left + _GOLDEN) ^ right, left
        if word >= 0:
            job.streams[word * LANES + lane] = left


def _mixed(bits: Any) -> Any:
    bits = (bits ^ (bits >> uint64(30))) * _FIRST_MIXER
    bits = (bits ^ (bits >> uint64(27))) * _SECOND_MIXER
    return bits ^ (bits >> uint64(31))


def uniform(job: Job, lane: int) -> float:
    """Above 0 and below 1."""
    return next_share(job.streams, lane)


def draw_next_event(job: Job, lane: int) -> None:
    job.budget[lane] = -_logarithm(uniform(job, lane))
    job.pick[lane] = uniform(job, lane)


def draw_next_events(job: Job, here: Mask) -> None:
    budget, pick = in_lanes(job.budget), in_lanes(job.pick)
    budget[0] = where(here, -_logarithm(next_shares(job.streams, here)), budget[0])
    pick[0] = where(here, next_shares(job.streams, here), pick[0])


def _logarithm(x: Any) -> Any:
    """By the series of atanh, which unlike the C library works on all lanes at once."""
    near_one = mantissa(x)
    s = (near_one - 1.0) / (near_one + 1.0)
    s2 = s * s
    s4 = s2 * s2
    even = 2.0 + s4 * (2 / 5 + s4 * (2 / 9 + s4 * (2 / 13 + s4 * (2 / 17))))
    odd = 2 / 3 + s4 * (2 / 7 + s4 * (2 / 11 + s4 * (2 / 15 + s4 * (2 / 19))))
    return binary_exponent(x) * _LOG_TWO + s * (even + s2 * odd)
