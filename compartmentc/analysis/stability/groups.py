"""The condition that each group can meet by itself: its column of F V^-1 adds up to less than 1.

No eigenvalue exceeds the largest column sum. So the condition is sufficient, and not necessary.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from compartmentc.analysis.reproduction.assumptions import assumptions_of
from compartmentc.analysis.reproduction.cautions import warnings_for
from compartmentc.analysis.reproduction.formula import closed_matrix
from compartmentc.analysis.reproduction.invasion import Invasion, Invasions
from compartmentc.analysis.reproduction.matrix import beginnings, labelled_matrix
from compartmentc.analysis.stability.crossings import Scan, scan
from compartmentc.analysis.stability.dials import Dial
from compartmentc.analysis.stability.threshold_formulas import sum_solved
from compartmentc.diagnostics import CompartmentcError, Diagnostic, refuse
from compartmentc.model.spec import Spec

_MOST_GROUPS_SEARCHED = 100


@dataclass(frozen=True)
class Groups:
    labels: list[str]
    target: float
    r0: float
    sums: np.ndarray
    # Only where infection has a single stage, so that each group has one rate of leaving it.
    margins: np.ndarray | None
    dial: Dial | None
    scans: list[Scan]
    formulas: list[str | None]
    assumptions: list[str]
    remarks: list[Diagnostic]


def group_conditions(spec: Spec, given: np.ndarray, dial: Dial | None, target: float) -> Groups:
    invasions = Invasions(spec)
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
    invasions: Invasions, given: np.ndarray, dial: Dial, labels: list[str]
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


def _margins(invasion: Invasion, sums: np.ndarray, target: float) -> np.ndarray | None:
    """The rate at which a case stops infecting, less the rate at which it infects."""
    transitions = invasion.case.generation.transitions
    begins = beginnings(invasion.structure.transmission)
    if target != 1 or transitions.count_nonzero() > len(begins):
        return None
    return (1 - sums) * transitions.diagonal()[begins]
