"""The assignments that define each quantity, with conditions as the user wrote them.

Also the states behind integrals, each compartment's net flow, and the schedules of transfers.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model.elements import (
    covered,
    indices_of,
    loops_over,
    net_stoichiometry,
    stratum_condition,
)
from compartmentc.model.expressions import INTEGRALS, loops_inside, map_children, names_in
from compartmentc.model.functions import as_floor
from compartmentc.model.graphs import reachable, topological_order
from compartmentc.model.spec import Spec
from compartmentc.model.statements import (
    Compartment,
    Flow,
    Parameter,
    Quantity,
    Series,
    Transfer,
    Variable,
)
from compartmentc.symbolic import algebra
from compartmentc.symbolic.instants import just_after
from compartmentc.symbolic.program import (
    CONTINUOUS,
    DISCRETE,
    START,
    ArrayTable,
    Assign,
    loops_used,
    overrides_of,
    rhs_of,
)

Definitions = dict[str, list[Assign]]

# In periods: a transfer this close before the start is at the start.
_START_TOLERANCE = e.Number(1e-9)


def assignments(spec: Spec, quantity: Quantity) -> list[Assign]:
    """For a state, these give its initial value."""
    match quantity:
        case Flow():
            rate = algebra.if_else(stratum_condition(spec, quantity), quantity.rate)
            return [Assign(e.Ref(quantity.name, indices_of(quantity.loops)), quantity.loops, rate)]
        case Series():
            return [_series(quantity)]
        case Parameter():
            scale = e.Number(quantity.scale)
            stmts = _settable(spec, quantity, algebra.NAN)
            return [replace(stmt, value=algebra.multiply(scale, stmt.value)) for stmt in stmts]
        case Compartment() | Variable():
            return _settable(spec, quantity, algebra.ZERO)
    return clause_assignments(spec, quantity, quantity.name, algebra.NAN)


def clause_assignments(spec: Spec, quantity: Quantity, name: str, default: e.Expr) -> list[Assign]:
    stmts = [Assign(e.Ref(name, c.subscripts), c.loops, c.value) for c in quantity.clauses]
    if covered(spec, quantity).all():
        return stmts
    loops = loops_over(quantity.dimensions)
    return [Assign(e.Ref(name, indices_of(loops)), loops, default), *stmts]


def _settable(spec: Spec, quantity: Quantity, default: e.Expr) -> list[Assign]:
    stmts = []
    for stmt in clause_assignments(spec, quantity, quantity.name, default):
        override = replace(stmt.target, name=overrides_of(quantity.name))
        stmts.append(replace(stmt, value=algebra.call("override", override, stmt.value)))
    return stmts


def next_knot(series: Series) -> e.Expr:
    """The time of the first knot after t."""
    return _lookup(series, np.append(series.knots, np.inf), ())


def _series(series: Series) -> Assign:
    """Piecewise constant or piecewise linear interpolation, by table look-up."""
    loops = loops_over(series.dimensions)
    indices = indices_of(loops)
    knots, values = series.knots, series.values
    value = _lookup(series, np.concatenate([values[..., :1], values], axis=-1), indices)
    if series.interpolation == "linear":
        flat = np.zeros_like(values[..., :1])
        gradients = np.concatenate([flat, np.diff(values) / np.diff(knots), flat], axis=-1)
        elapsed = algebra.subtract(e.Time(), _lookup(series, np.insert(knots, 0, knots[0]), ()))
        value = algebra.add(value, algebra.multiply(_lookup(series, gradients, indices), elapsed))
    return Assign(e.Ref(series.name, indices), loops, value)


def _lookup(series: Series, table: np.ndarray, subscripts: tuple[e.Subscript, ...]) -> e.Expr:
    knots = e.ArrayLiteral(series.knots, (), series.file)
    return algebra.call("lookup", knots, e.ArrayLiteral(table, subscripts, series.file))


def desugar(expr: e.Expr) -> e.Expr:
    """Move each sum's `where` into its body, and write roundings with `floor`."""
    expr = as_floor(map_children(expr, desugar))
    if isinstance(expr, e.Sum) and expr.where is not None:
        return e.Sum(expr.loops, e.If(expr.where, expr.body, algebra.ZERO))
    return expr


def as_rate(expr: e.Expr) -> e.Expr:
    """With divisions in which 0/0 is 0."""
    expr = map_children(expr, as_rate)
    if isinstance(expr, e.Product) and not all(isinstance(d, e.Number) for d in expr.divisors):
        return replace(expr, division="rate")
    return expr


def reads(statements: Iterable[Assign]) -> list[str]:
    return [name for statement in statements for name in names_in(statement.value)]


def in_order(definitions: Mapping[str, list[Assign]]) -> list[str]:
    """Each name after those it reads, and otherwise as early as the file has it."""
    return topological_order({name: reads(stmts) for name, stmts in definitions.items()})


