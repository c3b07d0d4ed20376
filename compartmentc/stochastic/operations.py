"""What a node of the graph of rates can do with its operands."""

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
