"""Random numbers. Each run has a stream of its own, which the seed and its number settle.

The generator is xoshiro256++, started by SplitMix64: D. Blackman and S. Vigna (2021), ACM TOMS 47.
Exponentials come from the ziggurat of G. Marsaglia and W. Tsang (2000), J. Stat. Software 5(8).
"""

import math
from typing import Any

from numpy import int64, uint64

from compartmentc.stochastic.walker.job import Job
from compartmentc.stochastic.ziggurat import LAYERS

_GOLDEN = uint64(0x9E3779B97F4A7C15)
_FIRST_MIXER, _SECOND_MIXER = uint64(0xBF58476D1CE4E5B9), uint64(0x94D049BB133111EB)


def start_stream(job: Job, lane: int, number: int) -> None:
    """Every word rests on both seed and number, and no two pairs share all words."""
    left, right = _mixed(uint64(job.seed) + _GOLDEN), uint64(number)
    for word in range(-1, 4):
        left, right = _mixed(left + _GOLDEN) ^ right, left
        if word >= 0:
            job.streams[4 * lane + word] = left


def _mixed(bits: Any) -> Any:
    bits = (bits ^ (bits >> uint64(30))) * _FIRST_MIXER
    bits = (bits ^ (bits >> uint64(27))) * _SECOND_MIXER
    return bits ^ (bits >> uint64(31))


def _turned(bits: Any, count: int) -> Any:
    return (bits << uint64(count)) | (bits >> uint64(64 - count))


def _next_bits(job: Job, lane: int) -> Any:
    words, at = job.streams, 4 * lane
    first, second, third, fourth = words[at], words[at + 1], words[at + 2], words[at + 3]
    bits = _turned(first + fourth, 23) + first
    third, fourth = third ^ first, fourth ^ second
    words[at], words[at + 1] = first ^ fourth, second ^ third
    words[at + 2], words[at + 3] = third ^ (second << uint64(17)), _turned(fourth, 45)
    return bits


def _share(bits: Any) -> float:
    return float(int64(bits >> uint64(11))) * 2.0**-53


def uniform(job: Job, lane: int) -> float:
    """From 0, and below 1."""
    return _share(_next_bits(job, lane))


def exponential(job: Job, lane: int) -> float:
    bits = _next_bits(job, lane)
    layer = int64(bits & uint64(LAYERS - 1))
    x = _share(bits) * job.layers[layer]
    return x if x < job.layers[layer + 1] else _past_the_edge(job, lane, int(layer), x)


def _past_the_edge(job: Job, lane: int, layer: int, x: float) -> float:
    edges = job.layers
    if layer == 0:
        return edges[1] - math.log(1.0 - uniform(job, lane))
    low, high = math.exp(-edges[layer]), math.exp(-edges[layer + 1])
    if low + uniform(job, lane) * (high - low) < math.exp(-x):
        return x
    # A rejected point is replaced by any fresh exponential.
    return -math.log(1.0 - uniform(job, lane))


def draw_next_event(job: Job, lane: int) -> None:
    budget = exponential(job, lane)
    job.pick[lane] = uniform(job, lane)
    job.budget[lane] = budget
