"""Decide how a model's rates are worked out after an event: all afresh, or through a graph."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.codegen.kernels.memory import MemoryLayout
from compartmentc.engine.kernels import KernelRunner
from compartmentc.model import expressions
from compartmentc.model.evaluation import Environment
from compartmentc.model.expressions import free_variables, names_in, walk
from compartmentc.stochastic.program import PER_EVENT_STAGES, Channels, EventProgram
from compartmentc.stochastic.ssa import graph as op
from compartmentc.symbolic.program import CROSSED, Assign, Program, prune, rhs_of

# MERGED
# A graph of single numbers, built a whole family of nodes at a time.
#
# A number is known by its address in one memory: the state, slopes and work area, then the nodes.

# In operands. A larger graph would cost more to build than it saves.
_MAX_OPERANDS = 8_000_000


class _NoGraph(Exception):
    """The rates are too many to write out, or use a function that nodes lack."""


@dataclass(frozen=True)
class DependencyGraph:
    """As the walker's job describes it. `values` are the nodes' first contents."""

    values: np.ndarray
    records: np.ndarray
    operands: np.ndarray
    dependents: np.ndarray
    first_queued: np.ndarray
    tree_depth: int


def group_offsets(counts: np.ndarray) -> np.ndarray:
    """Where each group of these sizes begins, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


