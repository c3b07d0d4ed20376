"""The value of an expression of numbers and labels."""

import math
from functools import reduce

import numpy as np

from compartmentc.model.expressions import *  # noqa
from compartmentc.model.trees import walk

_C = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_F = {
    "min": lambda *a: reduce(np.minimum, a),
    "max": lambda *a: reduce(np.maximum, a),
    "factorial": np.vectorize(lambda x: math.gamma(x + 1) if 0 <= x <= 170 else math.inf),
}


def depends_on_labels_only(expr):
    return not any(
        isinstance(node, Ref | Time | Values | Sum)
        or (isinstance(node, Call) and node.function not in MATH_FUNCTIONS)
        for node in walk(expr)
    )


def folded(expr):
    if isinstance(expr, Number):
        return expr.value
    if not depends_on_labels_only(expr) or any(
        isinstance(n, LabelTest | LabelValue) for n in walk(expr)
    ):
        return None
    return float(over_labels(expr, (), set(), {}))


def over_labels(expr, loops, used, dimensions):
    grid = np.ix_(
        *(range(len(dimensions[l.dimension].labels) if l.variable in used else 1) for l in loops)
    )
    at = {l.variable: g for l, g in zip(loops, grid)}

    def s(x):
        return x.position if isinstance(x, Label) else at[x.variable] + x.offset

    def v(e):
        match e:
            case Number():
                return np.float64(e.value)
            case LabelValue():
                return np.array(dimensions[e.loop.dimension].values)[at[e.loop.variable]]
            case LabelTest():
                return 1.0 * _C[e.operator](s(e.left), s(e.right))
            case Add():
                return sum(map(v, e.terms))
            case Negate():
                return -v(e.operand)
            case Product():
                return math.prod(map(v, e.factors)) / math.prod(map(v, e.divisors))
            case Power():
                return v(e.base) ** v(e.exponent)
            case Call():
                return (_F.get(e.function) or getattr(np, e.function))(*map(v, e.arguments))
            case Compare():
                x = list(map(v, e.operands))
                return 1.0 * reduce(
                    np.logical_and, (_C[o](a, b) for o, a, b in zip(e.operators, x, x[1:]))
                )
            case Logic():
                x = [v(o) != 0 for o in e.operands]
                return 1.0 * (
                    ~x[0]
                    if e.operator == "not"
                    else reduce(np.logical_and if e.operator == "and" else np.logical_or, x)
                )
            case If():
                return np.where(v(e.condition) != 0, v(e.then), v(e.otherwise))

    with np.errstate(all="ignore"):
        return np.asarray(v(expr))
