"""Evaluate an expression with NumPy, for all iterations of its loops at once.

This serves label filters, constant arithmetic and measures. Runs go through the engine.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model.functions import FUNCTIONS
from compartmentc.model.statements import Dimension

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def evaluate(
    expr: e.Expr,
    loops: Sequence[e.Loop] = (),
    dimensions: Mapping[str, Dimension] | None = None,
    values: Mapping[str, np.ndarray] | None = None,
) -> np.ndarray:
    """An array with one axis for each loop. `values` holds what the expression's names mean."""
    environment = Environment(dimensions or {}, values or {}).within(loops)
    with np.errstate(all="ignore"):
        return np.broadcast_to(np.asarray(environment.value(expr), dtype=float), environment.shape)


def depends_on_labels_only(expr: e.Expr) -> bool:
    return not any(
        isinstance(node, e.Ref | e.Time | e.ArrayLiteral | e.Sum)
        or (isinstance(node, e.Call) and node.function not in FUNCTIONS)
        for node in e.walk(expr)
    )


def fold_constant(expr: e.Expr) -> float | None:
    """The value, if this is arithmetic on numbers."""
    if isinstance(expr, e.Number):
        return expr.value
    if not depends_on_labels_only(expr) or e.free_variables(expr):
        return None
    return float(evaluate(expr))


@dataclass(frozen=True)
class Environment:
    """Index variables as arrays of positions. Inner loops take the leading axes."""

    dimensions: Mapping[str, Dimension]
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    positions: Mapping[str, np.ndarray] = field(default_factory=dict)
    shape: tuple[int, ...] = ()

    def within(self, loops: Sequence[e.Loop]) -> "Environment":
        sizes = tuple(len(self.dimensions[loop.dimension].labels) for loop in loops)
        grids = np.indices(sizes + (1,) * len(self.shape), sparse=True)
        bound = {loop.variable: grid for loop, grid in zip(loops, grids, strict=False)}
        return replace(self, positions={**self.positions, **bound}, shape=sizes + self.shape)

    def position(self, subscript: e.Subscript) -> Any:
        if isinstance(subscript, e.Label):
            return subscript.position
        return self.positions[subscript.variable] + subscript.offset

    def pick(self, array: np.ndarray, subscripts: Sequence[e.Subscript]) -> Any:
        """An offset past either end is read only in an iteration that is skipped."""
        sizes = zip(subscripts, np.shape(array), strict=True)
        return np.asarray(array)[tuple(np.clip(self.position(s), 0, n - 1) for s, n in sizes)]

    def value(self, expr: e.Expr) -> Any:
        match expr:
            case e.Number():
                return np.float64(expr.value)
            case e.Ref():
                return self.pick(self.values[expr.name], expr.subscripts)
            case e.ArrayLiteral():
                return self.pick(expr.numbers, expr.subscripts)
            case e.LabelValue(loop):
                numbers = np.array(self.dimensions[loop.dimension].values)
                return numbers[self.positions[loop.variable]]
            case e.Sum():
                return self._sum(expr)
            case e.Add():
                return sum(map(self.value, expr.terms))
            case e.Negate():
                return -self.value(expr.operand)
            case e.Product():
                numerator = math.prod(map(self.value, expr.factors))
                return numerator / math.prod(map(self.value, expr.divisors))
            case e.Power():
                return self.value(expr.base) ** self.value(expr.exponent)
            case e.Call():
                return FUNCTIONS[expr.function].numpy(*map(self.value, expr.arguments))
            case e.If():
                branches = self.value(expr.then), self.value(expr.otherwise)
                return np.where(self.holds(expr.condition), *branches)
            case e.Time():
                raise KeyError("t")
        return self.holds(expr) * np.float64(1)

    def holds(self, expr: e.Expr) -> Any:
        match expr:
            case e.LabelTest():
                left, right = self.position(expr.left), self.position(expr.right)
                return COMPARISONS[expr.operator](left, right)
            case e.Compare():
                values = list(map(self.value, expr.operands))
                links = zip(expr.operators, values, values[1:], strict=False)
                return functools.reduce(np.logical_and, (COMPARISONS[o](a, b) for o, a, b in links))
            case e.Logic("not"):
                return np.logical_not(self.holds(expr.operands[0]))
            case e.Logic():
                join = np.logical_and if expr.operator == "and" else np.logical_or
                return functools.reduce(join, map(self.holds, expr.operands))
        return self.value(expr) != 0

    def _sum(self, expr: e.Sum) -> Any:
        inner = self.within(expr.loops)
        terms = inner.value(expr.body)
        if expr.where is not None:
            terms = np.where(inner.holds(expr.where), terms, 0.0)
        return np.broadcast_to(terms, inner.shape).sum(axis=tuple(range(len(expr.loops))))
