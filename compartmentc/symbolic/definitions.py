"""Turn each quantity of a model into assignments, with conditions as the user wrote them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model import statements as s
from compartmentc.model.elements import covered, each_of, loops_over, turn_condition
from compartmentc.model.spec import Spec
from compartmentc.model.trees import map_children, names_in
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.program import Assign, given

Definitions = dict[str, list[Assign]]


def assignments(spec: Spec, quantity: s.Quantity) -> list[Assign]:
    """For a state, these give its initial value."""
    match quantity:
        case s.Flow():
            rate = a.choose(turn_condition(spec, quantity), quantity.rate)
            return [Assign(e.Ref(quantity.name, each_of(quantity.loops)), quantity.loops, rate)]
        case s.Series():
            return [_series(quantity)]
        case s.Parameter():
            scale = e.Number(quantity.scale)
            lines = _settable(spec, quantity, a.UNDEFINED)
            return [replace(line, value=a.multiply(scale, line.value)) for line in lines]
        case s.Compartment() | s.Variable():
            return _settable(spec, quantity, a.ZERO)
    return clause_lines(spec, quantity, quantity.name, a.UNDEFINED)


def clause_lines(spec: Spec, quantity: s.Quantity, name: str, default: e.Expr) -> list[Assign]:
    lines = [Assign(e.Ref(name, c.subscripts), c.loops, c.value) for c in quantity.clauses]
    if covered(spec, quantity).all():
        return lines
    loops = loops_over(quantity.dimensions)
    return [Assign(e.Ref(name, each_of(loops)), loops, default), *lines]


def _settable(spec: Spec, quantity: s.Quantity, default: e.Expr) -> list[Assign]:
    return [
        replace(line, value=a.call("override", _given(line.target), line.value))
        for line in clause_lines(spec, quantity, quantity.name, default)
    ]


def _given(target: e.Ref) -> e.Ref:
    return e.Ref(given(target.name), target.subscripts)


def next_knot(series: s.Series) -> e.Expr:
    return _lookup(series, np.append(series.knots, np.inf), ())


def _series(series: s.Series) -> Assign:
    loops = loops_over(series.dimensions)
    each = each_of(loops)
    knots, values = series.knots, series.values
    value = _lookup(series, np.concatenate([values[..., :1], values], axis=-1), each)
    if series.interpolation == "linear":
        flat = np.zeros_like(values[..., :1])
        rises = np.concatenate([flat, np.diff(values) / np.diff(knots), flat], axis=-1)
        elapsed = a.subtract(e.Time(), _lookup(series, np.insert(knots, 0, knots[0]), ()))
        value = a.add(value, a.multiply(_lookup(series, rises, each), elapsed))
    return Assign(e.Ref(series.name, each), loops, value)


def _lookup(series: s.Series, table: np.ndarray, subscripts: tuple[e.Subscript, ...]) -> e.Expr:
    knots = e.Values(series.knots, (), series.file)
    return a.call("lookup", knots, e.Values(table, subscripts, series.file))


def without_filters(expr: e.Expr) -> e.Expr:
    """Move each sum's `where` into its body."""
    expr = map_children(expr, without_filters)
    if isinstance(expr, e.Sum) and expr.where is not None:
        return e.Sum(expr.loops, e.If(expr.where, expr.body, a.ZERO))
    return expr


def as_rate(expr: e.Expr) -> e.Expr:
    """Make 0/0 give 0."""
    expr = map_children(expr, as_rate)
    if isinstance(expr, e.Product) and not all(isinstance(d, e.Number) for d in expr.divisors):
        return replace(expr, division="rate")
    return expr


def reads(statements: Iterable[Assign]) -> list[str]:
    return [name for statement in statements for name in names_in(statement.value)]


def in_order(definitions: Mapping[str, list[Assign]]) -> list[str]:
    """Each name after those it reads, and otherwise as early as the file has it."""
    needs = {
        name: [other for other in reads(lines) if other in definitions]
        for name, lines in definitions.items()
    }
    ordered: dict[str, None] = {}
    pending = list(definitions)[::-1]
    while pending:
        missing = [other for other in needs[pending[-1]] if other not in ordered]
        if missing:
            pending.extend(reversed(missing))
        else:
            ordered[pending.pop()] = None
    return list(ordered)


def reachable(definitions: Mapping[str, list[Assign]], roots: Iterable[str]) -> set[str]:
    found: set[str] = set()
    pending = list(roots)
    while pending:
        name = pending.pop()
        if name not in found:
            found.add(name)
            pending += reads(definitions.get(name, ()))
    return found
