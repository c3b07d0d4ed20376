"""Divide once and multiply many times, where loops would divide by the same number again."""

import sys

from compartmentc.codegen.kernels.temporaries import Loops, Temporaries
from compartmentc.model import expressions as e
from compartmentc.model.trees import map_children
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.arrays import loops_used

# times_reciprocal(x, r) is x*r, but 0 for 0 times infinity, as 0/0 is in a rate.
TIMES_RECIPROCAL = "times_reciprocal"

_FEWEST_USES = 3


def with_reciprocals(expr: e.Expr, loops: Loops, kept: Temporaries) -> e.Expr:
    if isinstance(expr, e.Sum):
        return expr
    expr = map_children(expr, lambda child: with_reciprocals(child, loops, kept))
    if not isinstance(expr, e.Product) or not expr.divisors or expr.division == "plain":
        return expr
    above, below = e.Product(expr.factors), e.Product(expr.divisors)
    if kept.is_constant(expr) or kept.size(loops) < _FEWEST_USES * kept.size(
        loops_used(loops, below)
    ):
        return expr

    if expr.division == "slope":
        return e.Product((above, kept.keep(_reciprocal(below, a.ZERO), loops)))
    at_zero = e.Product((a.ONE,), (below,))
    return e.Call(TIMES_RECIPROCAL, (above, kept.keep(_reciprocal(below, at_zero), loops)))


def _reciprocal(value: e.Expr, at_zero: e.Expr) -> e.Expr:
    """It stays finite when a population dwindles below 1e-308, where 1/x overflows."""
    most = sys.float_info.max
    finite = e.Call("min", (e.Product((a.ONE,), (value,)), e.Number(most)))
    return e.If(
        e.Compare((value, a.ZERO), ("==",)), at_zero, e.Call("max", (finite, e.Number(-most)))
    )
