"""Build the dependency graph by which an event updates only the propensities that it affects.

The graph is that of M. A. Gibson and J. Bruck (2000), J. Phys. Chem. A 104, 1876-1889, but over
scalar subexpressions, so that a shared sum such as a force of infection is updated once.
`ssa/graph.py` evaluates it. A value is identified by its address in one block of memory: the
state, its derivative, the work area, and then the nodes.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.codegen.kernels.memory import MemoryLayout
from compartmentc.engine.kernels import KernelRunner
from compartmentc.model import expressions as e
from compartmentc.model.evaluation import Environment
from compartmentc.model.expressions import free_variables, names_in, walk
from compartmentc.model.functions import function_of
from compartmentc.stochastic.program import PER_EVENT_STAGES, Channels, EventProgram
from compartmentc.stochastic.ssa import nodes as op
from compartmentc.symbolic.program import CROSSED, Assign, Program, prune, rhs_of

# A larger graph would cost more to build than it saves.
_MAX_OPERANDS = 8_000_000
_COMPARISONS = {"<": op.LESS, "<=": op.LESS_EQUAL, "==": op.EQUAL, "!=": op.NOT_EQUAL}
_MIRRORED = {">": "<", ">=": "<="}


class _NoGraph(Exception):
    """The graph would be too large, or a propensity calls a function that has no opcode."""


@dataclass(frozen=True)
class DependencyGraph:
    """The arrays that `SsaWorkspace` describes. `values` holds the nodes' initial values."""

    values: np.ndarray
    records: np.ndarray
    operands: np.ndarray
    dependents: np.ndarray
    first_queued: np.ndarray
    tree_depth: int


