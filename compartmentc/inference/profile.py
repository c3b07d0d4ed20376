"""Profile-likelihood intervals, for estimates and for measures. All sides advance together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from compartmentc.diagnostics import listing
from compartmentc.inference.delta import Derived, QuadraticApproximation
from compartmentc.inference.likelihood import Objective
from compartmentc.inference.parameters import Unknowns
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.window_search import WindowSearch
from compartmentc.standalone.likelihoods import Score
from compartmentc.standalone.optimiser import SAME_OPTIMUM, Optima
from compartmentc.standalone.switch_search import maximise_piecewise

# MERGED
# Follow one side of one profile outwards, until the fit has become too poor.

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


class ProfilePoint(NamedTuple):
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
    top: ProfilePoint
    first_step: float
    limit: float
    cutoff: float
    inside: ProfilePoint = field(init=False)
    outside: ProfilePoint | None = None
    # Empty while it is being followed. Then "crossing", "limit", "open", "stall" or "failure".
    ending: str = ""

    def __post_init__(self) -> None:
        self.resume(self.top)

    def resume(self, spot: ProfilePoint) -> None:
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

    def take(self, spots: list[ProfilePoint]) -> None:
        before = self.inside
        good = [spot for spot in (before, *spots) if spot.fall <= self.cutoff]
        self.inside = max(good, key=self._place)
        known = [*spots, self.outside] if self.outside else spots
        beyond = [spot for spot in known if self._place(spot) > self._place(self.inside)]
        self.outside = min(beyond, key=lambda spot: (self._place(spot), spot.fall), default=None)
        self.ending = self._ending(before)

    def _place(self, spot: ProfilePoint) -> float:
        return self.sign * spot.value

    def _ending(self, before: ProfilePoint) -> str:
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


# MERGED
# Find the best fit with one quantity held, for many quantities and values at once.
#
# An unknown is simply kept still. A measure is pulled towards its aim by a penalty. Wherever that
# climb ends, no other point with the same measure fits better, so it is on the profile.

_ROUNDS = 100
_MOST_RIVALS, _RIVAL_MARGIN = 4, 4.0
_RUN_OFF, _MODEST_SIZE = 1e4, 100.0


class Trial(NamedTuple):
    """Hold a target at `aim`, climbing from a spot that is known. `top` is the best fit."""

    target: int
    aim: float
    origin: ProfilePoint
    top: ProfilePoint


class ProfileOptimiser:
    """Targets are numbered: first the unknowns, and then each group's measures."""

    def __init__(
        self, objective: Objective, problem: FitProblem, groups: Sequence[Derived], optima: Optima
    ) -> None:
        unknowns = problem.unknowns
        self._objective, self._unknowns = objective, unknowns
        self._windows = WindowSearch(problem, objective)
        self._loglik = optima.score.loglik[0]
        # No climb takes a switch past a row of the data, so climbs also begin at the next best.
        falls = self._loglik - optima.score.loglik
        is_rival = optima.converged & (falls < _RIVAL_MARGIN) & unknowns.is_switch.any()
        is_rival &= np.diff(falls, prepend=0) > SAME_OPTIMUM
        self._rivals = optima.points[is_rival][:_MOST_RIVALS]
        self.names = list(unknowns.names)
        self._groups: dict[Derived, int] = {}
        for group in groups:
            self._groups[group] = len(self.names)
            self.names += group.names

    def values(self, points: np.ndarray) -> np.ndarray:
        """Every target, by point."""
        return np.hstack([points, *(group(points) for group in self._groups)])

    def climb(self, trials: Sequence[Trial]) -> tuple[list[ProfilePoint], np.ndarray]:
        """A spot for each trial, and the values of every target there."""
        lanes = [(k, start) for k, trial in enumerate(trials) for start in self._starts(trial)]
        owners = np.array([k for k, _ in lanes])
        targets = np.array([trials[k].target for k in owners])
        aims = np.array([trials[k].aim for k in owners])
        slack = np.array([_slack(trials[k]) for k in owners])

        def scorer(points: np.ndarray, rows: np.ndarray) -> Score:
            return self._score(points, targets[rows], aims[rows], slack[rows])

        starts, unknowns = np.array([start for _, start in lanes]), self._unknowns
        held = targets[:, None] == np.arange(starts.shape[1])
        with np.errstate(all="ignore"):
            bounds = unknowns.low, unknowns.high
            found = maximise_piecewise(
                scorer, starts, *bounds, unknowns.is_switch, rounds=_ROUNDS, held=held
            )
        best = [
            max(np.flatnonzero(owners == k), key=found.score.loglik.__getitem__)
            for k in range(len(trials))
        ]
        points = found.points[best]
        falls = self._loglik - self._objective(points).loglik
        table = self.values(points)
        values = table[np.arange(len(points)), targets[best]]

        has_failed = ~np.isfinite(found.score.loglik[best] + values)
        values, falls = (
            np.where(has_failed, aims[best], values),
            np.where(has_failed, np.inf, falls),
        )
        return list(
            map(ProfilePoint, values.tolist(), falls.tolist(), points, found.converged[best])
        ), table

    def _starts(self, trial: Trial) -> list[np.ndarray]:
        """The known spot and, for an unknown, the line through it from the top."""
        target, aim, origin, top = trial
        starts = [origin.point.copy()]
        if np.delete(self._unknowns.is_switch, [target] * (target < len(top.point))).any():
            starts += list(self._rivals.copy())
        # A negbin size that has run off feels no pull back, though a worse curve may need one.
        if (has_run_off := self._unknowns.is_spread & (origin.point > _RUN_OFF)).any():
            starts.append(np.where(has_run_off, _MODEST_SIZE, origin.point))
        if target >= len(origin.point):
            return starts
        if origin.value != top.value:
            share = (aim - top.value) / (origin.value - top.value)
            starts.append(top.point + share * (origin.point - top.point))
        for point in top.point, *self._rivals:
            starts += self._windows.with_same_rows(point, target, aim)
        for start in starts:
            start[target] = aim
        return starts

    def _score(
        self, points: np.ndarray, targets: np.ndarray, aims: np.ndarray, slack: np.ndarray
    ) -> Score:
        loglik, gradient, information = map(np.array, self._objective(points))
        for group, first in self._groups.items():
            is_its = (first <= targets) & (targets < first + len(group.names))
            if not len(rows := np.flatnonzero(is_its & np.isfinite(loglik))):
                continue
            values, slopes = group.with_slopes(points[rows])
            each, column = np.arange(len(rows)), targets[rows] - first
            miss = (values[each, column] - aims[rows]) / slack[rows]
            pull = slopes[each, :, column] / slack[rows, None]
            loglik[rows] = np.where(np.isfinite(miss), loglik[rows] - miss**2 / 2, -np.inf)
            gradient[rows] -= miss[:, None] * pull
            information[rows] += pull[:, :, None] * pull[:, None, :]
        return Score(loglik, gradient, information)


def _slack(trial: Trial) -> float:
    """Tight enough that staying put costs more than any fit inside the interval could lose."""
    from_top, from_origin = abs(trial.aim - trial.top.value), abs(trial.aim - trial.origin.value)
    return max(min(from_top / 100, from_origin / 10), 1e-14 * abs(trial.aim), 1e-300)


# MERGED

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
        climber: ProfileOptimiser,
        unknowns: Unknowns,
        summit: QuadraticApproximation,
        steps: dict[int, float],
        stepwise: list[int],
    ) -> None:
        self._climber, self._unknowns = climber, unknowns
        self._best = summit.point
        values = climber.values(summit.point[None])[0]
        self._spots = {k: [ProfilePoint(float(values[k]), 0.0, summit.point, True)] for k in steps}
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

    def profiles(self, rivals: Sequence[ProfilePoint]) -> dict[str, Profile]:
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

    def _climb(self, trials: Sequence[Trial]) -> list[ProfilePoint]:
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

    def _witness(self, spots: Sequence[ProfilePoint], table: np.ndarray) -> None:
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
        spots: dict[float, ProfilePoint] = {}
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
