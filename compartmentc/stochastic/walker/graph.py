"""After an event, work out again only what it touches, and choose the next in a tree of sums."""

import math

import numpy as np

from compartmentc.stochastic import operations as op
from compartmentc.stochastic.walker.job import Job

# In events. A run gives the graph up once it has cost this much more than starting afresh.
_GRACE = 200.0


def refresh_graph(job: Job) -> None:
    for node in range(job.node_count):
        if job.operations[node] != op.LITERAL:
            job.state[job.targets[node]] = _value(job, node)
    job.is_stale = 0


def pass_on(job: Job, channel: int) -> None:
    """Level by level, so that each node is worked out once, and after all that it reads."""
    for end in range(job.first_ends[channel], job.first_ends[channel + 1]):
        _queue_readers(job, job.compartments[end])

    memory, touched = job.state, 0
    for level in range(job.level_count):
        first, last = job.first_queued[level], job.last_queued[level]
        for position in range(first, last):
            node = job.queue[position]
            job.is_queued[node] = 0
            value, target = _value(job, node), job.targets[node]
            if value != memory[target]:
                memory[target] = value
                _queue_readers(job, job.people + node)
        job.last_queued[level] = first
        touched += last - first

    job.credit += job.allowance - touched
    if job.credit < -_GRACE * job.allowance:
        job.is_local = 0


def _queue_readers(job: Job, source: int) -> None:
    """Sources are the compartments, then the nodes."""
    for position in range(job.first_readers[source], job.first_readers[source + 1]):
        node = job.readers[position]
        if not job.is_queued[node]:
            level = job.levels[node]
            job.is_queued[node] = 1
            job.queue[job.last_queued[level]] = node
            job.last_queued[level] += 1


def total_in_tree(job: Job) -> float:
    """The last node is the root."""
    return job.state[job.nodes_at + job.node_count - 1]


def choose_in_tree(job: Job, share: float) -> int:
    node, channel = job.node_count - 1, 0
    for _ in range(job.tree_depth):
        first, chosen, passed = job.first_operands[node], 0, 0.0
        reached = 0.0
        for position in range(first, job.first_operands[node + 1]):
            rate = job.state[job.operands[position]]
            # The last branch that can fire takes what round-off leaves over.
            if rate > 0.0 and reached <= share:
                chosen, passed = position - first, reached
            reached += rate
        share -= passed
        channel = channel * op.BRANCHES + chosen
        node = job.operands[first + chosen] - job.nodes_at
    return channel


def _value(job: Job, node: int) -> float:
    memory, operands, operation = job.state, job.operands, job.operations[node]
    first, last = job.first_operands[node], job.first_operands[node + 1]
    x = memory[operands[first]]
    if operation == op.ADD_RATES:
        lowest = x
        for position in range(first + 1, last):
            x += memory[operands[position]]
            lowest = min(lowest, memory[operands[position]])
        return x if lowest >= 0.0 else math.nan
    if operation == op.MULTIPLY:
        for position in range(first + 1, last):
            x *= memory[operands[position]]
    elif operation == op.ADD:
        for position in range(first + 1, last):
            x += memory[operands[position]]
    elif operation == op.CHOOSE:
        return memory[operands[first + 1 if x != 0.0 else first + 2]]
    elif operation >= op.NEGATE:
        return _of_one(operation, x)
    else:
        for position in range(first + 1, last):
            x = _of_two(operation, x, memory[operands[position]])
    return x


def _of_two(operation: int, x: float, y: float) -> float:
    if operation == op.DIVIDE_RATE:
        return 0.0 if x == 0.0 and y == 0.0 else x / y
    if operation == op.DIVIDE:
        return x / y
    if operation == op.MIN:
        return x if x < y or x != x else y
    if operation == op.MAX:
        return x if x > y or x != x else y
    if operation == op.POWER:
        return x**y
    if operation == op.MOD:
        return x - y * np.floor(x / y)
    return 1.0 if _holds(operation, x, y) else 0.0


def _holds(operation: int, x: float, y: float) -> bool:
    if operation == op.LESS:
        return x < y
    if operation == op.AT_MOST:
        return x <= y
    if operation == op.EQUAL:
        return x == y
    if operation == op.UNEQUAL:
        return x != y
    return (x != 0.0 and y != 0.0) if operation == op.AND else (x != 0.0 or y != 0.0)


def _of_one(operation: int, x: float) -> float:
    if operation == op.NEGATE:
        return -x
    if operation == op.NOT:
        return 1.0 if x == 0.0 else 0.0
    if operation == op.ABS:
        return abs(x)
    if operation == op.EXP:
        return math.exp(x)
    if operation == op.LOG:
        return math.log(x)
    if operation == op.SQRT:
        return math.sqrt(x)
    if operation == op.SIN:
        return math.sin(x)
    if operation == op.COS:
        return math.cos(x)
    if operation == op.TANH:
        return math.tanh(x)
    return np.floor(x) if operation == op.FLOOR else np.ceil(x)
