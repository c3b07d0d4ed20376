"""Write a program's lines out as nodes, leaving out the terms that a table's zeros remove.

So in sum(C[r, s]*I[s] for s in region), a region rests only on those that it is coupled to.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model.evaluation import Scope
from compartmentc.model.trees import free_variables, walk
from compartmentc.stochastic import operations as op
from compartmentc.stochastic.nodes import MOST_OPERANDS, Nodes, NoGraph
from compartmentc.symbolic.program import Assign, Program

_TESTS = {"<": op.LESS, "<=": op.AT_MOST, "==": op.EQUAL, "!=": op.UNEQUAL}
_MIRRORED = {">": "<", ">=": "<="}


class Unroller:
    """A scope here is a flat list of turns: each index variable has a position for each."""

    def __init__(
        self,
        program: Program,
        nodes: Nodes,
        addresses: Callable[[str], np.ndarray],
        fixed: Mapping[str, np.ndarray],
    ) -> None:
        self._program, self._nodes, self._addresses = program, nodes, addresses
        self._outermost = Scope(program.dimensions, fixed, shape=(1,))
        self._lengths: dict[str, int] = {}
        # The nodes that hold each array that has been assigned, flat.
        self.arrays: dict[str, np.ndarray] = {}

    def assign(self, line: Assign) -> None:
        name, nodes = line.target.name, self._nodes
        shape = self._program.shape(name)
        size = math.prod(shape)
        turns = self._within(self._outermost, line.loops)
        places = self._pick(turns, np.arange(size).reshape(shape), line.target.subscripts)
        values = self._of(line.value, turns)

        held = self.arrays.setdefault(name, np.full(size, nodes.zero))
        if line.mode == "set":
            held[places] = values
        else:
            held[:] = nodes.sums(np.append(held, values), np.append(np.arange(size), places), size)

    def _of(self, expr: e.Expr, turns: Scope) -> np.ndarray:
        nodes = self._nodes
        if self._is_fixed(expr):
            return nodes.literals(self._number(expr, turns))
        match expr:
            case e.Ref():
                flat = self.arrays.get(expr.name)
                flat = self._addresses(expr.name) if flat is None else flat
                return self._pick(
                    turns, flat.reshape(self._program.shape(expr.name)), expr.subscripts
                )
            case e.Sum():
                return self._sum(expr, turns)
            case e.Add():
                terms = np.concatenate(self._each(expr.terms, turns))
                count = turns.shape[0]
                return nodes.sums(terms, np.tile(np.arange(count), len(expr.terms)), count)
            case e.Product():
                return self._product(expr, turns)
            case e.If():
                return self._choice(expr, turns)
            case e.Negate():
                return nodes.apply(op.NEGATE, self._of(expr.operand, turns))
            case e.Power():
                return nodes.apply(op.POWER, *self._each((expr.base, expr.exponent), turns))
            case e.Call() if expr.function in op.FUNCTIONS:
                return nodes.apply(op.FUNCTIONS[expr.function], *self._each(expr.arguments, turns))
            case e.Compare():
                sides = self._each(expr.operands, turns)
                links = list(map(self._test, sides, expr.operators, sides[1:]))
                return links[0] if len(links) == 1 else nodes.apply(op.AND, *links)
            case e.Logic():
                operation = {"and": op.AND, "or": op.OR, "not": op.NOT}[expr.operator]
                return nodes.apply(operation, *self._each(expr.operands, turns))
        raise NoGraph

    def _each(self, exprs: Sequence[e.Expr], turns: Scope) -> list[np.ndarray]:
        return [self._of(expr, turns) for expr in exprs]

    def _test(self, left: np.ndarray, operator: str, right: np.ndarray) -> np.ndarray:
        if operator in _MIRRORED:
            left, operator, right = right, _MIRRORED[operator], left
        return self._nodes.apply(_TESTS[operator], left, right)

    def _sum(self, expr: e.Sum, turns: Scope) -> np.ndarray:
        """Turns that differ only in variables that the sum does not read share it."""
        key = np.zeros(turns.shape, dtype=np.int64)
        for variable in sorted(free_variables(expr)):
            key = key * self._lengths[variable] + turns.positions[variable]
        _, distinct, which = np.unique(key, return_index=True, return_inverse=True)
        inner = self._within(_only(turns, distinct), expr.loops)
        owners = np.repeat(np.arange(len(distinct)), inner.shape[0] // max(1, len(distinct)))
        return self._nodes.sums(self._of(expr.body, inner), owners, len(distinct))[which]

    def _product(self, expr: e.Product, turns: Scope) -> np.ndarray:
        nodes = self._nodes
        result = np.full(turns.shape, nodes.zero)
        live = np.arange(turns.shape[0])
        # Where 0/0 is undefined, a factor of 0 does not settle the product.
        may_vanish = not expr.divisors or expr.division != "plain"
        for factor in expr.factors:
            if may_vanish and self._is_fixed(factor):
                live = live[self._number(factor, _only(turns, live)) != 0]

        factors = self._each(expr.factors, _only(turns, live))
        if may_vanish:
            kept = (np.array(factors) != nodes.zero).all(axis=0)
            live, factors = live[kept], [factor[kept] for factor in factors]
        result[live] = self._multiplied(factors)
        if expr.divisors:
            below = self._multiplied(self._each(expr.divisors, _only(turns, live)))
            operation = op.DIVIDE if expr.division == "plain" else op.DIVIDE_RATE
            result[live] = nodes.apply(operation, result[live], below)
        return result

    def _multiplied(self, factors: list[np.ndarray]) -> np.ndarray:
        return factors[0] if len(factors) == 1 else self._nodes.apply(op.MULTIPLY, *factors)

    def _choice(self, expr: e.If, turns: Scope) -> np.ndarray:
        nodes = self._nodes
        result = np.full(turns.shape, nodes.zero)
        if self._is_fixed(expr.condition):
            holds = self._number(expr.condition, turns) != 0
            for taken, branch in ((holds, expr.then), (~holds, expr.otherwise)):
                result[taken] = self._of(branch, _only(turns, np.flatnonzero(taken)))
            return result

        then, otherwise = self._each((expr.then, expr.otherwise), turns)
        live = np.flatnonzero((then != nodes.zero) | (otherwise != nodes.zero))
        condition = self._of(expr.condition, _only(turns, live))
        result[live] = nodes.apply(op.CHOOSE, condition, then[live], otherwise[live])
        return result

    def _is_fixed(self, expr: e.Expr) -> bool:
        """Whether NumPy can work it out now. It knows nothing of a rate's 0/0."""
        return not any(
            isinstance(node, e.Time | e.Sum)
            or (isinstance(node, e.Ref) and node.name not in self._outermost.values)
            or (isinstance(node, e.Product) and node.divisors and node.division != "plain")
            for node in walk(expr)
        )

    def _number(self, expr: e.Expr, turns: Scope) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(turns.value(expr), dtype=float), turns.shape)

    def _pick(self, turns: Scope, array: np.ndarray, at: Sequence[e.Subscript]) -> np.ndarray:
        return np.broadcast_to(turns.pick(array, at), turns.shape).copy()

    def _within(self, turns: Scope, loops: Sequence[e.Loop]) -> Scope:
        for loop in loops:
            count, length = turns.shape[0], len(turns.dimensions[loop.dimension].labels)
            if count * length > MOST_OPERANDS:
                raise NoGraph
            self._lengths[loop.variable] = max(length, self._lengths.get(loop.variable, 0))
            positions = {name: np.repeat(each, length) for name, each in turns.positions.items()}
            positions[loop.variable] = np.tile(np.arange(length), count)
            turns = replace(turns, positions=positions, shape=(count * length,))
        return turns


def _only(turns: Scope, kept: np.ndarray) -> Scope:
    positions = {name: each[kept] for name, each in turns.positions.items()}
    return replace(turns, positions=positions, shape=(len(kept),))
