"""R0 and the model's measures, as functions of the unknowns."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from compartmentc.analysis.measures import Measurer
from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.reproduction.invasion import Invasions
from compartmentc.diagnostics import CompartmentcError, Diagnostic
from compartmentc.engine.accuracy import Accuracy
from compartmentc.inference.problem import Problem
from compartmentc.model.expressions import Call
from compartmentc.model.scenarios import with_scenario
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Measure
from compartmentc.model.trees import walk

# The solver's error, divided by the step of a difference, stays near a millionth.
_ACCURACY = Accuracy(rtol=1e-10)
_STEP, _LEAST_STEP = 1e-4, 1e-9


class Derived:
    """Some measures that are worked out together. A baseline has the estimates too."""

    def __init__(self, problem: Problem, measures: Sequence[str], scale: np.ndarray) -> None:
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
def _measurer(spec: Spec, measures: tuple[str, ...], scenario: str | None) -> Measurer:
    """Building one takes longer than a small fit, and one model is often fitted many times."""
    return Measurer(spec, measures, scenario, is_paired=True)


def derived_at(
    problem: Problem, best: np.ndarray, information: np.ndarray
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


def r0_warnings(problem: Problem, best: np.ndarray) -> list[Diagnostic]:
    """Those on R0 at the estimates, if the fit shows R0 or a measure that reads it."""
    nodes = (x for each in problem.spec.measures for line in each.clauses for x in walk(line.value))
    is_read = any(isinstance(x, Call) and x.function == "R0" for x in nodes)
    if _has_own_r0(problem) and not is_read:
        return []
    given = problem.given.copy()
    given[problem.unknowns.slots] = best
    try:
        return _invasions(problem.written, problem.scenario).warnings_at(given)
    except CompartmentcError:
        return []


@lru_cache(maxsize=8)
def _invasions(spec: Spec, scenario: str | None) -> Invasions:
    return Invasions(with_scenario(spec, scenario))


def _has_own_r0(problem: Problem) -> bool:
    own = problem.written.quantities.get("R0")
    return "R0" in problem.unknowns.names or isinstance(own, Measure)


def _tried(
    problem: Problem, measures: Sequence[str], scale: np.ndarray, point: np.ndarray
) -> Derived | str:
    try:
        derived = Derived(problem, measures, scale)
        derived(point[None], check=True)
    except CompartmentcError as error:
        return error.diagnostics[0].message
    return derived


def _has_r0(problem: Problem, scale: np.ndarray, best: np.ndarray) -> bool:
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
