"""The values of one parameter at which R0, or a measure, reaches a target."""

import math
from dataclasses import dataclass

import numpy as np

from compartmentc.analysis.policy.cautions import names_set, unchanged_baseline
from compartmentc.analysis.reproduction.assumptions import assumptions_of
from compartmentc.analysis.reproduction.cautions import warnings_for
from compartmentc.analysis.reproduction.invasion import invasion_of
from compartmentc.analysis.stability.crossings import Scan, scan
from compartmentc.analysis.stability.dials import Dial
from compartmentc.analysis.stability.gauges import Gauge
from compartmentc.analysis.stability.threshold_formulas import Solved, gauge_solved
from compartmentc.diagnostics import Diagnostic, InputError, fail

_MOST_FORMULAS = 4


@dataclass(frozen=True)
class Reached:
    measure: str
    target: float
    dial: Dial
    scan: Scan
    # One for each crossing. In a model that lacks values, the scan is empty and there is one.
    formulas: list[str | None]
    assumptions: list[str]
    remarks: list[Diagnostic]


def find_threshold(gauge: Gauge, given: np.ndarray, dial: Dial, target: float) -> Reached:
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
    gauge: Gauge, given: np.ndarray, dial: Dial, target: float, lack: InputError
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


def undefined_remarks(gauge: Gauge, results: np.ndarray, where: str) -> list[Diagnostic]:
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
    gauge: Gauge, given: np.ndarray, there: np.ndarray
) -> tuple[list[str], list[Diagnostic]]:
    """What R0 rests on with the overrides `there`, and the warnings that come with the gauge."""
    if not gauge.is_r0:
        changed = names_set(gauge.slots, ~np.isnan(given))
        return [], [*unchanged_baseline(gauge.measurer, changed), *gauge.remarks_at(there)]
    invasion = invasion_of(gauge.spec, there)
    structure, case = invasion.structure, invasion.case
    return assumptions_of(structure, case, False, False), warnings_for(structure, case)


def common_values(dials: list[Dial]) -> list[str]:
    return [f"Every label of {x.name} is given the same value." for x in dials if len(x.slots) > 1]


def _assumptions_in(solved: list[Solved | None]) -> list[str]:
    return list(dict.fromkeys(line for each in solved if each for line in each.assumptions))


def _stretches(dial: Dial, found: Scan) -> str:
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