def group_offsets(counts: np.ndarray) -> np.ndarray:
    """The CSR index pointer of groups of these sizes."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


class _GraphBuilder:
    """Adds nodes in vectorised batches that share one operation. Methods return addresses."""

    def __init__(self, start: int) -> None:
        self._start, self._end, self._operand_count = start, start, 0
        # The operation and all operands; then for each node its operand count, value and target.
        self._batches: list[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = []
        self.zero = start
        self._add(op.LITERAL, np.empty(0, dtype=int), np.zeros(1, dtype=int))

    def literals(self, values: np.ndarray) -> np.ndarray:
        addresses = np.full(len(values), self.zero)
        distinct, inverse = np.unique(values[values != 0], return_inverse=True)
        no_operands, counts = np.empty(0, dtype=int), np.zeros(len(distinct), dtype=int)
        literals = self._add(op.LITERAL, no_operands, counts, values=distinct)
        addresses[values != 0] = literals[inverse]
        return addresses

    def apply(self, operation: int, *operands: np.ndarray) -> np.ndarray:
        counts = np.full(len(operands[0]), len(operands))
        return self._add(operation, np.column_stack(operands).ravel(), counts)

    def copy(self, sources: np.ndarray, targets: np.ndarray) -> None:
        self._add(op.ADD, sources, np.ones(len(sources), dtype=int), targets=targets)

    def sums(self, terms: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
        """For each of `count` owners the sum of its terms, in their order, without the zeros."""
        order = np.flatnonzero(terms != self.zero)
        order = order[np.argsort(owners[order], kind="stable")]
        terms, owners = terms[order], owners[order]
        totals = np.full(count, self.zero)
        while len(terms):
            sizes = np.bincount(owners, minlength=count)
            is_last = sizes[owners] == 1
            totals[owners[is_last]] = terms[is_last]
            ranks = (np.arange(len(terms)) - group_offsets(sizes)[owners])[~is_last]
            terms, owners = terms[~is_last], owners[~is_last]
            group_starts = np.flatnonzero(ranks % op.BRANCHES == 0)
            terms = self._add(op.ADD, terms, np.diff(group_starts, append=len(terms)))
            owners = owners[group_starts]
        return totals

    def finish(self, propensities: np.ndarray, compartment_count: int) -> DependencyGraph:
        """Complete the graph with the tree of partial sums of the propensities."""
        sums, depth = propensities, 0
        while depth == 0 or len(sums) > 1:
            sizes = np.diff(np.arange(0, len(sums), op.BRANCHES), append=len(sums))
            sums, depth = self._add(op.ADD_PROPENSITIES, sums, sizes), depth + 1

        operations, *parts = zip(*self._batches, strict=True)
        operands, counts, values, targets = map(np.concatenate, parts)
        order = self._order_by_first_use(propensities)
        new_addresses = np.append(np.arange(self._start), self._start + np.argsort(order))
        owners = np.repeat(new_addresses[self._start :] - self._start, counts)
        by_owner = np.argsort(owners, kind="stable")
        operands, owners = new_addresses[operands[by_owner]], owners[by_owner]

        records = np.zeros((compartment_count + len(counts), op.RECORD_SIZE), dtype=np.int32)
        node_records = records[compartment_count:]
        batch_sizes = [len(batch_counts) for batch_counts in parts[1]]
        node_records[:, op.OPERATION] = np.repeat(operations, batch_sizes)[order]
        node_records[:, op.TARGET] = new_addresses[targets[order]]
        node_records[:, op.LEVEL] = self._levels()[order]
        bounds = group_offsets(counts[order])
        node_records[:, op.FIRST_OPERAND], node_records[:, op.END_OPERAND] = bounds[:-1], bounds[1:]

        # Only compartments and nodes change with an event.
        is_node = operands >= self._start
        changes = is_node | (operands < compartment_count)
        sources = np.where(is_node, operands - self._start + compartment_count, operands)[changes]
        dependents = compartment_count + owners[changes][np.argsort(sources, kind="stable")]
        bounds = group_offsets(np.bincount(sources, minlength=len(records)))
        records[:, op.FIRST_DEPENDENT], records[:, op.END_DEPENDENT] = bounds[:-1], bounds[1:]
        links = operands.astype(np.int32), dependents.astype(np.int32)
        first_queued = group_offsets(np.bincount(node_records[:, op.LEVEL]))
        return DependencyGraph(values[order], records, *links, first_queued, depth)

    def _order_by_first_use(self, propensities: np.ndarray) -> np.ndarray:
        """A topological order that keeps the nodes of one propensity together, for locality."""
        first_use, end = np.full(self._end, len(propensities)), self._end
        np.minimum.at(first_use, propensities, np.arange(len(propensities)))
        for _, operands, counts, _, _ in reversed(self._batches):
            uses = np.repeat(first_use[end - len(counts) : end], counts)
            np.minimum.at(first_use, operands, uses)
            end -= len(counts)
        return np.argsort(first_use[self._start :], kind="stable")

    def _levels(self) -> np.ndarray:
        levels, first = np.zeros(self._end, dtype=np.int64), self._start
        for _, operands, counts, _, _ in self._batches:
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
            self._batches.append((operation, operands, counts, values, targets))
        return addresses


class _Unroller:
    """Unrolls indexed assignments into nodes, without the terms that constant zeros remove.

    So in sum(C[r, s]*I[s] for s in region), a region depends only on those that it is coupled to.
    A scope is a flat list of index tuples: each index variable has one position for each.
    """

    def __init__(
        self,
        program: Program,
        nodes: _GraphBuilder,
        addresses: Callable[[str], np.ndarray],
        constants: Mapping[str, np.ndarray],
    ) -> None:
        self._program, self._nodes, self._addresses = program, nodes, addresses
        self._outermost = Environment(program.dimensions, constants, shape=(1,))
        self._lengths: dict[str, int] = {}
        # The nodes that hold each array that has been assigned, flat.
        self.arrays: dict[str, np.ndarray] = {}

    def assign(self, line: Assign) -> None:
        name, nodes = line.target.name, self._nodes
        shape = self._program.shape(name)
        size = math.prod(shape)
        scope = self._nested(self._outermost, line.loops)
        elements_set = _pick(scope, np.arange(size).reshape(shape), line.target.subscripts)
        values = self._unroll(line.value, scope)

        elements = self.arrays.setdefault(name, np.full(size, nodes.zero))
        if line.mode == "set":
            elements[elements_set] = values
        else:
            owners = np.append(np.arange(size), elements_set)
            elements[:] = nodes.sums(np.append(elements, values), owners, size)

    def _unroll(self, expr: e.Expr, scope: Environment) -> np.ndarray:
        nodes = self._nodes
        if self._is_constant(expr):
            return nodes.literals(_evaluate(expr, scope))
        match expr:
            case e.Ref():
                flat = self.arrays.get(expr.name)
                flat = self._addresses(expr.name) if flat is None else flat
                return _pick(scope, flat.reshape(self._program.shape(expr.name)), expr.subscripts)
            case e.Sum():
                return self._sum(expr, scope)
            case e.Add():
                terms = np.concatenate(self._unroll_all(expr.terms, scope))
                count = scope.shape[0]
                return nodes.sums(terms, np.tile(np.arange(count), len(expr.terms)), count)
            case e.Product():
                return self._product(expr, scope)
            case e.If():
                return self._select(expr, scope)
            case e.Negate():
                return nodes.apply(op.NEGATE, self._unroll(expr.operand, scope))
            case e.Power():
                return nodes.apply(op.POWER, *self._unroll_all((expr.base, expr.exponent), scope))
            case e.Call() if expr.function in op.FUNCTION_OPCODES:
                arguments = self._unroll_all(expr.arguments, scope)
                return nodes.apply(op.FUNCTION_OPCODES[expr.function], *arguments)
            case e.Call() if (function := function_of(expr)) and function.formula:
                return self._unroll(function.formula(*expr.arguments), scope)
            case e.Compare():
                sides = self._unroll_all(expr.operands, scope)
                links = list(map(self._compare, sides, expr.operators, sides[1:]))
                return links[0] if len(links) == 1 else nodes.apply(op.AND, *links)
            case e.Logic():
                operation = {"and": op.AND, "or": op.OR, "not": op.NOT}[expr.operator]
                return nodes.apply(operation, *self._unroll_all(expr.operands, scope))
        raise _NoGraph

    def _unroll_all(self, exprs: Sequence[e.Expr], scope: Environment) -> list[np.ndarray]:
        return [self._unroll(expr, scope) for expr in exprs]

    def _compare(self, left: np.ndarray, operator: str, right: np.ndarray) -> np.ndarray:
        if operator in _MIRRORED:
            left, operator, right = right, _MIRRORED[operator], left
        return self._nodes.apply(_COMPARISONS[operator], left, right)

    def _sum(self, expr: e.Sum, scope: Environment) -> np.ndarray:
        """Index tuples that differ only in variables that the sum does not read share its nodes."""
        key = np.zeros(scope.shape, dtype=np.int64)
        for variable in sorted(free_variables(expr)):
            key = key * self._lengths[variable] + scope.positions[variable]
        _, distinct, inverse = np.unique(key, return_index=True, return_inverse=True)
        inner = self._nested(_subset(scope, distinct), expr.loops)
        owners = np.repeat(np.arange(len(distinct)), inner.shape[0] // max(1, len(distinct)))
        return self._nodes.sums(self._unroll(expr.body, inner), owners, len(distinct))[inverse]

    def _product(self, expr: e.Product, scope: Environment) -> np.ndarray:
        nodes = self._nodes
        result = np.full(scope.shape, nodes.zero)
        nonzero = np.arange(scope.shape[0])
        # Where 0/0 is undefined, a factor of 0 does not make the product 0.
        may_vanish = not expr.divisors or expr.division != "plain"
        for factor in expr.factors:
            if may_vanish and self._is_constant(factor):
                nonzero = nonzero[_evaluate(factor, _subset(scope, nonzero)) != 0]

        factors = self._unroll_all(expr.factors, _subset(scope, nonzero))
        if may_vanish:
            is_nonzero = (np.array(factors) != nodes.zero).all(axis=0)
            nonzero, factors = nonzero[is_nonzero], [factor[is_nonzero] for factor in factors]
        result[nonzero] = self._multiply(factors)
        if expr.divisors:
            denominator = self._multiply(self._unroll_all(expr.divisors, _subset(scope, nonzero)))
            operation = op.DIVIDE if expr.division == "plain" else op.DIVIDE_RATE
            result[nonzero] = nodes.apply(operation, result[nonzero], denominator)
        return result

    def _multiply(self, factors: list[np.ndarray]) -> np.ndarray:
        return factors[0] if len(factors) == 1 else self._nodes.apply(op.MULTIPLY, *factors)

    def _select(self, expr: e.If, scope: Environment) -> np.ndarray:
        nodes = self._nodes
        result = np.full(scope.shape, nodes.zero)
        if self._is_constant(expr.condition):
            holds = _evaluate(expr.condition, scope) != 0
            for taken, branch in ((holds, expr.then), (~holds, expr.otherwise)):
                result[taken] = self._unroll(branch, _subset(scope, np.flatnonzero(taken)))
            return result

        then, otherwise = self._unroll_all((expr.then, expr.otherwise), scope)
        nonzero = np.flatnonzero((then != nodes.zero) | (otherwise != nodes.zero))
        condition = self._unroll(expr.condition, _subset(scope, nonzero))
        result[nonzero] = nodes.apply(op.SELECT, condition, then[nonzero], otherwise[nonzero])
        return result

    def _is_constant(self, expr: e.Expr) -> bool:
        """Whether NumPy can fold it to a constant. NumPy lacks the rule 0/0 = 0 of a rate."""
        return not any(
            isinstance(node, e.Time | e.Sum)
            or (isinstance(node, e.Ref) and node.name not in self._outermost.values)
            or (isinstance(node, e.Product) and node.divisors and node.division != "plain")
            for node in walk(expr)
        )

    def _nested(self, scope: Environment, loops: Sequence[e.Loop]) -> Environment:
        for loop in loops:
            count, length = scope.shape[0], len(scope.dimensions[loop.dimension].labels)
            if count * length > _MAX_OPERANDS:
                raise _NoGraph
            self._lengths[loop.variable] = max(length, self._lengths.get(loop.variable, 0))
            positions = {name: np.repeat(array, length) for name, array in scope.positions.items()}
            positions[loop.variable] = np.tile(np.arange(length), count)
            scope = replace(scope, positions=positions, shape=(count * length,))
        return scope


@np.errstate(all="ignore")
def _evaluate(expr: e.Expr, scope: Environment) -> np.ndarray:
    return np.broadcast_to(np.asarray(scope.value(expr), dtype=float), scope.shape)


def _pick(scope: Environment, array: np.ndarray, subscripts: Sequence[e.Subscript]) -> np.ndarray:
    return np.broadcast_to(scope.pick(array, subscripts), scope.shape).copy()


def _subset(scope: Environment, selected: np.ndarray) -> Environment:
    positions = {name: array[selected] for name, array in scope.positions.items()}
    return replace(scope, positions=positions, shape=(len(selected),))


@dataclass(frozen=True)
class FlowChannels:
    """The channels of the flows, with their dependency graph if one is used."""

    flows: Channels
    graph: DependencyGraph | None = None


def area_offsets(memory: MemoryLayout) -> dict[str, int]:
    """Where each area begins, in elements, when they lie end to end with the nodes last."""
    dydt, work = memory.tangent_offset, 2 * memory.tangent_offset
    return {"state": 0, "dydt": dydt, "work": work, "nodes": work + memory.work_size}


def with_dependency_graph(
    events: EventProgram, flows: Channels, runner: KernelRunner
) -> FlowChannels:
    """The channels with a graph, if one can be built. Those that can never fire are then dropped.

    The constants are read from the model as it has been set up, so all runs must share them.
    """
    program, memory = events.program, runner.memory
    areas = area_offsets(memory)

    def addresses(name: str) -> np.ndarray:
        area, start = memory.places[name]
        return areas[area] + start + np.arange(memory.size(name))

    nodes = _GraphBuilder(areas["nodes"])
    constants = {name: runner.array(name) for name in _constant_names(program)}
    unroller = _Unroller(program, nodes, addresses, constants)
    exported = [*map(rhs_of, events.continuous_states), *program.watched]
    exported += [CROSSED] * bool(program.stages["guards"])
    propensity_names = [rhs_of(counter) for counter in events.counters]
    try:
        for stage in PER_EVENT_STAGES:
            known = set(unroller.arrays)
            for line in prune(program.stages[stage], [*exported, *propensity_names]):
                if line.target.name not in known:
                    unroller.assign(line)
        # What changes only at a tstop has no assignment here, and is at its address already.
        for name in filter(unroller.arrays.__contains__, exported):
            nodes.copy(unroller.arrays[name], addresses(name))

        by_offset = np.full(memory.state_count, nodes.zero)
        for name in propensity_names:
            by_offset[memory.span(name)] = unroller.arrays[name]
        nonzero = np.flatnonzero(by_offset[flows.offsets] != nodes.zero)
        if not len(nonzero):
            return FlowChannels(flows)
        graph = nodes.finish(by_offset[flows.offsets[nonzero]], flows.stoichiometry.shape[1])
    except _NoGraph:
        return FlowChannels(flows)
    return FlowChannels(flows.subset(nonzero), graph)


def _constant_names(program: Program) -> set[str]:
    """The arrays that `setup` fills, and that depend on nothing that changes later."""
    changing = set(program.states)
    for stage, lines in program.stages.items():
        if stage != "setup":
            changing.update(line.target.name for line in lines)
    for line in program.stages["setup"]:
        if not changing.isdisjoint(names_in(line.value)):
            changing.add(line.target.name)
    return {line.target.name for line in program.stages["setup"]} - changing
