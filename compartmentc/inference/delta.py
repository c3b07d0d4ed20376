"""Intervals for R0 and the measures by the delta method, where that would not mislead."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri, stdtrit

from compartmentc.diagnostics import CompartmentcError, Diagnostic, listing
from compartmentc.engine.batch import Accuracy
from compartmentc.inference.problem import FitProblem
from compartmentc.measures.evaluate import MeasureEvaluator
from compartmentc.measures.plan import MeasureColumns
from compartmentc.model.expressions import Call, walk
from compartmentc.model.spec import Spec, with_scenario
from compartmentc.model.statements import Measure
from compartmentc.r0.linearisation import Lineariser
from compartmentc.standalone.estimation import SINGULAR_EIGENVALUE, principal_directions

# MERGED
# R0 and the model's measures, as functions of the unknowns.

# The solver's error, divided by the step of a difference, stays near a millionth.
_ACCURACY = Accuracy(rtol=1e-10)
_STEP, _LEAST_STEP = 1e-4, 1e-9


class Derived:
    """Some measures that are worked out together. A baseline has the estimates too."""

    def __init__(self, problem: FitProblem, measures: Sequence[str], scale: np.ndarray) -> None:
        self._problem, self.scale = problem, scale
        self._columns = MeasureColumns(problem.written, measures)
        self._measurer = _measurer(problem.written, tuple(measures), problem.scenario)
        self.names = self._columns.names

    def __call__(self, points: np.ndarray, check: bool = False) -> np.ndarray:
        """By point and name. NaN is undefined, or else the run failed."""
        given, unknowns = self._problem.given, self._problem.unknowns
        # R0 studies the model afresh whenever a time changes, so equal times are kept together.
        order = np.argsort(~unknowns.is_time, kind="stable")
        distinct, places = np.unique(points[:, order], axis=0, return_inverse=True)
        slots = unknowns.slots[order]
        measured = self._measurer.measure(given, slots, distinct, accuracy=_ACCURACY)
        if check:
            measured.check()
        return self._columns.table(measured.values)[places.ravel()]

    def with_slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Slopes are by point, unknown and name: central differences, or else one-sided ones."""
        unknowns, count = self._problem.unknowns, points.shape[1]
        steps = np.maximum(_STEP * np.abs(points), _LEAST_STEP * self.scale)
        steps = np.where((points == 0) | unknowns.is_time, _STEP * self.scale, steps)
        moves = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        probes = np.clip(points[:, None] + moves * steps[:, None], unknowns.low, unknowns.high)
        values = self(probes.reshape(-1, count)).reshape(*probes.shape[:2], -1)

        rises = values[:, 1:] - values[:, :1]
        runs = (probes[:, 1:] - points[:, None]).sum(axis=2, keepdims=True)
        runs = np.where(np.isfinite(rises), runs, 0.0)
        rises = np.where(np.isfinite(rises), rises, 0.0)
        rise, run = rises[:, :count] - rises[:, count:], runs[:, :count] - runs[:, count:]
        return values[:, 0], rise / np.where(run > 0, run, 1.0)


@lru_cache(maxsize=8)
def _measurer(spec: Spec, measures: tuple[str, ...], scenario: str | None) -> MeasureEvaluator:
    """Building one takes longer than a small fit, and one model is often fitted many times."""
    return MeasureEvaluator(spec, measures, scenario, is_paired=True)


def derived_at(
    problem: FitProblem, best: np.ndarray, information: np.ndarray
) -> tuple[list[Derived], dict[str, str]]:
    """What can be worked out at the estimates, and why each other measure cannot.

    R0 is apart from the rest, since either may fail alone. Many a model has none, which is no news.
    """
    spec, scale = problem.written, natural_scale(best, information, problem.unknowns.is_time)
    measures = [each.name for each in spec.measures]
    groups = [[]] if _has_own_r0(problem) else [["R0"]]
    groups.append(measures)

    found, reasons = [], {}
    for group in filter(None, groups):
        derived = _tried(problem, group, scale, best)
        if isinstance(derived, Derived):
            found.append(derived)
        elif len(group) > 1:
            groups += [[name] for name in group]
        elif group[0] in measures or _has_r0(problem, scale, best):
            reasons[group[0]] = derived
    return found, reasons


