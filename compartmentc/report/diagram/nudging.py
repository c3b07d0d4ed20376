"""Move labels off the curves. Graphviz sets some on their own arrow, or across another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_STEPS = np.arange(-40, 41, 2)
_SHIFTS = sorted((_STEPS[:, None] + 1j * _STEPS).ravel().tolist(), key=abs)
_ALONG = np.linspace(0, 1, 60)[:, None]
_BERNSTEIN = np.array([1, 3, 3, 1]) * _ALONG ** np.arange(4) * (1 - _ALONG) ** np.arange(4)[::-1]


class Area(NamedTuple):
    centre: complex
    size: complex


def trace(points: Sequence[complex]) -> np.ndarray:
    """Places all along a curve of cubic pieces."""
    return np.concatenate([_BERNSTEIN @ points[k : k + 4] for k in range(0, len(points) - 1, 3)])


def nudged(
    labels: dict[int, Area], curves: Sequence[Sequence[complex]], nodes: Sequence[Area]
) -> Iterator[tuple[int, complex]]:
    """For each label, by the number of its curve, the nearest free place if there is one."""
    traces, labels = list(map(trace, curves)), dict(labels)
    for number, label in labels.items():
        others = np.concatenate([[], *traces[:number], *traces[number + 1 :]])
        others = others[_gaps(label, others) < 2 * _STEPS[-1]]
        areas = np.array([*nodes, *(x for other, x in labels.items() if other != number)])
        for shift in _SHIFTS:
            moved = Area(label.centre + shift, label.size)
            own, other = (_gaps(moved, x).min(initial=np.inf) for x in (traces[number], others))
            is_clear = min(own, other) > 1 and _gaps(moved, *areas.T).min() > 0
            # A label that is moved has to stay plainly nearer to its own arrow than to any other.
            if is_clear and (not shift or own < min(other / 2, 6)):
                labels[number] = moved
                break
        yield number, labels[number].centre


def _gaps(area: Area, centres: np.ndarray, sizes: np.ndarray | complex = 0) -> np.ndarray:
    """How far each point or rectangle lies from the area. Negative within it."""
    apart, reach = centres - area.centre, (area.size + sizes) / 2
    return np.maximum(abs(apart.real) - reach.real, abs(apart.imag) - reach.imag)
