"""Turn each quantity of a model into assignments, with conditions as the user wrote them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from compartmentc.model import expressions
from compartmentc.model import statements as s
from compartmentc.model.elements import covered, indices_of, loops_over, stratum_condition
from compartmentc.model.expressions import Expr, Index, Number, Ref, map_children, names_in
from compartmentc.model.functions import as_floor
from compartmentc.model.graphs import reachable, topological_order
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow, Transfer
from compartmentc.symbolic import algebra
from compartmentc.symbolic.instants import just_after
from compartmentc.symbolic.program import (
    START,
    Arrays,
    Assign,
    Pace,
    loops_used,
    overrides_of,
    rhs_of,
)

Definitions = dict[str, list[Assign]]


def assignments(spec: Spec, quantity: s.Quantity) -> list[Assign]:
    """For a state, these give its initial value."""
    match quantity:
        case s.Flow():
            rate = algebra.if_else(stratum_condition(spec, quantity), quantity.rate)
            return [
                Assign(
                    expressions.Ref(quantity.name, indices_of(quantity.loops)), quantity.loops, rate
                )
            ]
        case s.Series():
            return [_series(quantity)]
        case s.Parameter():
            scale = expressions.Number(quantity.scale)
            lines = _settable(spec, quantity, algebra.NAN)
            return [replace(line, value=algebra.multiply(scale, line.value)) for line in lines]
        case s.Compartment() | s.Variable():
            return _settable(spec, quantity, algebra.ZERO)
    return clause_lines(spec, quantity, quantity.name, algebra.NAN)


def clause_lines(
    spec: Spec, quantity: s.Quantity, name: str, default: expressions.Expr
) -> list[Assign]:
    lines = [
        Assign(expressions.Ref(name, c.subscripts), c.loops, c.value) for c in quantity.clauses
    ]
    if covered(spec, quantity).all():
        return lines
    loops = loops_over(quantity.dimensions)
    return [Assign(expressions.Ref(name, indices_of(loops)), loops, default), *lines]


def _settable(spec: Spec, quantity: s.Quantity, default: expressions.Expr) -> list[Assign]:
    return [
        replace(line, value=algebra.call("override", _given(line.target), line.value))
        for line in clause_lines(spec, quantity, quantity.name, default)
    ]


def _given(target: expressions.Ref) -> expressions.Ref:
    return expressions.Ref(overrides_of(target.name), target.subscripts)


def next_knot(series: s.Series) -> expressions.Expr:
    return _lookup(series, np.append(series.knots, np.inf), ())


def _series(series: s.Series) -> Assign:
    loops = loops_over(series.dimensions)
    each = indices_of(loops)
    knots, values = series.knots, series.values
    value = _lookup(series, np.concatenate([values[..., :1], values], axis=-1), each)
    if series.interpolation == "linear":
        flat = np.zeros_like(values[..., :1])
        rises = np.concatenate([flat, np.diff(values) / np.diff(knots), flat], axis=-1)
        elapsed = algebra.subtract(
            expressions.Time(), _lookup(series, np.insert(knots, 0, knots[0]), ())
        )
        value = algebra.add(value, algebra.multiply(_lookup(series, rises, each), elapsed))
    return Assign(expressions.Ref(series.name, each), loops, value)


def _lookup(
    series: s.Series, table: np.ndarray, subscripts: tuple[expressions.Subscript, ...]
) -> expressions.Expr:
    knots = expressions.Values(series.knots, (), series.file)
    return algebra.call("lookup", knots, expressions.Values(table, subscripts, series.file))


def desugar(expr: expressions.Expr) -> expressions.Expr:
    """Move each sum's `where` into its body, and write roundings with `floor`."""
    expr = as_floor(map_children(expr, desugar))
    if isinstance(expr, expressions.Sum) and expr.where is not None:
        return expressions.Sum(expr.loops, expressions.If(expr.where, expr.body, algebra.ZERO))
    return expr


def as_rate(expr: expressions.Expr) -> expressions.Expr:
    """Make 0/0 give 0."""
    expr = map_children(expr, as_rate)
    if isinstance(expr, expressions.Product) and not all(
        isinstance(d, expressions.Number) for d in expr.divisors
    ):
        return replace(expr, division="rate")
    return expr


def reads(statements: Iterable[Assign]) -> list[str]:
    return [name for statement in statements for name in names_in(statement.value)]


def in_order(definitions: Mapping[str, list[Assign]]) -> list[str]:
    """Each name after those it reads, and otherwise as early as the file has it."""
    return topological_order({name: reads(lines) for name, lines in definitions.items()})


def needed_for(roots: Iterable[str], definitions: Mapping[str, list[Assign]]) -> set[str]:
    return set(reachable(roots, lambda name: reads(definitions.get(name, ()))))


# MERGED
# Give each `cumulative` and `incidence` a state of its own.


