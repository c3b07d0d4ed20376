"""Update the propensities through the dependency graph, and select a channel in a sum tree.

An event costs the nodes that depend on it and a descent of logarithmic depth, as in the direct
method of M. A. Gibson and J. Bruck (2000), J. Phys. Chem. A 104, 1876-1889.
"""

import math

import numpy as np

from compartmentc.stochastic.ssa.nodes import (
    ABS,
    ADD,
    ADD_PROPENSITIES,
    AND,
    BRANCHES,
    DIVIDE,
    DIVIDE_RATE,
    END_DEPENDENT,
    END_OPERAND,
    EQUAL,
    FIRST_DEPENDENT,
    FIRST_LIBM,
    FIRST_OPERAND,
    FLOOR,
    IS_QUEUED,
    LESS,
    LESS_EQUAL,
    LEVEL,
    LITERAL,
    MAX,
    MIN,
    MOD,
    MULTIPLY,
    NEGATE,
    NOT,
    NOT_EQUAL,
    OPERATION,
    POWER,
    RECORD_SIZE,
    SELECT,
    SQRT,
    TARGET,
)
from compartmentc.stochastic.ssa.primitives import call_libm
from compartmentc.stochastic.ssa.workspace import SsaWorkspace

# A run abandons the graph once it has cost this many full updates more than it has saved.
_MAX_GRAPH_LOSS = 200.0


def _field(ws: SsaWorkspace, record: int, field: int) -> int:
    return ws.records[record * RECORD_SIZE + field]


def refresh_graph(ws: SsaWorkspace) -> None:
    for record in range(ws.compartment_count, ws.compartment_count + ws.node_count):
        if _field(ws, record, OPERATION) != LITERAL:
            ws.state[_field(ws, record, TARGET)] = _evaluate_node(ws, record)
    ws.is_graph_stale = 0


def update_dependents(ws: SsaWorkspace, channel: int) -> None:
    """Level by level, so that each node is evaluated once, and after all its operands."""
    for entry in range(ws.indptr[channel], ws.indptr[channel + 1]):
        _queue_dependents(ws, ws.indices[entry])

    memory, touched = ws.state, 0
    for level in range(ws.level_count):
        first, last = ws.first_queued[level], ws.last_queued[level]
        for position in range(first, last):
            record = int(ws.queue[position])
            ws.records[record * RECORD_SIZE + IS_QUEUED] = 0
            value, target = _evaluate_node(ws, record), _field(ws, record, TARGET)
            if value != memory[target]:
                memory[target] = value
                _queue_dependents(ws, record)
        ws.last_queued[level] = first
        touched += last - first

    ws.graph_savings += ws.full_update_cost - touched
    if ws.graph_savings < -_MAX_GRAPH_LOSS * ws.full_update_cost:
        ws.uses_graph = 0


def _queue_dependents(ws: SsaWorkspace, source: int) -> None:
    for position in range(_field(ws, source, FIRST_DEPENDENT), _field(ws, source, END_DEPENDENT)):
        record = ws.dependents[position]
        if not _field(ws, record, IS_QUEUED):
            level = _field(ws, record, LEVEL)
            ws.records[record * RECORD_SIZE + IS_QUEUED] = 1
            ws.queue[ws.last_queued[level]] = record
            ws.last_queued[level] += 1


def total_in_tree(ws: SsaWorkspace) -> float:
    """The last node is the root."""
    return ws.state[ws.nodes_at + ws.node_count - 1]


def select_in_tree(ws: SsaWorkspace, target: float) -> int:
    """The first channel at which the cumulative propensity exceeds `target`."""
    record, channel = ws.compartment_count + ws.node_count - 1, 0
    for _ in range(ws.tree_depth):
        first = _field(ws, record, FIRST_OPERAND)
        chosen, passed, cumulative = 0, 0.0, 0.0
        for branch in range(_field(ws, record, END_OPERAND) - first):
            rate = ws.state[ws.operands[first + branch]]
            # The last branch that can fire takes what round-off leaves over.
            is_reached = (rate > 0.0) & (cumulative <= target)
            chosen, passed = (branch, cumulative) if is_reached else (chosen, passed)
            cumulative += rate
        target -= passed
        channel = channel * BRANCHES + chosen
        record = ws.operands[first + chosen] - ws.nodes_at + ws.compartment_count
    return channel


def _evaluate_node(ws: SsaWorkspace, record: int) -> float:
    memory, operands, operation = ws.state, ws.operands, _field(ws, record, OPERATION)
    first, last = _field(ws, record, FIRST_OPERAND), _field(ws, record, END_OPERAND)
    x = memory[operands[first]]
    if operation == ADD_PROPENSITIES:
        minimum = x
        for position in range(first + 1, last):
            x += memory[operands[position]]
            minimum = min(minimum, memory[operands[position]])
        return x if minimum >= 0.0 else math.nan
    if operation == MULTIPLY:
        for position in range(first + 1, last):
            x *= memory[operands[position]]
    elif operation == ADD:
        for position in range(first + 1, last):
            x += memory[operands[position]]
    elif operation == DIVIDE_RATE:
        denominator = memory[operands[first + 1]]
        return 0.0 if x == 0.0 and denominator == 0.0 else x / denominator
    elif operation == SELECT:
        return memory[operands[first + 1 if x != 0.0 else first + 2]]
    elif operation >= NEGATE:
        return _unary(operation, x)
    else:
        for position in range(first + 1, last):
            x = _binary(operation, x, memory[operands[position]])
    return x


def _binary(operation: int, x: float, y: float) -> float:
    if operation == DIVIDE:
        return x / y
    if operation == MIN:
        return x if x < y or x != x else y
    if operation == MAX:
        return x if x > y or x != x else y
    if operation == POWER:
        return x**y
    if operation == MOD:
        return x - y * np.floor(x / y)
    return 1.0 if _is_true(operation, x, y) else 0.0


def _is_true(operation: int, x: float, y: float) -> bool:
    if operation == LESS:
        return x < y
    if operation == LESS_EQUAL:
        return x <= y
    if operation == EQUAL:
        return x == y
    if operation == NOT_EQUAL:
        return x != y
    return (x != 0.0 and y != 0.0) if operation == AND else (x != 0.0 or y != 0.0)


def _unary(operation: int, x: float) -> float:
    if operation == NEGATE:
        return -x
    if operation == NOT:
        return 1.0 if x == 0.0 else 0.0
    if operation == ABS:
        return abs(x)
    if operation == SQRT:
        return math.sqrt(x)
    if operation >= FIRST_LIBM:
        return call_libm(operation - FIRST_LIBM, x)
    return np.floor(x) if operation == FLOOR else np.ceil(x)
