"""The arrays of a program in the making, and what each changes with."""

from collections import Counter
from collections.abc import Sequence
from enum import IntEnum

from compartmentc.model.elements import each_of
from compartmentc.model.expressions import Add, Expr, If, Loop, Negate, Product, Ref, Sum, Time
from compartmentc.model.trees import children, free_variables


class Pace(IntEnum):
    CONSTANT = 0
    # Changes at stops alone.
    HELD = 1
    # A straight line in t between stops.
    STRAIGHT = 2
    FREE = 3


class Arrays:
    def __init__(self) -> None:
        self.dimensions: dict[str, tuple[str, ...]] = {}
        self.paces: dict[str, Pace] = {}
        self._counts: Counter[str] = Counter()

    def declare(self, name: str, loops: Sequence[Loop], pace: Pace) -> Ref:
        self.dimensions[name] = tuple(loop.dimension for loop in loops)
        self.paces[name] = pace
        return Ref(name, each_of(loops))

    def fresh(self, role: str, loops: Sequence[Loop], pace: Pace) -> Ref:
        self._counts[role] += 1
        return self.declare(f"{role}'{self._counts[role]}", loops, pace)

    def pace(self, expr: Expr) -> Pace:
        if isinstance(expr, Ref):
            return self.paces[expr.name]
        if isinstance(expr, Time):
            return Pace.STRAIGHT

        paces = [self.pace(child) for child in children(expr)]
        fastest = max(paces, default=Pace.CONSTANT)
        if fastest == Pace.STRAIGHT and not _stays_straight(expr, paces):
            return Pace.FREE
        return fastest


def _stays_straight(expr: Expr, paces: list[Pace]) -> bool:
    match expr:
        case Product():
            return paces.count(Pace.STRAIGHT) == 1 and Pace.STRAIGHT in paces[: len(expr.factors)]
        case If():
            return paces[0] <= Pace.HELD
    return isinstance(expr, Add | Negate | Sum)


def loops_used(loops: Sequence[Loop], *exprs: Expr) -> tuple[Loop, ...]:
    used = set().union(*map(free_variables, exprs))
    return tuple(loop for loop in loops if loop.variable in used)
