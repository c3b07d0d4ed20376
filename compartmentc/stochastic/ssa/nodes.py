"""The opcodes and the record of a node of the dependency graph. This module loads no Numba."""

from compartmentc.model.functions import FUNCTIONS, LIBM_SYMBOLS

# Those from NEGATE on are unary. FIRST_LIBM + k calls the k-th of LIBM_SYMBOLS.
LITERAL, ADD, ADD_PROPENSITIES, MULTIPLY, MIN, MAX, AND, OR = range(8)
DIVIDE, DIVIDE_RATE, POWER, MOD, LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, SELECT = range(8, 17)
NEGATE, NOT, ABS, SQRT, FLOOR, CEIL, FIRST_LIBM = range(17, 24)

FUNCTION_OPCODES = {"min": MIN, "max": MAX, "mod": MOD, "abs": ABS, "sqrt": SQRT}
FUNCTION_OPCODES |= {"floor": FLOOR, "ceil": CEIL}
FUNCTION_OPCODES |= {
    name: FIRST_LIBM + LIBM_SYMBOLS.index(f.libm) for name, f in FUNCTIONS.items() if f.libm
}

# Long sums are trees with this many branches at each node, so that one term is quick to change.
BRANCHES = 8

# The fields of a node's record, which lie together because they are read together.
OPERATION, TARGET, FIRST_OPERAND, END_OPERAND, FIRST_DEPENDENT, END_DEPENDENT, LEVEL, IS_QUEUED = (
    range(8)
)
RECORD_SIZE = 8
