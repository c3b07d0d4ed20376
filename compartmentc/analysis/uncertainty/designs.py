"""Points that fill the unit cube evenly, made a block at a time so that memory stays bounded."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.stats import qmc

from compartmentc.analysis.uncertainty.varied import Varied

DESIGNS = {"lhs": "a Latin hypercube", "sobol": "a Sobol sequence", "random": "independent draws"}
_BLOCK = 16_384


def unit_points(
    design: str, dimensions: int, count: int, seed: int | np.random.SeedSequence
) -> Iterator[np.ndarray]:
    """Blocks as [point, dimension]. Each block of `lhs` is a Latin hypercube of its own."""
    random = np.random.default_rng(seed)
    sizes = (min(_BLOCK, count - first) for first in range(0, count, _BLOCK))
    if design == "random":
        return (random.random((size, dimensions)) for size in sizes)
    if design == "lhs":
        return map(qmc.LatinHypercube(dimensions, rng=random).random, sizes)
    sequence = qmc.Sobol(dimensions, bits=52, rng=random)
    # SciPy asks for powers of two. The points are the same, and the first of them are still even.
    return (sequence.random(1 << (size - 1).bit_length())[:size] for size in sizes)


def draws_in(
    spans: list[range],
    varied: Varied,
    design: str,
    seed: int | np.random.SeedSequence,
    copies: int = 1,
) -> Iterator[np.ndarray]:
    """The values of each span as [run, slot], with independent `copies` side by side.

    A run's values do not depend on the spans.
    """
    count = len(varied.slots)
    points = unit_points(design, copies * count, spans[-1].stop, seed)
    blocks = (varied.values(each.reshape(-1, count)).reshape(each.shape) for each in points)
    return _recut(blocks, map(len, spans))


def _recut(blocks: Iterator[np.ndarray], sizes: Iterable[int]) -> Iterator[np.ndarray]:
    """The same rows in pieces of these sizes."""
    rest = next(blocks)
    for size in sizes:
        parts = [rest]
        while sum(map(len, parts)) < size:
            parts.append(next(blocks))
        rest = np.concatenate(parts) if len(parts) > 1 else rest
        piece, rest = rest[:size], rest[size:]
        yield piece
