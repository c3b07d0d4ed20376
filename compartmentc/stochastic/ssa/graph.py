"""After an event, work out again only what it touches, and choose the next in a tree of sums."""

import math

import numpy as np

from compartmentc.stochastic.ssa.workspace import Job

# MERGED
# What a node of the graph of rates can do with its operands.

LITERAL, ADD, ADD_RATES, MULTIPLY, MIN, MAX, AND, OR = range(8)
DIVIDE, DIVIDE_RATE, POWER, MOD, LESS, AT_MOST, EQUAL, UNEQUAL, CHOOSE = range(8, 17)
NEGATE, NOT, ABS, EXP, LOG, SQRT, SIN, COS, TANH, FLOOR, CEIL = range(17, 28)

FUNCTIONS = {
    "min": MIN,
    "max": MAX,
    "mod": MOD,
    "abs": ABS,
    "exp": EXP,
    "log": LOG,
    "sqrt": SQRT,
    "sin": SIN,
    "cos": COS,
    "tanh": TANH,
    "floor": FLOOR,
    "ceil": CEIL,
}

# Long sums are trees with this many branches at each node, so that one term is quick to change.
BRANCHES = 8

# The fields of a node's record, which lie together because they are read together.
OPERATION, TARGET, FIRST_OPERAND, END_OPERAND, FIRST_READER, END_READER, LEVEL, IS_QUEUED = range(8)
RECORD = 8


# MERGED

# In events. A run gives the graph up once it has cost this much more than starting afresh.
_GRACE = 200.0


def _field(job: Job, record: int, field: int) -> int:
    return job.records[record * RECORD + field]


def refresh_graph(job: Job) -> None:
    for record in range(job.people, job.people + job.node_count):
        if _field(job, record, OPERATION) != LITERAL:
            job.state[_field(job, record, TARGET)] = _value(job, record)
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
            job.records[record * RECORD + IS_QUEUED] = 0
            value, target = _value(job, record), _field(job, record, TARGET)
            if value != memory[target]:
                memory[target] = value
                _queue_readers(job, record)
        job.last_queued[level] = first
        touched += last - first

    job.credit += job.allowance - touched
    if job.credit < -_GRACE * job.allowance:
        job.is_local = 0


def _queue_readers(job: Job, source: int) -> None:
    for position in range(_field(job, source, FIRST_READER), _field(job, source, END_READER)):
        record = job.readers[position]
        if not _field(job, record, IS_QUEUED):
            level = _field(job, record, LEVEL)
            job.records[record * RECORD + IS_QUEUED] = 1
            job.queue[job.last_queued[level]] = record
            job.last_queued[level] += 1


def total_in_tree(job: Job) -> float:
    """The last node is the root."""
    return job.state[job.nodes_at + job.node_count - 1]


def choose_in_tree(job: Job, share: float) -> int:
    record, channel = job.people + job.node_count - 1, 0
    for _ in range(job.tree_depth):
        first = _field(job, record, FIRST_OPERAND)
        chosen, passed, reached = 0, 0.0, 0.0
        for branch in range(_field(job, record, END_OPERAND) - first):
            rate = job.state[job.operands[first + branch]]
            # The last branch that can fire takes what round-off leaves over.
            is_reached = (rate > 0.0) & (reached <= share)
            chosen, passed = (branch, reached) if is_reached else (chosen, passed)
            reached += rate
        share -= passed
        channel = channel * BRANCHES + chosen
        record = job.operands[first + chosen] - job.nodes_at + job.people
    return channel


def _value(job: Job, record: int) -> float:
    memory, operands, operation = job.state, job.operands, _field(job, record, OPERATION)
    first, last = _field(job, record, FIRST_OPERAND), _field(job, record, END_OPERAND)
    x = memory[operands[first]]
    if operation == ADD_RATES:
        lowest = x
        for position in range(first + 1, last):
            x += memory[operands[position]]
            lowest = min(lowest, memory[operands[position]])
        return x if lowest >= 0.0 else math.nan
    if operation == MULTIPLY:
        for position in range(first + 1, last):
            x *= memory[operands[position]]
    elif operation == ADD:
        for position in range(first + 1, last):
            x += memory[operands[position]]
    elif operation == DIVIDE_RATE:
        below = memory[operands[first + 1]]
        return 0.0 if x == 0.0 and below == 0.0 else x / below
    elif operation == CHOOSE:
        return memory[operands[first + 1 if x != 0.0 else first + 2]]
    elif operation >= NEGATE:
        return _of_one(operation, x)
    else:
        for position in range(first + 1, last):
            x = _of_two(operation, x, memory[operands[position]])
    return x


def _of_two(operation: int, x: float, y: float) -> float:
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
    return 1.0 if _holds(operation, x, y) else 0.0


def _holds(operation: int, x: float, y: float) -> bool:
    if operation == LESS:
        return x < y
    if operation == AT_MOST:
        return x <= y
    if operation == EQUAL:
        return x == y
    if operation == UNEQUAL:
        return x != y
    return (x != 0.0 and y != 0.0) if operation == AND else (x != 0.0 or y != 0.0)


def _of_one(operation: int, x: float) -> float:
    if operation == NEGATE:
        return -x
    if operation == NOT:
        return 1.0 if x == 0.0 else 0.0
    if operation == ABS:
        return abs(x)
    if operation == EXP:
        return math.exp(x)
    if operation == LOG:
        return math.log(x)
    if operation == SQRT:
        return math.sqrt(x)
    if operation == SIN:
        return math.sin(x)
    if operation == COS:
        return math.cos(x)
    if operation == TANH:
        return math.tanh(x)
    return np.floor(x) if operation == FLOOR else np.ceil(x)