class _GraphBuilder:
    def __init__(self, start: int) -> None:
        self._start, self._end, self._operand_count = start, start, 0
        # Operation, operands, and for each node their number, its value and its target.
        self._families: list[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = []
        self.zero = start
        self._add(op.LITERAL, np.empty(0, dtype=int), np.zeros(1, dtype=int))

    def literals(self, values: np.ndarray) -> np.ndarray:
        addresses = np.full(len(values), self.zero)
        distinct, which = np.unique(values[values != 0], return_inverse=True)
        nothing, counts = np.empty(0, dtype=int), np.zeros(len(distinct), dtype=int)
        addresses[values != 0] = self._add(op.LITERAL, nothing, counts, values=distinct)[which]
        return addresses

    def apply(self, operation: int, *operands: np.ndarray) -> np.ndarray:
        counts = np.full(len(operands[0]), len(operands))
        return self._add(operation, np.column_stack(operands).ravel(), counts)

    def copy(self, sources: np.ndarray, targets: np.ndarray) -> None:
        self._add(op.ADD, sources, np.ones(len(sources), dtype=int), targets=targets)

    def sums(self, terms: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` owners the sum of its terms, in their order, without the zeros."""
        kept = np.flatnonzero(terms != self.zero)
        kept = kept[np.argsort(owners[kept], kind="stable")]
        terms, owners = terms[kept], owners[kept]
        totals = np.full(count, self.zero)
        while len(terms):
            sizes = np.bincount(owners, minlength=count)
            is_last = sizes[owners] == 1
            totals[owners[is_last]] = terms[is_last]
            ranks = (np.arange(len(terms)) - group_offsets(sizes)[owners])[~is_last]
            terms, owners = terms[~is_last], owners[~is_last]
            opens = np.flatnonzero(ranks % op.BRANCHES == 0)
            terms, owners = (
                self._add(op.ADD, terms, np.diff(opens, append=len(terms))),
                owners[opens],
            )
        return totals

    def finish(self, rates: np.ndarray, compartment_count: int) -> DependencyGraph:
        """Close the graph with the tree that adds these rates up."""
        sums, depth = rates, 0
        while depth == 0 or len(sums) > 1:
            sizes = np.diff(np.arange(0, len(sums), op.BRANCHES), append=len(sums))
            sums, depth = self._add(op.ADD_PROPENSITIES, sums, sizes), depth + 1

        kinds, *parts = zip(*self._families, strict=True)
        operands, counts, values, targets = map(np.concatenate, parts)
        order = self._by_first_use(rates)
        moved = np.append(np.arange(self._start), self._start + np.argsort(order))
        owners = np.repeat(moved[self._start :] - self._start, counts)
        by_owner = np.argsort(owners, kind="stable")
        operands, owners, counts = moved[operands[by_owner]], owners[by_owner], counts[order]

        records = np.zeros((compartment_count + len(counts), op.RECORD_SIZE), dtype=np.int32)
        own = records[compartment_count:]
        own[:, op.OPERATION] = np.repeat(kinds, [len(each) for each in parts[1]])[order]
        own[:, op.TARGET], own[:, op.LEVEL] = moved[targets[order]], self._levels()[order]
        own[:, op.FIRST_OPERAND], own[:, op.END_OPERAND] = (
            group_offsets(counts)[:-1],
            np.cumsum(counts),
        )

        # Only compartments and nodes change with an event.
        is_node = operands >= self._start
        changes = is_node | (operands < compartment_count)
        sources = np.where(is_node, operands - self._start + compartment_count, operands)[changes]
        dependents = compartment_count + owners[changes][np.argsort(sources, kind="stable")]
        bounds = group_offsets(np.bincount(sources, minlength=len(records)))
        records[:, op.FIRST_DEPENDENT], records[:, op.END_DEPENDENT] = bounds[:-1], bounds[1:]
        links = operands.astype(np.int32), dependents.astype(np.int32)
        return DependencyGraph(
            values[order], records, *links, group_offsets(np.bincount(own[:, op.LEVEL])), depth
        )

    def _by_first_use(self, rates: np.ndarray) -> np.ndarray:
        """The nodes of one rate side by side, which spares the cache. Operands still come first."""
        first_use, end = np.full(self._end, len(rates)), self._end
        np.minimum.at(first_use, rates, np.arange(len(rates)))
        for _, operands, counts, _, _ in reversed(self._families):
            np.minimum.at(
                first_use, operands, np.repeat(first_use[end - len(counts) : end], counts)
            )
            end -= len(counts)
        return np.argsort(first_use[self._start :], kind="stable")

    def _levels(self) -> np.ndarray:
        levels, first = np.zeros(self._end, dtype=np.int64), self._start
        for _, operands, counts, _, _ in self._families:
            if len(operands):
                highest = np.maximum.reduceat(levels[operands], group_offsets(counts)[:-1])
                levels[first : first + len(counts)] = highest + 1
            first += len(counts)
        return levels[self._start :].copy()

    def _add(
        self,
        operation: int,
        operands: np.ndarray,
        counts: np.ndarray,
        values: np.ndarray | None = None,
        targets: np.ndarray | None = None,
    ) -> np.ndarray:
        addresses = np.arange(self._end, self._end + len(counts))
        self._end += len(counts)
        self._operand_count += len(operands)
        if self._operand_count > _MAX_OPERANDS:
            raise _NoGraph
        if len(counts):
            values = np.zeros(len(counts)) if values is None else values
            targets = addresses if targets is None else targets
            self._families.append((operation, operands, counts, values, targets))
        return addresses


# MERGED
# Write a program's lines out as nodes, leaving out the terms that a table's zeros remove.
#
# So in sum(C[r, s]*I[s] for s in region), a region rests only on those that it is coupled to.

_TESTS = {"<": op.LESS, "<=": op.LESS_EQUAL, "==": op.EQUAL, "!=": op.NOT_EQUAL}
_MIRRORED = {">": "<", ">=": "<="}


class _Unroller:
    """A scope here is a flat list of turns: each index variable has a position for each."""

    def __init__(
        self,
        program: Program,
        nodes: _GraphBuilder,
        addresses: Callable[[str], np.ndarray],
        fixed: Mapping[str, np.ndarray],
    ) -> None:
        self._program, self._nodes, self._addresses = program, nodes, addresses
        self._outermost = Environment(program.dimensions, fixed, shape=(1,))
        self._lengths: dict[str, int] = {}
        # The nodes that hold each array that has been assigned, flat.
        self.arrays: dict[str, np.ndarray] = {}

    def assign(self, line: Assign) -> None:
        name, nodes = line.target.name, self._nodes
        shape = self._program.shape(name)
        size = math.prod(shape)
        scope = self._within(self._outermost, line.loops)
        places = self._pick(scope, np.arange(size).reshape(shape), line.target.subscripts)
        values = self._of(line.value, scope)

        held = self.arrays.setdefault(name, np.full(size, nodes.zero))
        if line.mode == "set":
            held[places] = values
        else:
            held[:] = nodes.sums(np.append(held, values), np.append(np.arange(size), places), size)

    def _of(self, expr: expressions.Expr, scope: Environment) -> np.ndarray:
        nodes = self._nodes
        if self._is_fixed(expr):
            return nodes.literals(self._number(expr, scope))
        match expr:
            case expressions.Ref():
                flat = self.arrays.get(expr.name)
                flat = self._addresses(expr.name) if flat is None else flat
                return self._pick(
                    scope, flat.reshape(self._program.shape(expr.name)), expr.subscripts
                )
            case expressions.Sum():
                return self._sum(expr, scope)
            case expressions.Add():
                terms = np.concatenate(self._each(expr.terms, scope))
                count = scope.shape[0]
                return nodes.sums(terms, np.tile(np.arange(count), len(expr.terms)), count)
            case expressions.Product():
                return self._product(expr, scope)
            case expressions.If():
                return self._choice(expr, scope)
            case expressions.Negate():
                return nodes.apply(op.NEGATE, self._of(expr.operand, scope))
            case expressions.Power():
                return nodes.apply(op.POWER, *self._each((expr.base, expr.exponent), scope))
            case expressions.Call() if expr.function in op.FUNCTIONS:
                return nodes.apply(op.FUNCTIONS[expr.function], *self._each(expr.arguments, scope))
            case expressions.Compare():
                sides = self._each(expr.operands, scope)
                links = list(map(self._test, sides, expr.operators, sides[1:]))
                return links[0] if len(links) == 1 else nodes.apply(op.AND, *links)
            case expressions.Logic():
                operation = {"and": op.AND, "or": op.OR, "not": op.NOT}[expr.operator]
                return nodes.apply(operation, *self._each(expr.operands, scope))
        raise _NoGraph

    def _each(self, exprs: Sequence[expressions.Expr], scope: Environment) -> list[np.ndarray]:
        return [self._of(expr, scope) for expr in exprs]

    def _test(self, left: np.ndarray, operator: str, right: np.ndarray) -> np.ndarray:
        if operator in _MIRRORED:
            left, operator, right = right, _MIRRORED[operator], left
        return self._nodes.apply(_TESTS[operator], left, right)

    def _sum(self, expr: expressions.Sum, scope: Environment) -> np.ndarray:
        """Turns that differ only in variables that the sum does not read share it."""
        key = np.zeros(scope.shape, dtype=np.int64)
        for variable in sorted(free_variables(expr)):
            key = key * self._lengths[variable] + scope.positions[variable]
        _, distinct, which = np.unique(key, return_index=True, return_inverse=True)
        inner = self._within(_only(scope, distinct), expr.loops)
        owners = np.repeat(np.arange(len(distinct)), inner.shape[0] // max(1, len(distinct)))
        return self._nodes.sums(self._of(expr.body, inner), owners, len(distinct))[which]

    def _product(self, expr: expressions.Product, scope: Environment) -> np.ndarray:
        nodes = self._nodes
        result = np.full(scope.shape, nodes.zero)
        live = np.arange(scope.shape[0])
        # Where 0/0 is undefined, a factor of 0 does not settle the product.
        may_vanish = not expr.divisors or expr.division != "plain"
        for factor in expr.factors:
            if may_vanish and self._is_fixed(factor):
                live = live[self._number(factor, _only(scope, live)) != 0]

        factors = self._each(expr.factors, _only(scope, live))
        if may_vanish:
            kept = (np.array(factors) != nodes.zero).all(axis=0)
            live, factors = live[kept], [factor[kept] for factor in factors]
        result[live] = self._multiplied(factors)
        if expr.divisors:
            below = self._multiplied(self._each(expr.divisors, _only(scope, live)))
            operation = op.DIVIDE if expr.division == "plain" else op.DIVIDE_RATE
            result[live] = nodes.apply(operation, result[live], below)
        return result

    def _multiplied(self, factors: list[np.ndarray]) -> np.ndarray:
        return factors[0] if len(factors) == 1 else self._nodes.apply(op.MULTIPLY, *factors)

    def _choice(self, expr: expressions.If, scope: Environment) -> np.ndarray:
        nodes = self._nodes
        result = np.full(scope.shape, nodes.zero)
        if self._is_fixed(expr.condition):
            holds = self._number(expr.condition, scope) != 0
            for taken, branch in ((holds, expr.then), (~holds, expr.otherwise)):
                result[taken] = self._of(branch, _only(scope, np.flatnonzero(taken)))
            return result

        then, otherwise = self._each((expr.then, expr.otherwise), scope)
        live = np.flatnonzero((then != nodes.zero) | (otherwise != nodes.zero))
        condition = self._of(expr.condition, _only(scope, live))
        result[live] = nodes.apply(op.SELECT, condition, then[live], otherwise[live])
        return result

    def _is_fixed(self, expr: expressions.Expr) -> bool:
        """Whether NumPy can work it out now. It knows nothing of a rate's 0/0."""
        return not any(
            isinstance(node, expressions.Time | expressions.Sum)
            or (isinstance(node, expressions.Ref) and node.name not in self._outermost.values)
            or (
                isinstance(node, expressions.Product) and node.divisors and node.division != "plain"
            )
            for node in walk(expr)
        )

    def _number(self, expr: expressions.Expr, scope: Environment) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(scope.value(expr), dtype=float), scope.shape)

    def _pick(
        self, scope: Environment, array: np.ndarray, at: Sequence[expressions.Subscript]
    ) -> np.ndarray:
        return np.broadcast_to(scope.pick(array, at), scope.shape).copy()

    def _within(self, scope: Environment, loops: Sequence[expressions.Loop]) -> Environment:
        for loop in loops:
            count, length = scope.shape[0], len(scope.dimensions[loop.dimension].labels)
            if count * length > _MAX_OPERANDS:
                raise _NoGraph
            self._lengths[loop.variable] = max(length, self._lengths.get(loop.variable, 0))
            positions = {name: np.repeat(each, length) for name, each in scope.positions.items()}
            positions[loop.variable] = np.tile(np.arange(length), count)
            scope = replace(scope, positions=positions, shape=(count * length,))
        return scope


def _only(scope: Environment, kept: np.ndarray) -> Environment:
    positions = {name: each[kept] for name, each in scope.positions.items()}
    return replace(scope, positions=positions, shape=(len(kept),))


# MERGED


@dataclass(frozen=True)
class FlowChannels:
    flows: Channels
    graph: DependencyGraph | None = None


def area_offsets(memory: MemoryLayout) -> dict[str, int]:
    """Where each area begins, in elements, when they lie end to end with the nodes last."""
    work = 2 * memory.tangent_offset
    return {
        "state": 0,
        "slopes": memory.tangent_offset,
        "work": work,
        "nodes": work + memory.work_size,
    }


def with_dependency_graph(
    events: EventProgram, flows: Channels, runner: KernelRunner
) -> FlowChannels:
    """With a graph if one can be had. Flows that can never fire are then left out.

    `runner` has been set up with the values of the runs, whose rates are all alike.
    """
    program, memory = events.program, runner.memory
    areas = area_offsets(memory)

    def addresses(name: str) -> np.ndarray:
        area, start = memory.places[name]
        return areas[area] + start + np.arange(memory.size(name))

    nodes = _GraphBuilder(areas["nodes"])
    fixed = {name: runner.array(name) for name in _fixed_names(program)}
    unroller = _Unroller(program, nodes, addresses, fixed)
    shown = [*map(rhs_of, events.continuous_states), *program.watched]
    shown += [CROSSED] * bool(program.stages["guards"])
    rate_names = [rhs_of(counter) for counter in events.counters]
    try:
        for stage in PER_EVENT_STAGES:
            known = set(unroller.arrays)
            for line in prune(program.stages[stage], [*shown, *rate_names]):
                if line.target.name not in known:
                    unroller.assign(line)
        # What a stop alone can change has no lines here, and is in its place already.
        for name in filter(unroller.arrays.__contains__, shown):
            nodes.copy(unroller.arrays[name], addresses(name))

        by_place = np.full(memory.state_count, nodes.zero)
        for name in rate_names:
            by_place[memory.span(name)] = unroller.arrays[name]
        live = np.flatnonzero(by_place[flows.place] != nodes.zero)
        if not len(live):
            return FlowChannels(flows)
        graph = nodes.finish(by_place[flows.place[live]], flows.stoichiometry.shape[1])
    except _NoGraph:
        return FlowChannels(flows)
    return FlowChannels(flows.only(live), graph)


def _fixed_names(program: Program) -> set[str]:
    """The arrays that `setup` fills, and that rest on nothing that changes later."""
    changing = set(program.states)
    for stage, lines in program.stages.items():
        if stage != "setup":
            changing.update(line.target.name for line in lines)
    for line in program.stages["setup"]:
        if not changing.isdisjoint(names_in(line.value)):
            changing.add(line.target.name)
    return {line.target.name for line in program.stages["setup"]} - changing
