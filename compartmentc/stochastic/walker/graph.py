"""After an event, work out again only what it touches, and choose the next in a tree of sums."""

import math

import numpy as np

from compartmentc.stochastic import operations as op
from compartmentc.stochastic.walker.job import Job

# In events. A run gives the graph up once it has cost this much more than starting afresh.
_GRACE = 200.0


def _field(job: Job, record: int, field: int) -> int:
    return job.records[record * op.RECORD + field]


def refresh_graph(job: Job) -> None:
    for record in range(job.people, job.people + job.node_count):
        if _field(job, record, op.OPERATION) != op.LITERAL:
            job.state[_field(job, record, op.TARGET)] = _value(job, record)
    job.is_stale = 0


def pass_on(job: Job, channel: int) -> None:
    """Level by level, so that each node is worked out once, and after all that it reads."""
    for end in range(job.first_ends[channel], job.first_ends[channel + 1]):
        _queue_readers(job, job.compartments[end])

    memory, touched = job.state, 0
    for level in range(job.level_count):
        first, last = job.first_queued[level], job.last_queued[level]
        for position in range(first, last):
            record = int(job.queue[position])
            job.records[record * op.RECORD + op.IS_QUEUED] = 0
            value, target = _value(job, record), _field(job, record, op.TARGET)
            if value != memory[target]:
                memory[target] = value
                _queue_readers(job, record)
        job.last_queued[level] = first
        touched += last - first

    job.credit += job.allowance - touched
    if job.credit < -_GRACE * job.allowance:
        job.is_local = 0


def _queue_readers(job: Job, source: int) -> None:
    for position in range(_field(job, source, op.FIRST_READER), _field(job, source, op.END_READER)):
        record = job.readers[position]
        if not _field(job, record, op.IS_QUEUED):
            level = _field(job, record, op.LEVEL)
            job.records[record * op.RECORD + op.IS_QUEUED] = 1
            job.queue[job.last_queued[level]] = record
            job.last_queued[level] += 1


def total_in_tree(job: Job) -> float:
    """The last node is the root."""
    return job.state[job.nodes_at + job.node_count - 1]


def choose_in_tree(job: Job, share: float) -> int:
    record, channel = job.people + job.node_count - 1, 0
    for _ in range(job.tree_depth):
        first = _field(job, record, op.FIRST_OPERAND)
        chosen, passed, reached = 0, 0.0, 0.0
        for branch in range(_field(job, record, op.END_OPERAND) - first):
            rate = job.state[job.operands[first + branch]]
            # The last branch that can fire takes what round-off leaves over.
            is_reached = (rate > 0.0) & (reached <= share)
            chosen, passed = (branch, reached) if is_reached else (chosen, passed)
            reached += rate
        share -= passed
        channel = channel * op.BRANCHES + chosen
        record = job.operands[first + chosen] - job.nodes_at + job.people
    return channel


def _value(job: Job, record: int) -> float:
    memory, operands, operation = job.state, job.operands, _field(job, record, op.OPERATION)
    first, last = _field(job, record, op.FIRST_OPERAND), _field(job, record, op.END_OPERAND)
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
    elif operation == op.DIVIDE_RATE:
        below = memory[operands[first + 1]]
        return 0.0 if x == 0.0 and below == 0.0 else x / below
    elif operation == op.CHOOSE:
        return memory[operands[first + 1 if x != 0.0 else first + 2]]
    elif operation >= op.NEGATE:
        return _of_one(operation, x)
    else:
        for position in range(first + 1, last):
            x = _of_two(operation, x, memory[operands[position]])
    return x


def _of_two(operation: int, x: float, y: float) -> float:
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
