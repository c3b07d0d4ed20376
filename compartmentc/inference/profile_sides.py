"""Follow one side of one profile outwards, until the fit has become too poor."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

_FIRST_SHARES = (0.1, 0.4, 0.8, 1.1, 1.6)
_GROWTH = (1.2, 2.0, 4.0, 10.0)
# A side is open if it is still inside this many times its quantity's size from the estimate.
_FAR = 1e4
# In the root of twice the fall, which is nearly straight. A chord this short is good to six digits.
_SHORT_CHORD = 5e-3
_A_JUMP = 1e-6
_A_STALL = 1e-4


class Spot(NamedTuple):
    """The best fit with a quantity held at `value`. `fall` is infinite if there is none."""

    value: float
    fall: float
    point: np.ndarray
    converged: bool


@dataclass(eq=False)
class Side:
    """`inside` is the furthest spot that fits well enough, and `outside` the next beyond it."""

    target: int
    sign: int
    top: Spot
    first_step: float
    limit: float
    cutoff: float
    inside: Spot = field(init=False)
    outside: Spot | None = None
    # Empty while it is being followed. Then "crossing", "limit", "open", "stall" or "failure".
    ending: str = ""

    def __post_init__(self) -> None:
        self.resume(self.top)

    def resume(self, spot: Spot) -> None:
        self.inside, self.outside = spot, None
        self.ending = "limit" if spot.value == self.limit else ""

    def distance(self, value: float) -> float:
        return self.sign * (value - self.top.value)

    @property
    def crossing(self) -> float:
        assert self.outside is not None
        near, far = _root(self.inside.fall), _root(self.outside.fall)
        share = (_root(self.cutoff) - near) / (far - near) if math.isfinite(far) else 0.25
        return self.inside.value + share * (self.outside.value - self.inside.value)

    def aims(self) -> list[float]:
        """The values to try next."""
        near = self.distance(self.inside.value)
        if self.outside is None:
            steps = near * np.array(_GROWTH) if near else self.first_step * np.array(_FIRST_SHARES)
            values = self.top.value + self.sign * steps
            return list(set(np.where(steps < self.distance(self.limit), values, self.limit)))

        # The outer end is tried again, from nearer by: its climb may have gone astray.
        far, guess = self.distance(self.outside.value), self.distance(self.crossing)
        margin = 0.02 * (far - near)
        steps = np.array([guess - margin, guess, guess + margin, (near + far) / 2])
        between = self.top.value + self.sign * steps[(steps > near) & (steps < far)]
        return [*between, self.outside.value]

    def take(self, spots: list[Spot]) -> None:
        before = self.distance(self.inside.value)
        for spot in spots:
            is_further = self.distance(spot.value) > self.distance(self.inside.value)
            if spot.fall <= self.cutoff and is_further:
                self.inside = spot
        near = self.distance(self.inside.value)
        known = [*spots, self.outside] if self.outside else spots
        beyond = [x for x in known if x.fall > self.cutoff and self.distance(x.value) > near]
        self.outside = min(beyond, key=lambda x: (self.distance(x.value), x.fall), default=None)
        self.ending = self._ending(before, near)

    def _ending(self, before: float, near: float) -> str:
        if self.inside.value == self.limit:
            return "limit"
        if self.outside is None:
            if near <= before * (1 + _A_STALL):
                return "stall"
            is_far = near > _FAR * max(abs(self.top.value), self.first_step)
            return "open" if is_far and math.isinf(self.limit) else ""
        if _root(self.outside.fall) - _root(self.inside.fall) < _SHORT_CHORD:
            return "crossing"
        gap = self.distance(self.outside.value) - near
        if math.isinf(self.outside.fall):
            return "failure" if gap < _A_STALL * max(near, _A_STALL * self.first_step) else ""
        return "crossing" if gap < _A_JUMP * max(near, _A_JUMP * self.first_step) else ""


def _root(fall: float) -> float:
    return math.sqrt(2 * max(fall, 0.0))
