"""The values of one parameter at which R0, or a measure, reaches a target."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from compartmentc.diagnostics import CompartmentcError, Diagnostic, InputError, fail, refuse
from compartmentc.model.spec import Spec
from compartmentc.policy.options import names_set, unchanged_baseline
from compartmentc.r0.assumptions import assumptions_of
from compartmentc.r0.closed_form import closed_matrix
from compartmentc.r0.linearisation import (
    Linearisation,
    Lineariser,
    beginnings,
    labelled_matrix,
    linearise,
)
from compartmentc.r0.warnings import warnings_for
from compartmentc.thresholds.closed_form import Solved, gauge_solved, sum_solved
from compartmentc.thresholds.problem import ParameterRange, TargetFunction
from compartmentc.thresholds.roots import Scan, root_between, scan

_MOST_FORMULAS = 4


@dataclass(frozen=True)
class Reached:
    measure: str
    target: float
    dial: ParameterRange
    scan: Scan
    # One for each crossing. In a model that lacks values, the scan is empty and there is one.
    formulas: list[str | None]
    assumptions: list[str]
    remarks: list[Diagnostic]


def find_threshold(
    gauge: TargetFunction, given: np.ndarray, dial: ParameterRange, target: float
) -> Reached:
    found = scan(lambda x: gauge(dial.set_in(given, x)), target, dial)
    remarks = undefined_remarks(gauge, found.results, _stretches(dial, found))
    solved = [
        None
        if x.is_jump or turn >= _MOST_FORMULAS
        else gauge_solved(gauge, given, dial, target, x.value)
        for turn, x in enumerate(found.crossings)
    ]
    # Just beside a jump there may be no R0 to describe.
    places = [x.value for x in found.crossings if not x.is_jump]
    places += found.values[~np.isnan(found.results)].tolist()[::-1]
    assumptions, cautions = basis_of(gauge, given, dial.set_in(given, places[0]))
    assumptions = [*common_values([dial]), *_assumptions_in(solved), *assumptions]
    formulas = [each.text if each else None for each in solved]
    return Reached(gauge.name, target, dial, found, formulas, assumptions, remarks + cautions)


def formula_alone(
    gauge: TargetFunction, given: np.ndarray, dial: ParameterRange, target: float, lack: InputError
) -> Reached:
    """For a model that lacks values. Without a formula, `lack` stands."""
    solved = gauge_solved(gauge, given, dial, target, None)
    if solved is None:
        raise lack
    cause = lack.diagnostics[0]
    note = Diagnostic("N823", f"there is a formula only: {cause.message}", hint=cause.hint)
    nothing = Scan(np.empty(0), np.empty(0), [])
    assumptions = common_values([dial]) + solved.assumptions
    return Reached(gauge.name, target, dial, nothing, [solved.text], assumptions, [note])


def undefined_remarks(gauge: TargetFunction, results: np.ndarray, where: str) -> list[Diagnostic]:
    """Refuses if there is no number anywhere."""
    failure = gauge.first_failure
    if np.isnan(results).all():
        hint = "Try another range, or a longer run with --until."
        raise failure or fail("E824", f"{gauge.name} is undefined at every value tried", hint=hint)
    if not where:
        return []
    hint = f"The first failure: {failure.diagnostics[0].message}." if failure else ""
    return [Diagnostic("W822", f"{gauge.name} is undefined {where}", hint=hint)]


def basis_of(
    gauge: TargetFunction, given: np.ndarray, there: np.ndarray
) -> tuple[list[str], list[Diagnostic]]:
    """What R0 rests on with the overrides `there`, and the warnings that come with the gauge."""
    if not gauge.is_r0:
        changed = names_set(gauge.slots, ~np.isnan(given))
        return [], [*unchanged_baseline(gauge.measurer, changed), *gauge.remarks_at(there)]
    invasion = linearise(gauge.spec, there)
    structure, case = invasion.structure, invasion.case
    return assumptions_of(structure, case, False, False), warnings_for(structure, case)


def common_values(dials: list[ParameterRange]) -> list[str]:
    return [f"Every label of {x.name} is given the same value." for x in dials if len(x.slots) > 1]


def _assumptions_in(solved: list[Solved | None]) -> list[str]:
    return list(dict.fromkeys(line for each in solved if each for line in each.assumptions))


def _stretches(dial: ParameterRange, found: Scan) -> str:
    """An end of the range alone, as where a rate is 0, hides no crossing and is passed over."""
    is_undefined = np.isnan(found.results)
    edges = np.flatnonzero(np.diff(is_undefined, prepend=False, append=False)).reshape(-1, 2)
    spans = [(found.values[first], found.values[last - 1]) for first, last in edges]
    texts = [
        f"from {low:.4g} to {high:.4g}" if low < high else f"= {low:.4g}"
        for low, high in spans
        if not (math.isclose(low, high) and low in (dial.low, dial.high))
    ]
    return f"for {dial.name} {' and '.join(texts[:3])}" if texts else ""


# MERGED
# Where, in the plane of two parameters, R0 or a measure is below a target.

_POINTS = 21
# At the very end of a range a rate is often 0, and R0 infinite.
_INSET = 1e-9

Node = tuple[int, int]


@dataclass(frozen=True)
class Region:
    measure: str
    is_r0: bool
    target: float
    dials: tuple[ParameterRange, ParameterRange]
    axes: tuple[np.ndarray, np.ndarray]
    # By the first parameter, then the second.
    results: np.ndarray
    # Where the boundary cuts the line between neighbouring nodes, under the sum of their places.
    boundary: dict[Node, tuple[float, float]]
    formula: str | None
    assumptions: list[str]
    remarks: list[Diagnostic]


def find_region(
    gauge: TargetFunction,
    given: np.ndarray,
    first: ParameterRange,
    second: ParameterRange,
    target: float,
) -> Region:
    def overrides(place: np.ndarray) -> np.ndarray:
        return second.set_in(first.set_in(given, place[0]), place[1])

    def cut(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        def along(share: float) -> np.ndarray:
            return np.where(start == end, start, (1 - share) * start + share * end)

        return along(root_between(lambda share: gauge(overrides(along(share))) - target, 0, 1))

    steps = np.clip(np.linspace(0, 1, _POINTS), _INSET, 1 - _INSET)
    across, up = (each.low + (each.high - each.low) * steps for each in (first, second))
    nodes = np.stack(np.meshgrid(across, up, indexing="ij"), axis=-1)
    results = np.array([[gauge(overrides(place)) for place in row] for row in nodes])
    unknown = np.isnan(results).sum()
    where = f"at {unknown} of the {results.size} points tried" if unknown else ""
    remarks = undefined_remarks(gauge, results, where)

    boundary = {}
    for (i, j), (di, dj) in itertools.product(np.ndindex(results.shape), ((1, 0), (0, 1))):
        if max(i + di, j + dj) < _POINTS:
            ends = results[i, j], results[i + di, j + dj]
            if np.min(ends) < target <= np.max(ends):
                x, y = cut(nodes[i, j], nodes[i + di, j + dj])
                if not np.isnan(x + y):
                    boundary[2 * i + di, 2 * j + dj] = float(x), float(y)

    places = sorted(boundary.values())
    formula, assumptions = _formula(gauge, given, first, second, target, places)
    defined = nodes[~np.isnan(results)]
    basis, cautions = basis_of(gauge, given, overrides(defined[len(defined) // 3]))
    assumptions = common_values([first, second]) + assumptions + basis
    return Region(
        gauge.name,
        gauge.is_r0,
        target,
        (first, second),
        (across, up),
        results,
        boundary,
        formula,
        assumptions,
        remarks + cautions,
    )


def _formula(
    gauge: TargetFunction,
    given: np.ndarray,
    first: ParameterRange,
    second: ParameterRange,
    target: float,
    places: list[tuple[float, float]],
) -> tuple[str | None, list[str]]:
    """Only if one formula holds near both ends of the boundary and in its middle."""
    if not places:
        return None, []
    tried = [places[len(places) * tenths // 10] for tenths in (5, 1, 9)]
    for known, sought, order in ((first, second, 1), (second, first, -1)):
        solved = [
            gauge_solved(gauge, known.set_in(given, x), sought, target, y)
            for x, y in (place[::order] for place in tried)
        ]
        if solved[0] and all(each == solved[0] for each in solved):
            return f"{sought.name} = {solved[0].text}", solved[0].assumptions
    return None, []


# MERGED
# The condition that each group can meet by itself: its column of F V^-1 adds up to less than 1.
#
# No eigenvalue exceeds the largest column sum. So the condition is sufficient, and not necessary.

_MOST_GROUPS_SEARCHED = 100


@dataclass(frozen=True)
class Groups:
    labels: list[str]
    target: float
    r0: float
    sums: np.ndarray
    # Only where infection has a single stage, so that each group has one rate of leaving it.
    margins: np.ndarray | None
    dial: ParameterRange | None
    scans: list[Scan]
    formulas: list[str | None]
    assumptions: list[str]
    remarks: list[Diagnostic]


def group_conditions(
    spec: Spec, given: np.ndarray, dial: ParameterRange | None, target: float
) -> Groups:
    invasions = Lineariser(spec)
    invasion = invasions.at(given)
    matrix, structure, case = labelled_matrix(invasion), invasion.structure, invasion.case
    labels, sums = matrix.labels, matrix.entries.sum(axis=0)
    assumptions = assumptions_of(structure, case, False, False)

    scans: list[Scan] = []
    formulas: list[str | None] = []
    if dial is not None:
        if len(labels) > _MOST_GROUPS_SEARCHED:
            limit = f"the limit is {_MOST_GROUPS_SEARCHED}"
            message = f"{len(labels):,} groups are too many to search; {limit}"
            raise refuse("E820", message, hint="Leave --free out, for the column sums alone.")
        sums_at = _sums_along(invasions, given, dial, labels)
        scans = [scan(_entry(sums_at, k), target, dial) for k in range(len(labels))]
        columns = list(zip(*closed_matrix(invasion) or (), strict=True))
        for place, found in enumerate(scans):
            solved = None
            if columns and len(found.crossings) == 1:
                value = found.crossings[0].value
                solved = sum_solved(invasions.evaluator, columns[place], given, dial, target, value)
            formulas.append(solved.text if solved else None)
            assumptions += solved.assumptions if solved else []
        if len(dial.slots) > 1:
            assumptions.insert(0, f"For each group, all labels of {dial.name} are set alike.")

    margins, assumptions = _margins(invasion, sums, target), list(dict.fromkeys(assumptions))
    remarks = warnings_for(structure, case)
    return Groups(
        labels, target, case.value, sums, margins, dial, scans, formulas, assumptions, remarks
    )


def _sums_along(
    invasions: Lineariser, given: np.ndarray, dial: ParameterRange, labels: list[str]
) -> Callable[[float], np.ndarray]:
    @cache
    def sums_at(value: float) -> np.ndarray:
        with contextlib.suppress(CompartmentcError):
            matrix = labelled_matrix(invasions.at(dial.set_in(given, value)))
            sums = dict(zip(matrix.labels, matrix.entries.sum(axis=0), strict=True))
            return np.array([sums.get(label, 0.0) for label in labels])
        return np.full(len(labels), np.nan)

    return sums_at


def _entry(sums_at: Callable[[float], np.ndarray], place: int) -> Callable[[float], float]:
    return lambda value: float(sums_at(value)[place])


def _margins(invasion: Linearisation, sums: np.ndarray, target: float) -> np.ndarray | None:
    """The rate at which a case stops infecting, less the rate at which it infects."""
    transitions = invasion.case.generation.V
    begins = beginnings(invasion.structure.transmission)
    if target != 1 or transitions.count_nonzero() > len(begins):
        return None
    return (1 - sums) * transitions.diagonal()[begins]