def r0_warnings(problem: FitProblem, best: np.ndarray) -> list[Diagnostic]:
    """Those on R0 at the estimates, if the fit shows R0 or a measure that reads it."""
    nodes = (x for each in problem.spec.measures for line in each.clauses for x in walk(line.value))
    is_read = any(isinstance(x, Call) and x.function == "R0" for x in nodes)
    if _has_own_r0(problem) and not is_read:
        return []
    given = problem.given.copy()
    given[problem.unknowns.slots] = best
    try:
        return _lineariser(problem.written, problem.scenario).warnings_at(given)
    except CompartmentcError:
        return []


@lru_cache(maxsize=8)
def _lineariser(spec: Spec, scenario: str | None) -> Lineariser:
    return Lineariser(with_scenario(spec, scenario))


def _has_own_r0(problem: FitProblem) -> bool:
    own = problem.written.quantities.get("R0")
    return "R0" in problem.unknowns.names or isinstance(own, Measure)


def _tried(
    problem: FitProblem, measures: Sequence[str], scale: np.ndarray, point: np.ndarray
) -> Derived | str:
    try:
        derived = Derived(problem, measures, scale)
        derived(point[None], check=True)
    except CompartmentcError as error:
        return error.diagnostics[0].message
    return derived


def _has_r0(problem: FitProblem, scale: np.ndarray, best: np.ndarray) -> bool:
    """An estimate on its bound, such as a recovery rate of 0, may be all that stands in the way."""
    low, high = problem.unknowns.low, problem.unknowns.high
    inwards = np.clip(best + _STEP * scale * ((best == low) * 1.0 - (best == high)), low, high)
    return (inwards != best).any() and isinstance(_tried(problem, ["R0"], scale, inwards), Derived)


def natural_scale(best: np.ndarray, information: np.ndarray, is_time: np.ndarray) -> np.ndarray:
    """How large a change of each unknown is. The size of a time says nothing of that."""
    with np.errstate(divide="ignore"):
        felt = np.minimum(1 / np.sqrt(np.diag(information)), 1.0)
    return np.where(
        is_time, np.maximum(0.01 * np.abs(best), 1.0), np.where(best, np.abs(best), felt)
    )


# MERGED
# The shape of the likelihood at its top, from which intervals are measured.


