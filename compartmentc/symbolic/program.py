"""The intermediate representation that feeds every target: stages of indexed assignments.

An event is a time at which the rates may jump or kink. A run calls the stages like this:

    setup                 once: parameters, constant lets, the initial state, START
    jump, then decide     at the start, at each NEXT_EVENT, and wherever a guard is CROSSED
    rates, guards, watch  at any time between two events
    look_ahead            before each step, to find how long it may be
    report                at each reporting time, afterwards

`decide` evaluates every condition that changes over time and holds the result, so `rates` is
smooth until the next event. `jump` and `report` evaluate conditions afresh.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

from compartmentc.model import expressions as e
from compartmentc.model.elements import dimensions_of, indices_of
from compartmentc.model.expressions import children, free_variables, names_in
from compartmentc.model.statements import Dimension

Loops = tuple[e.Loop, ...]

STAGES = ("setup", "decide", "rates", "guards", "jump", "report", "watch", "look_ahead")

# No name of a user's holds an apostrophe, so derived names cannot clash with one.
START = "time'start"
NEXT_EVENT = "time'stop"
CROSSED = "guard'crossed"
# The sum of the crossed guards' gaps, each signed so that it is growing.
GAP = "guard'gap"
# The derivative of the time of the current event. The solver sets it.
TIME_SHIFT = "time'shift"
# The length of the step that `look_ahead` is to test, which the solver sets, and what it finds.
STEP = "step'length"
UNRESOLVED = "step'unresolved"
SWITCHES = "step'switches"


def overrides_of(name: str) -> str:
    """The overrides of a parameter or an initial value: NaN where nothing is set."""
    return f"{name}'override"


def rhs_of(name: str) -> str:
    """The array that holds the time derivative of a state."""
    return f"{name}'rhs"


def tangent(name: str) -> str:
    """The derivative along the one direction in which the inputs are varied."""
    return f"{name}'d"


@dataclass(frozen=True)
class Assign:
    """For each iteration of `loops`: set the target to the value, add it, or keep the smaller.

    Subscripts with an offset are clamped to their dimension. Besides the functions of the
    language, a value may call lookup(knots, table, time): the entry of the table's last axis whose
    number is the count of knots at or before that time.
    """

    target: e.Ref
    loops: Loops
    value: e.Expr
    mode: Literal["set", "add", "min"] = "set"


@dataclass(frozen=True)
class Probe:
    """Something to read off a run besides its states and outputs, for each iteration of `loops`.

    A "series" is reported at every time. The other kinds give one number for the run.
    """

    name: str
    kind: Literal["series", "peak", "value_at", "first_time"]
    expr: e.Expr
    loops: Loops = ()
    time: e.Expr | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Program:
    """A lowered model. `arrays` gives the dimensions of every array that a stage reads or sets."""

    dimensions: dict[str, Dimension]
    arrays: dict[str, tuple[str, ...]]
    stages: dict[str, tuple[Assign, ...]]
    # The state vector: compartments, variables, running integrals, then accumulators.
    states: tuple[str, ...]
    compartments: tuple[str, ...]
    # Each is integrated like any state. `report` must find in it the integral over this width.
    incidence_accumulators: dict[str, float] = field(default_factory=dict)
    # Parameters and states, each of which has an array of overrides.
    settable: tuple[str, ...] = ()
    # The parameters without which the stages cannot run.
    needed: frozenset[str] = frozenset()
    reported: tuple[str, ...] = ()
    # The probes whose peak is sought, and those that are read at one instant.
    watched: tuple[str, ...] = ()
    captured: tuple[str, ...] = ()
    # None in a plain program. Otherwise states, their dy/dt and reported arrays have tangents, and
    # the direction is set in tangent(overrides_of(name)) of these names.
    varied: frozenset[str] | None = None

    @property
    def state_tangents(self) -> tuple[str, ...]:
        return () if self.varied is None else tuple(map(tangent, self.states))

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.dimensions[dimension].labels) for dimension in self.arrays[name])


def prune(statements: Sequence[Assign], wanted: Iterable[str]) -> tuple[Assign, ...]:
    """Dead-code elimination: the statements that the wanted arrays depend on, in their order."""
    needed = set(wanted)
    live = []
    for statement in reversed(statements):
        if statement.target.name in needed:
            needed.update(names_in(statement.value))
            live.append(statement)
    return tuple(reversed(live))


def names_read(*stages: Sequence[Assign]) -> set[str]:
    return {name for stage in stages for statement in stage for name in names_in(statement.value)}


class Variability(IntEnum):
    """How a value can change during a run, from the least to the most."""

    CONSTANT = 0
    # Changes at events alone.
    DISCRETE = 1
    # slope*t + intercept between events.
    AFFINE_IN_T = 2
    CONTINUOUS = 3


CONSTANT, DISCRETE, AFFINE_IN_T, CONTINUOUS = Variability


class ArrayTable:
    """The dimensions and variability of each array of a program that is being built."""

    def __init__(self) -> None:
        self.dimensions: dict[str, tuple[str, ...]] = {}
        self.variabilities: dict[str, Variability] = {}
        self._counts: Counter[str] = Counter()

    def declare(self, name: str, loops: Sequence[e.Loop], variability: Variability) -> e.Ref:
        self.dimensions[name] = dimensions_of(loops)
        self.variabilities[name] = variability
        return e.Ref(name, indices_of(loops))

    def companion(self, ref: e.Ref, role: str, variability: Variability = CONTINUOUS) -> e.Ref:
        """The same element of an array that has this role beside `ref`'s, such as its bound."""
        name = f"{ref.name}'{role}"
        self.dimensions[name], self.variabilities[name] = self.dimensions[ref.name], variability
        return e.Ref(name, ref.subscripts)

    def fresh(self, role: str, loops: Sequence[e.Loop], variability: Variability) -> e.Ref:
        self._counts[role] += 1
        return self.declare(f"{role}'{self._counts[role]}", loops, variability)

    def variability(self, expr: e.Expr) -> Variability:
        if isinstance(expr, e.Ref):
            return self.variabilities[expr.name]
        if isinstance(expr, e.Time):
            return AFFINE_IN_T

        variabilities = [self.variability(child) for child in children(expr)]
        highest = max(variabilities, default=CONSTANT)
        if highest == AFFINE_IN_T and not _is_affine(expr, variabilities):
            return CONTINUOUS
        return highest


def _is_affine(expr: e.Expr, variabilities: list[Variability]) -> bool:
    match expr:
        case e.Product():
            in_factors = AFFINE_IN_T in variabilities[: len(expr.factors)]
            return in_factors and variabilities.count(AFFINE_IN_T) == 1
        case e.If():
            return variabilities[0] <= DISCRETE
    return isinstance(expr, e.Add | e.Negate | e.Sum)


def loops_used(loops: Sequence[e.Loop], *exprs: e.Expr) -> Loops:
    """The loops whose variables occur free in these expressions."""
    used = set().union(*map(free_variables, exprs))
    return tuple(loop for loop in loops if loop.variable in used)
