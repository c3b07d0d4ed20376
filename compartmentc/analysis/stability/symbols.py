"""Between a written-out model's symbols, their numbers, and text in the language."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from compartmentc.analysis.reproduction.cases import input_name
from compartmentc.codegen.notation.plain import plain_text
from compartmentc.engine.evaluator import Point
from compartmentc.model.expressions import Expr, Ref
from compartmentc.model.spec import Spec
from compartmentc.symbolic.arranging import arranged
from compartmentc.symbolic.from_sympy import from_sympy
from compartmentc.symbolic.written_out import OutOfReach, WrittenOut

MOST_OPERATIONS = 120
IN_TIME_UNITS = "In a formula, a parameter has its value in the model's time unit."


def values_at(written: WrittenOut, point: Point, time: float, y: np.ndarray) -> dict[Any, float]:
    """`point` comes from `evaluator_for`, which reads off the inputs."""
    spec, inputs = written.spec, point.probed(time, y)
    arrays = {each.name: inputs[input_name(each.name)] for each in spec.series}
    arrays |= {each.name: point.parameters[each.name] * each.scale for each in spec.parameters}
    values = {written.time: time, **dict(zip(written.states, y.tolist(), strict=True))}
    for name, array in arrays.items():
        values |= dict(zip(written.symbols(name), np.ravel(array).tolist(), strict=True))
    return values


def text_of(written: WrittenOut, expr: Any, names: Mapping[Any, str] | None = None) -> str:
    return plain_text(expression_of(written, expr, names), written.spec)


def expression_of(written: WrittenOut, expr: Any, names: Mapping[Any, str] | None = None) -> Expr:
    """`names` are for symbols that stand for nothing in the model."""
    spec = written.spec
    if sympy.count_ops(expr) > MOST_OPERATIONS:
        raise OutOfReach
    leaves = written.leaves | {symbol: Ref(name) for symbol, name in (names or {}).items()}
    try:
        return arranged(from_sympy(expr, leaves), spec)
    except KeyError:
        raise OutOfReach from None


def unused_name(spec: Spec, name: str) -> str:
    while name in spec.quantities:
        name += "_"
    return name


def has_units(spec: Spec) -> bool:
    return any(parameter.scale != 1 for parameter in spec.parameters)
