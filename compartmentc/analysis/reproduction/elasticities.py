"""The elasticity of R0 to each parameter: the % change in R0 for a 1% change in it."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import ArpackError

from compartmentc.analysis.reproduction.cases import Case, work_out
from compartmentc.analysis.reproduction.invasion import Invasion
from compartmentc.analysis.reproduction.radius_gradient import RadiusGradient, Tangents
from compartmentc.analysis.reproduction.trial_values import is_derived
from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse
from compartmentc.standalone.next_generation import NoReproductionNumber

# A parameter with more elements than this is varied as a whole alone.
_MOST_ELEMENTS = 2500
_MOST_DIFFERENCES = 300
_STEP = 1e-4
_TIE = 1e-10
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Elasticities:
    """`C` stands for all of a stratified parameter at once, and `C[child,adult]` for a part."""

    values: dict[str, float]
    notes: tuple[Diagnostic, ...]


def elasticities_of(invasion: Invasion) -> Elasticities:
    if invasion.require_value() == 0:
        raise refuse("E712", "R0 is 0, so it has no elasticities", hint="Look for a rate of 0.")
    values, notes = _in_case(invasion, invasion.case)
    if len(invasion.cases) > 1:
        invasion.require(
            "an elasticity", lambda x: 1 + np.array([*_in_case(invasion, x)[0].values()])
        )
    if kinked := [name for name, value in values.items() if math.isnan(value)]:
        message = f"R0 has a corner or a jump here, and so no elasticity to {listing(kinked)}"
        hint = "Two strains may tie, or a value may sit on a switch. Move it a little with --set."
        notes.append(Diagnostic("W722", message, hint=hint))
    return Elasticities(values, tuple(notes))


def _in_case(invasion: Invasion, case: Case) -> tuple[dict[str, float], list[Diagnostic]]:
    notes, directions = [], _directions(invasion, _MOST_ELEMENTS)
    found = None
    with contextlib.suppress(InputError, NoReproductionNumber, ArpackError, np.linalg.LinAlgError):
        found = _exact(invasion, case, list(directions.values()))
    if found is None:
        if len(directions) > _MOST_DIFFERENCES:
            directions = _directions(invasion, 1)
        found = [_by_differences(invasion, case, slots) for slots in directions.values()]
        message = "the elasticities are finite differences, good to about five decimals"
        notes.append(Diagnostic("N731", message))
    rounded = (0.0 if abs(value) < _ROUNDING else value for value in found)
    return dict(zip(directions, rounded, strict=True)), notes


def _directions(invasion: Invasion, most_elements: int) -> dict[str, slice]:
    spec, slices = invasion.evaluator.spec, invasion.evaluator.slots.slices
    directions = {}
    for parameter in spec.parameters:
        span = directions[parameter.name] = slices[parameter.name]
        if parameter.dimensions and spec.size(parameter.dimensions) <= most_elements:
            names = spec.element_names(parameter.name, parameter.dimensions)
            directions |= {name: slice(at, at + 1) for at, name in enumerate(names, span.start)}
    return directions


def _exact(invasion: Invasion, case: Case, directions: list[slice]) -> list[float] | None:
    """None unless a finite difference bears the derivatives out.

    It does not where infection is imported, or where the equilibrium hangs on the way there.
    """
    tangents, values = Tangents(invasion.evaluator, case), np.nan_to_num(case.point.slot_values)
    leading = [k for k, radius in enumerate(case.radii) if radius > (1 - _TIE) * case.value]
    gradients = [RadiusGradient(tangents, invasion.structure, case, chain) for chain in leading]

    mix = np.random.default_rng(0).uniform(0.3, 1, len(values)) * _is_free(invasion, case)
    below, above = (_moved(invasion, case, step * mix) for step in (-_STEP, _STEP))
    if below is None or above is None or {len(below.radii), len(above.radii)} != {len(case.radii)}:
        return None
    for chain, gradient in zip(leading, gradients, strict=True):
        difference = (above.radii[chain] - below.radii[chain]) / (2 * _STEP)
        if not np.isclose(gradient.along(mix * values), difference, 1e-5, 1e-6 * case.value):
            return None

    def along(slots: slice) -> float:
        direction = np.zeros(len(values))
        direction[slots] = values[slots]
        if not direction.any():
            return 0.0
        changes = [gradient.along(direction) / case.value for gradient in gradients]
        return changes[0] if np.ptp(changes) < 1e-8 else math.nan

    return [along(slots) for slots in directions]


def _is_free(invasion: Invasion, case: Case) -> np.ndarray:
    """The parameters' slots that can be set without cutting them loose from others."""
    is_free = np.zeros(len(case.given), dtype=bool)
    for parameter in invasion.evaluator.spec.parameters:
        span = invasion.evaluator.slots.slices[parameter.name]
        is_free[span] = ~(is_derived(parameter) & np.isnan(case.given[span]))
    return is_free


def _by_differences(invasion: Invasion, case: Case, slots: slice) -> float:
    shares = np.zeros(len(case.given))
    shares[slots] = _STEP
    below, above = (_moved(invasion, case, sign * shares) for sign in (-1, 1))
    if below is None or above is None:
        return math.nan
    left, right = np.diff([below.value, case.value, above.value]) / (_STEP * case.value)
    return float(left + right) / 2 if np.isclose(left, right, 0.05, 1e-3) else math.nan


def _moved(invasion: Invasion, case: Case, shares: np.ndarray) -> Case | None:
    given = np.where(shares == 0, case.given, case.point.slot_values * (1 + shares))
    try:
        return work_out(invasion.evaluator, invasion.structure, given, case.seed)
    except (NoReproductionNumber, InputError):
        return None
