"""The values of expressions that need no run: those of numbers and labels alone."""

from collections.abc import Mapping, Sequence

import numpy as np

from compartmentc.model.evaluation import evaluate
from compartmentc.model.expressions import (
    MATH_FUNCTIONS,
    Call,
    Expr,
    Loop,
    Number,
    Ref,
    Sum,
    Time,
    Values,
)
from compartmentc.model.statements import Dimension
from compartmentc.model.trees import free_variables, walk


def depends_on_labels_only(expr: Expr) -> bool:
    return not any(
        isinstance(node, Ref | Time | Values | Sum)
        or (isinstance(node, Call) and node.function not in MATH_FUNCTIONS)
        for node in walk(expr)
    )


def folded(expr: Expr) -> float | None:
    """The value, if this is arithmetic on numbers."""
    if isinstance(expr, Number):
        return expr.value
    if not depends_on_labels_only(expr) or free_variables(expr):
        return None
    return float(evaluate(expr))


def over_labels(
    expr: Expr, loops: Sequence[Loop], dimensions: Mapping[str, Dimension]
) -> np.ndarray:
    """An array with an axis for each loop, of length one where the expression does not use it."""
    used = free_variables(expr)
    values = evaluate(expr, [loop for loop in loops if loop.variable in used], dimensions)
    unused = [axis for axis, loop in enumerate(loops) if loop.variable not in used]
    return np.expand_dims(values, unused)
