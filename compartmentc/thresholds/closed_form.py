"""A threshold in closed form, from the formula of what has to reach the target."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from compartmentc.diagnostics import InputError
from compartmentc.engine.evaluator import Evaluator
from compartmentc.equilibria.closed_form import IN_TIME_UNITS, has_units, text_of, values_at
from compartmentc.model import expressions
from compartmentc.model.expressions import names_in
from compartmentc.r0.closed_form import Formula, closed_form, derived_parameters
from compartmentc.r0.generic_values import filled_in
from compartmentc.r0.linearisation import linearise
from compartmentc.symbolic.simplify import Simplifier, evaluate_at
from compartmentc.symbolic.solve import solve_for
from compartmentc.symbolic.sympy_bridge import NoClosedForm, ScalarModel, exact
from compartmentc.thresholds.problem import ParameterRange, TargetFunction


@dataclass(frozen=True)
class Solved:
    text: str
    assumptions: list[str]


def gauge_solved(
    gauge: TargetFunction,
    given: np.ndarray,
    dial: ParameterRange,
    target: float,
    value: float | None,
) -> Solved | None:
    """The formula that gives `value`. Without one, the formula if it is the only solution."""
    with contextlib.suppress(NoClosedForm, InputError):
        if not gauge.is_r0:
            written = ScalarModel(gauge.spec)
            expr = _measure(written, gauge.measure, gauge.name)
            return _solved(gauge.evaluator, written, expr, given, dial, target, value, [])
        there = given if value is None else dial.set_in(given, value)
        if formula := closed_form(linearise(gauge.spec, there)):
            return sum_solved(gauge.evaluator, [formula], given, dial, target, value)
    return None


def sum_solved(
    evaluator: Evaluator,
    terms: Sequence[Formula],
    given: np.ndarray,
    dial: ParameterRange,
    target: float,
    value: float | None,
) -> Solved | None:
    """The same for a sum of closed forms from the next-generation method."""
    with contextlib.suppress(NoClosedForm):
        written, total = (
            ScalarModel(evaluator.spec),
            expressions.Add(tuple(each.expr for each in terms)),
        )
        # In those, N is the size of a population that the model leaves open.
        if "N" in names_in(total) and "N" not in evaluator.spec.quantities:
            return None
        assumptions = list(dict.fromkeys(line for each in terms for line in each.assumptions))
        expr = written.expression(total)
        expr = sympy.factor_terms(expr) if len(terms) > 1 else expr
        return _solved(evaluator, written, expr, given, dial, target, value, assumptions)
    return None


def _measure(written: ScalarModel, name: str, element: str) -> Any:
    """Out of reach if it reads the run."""
    spec, formulas = written.spec, {}
    measures = {each.name: each for each in spec.measures}
    place = spec.element_names(name, measures[name].dimensions).index(element)
    expr = written.symbols(name)[place]
    for _ in measures:
        for symbol in expr.free_symbols:
            if (
                isinstance(leaf := written.leaves[symbol], expressions.Ref)
                and leaf.name in measures
            ):
                at = tuple(
                    each.position for each in leaf.subscripts if isinstance(each, expressions.Label)
                )
                formulas[symbol] = written.by_clauses(measures[leaf.name].clauses, at)
        expr = expr.xreplace(formulas)
    return expr


def _solved(
    evaluator: Evaluator,
    written: ScalarModel,
    expr: Any,
    given: np.ndarray,
    dial: ParameterRange,
    target: float,
    value: float | None,
    assumptions: list[str],
) -> Solved | None:
    spec, unknown = written.spec, sympy.Dummy(real=True)
    every = [x for name in evaluator.slots.quantities for x in written.symbols(name)]
    turned = dict.fromkeys((every[slot] for slot in dial.slots), unknown)
    there = dial.set_in(given, 1 if value is None else value)
    # A parameter that follows the unknown has to be spelled out.
    derived = derived_parameters(written, there)
    expr = expr.xreplace({x: y for x, y in derived.items() if y.has(*turned)}).xreplace(turned)
    sizes = dict(zip(written.states, written.initial(), strict=True))
    if any(sizes[state].has(*turned) for state in expr.free_symbols & set(sizes)):
        return None

    point = evaluator.at(filled_in(evaluator, there, 0), check=False)
    values = values_at(written, point, point.start, point.initial)
    roots = solve_for(expr, exact(target), unknown)
    if value is None:
        # Squaring and max bring in false roots, which only numbers can tell from the true one.
        is_plain = not expr.has(sympy.Max, sympy.Min, sympy.Piecewise)
        roots = roots if len(roots) == 1 and is_plain and _is_one_to_one(expr, unknown) else []
    else:
        wanted = value * getattr(evaluator.slots.owner(dial.slots[0]), "scale", 1)
        roots = [x for x in roots if math.isclose(evaluate_at(x, values), wanted, rel_tol=1e-7)]
    if not roots:
        return None
    text = text_of(written, Simplifier(values)(roots[0]))
    return Solved(text, assumptions + [IN_TIME_UNITS] * has_units(spec))


def _is_one_to_one(expr: Any, unknown: Any) -> bool:
    return bool(expr.count(unknown) == 1 or expr.is_rational_function(unknown))
