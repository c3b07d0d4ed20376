"""A model as staged lists of indexed assignments: the one derivation that feeds every target.

A run goes through the stages like this:

    setup                 once: parameters, constant lets, the initial state, START
    jump, then decide     at the start, at each NEXT_STOP, and wherever a guard is CROSSED
    rates, guards, watch  at any time between two stops
    look_ahead            before each step, to find how long it may be
    report                at each reporting time, afterwards

`decide` evaluates every condition that changes over time and holds the answer, so `rates` is
smooth until the next stop. `jump` and `report` evaluate conditions afresh.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

from compartmentc.model.elements import indices_of
from compartmentc.model.expressions import (
    Add,
    Expr,
    If,
    Loop,
    Negate,
    Product,
    Ref,
    Sum,
    Time,
    children,
    free_variables,
    names_in,
)
from compartmentc.model.statements import Dimension

STAGES = ("setup", "decide", "rates", "guards", "jump", "report", "watch", "look_ahead")

# No name of a user's holds an apostrophe, so derived names cannot clash with one.
START = "time'start"
NEXT_EVENT = "time'stop"
CROSSED = "guard'crossed"
# The sum of the crossed guards' gaps, each signed so that it is growing.
GAP = "guard'gap"
# The derivative of the time of the stop in hand. The solver sets it.
TIME_SHIFT = "time'shift"
# The length of the step that `look_ahead` is to test, which the solver sets, and what it finds.
STEP = "step'length"
UNRESOLVED = "step'unresolved"
SWITCHES = "step'switches"


def overrides_of(name: str) -> str:
    """The overrides of a parameter or an initial value: NaN where nothing is set."""
    return f"{name}'given"


def rhs_of(name: str) -> str:
    """The time derivative of a state."""
    return f"{name}'slope"


def tangent(name: str) -> str:
    """The derivative along the one direction in which the inputs are varied."""
    return f"{name}'d"


@dataclass(frozen=True)
class Assign:
    """For each turn of `loops`: set the target to the value, add it, or keep the smaller.

    Subscripts with an offset are clamped to their dimension. Besides the functions of the
    language, a value may call lookup(knots, table, time): the entry of the table's last axis whose
    number is the count of knots at or before that time.
    """

    target: Ref
    loops: tuple[Loop, ...]
    value: Expr
    mode: Literal["set", "add", "min"] = "set"


@dataclass(frozen=True)
class Probe:
    """Something to read off a run besides its states and outputs, for each turn of `loops`.

    A "series" is reported at every time. The other kinds give one number for the run.
    """

    name: str
    kind: Literal["series", "peak", "value_at", "first_time"]
    expr: Expr
    loops: tuple[Loop, ...] = ()
    time: Expr | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Program:
    dimensions: dict[str, Dimension]
    arrays: dict[str, tuple[str, ...]]
    stages: dict[str, tuple[Assign, ...]]
    # The state vector: compartments, variables, running integrals, then tallies.
    states: tuple[str, ...]
    compartments: tuple[str, ...]
    # A tally is integrated like any state. `report` must find in it the integral over this width.
    incidence_accumulators: dict[str, float] = field(default_factory=dict)
    # Parameters and states, each of which has a `given` array.
    settable: tuple[str, ...] = ()
    # The parameters without which the stages cannot run.
    needed: frozenset[str] = frozenset()
    reported: tuple[str, ...] = ()
    watched: tuple[str, ...] = ()
    captured: tuple[str, ...] = ()
    # None in a plain program. Otherwise states, slopes and reported arrays all have tangents, and
    # the direction is set in tangent(overrides_of(name)) of these names.
    varied: frozenset[str] | None = None

    @property
    def state_tangents(self) -> tuple[str, ...]:
        return () if self.varied is None else tuple(map(tangent, self.states))

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.dimensions[dimension].labels) for dimension in self.arrays[name])


def prune(statements: Sequence[Assign], wanted: Iterable[str]) -> tuple[Assign, ...]:
    """The statements that the wanted arrays rest on, in their order."""
    needed = set(wanted)
    kept = []
    for statement in reversed(statements):
        if statement.target.name in needed:
            needed.update(names_in(statement.value))
            kept.append(statement)
    return tuple(reversed(kept))


def names_read(*stages: Sequence[Assign]) -> set[str]:
    return {name for stage in stages for statement in stage for name in names_in(statement.value)}


# MERGED
# The arrays of a program in the making, and what each changes with.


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
        return Ref(name, indices_of(loops))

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
