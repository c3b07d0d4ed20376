"""Evaluate an expression with NumPy, for all turns of its loops at once.

This serves label filters, constant arithmetic and measures. Runs go through the engine.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from compartmentc.model import expressions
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
    expr: expressions.Expr,
    loops: Sequence[expressions.Loop] = (),
    dimensions: Mapping[str, Dimension] | None = None,
    values: Mapping[str, np.ndarray] | None = None,
) -> np.ndarray:
    """An array with one axis for each loop. `values` holds what the expression's names mean."""
    scope = Environment(dimensions or {}, values or {}).within(loops)
    with np.errstate(all="ignore"):
        return np.broadcast_to(np.asarray(scope.value(expr), dtype=float), scope.shape)


@dataclass(frozen=True)
class Environment:
    """Index variables as arrays of positions. Inner loops take the leading axes."""

    dimensions: Mapping[str, Dimension]
    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    positions: Mapping[str, np.ndarray] = field(default_factory=dict)
    shape: tuple[int, ...] = ()

    def within(self, loops: Sequence[expressions.Loop]) -> "Environment":
        sizes = tuple(len(self.dimensions[loop.dimension].labels) for loop in loops)
        grids = np.indices(sizes + (1,) * len(self.shape), sparse=True)
        bound = {loop.variable: grid for loop, grid in zip(loops, grids, strict=False)}
        return replace(self, positions={**self.positions, **bound}, shape=sizes + self.shape)

    def position(self, subscript: expressions.Subscript) -> Any:
        if isinstance(subscript, expressions.Label):
            return subscript.position
        return self.positions[subscript.variable] + subscript.offset

    def pick(self, array: np.ndarray, subscripts: Sequence[expressions.Subscript]) -> Any:
        """An offset past either end is only ever read in a turn that is skipped."""
        sizes = zip(subscripts, np.shape(array), strict=True)
        return np.asarray(array)[tuple(np.clip(self.position(s), 0, n - 1) for s, n in sizes)]

    def value(self, expr: expressions.Expr) -> Any:
        match expr:
            case expressions.Number():
                return np.float64(expr.value)
            case expressions.Ref():
                return self.pick(self.values[expr.name], expr.subscripts)
            case expressions.Values():
                return self.pick(expr.numbers, expr.subscripts)
            case expressions.LabelValue(loop):
                numbers = np.array(self.dimensions[loop.dimension].values)
                return numbers[self.positions[loop.variable]]
            case expressions.Sum():
                return self._sum(expr)
            case expressions.Add():
                return sum(map(self.value, expr.terms))
            case expressions.Negate():
                return -self.value(expr.operand)
            case expressions.Product():
                above = math.prod(map(self.value, expr.factors))
                return above / math.prod(map(self.value, expr.divisors))
            case expressions.Power():
                return self.value(expr.base) ** self.value(expr.exponent)
            case expressions.Call():
                return FUNCTIONS[expr.function].numpy(*map(self.value, expr.arguments))
            case expressions.If():
                branches = self.value(expr.then), self.value(expr.otherwise)
                return np.where(self.holds(expr.condition), *branches)
            case expressions.Time():
                raise KeyError("t")
        return self.holds(expr) * np.float64(1)

    def holds(self, expr: expressions.Expr) -> Any:
        match expr:
            case expressions.LabelTest():
                left, right = self.position(expr.left), self.position(expr.right)
                return COMPARISONS[expr.operator](left, right)
            case expressions.Compare():
                values = list(map(self.value, expr.operands))
                links = zip(expr.operators, values, values[1:], strict=False)
                return functools.reduce(np.logical_and, (COMPARISONS[o](a, b) for o, a, b in links))
            case expressions.Logic("not"):
                return np.logical_not(self.holds(expr.operands[0]))
            case expressions.Logic():
                join = np.logical_and if expr.operator == "and" else np.logical_or
                return functools.reduce(join, map(self.holds, expr.operands))
        return self.value(expr) != 0

    def _sum(self, expr: expressions.Sum) -> Any:
        inner = self.within(expr.loops)
        terms = inner.value(expr.body)
        if expr.where is not None:
            terms = np.where(inner.holds(expr.where), terms, 0.0)
        return np.broadcast_to(terms, inner.shape).sum(axis=tuple(range(len(expr.loops))))