@dataclass(frozen=True, eq=False)
class QuadraticApproximation:
    """`freedom` is None unless an sd was left out.

    `doubts` says, by an estimate's place, why the likelihood is far from a bell along it.
    """

    point: np.ndarray
    information: np.ndarray
    freedom: int | None
    doubts: dict[int, str]

    @property
    def points(self) -> int | None:
        """How many values were fitted, if an sd was left out."""
        return None if self.freedom is None else self.freedom + len(self.point)

    @property
    def quantile(self) -> float:
        if self.freedom is None:
            return float(ndtri(0.975))
        return float(stdtrit(self.freedom, 0.975)) if self.freedom > 0 else math.inf

    @property
    def cutoff(self) -> float:
        """The fall in log-likelihood at the ends of a 95% profile interval: chi-squared, or F."""
        if not self.freedom:
            return self.quantile**2 / 2
        return (self.freedom + len(self.point)) / 2 * math.log1p(self.quantile**2 / self.freedom)

    @property
    def stepwise_cutoff(self) -> float:
        """The same for a change point, where the fall at the truth is the larger of two
        exponential variables, one for each side: (1 - exp(-c))^2 = 0.95 (Siegmund, 1988).
        """
        return self.cutoff * -2 * math.log(1 - math.sqrt(0.95)) / float(ndtri(0.975)) ** 2

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """That of what is determined, and the directions that are not, as columns."""
        scale, values, vectors = principal_directions(self.information)
        vectors = np.where(np.abs(vectors) > 1e-9, vectors, 0.0) / scale[:, None]
        flat = values < SINGULAR_EIGENVALUE
        inflation = 1 + len(self.point) / self.freedom if self.freedom else 1.0
        return inflation * (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T, vectors[
            :, flat
        ]


# MERGED

# An estimate with less correlation than this accounts for under 4% of a measure's variance.
_TIED = 0.2
# How far a measure may stray from its tangent, as a share of its interval's half-width.
_MOST_BEND = 0.25
# Relative changes below this are the error of the solver, or of a difference.
_NOISE = 1e-5
_CONSTANT = "it does not change near the estimates"


@dataclass(frozen=True)
class MeasureEstimate:
    """R0 or a measure at the estimates. Without a 95% `interval`, the `remark` says why."""

    estimate: float
    se: float | None = None
    interval: tuple[float, float] | None = None
    remark: str = ""

    @property
    def _is_worth_a_profile(self) -> bool:
        return math.isfinite(self.estimate) and self.remark != _CONSTANT


def delta_estimates(
    problem: FitProblem, summit: QuadraticApproximation
) -> dict[str, MeasureEstimate]:
    groups, reasons = derived_at(problem, summit.point, summit.information)
    found = {name: each for group in groups for name, each in _estimates(problem, summit, group)}
    return found | {name: MeasureEstimate(math.nan, remark=why) for name, why in reasons.items()}


def _estimates(
    problem: FitProblem, summit: QuadraticApproximation, derived: Derived
) -> Iterator[tuple[str, MeasureEstimate]]:
    unknowns, best, quantile = problem.unknowns, summit.point, summit.quantile
    (values,), (slopes,) = derived.with_slopes(best[None])
    covariance, flat = summit.covariance()
    spreads = np.sqrt(np.maximum(np.diag(covariance), 1e-300))

    # Where each estimate is at an end of its interval, and the others have followed it.
    reach = (quantile if math.isfinite(quantile) else 0.0) * covariance / spreads[:, None]
    moves = np.clip(best + np.vstack([reach, -reach]), unknowns.low, unknowns.high) - best
    far_values = derived(best + moves)

    for name, value, slope, far in zip(derived.names, values, slopes.T, far_values.T, strict=True):
        slope = np.where(np.abs(slope) * derived.scale > _NOISE * abs(value), slope, 0.0)
        error = math.sqrt(max(slope @ covariance @ slope, 0.0))
        is_tied = np.abs(covariance @ slope) > _TIED * error * spreads
        doubts = [why for k, why in summit.doubts.items() if is_tied[k]]
        is_adrift = np.abs(slope @ flat) > 100 * _NOISE * (np.abs(slope) @ np.abs(flat))

        interval = None
        if not math.isfinite(value):
            remark = ""
        elif is_adrift.any() or (slope.any() and math.isinf(quantile)):
            remark = "the data do not determine it"
        elif doubts:
            remark = listing(dict.fromkeys(doubts), 3)
        elif not slope.any() and np.allclose(far, value, rtol=_NOISE, atol=0):
            remark = _CONSTANT
        else:
            interval = _interval(value, quantile * error, moves @ slope, far)
            remark = "" if interval else "it is far from linear in the estimates"
        yield name, MeasureEstimate(float(value), error if interval else None, interval, remark)


def _interval(
    value: float, half_width: float, tangent: np.ndarray, far: np.ndarray
) -> tuple[float, float] | None:
    """Symmetric in the measure or in its logarithm, whichever keeps closer to its tangent."""
    ends = np.array([-half_width, half_width])
    with np.errstate(all="ignore"):
        bend, interval = np.abs(far - value - tangent).max(), value + ends
        bend_of_logarithm = abs(value) * np.abs(np.log(far / value) - tangent / value).max()
        if bend_of_logarithm < bend:
            bend, interval = bend_of_logarithm, value * np.exp(ends / value)
    if not bend <= _MOST_BEND * half_width + 1e-8 * abs(value):
        return None
    return float(interval[0]), float(interval[1])
