"""Follow one side of one profile outwards, until the fit has become too poor."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

_FIRST_SHARES = (0.1, 0.4, 0.8, 1.1, 1.6)
_GROWTH = (1.2, 2.0, 4.0, 10.0)
# As shares of a bracket, from its outer end.
_MARGIN, _TOWARDS_A_CLIFF = 0.02, (0.1, 0.01, 1e-4)
_STEEP = 10
# A side is open if it is still inside this many times its quantity's size from the estimate.
_FAR = 1e4
# In the root of twice the fall, which is nearly straight. A chord this short is good to six digits.
_SHORT_CHORD = 5e-3
_A_JUMP = 1e-6
_A_STALL = 1e-4
_TINY = 1e-4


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
        if self.outside is None:
            near = self.distance(self.inside.value)
            steps = near * np.array(_GROWTH) if near else self.first_step * np.array(_FIRST_SHARES)
            values = self.top.value + self.sign * steps
            return list(set(np.where(steps < self.distance(self.limit), values, self.limit)))

        inner, outer = self.inside.value, self.outside.value
        guess = (self.crossing - outer) / (inner - outer)
        shares = np.array([guess - _MARGIN, guess, guess + _MARGIN, 0.5])
        if self.outside.fall > _STEEP * self.cutoff:
            shares = np.append(shares, _TOWARDS_A_CLIFF)
        # The outer end is tried again, from nearer by: its climb may have gone astray.
        return [*(outer + (inner - outer) * shares[(shares > 0) & (shares < 1)]), outer]

    def take(self, spots: list[Spot]) -> None:
        before = self.inside
        good = [spot for spot in (before, *spots) if spot.fall <= self.cutoff]
        self.inside = max(good, key=self._place)
        known = [*spots, self.outside] if self.outside else spots
        beyond = [spot for spot in known if self._place(spot) > self._place(self.inside)]
        self.outside = min(beyond, key=lambda spot: (self._place(spot), spot.fall), default=None)
        self.ending = self._ending(before)

    def _place(self, spot: Spot) -> float:
        return self.sign * spot.value

    def _ending(self, before: Spot) -> str:
        reached, near = self.inside.value, self.distance(self.inside.value)
        if reached == self.limit:
            return "limit"
        # A size that has run off to 1e11 may still have its lower end at 30.
        size = max(min(near, abs(reached)), _TINY * min(self.first_step, 1.0))
        if self.outside is None:
            if abs(reached - before.value) <= _A_STALL * size:
                return "stall"
            is_far = near > _FAR * max(abs(self.top.value), self.first_step)
            return "open" if is_far and math.isinf(self.limit) else ""

        if _root(self.outside.fall) - _root(self.inside.fall) < _SHORT_CHORD:
            return "crossing"
        gap = abs(self.outside.value - reached)
        if math.isfinite(self.outside.fall):
            return "crossing" if gap < _A_JUMP * size else ""
        if gap >= _A_STALL * size:
            return ""
        return "limit" if self.outside.value == self.limit else "failure"


def _root(fall: float) -> float:
    return math.sqrt(2 * max(fall, 0.0))