def needed_for(roots: Iterable[str], definitions: Mapping[str, list[Assign]]) -> set[str]:
    """The roots and every name that they depend on."""
    return set(reachable(roots, lambda name: reads(definitions.get(name, ()))))


class Integrals:
    """Replaces each `cumulative` and `incidence` by a state of its own."""

    def __init__(self, arrays: ArrayTable) -> None:
        self._arrays = arrays
        self._cache: dict[tuple[e.Expr, tuple[e.Loop, ...]], e.Ref] = {}
        self.integrands: dict[str, Assign] = {}
        # For each incidence, the width of its period.
        self.widths: dict[str, float] = {}

    def extract(self, expr: e.Expr, loops: tuple[e.Loop, ...]) -> e.Expr:
        inner = loops_inside(expr, loops)
        expr = map_children(expr, lambda child: self.extract(child, inner))
        if not (isinstance(expr, e.Call) and expr.function in INTEGRALS):
            return expr

        loops = loops_used(loops, expr)
        if (expr, loops) not in self._cache:
            state = self._cache[expr, loops] = self._arrays.fresh(expr.function, loops, CONTINUOUS)
            integrand, *width = expr.arguments
            target = replace(state, name=rhs_of(state.name))
            self.integrands[state.name] = Assign(target, loops, integrand)
            if width:
                assert isinstance(width[0], e.Number)
                self.widths[state.name] = width[0].value
        return self._cache[expr, loops]


def net_flows(spec: Spec) -> list[Assign]:
    """The compartments' time derivatives: one sum each, then flows that reach only a part."""
    terms: dict[str, list[e.Expr]] = defaultdict(list)
    partial = []
    for flow in spec.flows:
        for end, count in net_stoichiometry(flow).items():
            if (rate := _aligned(spec, flow, end)) is not None:
                terms[end.name].append(_times(count, rate))
            else:
                partial.append(_addition(e.Ref(rhs_of(end.name), end.subscripts), flow, count))

    stmts = []
    for compartment in spec.compartments:
        loops = loops_over(compartment.dimensions)
        target = e.Ref(rhs_of(compartment.name), indices_of(loops))
        stmts.append(Assign(target, loops, algebra.add(*terms[compartment.name])))
    return stmts + partial


def transfer_updates(transfers: Sequence[Flow]) -> list[Assign]:
    return [
        _addition(end, transfer, count)
        for transfer in transfers
        for end, count in net_stoichiometry(transfer).items()
    ]


def _addition(target: e.Ref, flow: Flow, count: float) -> Assign:
    amount = _times(count, e.Ref(flow.name, indices_of(flow.loops)))
    return Assign(target, flow.loops, amount, "add")


def _aligned(spec: Spec, flow: Flow, end: e.Ref) -> e.Ref | None:
    """The flow in its endpoint's index variables, if it has one stratum for each element of it."""
    indices = indices_of(flow.loops)
    if len(indices) != len(end.subscripts) or set(indices) != set(end.subscripts):
        return None
    renamed = indices_of(loops_over(spec.quantities[end.name].dimensions))
    return e.Ref(flow.name, tuple(renamed[end.subscripts.index(index)] for index in indices))


def _times(count: float, rate: e.Expr) -> e.Expr:
    term = algebra.multiply(e.Number(abs(count)), rate)
    return term if count > 0 else algebra.negate(term)


class TransferSchedule:
    """The times of an `at` or `every` transfer, from a count of those that have passed."""

    def __init__(self, transfer: Transfer, arrays: ArrayTable) -> None:
        self.loops = transfer.loops
        self._first = desugar(transfer.at)
        self._period = transfer.period and desugar(transfer.period)
        self._count = arrays.declare(f"{transfer.name}'done", self.loops, DISCRETE)

    @property
    def next_time(self) -> e.Expr:
        if self._period is None:
            return e.If(self._count, algebra.INF, self._first)
        return algebra.add(self._first, algebra.multiply(self._count, self._period))

    @property
    def is_due(self) -> e.Expr:
        return algebra.call("reached", self.next_time)

    def setup(self) -> list[Assign]:
        """Skip the times before the start. An invalid schedule makes the start time NaN."""
        start, first, period = e.Ref(START), self._first, self._period
        is_valid = algebra.logical_not(algebra.isnan(first))
        if period is None:
            missed = algebra.compare(just_after(first), "<", start)
        else:
            is_valid = algebra.logical_and(is_valid, algebra.compare(period, ">", algebra.ZERO))
            periods = algebra.multiply(algebra.subtract(start, first), over=(period,))
            rounded_up = algebra.call("ceil", algebra.subtract(periods, _START_TOLERANCE))
            missed = algebra.call("max", algebra.ZERO, rounded_up)
        check = Assign(start, self.loops, e.If(is_valid, algebra.ZERO, algebra.NAN), "add")
        return [Assign(self._count, self.loops, missed), check]

    def advance(self) -> Assign:
        return Assign(self._count, self.loops, self.is_due, "add")
