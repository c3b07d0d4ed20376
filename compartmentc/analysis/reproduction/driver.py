"""From a model to its R0: structure, number, checks, closed form, and words."""

import contextlib

import numpy as np

from compartmentc.analysis.reproduction.assumptions import assumptions_of
from compartmentc.analysis.reproduction.cases import Case, evaluator_for, work_out
from compartmentc.analysis.reproduction.checks import refusal, require_defined, warnings_for
from compartmentc.analysis.reproduction.naming import state_listing
from compartmentc.analysis.reproduction.result import R0Result
from compartmentc.analysis.reproduction.structure import Structure, find_structure
from compartmentc.analysis.reproduction.trial_values import filled_in, lacking_values
from compartmentc.codegen.notation.latex import latex_text
from compartmentc.codegen.notation.plain import plain_text
from compartmentc.diagnostics import Diagnostic, InputError, listing
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model.spec import Spec
from compartmentc.standalone.next_generation import NoReproductionNumber, Transmission

_STAND_IN_DRAWS = 6


def transmission_of(spec: Spec, given: np.ndarray) -> Transmission:
    """What a generated module needs to work R0 out. Refuses a model that has no R0."""
    evaluator = evaluator_for(spec)
    structure = find_structure(evaluator, given)
    _checked_cases(evaluator, structure, given)
    return structure.transmission


def reproduction_number(spec: Spec, given: np.ndarray) -> R0Result:
    """`given` holds the overrides, laid out by `Slots`."""
    # Not at the top, so that `generate` does not wait for the closed forms to load.
    from compartmentc.analysis.reproduction.formula import closed_form

    evaluator = evaluator_for(spec)
    structure = find_structure(evaluator, given)
    case, *others = _checked_cases(evaluator, structure, given)
    has_value = all(np.isclose(other.value, case.value, 1e-8, 0) for other in others)
    state = case.disease_free.state
    is_known = all(np.allclose(other.disease_free.state, state, 1e-8, 0) for other in others)

    formula = closed_form(evaluator, structure, case, lacking_values(evaluator, given))
    notes = warnings_for(structure, case)
    if not has_value:
        lack, hint = _what_is_lacking(evaluator, structure, given)
        if formula is None:
            raise InputError(Diagnostic("E710", f"R0 has no closed form, and {lack}", hint=hint))
        notes.append(Diagnostic("N730", f"R0 has no number, because {lack}", hint=hint))

    assumptions = assumptions_of(structure, case, is_known, has_value)
    return R0Result(
        value=case.value if has_value else None,
        formula=formula and plain_text(formula.expr, spec),
        latex=formula and latex_text(formula.expr, spec),
        infected=[spec.state_names[each] for each in structure.transmission.infected],
        assumptions=assumptions + (formula.assumptions if formula else []),
        notes=tuple(notes),
    )


def _checked_cases(evaluator: Evaluator, structure: Structure, given: np.ndarray) -> list[Case]:
    try:
        cases = _cases(evaluator, structure, given)
        require_defined(structure, cases[0])
    except NoReproductionNumber as error:
        raise refusal(evaluator.spec, error) from None
    return cases


def _cases(evaluator: Evaluator, structure: Structure, given: np.ndarray) -> list[Case]:
    """One case if every value is there. Else several with stand-ins, which may or may not agree."""
    point = evaluator.at(filled_in(evaluator, given, 0))
    has_people = point.initial[: structure.transmission.first_variable].any()
    if has_people and not lacking_values(evaluator, given).any():
        return [work_out(evaluator, structure, given)]

    cases = []
    for seed in range(_STAND_IN_DRAWS):
        # Stand-ins can be unlucky, as when they let infected births outrun deaths.
        with contextlib.suppress(NoReproductionNumber):
            cases.append(work_out(evaluator, structure, filled_in(evaluator, given, seed), seed))
        if sum(case.disease_free.kind in ("stated", "equilibrium") for case in cases) > 2:
            break
    if not cases:
        work_out(evaluator, structure, filled_in(evaluator, given, 0))
    return sorted(cases, key=lambda case: case.disease_free.kind != "equilibrium")


def _what_is_lacking(
    evaluator: Evaluator, structure: Structure, given: np.ndarray
) -> tuple[str, str]:
    slots, needed = evaluator.slots, evaluator.kernels.program.needed
    lacking = np.flatnonzero(lacking_values(evaluator, given))
    names = [slots.name(slot) for slot in lacking[:100] if slots.owner(slot).name in needed]
    if names:
        hint = f"Add a line 'param {names[0]} = ...' to the model, or pass --set {names[0]}=..."
        return f"there is no value for {listing(names)}", hint
    spec = evaluator.spec
    hint = f"Add a line such as 'init {spec.state_names[structure.susceptible[0]]} = 1000'."
    return f"it depends on the size of {state_listing(spec, structure.susceptible)}", hint
