"""The uncertainty of a fit with switches, whose likelihood is no bell: from their profiles."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from compartmentc.inference.summit import Summit
from compartmentc.inference.unknowns import Unknowns
from compartmentc.standalone.optimiser import Optima
from compartmentc.standalone.uncertainty import standard_errors, wald_intervals

if TYPE_CHECKING:
    from compartmentc.inference.profiles import Profile

# As a share of the half-width of a Wald interval.
_NOTABLY_WIDER = 0.25


def with_switches(
    unknowns: Unknowns, optima: Optima, summit: Summit, profiles: Mapping[str, "Profile"]
) -> tuple[Summit, np.ndarray, np.ndarray]:
    """The summit, standard errors and intervals, given the profiles of the switches.

    A switch with no slope has no Fisher information. It is given the standard error with which a
    Wald interval would just cover its profile interval.
    """
    best, information, doubts = summit.point, summit.information.copy(), {}
    by_place = {unknowns.names.index(name): profile for name, profile in profiles.items()}
    is_stepwise = unknowns.stepwise(information)
    for k, profile in by_place.items():
        reach = np.abs(profile.interval - best[k]).max()
        if is_stepwise[k] and reach > 0 and profile.interval != (unknowns.low[k], unknowns.high[k]):
            information[k, k] = (summit.quantile / reach) ** 2
            doubts[k] = f"the likelihood changes in steps with {unknowns.names[k]}"

    errors = standard_errors(information, summit.points)
    wald = _wald(unknowns, summit, best, errors)
    ends = wald.copy()
    for k, profile in by_place.items():
        points = np.vstack([profile._points, optima.points])
        falls = np.append(profile.falls, optima.score.loglik[0] - optima.score.loglik)
        ends = _widened(ends, unknowns, summit, k, points, falls)
    for k, profile in by_place.items():
        ends[k] = profile.interval

    with np.errstate(invalid="ignore"):
        excess = np.maximum(wald[:, 0] - ends[:, 0], ends[:, 1] - wald[:, 1])
    for k in np.flatnonzero(excess > _NOTABLY_WIDER * summit.quantile * errors).tolist():
        doubts.setdefault(k, f"the likelihood is rough in {unknowns.names[k]}")
    return replace(summit, information=information, doubts=doubts), errors, ends


def _widened(
    ends: np.ndarray,
    unknowns: Unknowns,
    summit: Summit,
    switch: int,
    points: np.ndarray,
    falls: np.ndarray,
) -> np.ndarray:
    """Take in the Wald interval around each good fit, with the switch held where it is there.

    A fit that has used up part of the fall allowed leaves sqrt(1 - fall/cutoff) of the width.
    """
    is_other = np.arange(len(ends)) != switch
    information = summit.information * np.outer(is_other, is_other) + np.diag(~is_other)
    errors = standard_errors(information, summit.points)
    is_good = falls < summit.cutoff
    shares = np.sqrt(1 - np.maximum(falls[is_good], 0) / summit.cutoff)
    around = [
        _wald(unknowns, summit, point, share * errors)
        for point, share in zip(points[is_good], shares, strict=True)
    ]
    every = np.hstack([ends, *around])
    return np.column_stack([every.min(axis=1), every.max(axis=1)])


def _wald(unknowns: Unknowns, summit: Summit, point: np.ndarray, errors: np.ndarray) -> np.ndarray:
    bounds = unknowns.low, unknowns.high
    return wald_intervals(point, errors, *bounds, summit.points, unknowns.is_spread)
