"""Generic parameter values, at which no term vanishes or cancels by coincidence.

A property is tested numerically at such values to learn whether it holds for the model in general.
Missing values get random placeholders.
"""

import numpy as np

from compartmentc.engine.evaluator import Evaluator
from compartmentc.model import expressions as e
from compartmentc.model.elements import covered
from compartmentc.model.expressions import names_in, walk
from compartmentc.model.functions import JUMPS
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Parameter

_STEP_FUNCTIONS = (*JUMPS, "factorial")
_LARGE_POPULATION = 1e10


def missing_slots(evaluator: Evaluator, overrides: np.ndarray) -> np.ndarray:
    """For each slot, whether it is a parameter's and has no value."""
    missing = np.zeros(len(overrides), dtype=bool)
    for parameter in evaluator.spec.parameters:
        missing[evaluator.slots.slices[parameter.name]] = ~covered(evaluator.spec, parameter)
    return missing & np.isnan(overrides)


def with_placeholders(evaluator: Evaluator, overrides: np.ndarray, seed: int) -> np.ndarray:
    """The overrides, with a random placeholder for each missing value. Any two sum to under 1."""
    missing = missing_slots(evaluator, overrides)
    placeholders = np.random.default_rng(seed).uniform(0.05, 0.45, len(overrides))
    filled = np.where(missing, placeholders, overrides)
    if not missing.any() or (evaluator.at(filled, check=False).initial >= 0).all():
        return filled

    # In `init S = pop - I`, the placeholder for pop has to exceed I.
    for span in evaluator.slots.slices.values():
        larger = filled.copy()
        larger[span] *= np.where(missing[span], _LARGE_POPULATION, 1)
        if missing[span].any() and (evaluator.at(larger, check=False).initial >= 0).all():
            return larger
    return filled


def jittered(
    evaluator: Evaluator, overrides: np.ndarray, seed: int, raise_zeros: bool = True
) -> np.ndarray:
    """The overrides with each parameter scaled by a random factor from 0.9 to 0.99.

    With `raise_zeros`, a parameter that is 0 throughout is made positive. Zeros among other values
    stay, since they say who is infectious or who meets whom. Switches and 0/1 indicators stay too,
    and derived parameters follow the others.
    """
    rng = np.random.default_rng(seed)
    values = evaluator.at(overrides, check=False).parameters
    switches = _names_in_switches(evaluator.spec)
    jittered_values = overrides.copy()
    for parameter in evaluator.spec.parameters:
        span, value = evaluator.slots.slices[parameter.name], values[parameter.name].ravel()
        if parameter.name in switches or (value.any() and not value.all() and set(value) == {0, 1}):
            continue
        if raise_zeros and not value.any():
            value = np.full(len(value), 1e-3)
        value = value * rng.uniform(0.9, 0.99, len(value))
        is_dependent = is_derived(parameter) & np.isnan(overrides[span])
        jittered_values[span] = np.where(is_dependent, np.nan, value)
    return jittered_values


def has_missing_switch(evaluator: Evaluator, missing: np.ndarray) -> bool:
    """Whether a switch reads a missing value. Its placeholders might all pick one branch."""
    return bool(missing.any() and missing[switch_slots(evaluator)].any())


def switch_slots(evaluator: Evaluator) -> np.ndarray:
    """For each slot, whether it is a parameter's that a condition, min or max reads."""
    is_switch = np.zeros(evaluator.slots.count, dtype=bool)
    for name in _names_in_switches(evaluator.spec, (*_STEP_FUNCTIONS, "min", "max")):
        is_switch[evaluator.slots.slices.get(name, slice(0))] = True
    return is_switch


def sign_pattern(values: np.ndarray, is_switch: np.ndarray) -> bytes:
    """All that a `Structure` can depend on: signs, ones, and the values that pick a branch."""
    return np.concatenate([np.sign(values), values == 1, values[is_switch]]).tobytes()


def is_derived(parameter: Parameter) -> bool:
    return any(names_in(clause.value) for clause in parameter.clauses)


def rate_expressions(spec: Spec) -> list[e.Expr]:
    """The expressions that the right-hand side is made of."""
    clauses = [clause for quantity in spec.lets + spec.parameters for clause in quantity.clauses]
    clauses += [clause for variable in spec.variables for clause in variable.derivatives]
    return [flow.rate for flow in spec.flows] + [clause.value for clause in clauses]


def _names_in_switches(spec: Spec, functions: tuple[str, ...] = _STEP_FUNCTIONS) -> set[str]:
    """The names that a switch or the start time reads, directly or through definitions."""
    pending = names_in(spec.clock.start) if spec.clock.start else []
    for node in (node for formula in rate_expressions(spec) for node in walk(formula)):
        is_switching_call = isinstance(node, e.Call) and node.function in functions
        if isinstance(node, e.If):
            pending += names_in(node.condition)
        elif isinstance(node, e.Compare) or is_switching_call:
            pending += names_in(node)

    names = set()
    while pending:
        quantity = spec.quantities[pending.pop()]
        if quantity.name not in names and isinstance(quantity, Let | Parameter):
            names.add(quantity.name)
            pending += [name for clause in quantity.clauses for name in names_in(clause.value)]
    return names