class Integrals:
    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._known: dict[
            tuple[expressions.Expr, tuple[expressions.Loop, ...]], expressions.Ref
        ] = {}
        self.slopes: dict[str, Assign] = {}
        # For each incidence, the width of its period.
        self.widths: dict[str, float] = {}

    def extract(
        self, expr: expressions.Expr, loops: tuple[expressions.Loop, ...]
    ) -> expressions.Expr:
        inner = loops + expr.loops if isinstance(expr, expressions.Sum) else loops
        expr = map_children(expr, lambda child: self.extract(child, inner))
        if not (isinstance(expr, expressions.Call) and expr.function in expressions.INTEGRALS):
            return expr

        loops = loops_used(loops, expr)
        if (expr, loops) not in self._known:
            state = self._known[expr, loops] = self._arrays.fresh(expr.function, loops, Pace.FREE)
            integrand, *width = expr.arguments
            target = replace(state, name=rhs_of(state.name))
            self.slopes[state.name] = Assign(target, loops, integrand)
            if width:
                assert isinstance(width[0], expressions.Number)
                self.widths[state.name] = width[0].value
        return self._known[expr, loops]


# MERGED
# Add flows up into what each compartment gains and loses.


def net_stoichiometry(flow: Flow) -> dict[Ref, float]:
    """What one event adds to each of its ends. An end that it leaves unchanged is left out."""
    counts: dict[Ref, float] = defaultdict(float)
    for sign, side in ((-1, flow.sources), (1, flow.targets)):
        for end in side:
            counts[end.compartment] += sign * end.count
    return {compartment: count for compartment, count in counts.items() if count}


def slopes(spec: Spec) -> list[Assign]:
    """One line for each compartment, then additions for flows that reach only a part of it."""
    whole: dict[str, list[Expr]] = defaultdict(list)
    partial = []
    for flow in spec.flows:
        for end, count in net_stoichiometry(flow).items():
            if (rate := _aligned(spec, flow, end)) is not None:
                whole[end.name].append(_times(count, rate))
            else:
                partial.append(_addition(Ref(rhs_of(end.name), end.subscripts), flow, count))

    lines = []
    for compartment in spec.compartments:
        loops = loops_over(compartment.dimensions)
        target = Ref(rhs_of(compartment.name), indices_of(loops))
        lines.append(Assign(target, loops, algebra.add(*whole[compartment.name])))
    return lines + partial


def movements(transfers: Sequence[Flow]) -> list[Assign]:
    return [
        _addition(end, transfer, count)
        for transfer in transfers
        for end, count in net_stoichiometry(transfer).items()
    ]


def _addition(target: Ref, flow: Flow, count: float) -> Assign:
    return Assign(target, flow.loops, _times(count, Ref(flow.name, indices_of(flow.loops))), "add")


def _aligned(spec: Spec, flow: Flow, end: Ref) -> Ref | None:
    """The flow in its end's own index variables, if it has one turn for each element of the end."""
    turns = indices_of(flow.loops)
    if len(turns) != len(end.subscripts) or set(turns) != set(end.subscripts):
        return None
    own: tuple[Index, ...] = indices_of(loops_over(spec.quantities[end.name].dimensions))
    return Ref(flow.name, tuple(own[end.subscripts.index(turn)] for turn in turns))


def _times(count: float, rate: Expr) -> Expr:
    term = algebra.multiply(Number(abs(count)), rate)
    return term if count > 0 else algebra.negate(term)


# MERGED
# The bookkeeping of `at` and `every`: each transfer counts the times that have gone by.

# In periods: a transfer this close before the start is at the start.
_SLACK = expressions.Number(1e-9)


class Timetable:
    def __init__(self, transfer: Transfer, arrays: Arrays) -> None:
        self.loops = transfer.loops
        self._first = desugar(transfer.at)
        self._period = transfer.period and desugar(transfer.period)
        self._done = arrays.declare(f"{transfer.name}'done", self.loops, Pace.HELD)

    @property
    def next_time(self) -> expressions.Expr:
        if self._period is None:
            return expressions.If(self._done, algebra.INF, self._first)
        return algebra.add(self._first, algebra.multiply(self._done, self._period))

    @property
    def is_due(self) -> expressions.Expr:
        return algebra.call("reached", self.next_time)

    def opening(self) -> list[Assign]:
        """Skip the times before the start. A senseless timetable spoils the start time itself."""
        sound = algebra.logical_not(algebra.isnan(self._first))
        if self._period is not None:
            sound = algebra.logical_and(sound, algebra.compare(self._period, ">", algebra.ZERO))
        check = Assign(
            expressions.Ref(START),
            self.loops,
            expressions.If(sound, algebra.ZERO, algebra.NAN),
            "add",
        )
        return [self._skip_to_start(), check]

    def tick(self) -> Assign:
        return Assign(self._done, self.loops, self.is_due, "add")

    def _skip_to_start(self) -> Assign:
        start = expressions.Ref(START)
        if self._period is None:
            return Assign(
                self._done, self.loops, algebra.compare(just_after(self._first), "<", start)
            )
        periods = algebra.multiply(algebra.subtract(start, self._first), over=(self._period,))
        missed = algebra.call(
            "max", algebra.ZERO, algebra.call("ceil", algebra.subtract(periods, _SLACK))
        )
        return Assign(self._done, self.loops, missed)
