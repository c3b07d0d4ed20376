"""Other values than the user's, for learning what holds of a model whatever its values."""

import numpy as np

from compartmentc.engine.evaluator import Evaluator
from compartmentc.model import expressions
from compartmentc.model.elements import covered
from compartmentc.model.expressions import names_in, walk
from compartmentc.model.functions import JUMPS
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Parameter

_STEPPED = (*JUMPS, "factorial")
_LARGE_POPULATION = 1e10


def lacking_values(evaluator: Evaluator, given: np.ndarray) -> np.ndarray:
    """For each slot, whether it is a parameter's and has no value."""
    lacking = np.zeros(len(given), dtype=bool)
    for parameter in evaluator.spec.parameters:
        lacking[evaluator.slots.slices[parameter.name]] = ~covered(evaluator.spec, parameter)
    return lacking & np.isnan(given)


def filled_in(evaluator: Evaluator, given: np.ndarray, seed: int) -> np.ndarray:
    """The overrides, with a stand-in for each missing value. Any two add up to less than 1."""
    lacking = lacking_values(evaluator, given)
    filled = np.where(lacking, np.random.default_rng(seed).uniform(0.05, 0.45, len(given)), given)
    if not lacking.any() or (evaluator.at(filled, check=False).initial >= 0).all():
        return filled

    # In `init S = pop - I`, the stand-in for pop has to outnumber I.
    for span in evaluator.slots.slices.values():
        larger = filled.copy()
        larger[span] *= np.where(lacking[span], _LARGE_POPULATION, 1)
        if lacking[span].any() and (evaluator.at(larger, check=False).initial >= 0).all():
            return larger
    return filled


def nudged(evaluator: Evaluator, given: np.ndarray, seed: int, zeros: bool = True) -> np.ndarray:
    """Every parameter a little lower, so that no term vanishes or cancels by coincidence.

    Unless `zeros` is off, a parameter that is 0 throughout is raised. Zeros among other values
    stay, since they say who is infectious or who meets whom. Derived parameters follow the rest.
    """
    random = np.random.default_rng(seed)
    values = evaluator.at(given, check=False).parameters
    held = _in_conditions(evaluator.spec)
    moved = given.copy()
    for parameter in evaluator.spec.parameters:
        span, value = evaluator.slots.slices[parameter.name], values[parameter.name].ravel()
        if parameter.name in held or (value.any() and not value.all() and set(value) == {0, 1}):
            continue
        if zeros and not value.any():
            value = np.full(len(value), 1e-3)
        value = value * random.uniform(0.9, 0.99, len(value))
        follows = is_derived(parameter) & np.isnan(given[span])
        moved[span] = np.where(follows, np.nan, value)
    return moved


def lacks_a_switch(evaluator: Evaluator, lacking: np.ndarray) -> bool:
    """Whether a condition, min or max reads a missing value. Stand-ins may all fall on one side."""
    if not lacking.any():
        return False
    return bool(lacking[deciding_slots(evaluator)].any())


def deciding_slots(evaluator: Evaluator) -> np.ndarray:
    """For each slot, whether it is a parameter's that a condition, min or max reads."""
    deciding = np.zeros(evaluator.slots.count, dtype=bool)
    for name in _in_conditions(evaluator.spec, (*_STEPPED, "min", "max")):
        deciding[evaluator.slots.slices.get(name, slice(0))] = True
    return deciding


def pattern_of(values: np.ndarray, deciding: np.ndarray) -> bytes:
    """What the structure can hang on: signs, ones, and the values that pick a branch."""
    return np.concatenate([np.sign(values), values == 1, values[deciding]]).tobytes()


def is_derived(parameter: Parameter) -> bool:
    return any(names_in(clause.value) for clause in parameter.clauses)


def formulas_of(spec: Spec) -> list[expressions.Expr]:
    """The expressions that the rates of change are made of."""
    clauses = [clause for quantity in spec.lets + spec.parameters for clause in quantity.clauses]
    clauses += [clause for variable in spec.variables for clause in variable.derivatives]
    return [flow.rate for flow in spec.flows] + [clause.value for clause in clauses]


def _in_conditions(spec: Spec, functions: tuple[str, ...] = _STEPPED) -> set[str]:
    """The names that decide a switch or the start time. Moving them would change the model."""
    pending = names_in(spec.clock.start) if spec.clock.start else []
    for node in (node for formula in formulas_of(spec) for node in walk(formula)):
        if isinstance(node, expressions.If):
            pending += names_in(node.condition)
        elif isinstance(node, expressions.Compare) or (
            isinstance(node, expressions.Call) and node.function in functions
        ):
            pending += names_in(node)

    found = set()
    while pending:
        quantity = spec.quantities[pending.pop()]
        if quantity.name not in found and isinstance(quantity, Let | Parameter):
            found.add(quantity.name)
            pending += [name for clause in quantity.clauses for name in names_in(clause.value)]
    return found
