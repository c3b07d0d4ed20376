"""The layers of equal area that cover the exponential density."""

import functools
import math

import numpy as np

LAYERS = 256
# Where the tail begins, for 256 layers.
_TAIL = 7.69711747013104972


@functools.cache
def layer_edges() -> np.ndarray:
    """From the lowest layer, which is widened to stand for the tail too, up to 0."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    edges = [_TAIL + 1, _TAIL]
    while len(edges) < LAYERS:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])
