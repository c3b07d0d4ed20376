"""Profile-likelihood intervals, for estimates and for measures. All sides advance together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import listing
from compartmentc.inference.profile_climbs import Climber, Trial
from compartmentc.inference.profile_sides import Side, Spot
from compartmentc.inference.summit import Summit
from compartmentc.inference.unknowns import Unknowns

_MOST_ROUNDS = 40
_DRAWN_ON_A_SIDE = 10
_DRAWN_PAST_THE_END = 1.2
# An open side goes on too far to draw: it is shown for this many first steps.
_DRAWN_IF_OPEN = 5
# In log-likelihood. Less moves no interval by a percent.
_BETTER = 0.01


@dataclass(frozen=True)
class End:
    """`kind` is "data", "bound", "open" or "unsure". The `remark` explains all but the first."""

    value: float
    kind: str
    remark: str = ""


@dataclass(frozen=True, eq=False)
class Profile:
    """`falls` says how much worse the best log-likelihood is with the quantity held at `values`.

    `_points` has the estimates there. The interval is where the fall is under `cutoff`.
    """

    estimate: float
    _low: End
    _high: End
    cutoff: float
    values: np.ndarray
    falls: np.ndarray
    _points: np.ndarray

    @property
    def interval(self) -> tuple[float, float]:
        return self._low.value, self._high.value

    @property
    def remark(self) -> str:
        if self._low.value == self._high.value:
            return "it is the same in every fit that was found"
        if self._low.remark == self._high.remark:
            remarks = [self._low.remark and f"both ends: {self._low.remark}"]
        else:
            ends = {"lower": self._low, "upper": self._high}
            remarks = [f"{side} end: {end.remark}" for side, end in ends.items() if end.remark]
        is_within = (self.values > self._low.value) & (self.values < self._high.value)
        if (self.falls[is_within] > 1.1 * self.cutoff).any():
            remarks.append("some values in between fit poorly")
        return "; ".join(filter(None, remarks))


class BetterFit(Exception):  # noqa: N818
    def __init__(self, point: np.ndarray) -> None:
        self.point = point


class Profiler:
    """`steps` says, by target, about how far off its ends are. The `stepwise` have no slope."""

    def __init__(
        self,
        climber: Climber,
        unknowns: Unknowns,
        summit: Summit,
        steps: dict[int, float],
        stepwise: list[int],
    ) -> None:
        self._climber, self._unknowns = climber, unknowns
        self._best = summit.point
        values = climber.values(summit.point[None])[0]
        self._spots = {k: [Spot(float(values[k]), 0.0, summit.point, True)] for k in steps}
        cutoffs = dict.fromkeys(steps, summit.cutoff) | dict.fromkeys(
            stepwise, summit.stepwise_cutoff
        )
        self._sides = [
            Side(k, sign, self._spots[k][0], step, self._limit(k, sign), cutoffs[k])
            for k, step in steps.items()
            for sign in (-1, 1)
        ]
        # For each side, the furthest of all points that fit well enough, whoever found it.
        self._furthest = {side: side.top for side in self._sides}
        self.stops_if_better = True

    def profiles(self, rivals: Sequence[Spot]) -> dict[str, Profile]:
        """`rivals` are other optima. Raises BetterFit on meeting a point above the top."""
        if rivals:
            self._witness(rivals, self._climber.values(np.array([x.point for x in rivals])))
        for _ in range(_MOST_ROUNDS):
            for side, spot in self._furthest.items():
                reached = side.distance((side.outside or side.inside).value)
                if side.ending not in ("", "open") and side.distance(spot.value) > 1.001 * reached:
                    side.resume(spot)
            if not (going := [side for side in self._sides if not side.ending]):
                break
            asked = [(s, Trial(s.target, x, s.inside, s.top)) for s in going for x in s.aims()]
            spots = self._climb([trial for _, trial in asked])
            for side in going:
                side.take([x for x, (its, _) in zip(spots, asked, strict=True) if its is side])

        self._climb([trial for side in self._sides for trial in self._for_drawing(side)])
        pairs = zip(self._sides[::2], self._sides[1::2], strict=True)
        return {self._climber.names[low.target]: self._profile(low, high) for low, high in pairs}

    def _limit(self, target: int, sign: int) -> float:
        bounds = self._unknowns.high if sign > 0 else self._unknowns.low
        return float(bounds[target]) if target < len(bounds) else sign * math.inf

    def _climb(self, trials: Sequence[Trial]) -> list[Spot]:
        if not trials:
            return []
        spots, table = self._climber.climb(trials)
        for trial, spot in zip(trials, spots, strict=True):
            self._spots[trial.target].append(spot)
        # An exact fit's likelihood is made of the solver's error, so a better one must also differ.
        for spot in sorted(spots, key=lambda spot: spot.fall)[: self.stops_if_better]:
            if spot.fall < -_BETTER and not np.allclose(spot.point, self._best, 1e-5, 0):
                raise BetterFit(spot.point)
        self._witness(spots, table)
        return spots

    def _witness(self, spots: Sequence[Spot], table: np.ndarray) -> None:
        falls = np.array([spot.fall for spot in spots])
        for side, furthest in self._furthest.items():
            values, fits_well = table[:, side.target], falls <= side.cutoff
            places = np.where(fits_well & np.isfinite(values), side.sign * values, -np.inf)
            if places[k := int(places.argmax())] > side.sign * furthest.value:
                self._furthest[side] = spots[k]._replace(value=float(values[k]))

    def _drawn_length(self, side: Side) -> float:
        length = side.distance(side.inside.value)
        if side.ending == "crossing":
            return min(_DRAWN_PAST_THE_END * length, side.distance(side.limit))
        if side.ending in ("limit", "stall"):
            return length
        return min(length, _DRAWN_IF_OPEN * side.first_step)

    def _for_drawing(self, side: Side) -> list[Trial]:
        known = [x for x in (*self._spots[side.target], side.inside) if x.fall <= side.cutoff]
        steps = np.linspace(0, self._drawn_length(side), _DRAWN_ON_A_SIDE, endpoint=False)
        return [
            Trial(side.target, aim, min(known, key=lambda x: abs(x.value - aim)), side.top)
            for aim in (side.top.value + side.sign * steps[steps > 0]).tolist()
        ]

    def _profile(self, low: Side, high: Side) -> Profile:
        spots: dict[float, Spot] = {}
        for spot in sorted(self._spots[low.target], key=lambda spot: (spot.value, spot.fall)):
            is_drawn = all(s.distance(spot.value) <= self._drawn_length(s) for s in (low, high))
            if is_drawn and math.isfinite(spot.fall):
                spots.setdefault(spot.value, spot)
        values, falls, points, _ = map(np.array, zip(*spots.values(), strict=True))
        ends = self._end(low), self._end(high)
        return Profile(low.top.value, *ends, low.cutoff, values, falls, points)

    def _end(self, side: Side) -> End:
        unknowns, (reached, _, point, _) = self._unknowns, side.inside
        if side.ending == "limit":
            return End(side.limit, "bound", "the bound")
        if side.ending == "open":
            return End(side.limit, "open", f"none, as far as {reached:.3g}")
        if side.ending == "failure":
            return End(side.limit, "unsure", f"unknown, as no fit could be made past {reached:.4g}")
        if not side.ending:
            return End(side.limit, "unsure", f"unknown, but beyond {reached:.4g}")

        is_held = (point == unknowns.low) | (point == unknowns.high)
        names = np.array(unknowns.names)[is_held & (unknowns.low < unknowns.high)]
        held = f"with {listing(names, 3)} on {'its' if len(names) == 1 else 'a'} bound"
        if side.outside is None and len(names):
            return End(reached, "bound", f"the furthest found, {held}")
        if side.outside is None:
            return End(reached, "unsure", "the furthest found, not a limit from the data")
        if not side.outside.converged:
            return End(side.crossing, "unsure", "maybe further out, as the search did not converge")
        return End(side.crossing, "bound", held) if len(names) else End(side.crossing, "data")
