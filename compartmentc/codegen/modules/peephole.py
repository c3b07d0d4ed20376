"""Rewrite a program's statements for a human reader, without changing what they compute."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from compartmentc.model import expressions
from compartmentc.model.evaluation import evaluate
from compartmentc.model.expressions import map_children, names_in
from compartmentc.symbolic import algebra
from compartmentc.symbolic import program as p
from compartmentc.symbolic.instants import has_reached, just_after, lookup_time
from compartmentc.symbolic.program import Assign

Stages = dict[str, tuple[Assign, ...]]


def is_tangent(name: str) -> bool:
    return name.endswith(p.tangent(""))


def tidy(program: p.Program) -> Stages:
    stages = {
        stage: tuple(replace(x, value=_as_calls(x.value)) for x in lines if not _is_idle(x))
        for stage, lines in program.stages.items()
    }
    if not _stops_move(stages):
        stages = {stage: _unshifted(lines) for stage, lines in stages.items()}
    elsewhere = p.names_read(*(lines for stage, lines in stages.items() if stage != "decide"))
    stages["decide"] = _inlined(stages["decide"], elsewhere)
    return {stage: _shortened(lines) for stage, lines in stages.items()}


def without_overrides(expr: expressions.Expr) -> expressions.Expr:
    """The formula that holds for a parameter or an initial value that is not set."""
    match expr:
        case expressions.If(expressions.Call("isnan", (expressions.Ref(name),)), formula) if (
            name.endswith(p.overrides_of(""))
        ):
            return formula
        case expressions.Ref(name) if name.endswith(p.tangent(p.overrides_of(""))):
            return algebra.ZERO
        case expressions.Add():
            return algebra.add(*map(without_overrides, expr.terms))
    return expr


def _is_idle(line: Assign) -> bool:
    """Whether this checks a timetable that is all numbers, and sound."""
    is_check = line.target.name == p.START and line.mode == "add"
    return is_check and not names_in(line.value) and not line.loops and evaluate(line.value) == 0


def _stops_move(stages: Stages) -> bool:
    """Whether the time of any stop depends on a parameter or on the state."""
    times = (p.tangent(p.START), p.tangent(p.NEXT_EVENT))
    shifts = [x for x in stages["setup"] + stages["decide"] if x.target.name in times]
    return bool(stages["guards"]) or any(map(is_tangent, p.names_read(shifts)))


def _unshifted(lines: Sequence[Assign]) -> tuple[Assign, ...]:
    def plain(expr: expressions.Expr) -> expressions.Expr:
        match expr:
            case expressions.Call("reached_in_order"):
                expr = algebra.call("reached", *expr.arguments[:2])
            case expressions.Call("lookup"):
                expr = algebra.call("lookup", *expr.arguments[:3])
        return map_children(expr, plain)

    kept = (line for line in lines if line.target.name != p.tangent(p.NEXT_EVENT))
    return tuple(replace(line, value=plain(line.value)) for line in kept)


def _as_calls(expr: expressions.Expr) -> expressions.Expr:
    """Fold the comparisons of instants back into calls, which the module has functions for."""
    match expr:
        case expressions.Logic(
            "or",
            (
                expressions.Compare((_, time)),
                expressions.Logic("and", (_, expressions.Compare((_, shift)))),
            ),
        ) if expr == has_reached(time, shift):
            expr = algebra.call(
                "reached_in_order", expressions.Time(), time, expressions.Ref(p.TIME_SHIFT), shift
            )
        case expressions.Compare((_, time)) if expr == has_reached(time):
            expr = algebra.call("reached", expressions.Time(), time)
        case expressions.Compare((left, right), ("!=",)) if left == right:
            expr = algebra.call("isnan", left)
        case expressions.Call("lookup", (knots, table, time)):
            shifts = (expressions.Ref(p.TIME_SHIFT),) if time == lookup_time(True) else ()
            return algebra.call("lookup", knots, table, expressions.Time(), *shifts)
        case expressions.Add((time, _)) if expr == just_after(time):
            expr = algebra.call("just_after", time)
        case expressions.Product((x,), (expressions.Negate(one),)) if algebra.is_one(one):
            return _as_calls(algebra.negate(x))
    return map_children(expr, _as_calls)


def _inlined(lines: Sequence[Assign], kept: set[str]) -> tuple[Assign, ...]:
    """Put a held condition back where it was written, if nothing outside this stage reads it."""
    known: dict[expressions.Expr, expressions.Expr] = {}

    def fill(expr: expressions.Expr) -> expressions.Expr:
        if isinstance(expr, expressions.Ref):
            return known.get(expr, expr)
        return map_children(expr, fill)

    for line in lines:
        role, _, count = line.target.name.partition("'")
        if role in ("switch", "segment") and count.isdecimal() and line.target.name not in kept:
            known[line.target] = fill(line.value)
    filled = [replace(line, value=fill(line.value)) for line in lines]
    read = {name for line in filled for name in names_in(line.value)}
    return tuple(x for x in filled if x.target not in known or x.target.name in read)


def _shortened(lines: Sequence[Assign]) -> tuple[Assign, ...]:
    """In a tangent, call the formula it belongs to by name, and share denominators."""
    names = [line.target.name for line in lines]
    once = {x.target.name: x for x in lines if x.mode == "set" and names.count(x.target.name) == 1}

    def shorten(expr: expressions.Expr, own: Assign | None) -> expressions.Expr:
        if (
            own
            and isinstance(expr, expressions.Product | expressions.Call | expressions.Power)
            and expr == own.value
        ):
            return own.target
        expr = map_children(expr, lambda child: shorten(child, own))
        return _over_one_line(expr) if isinstance(expr, expressions.Add) else expr

    def owner(line: Assign) -> Assign | None:
        own = once.get(line.target.name.removesuffix(p.tangent("")))
        return own if own and own.target.name + p.tangent("") == line.target.name else None

    return tuple(
        replace(x, value=shorten(x.value, owner(x))) if is_tangent(x.target.name) else x
        for x in lines
    )


def _over_one_line(expr: expressions.Add) -> expressions.Expr:
    def divisors(term: expressions.Expr) -> tuple[expressions.Expr, ...]:
        term = term.operand if isinstance(term, expressions.Negate) else term
        return (
            term.divisors
            if isinstance(term, expressions.Product) and term.division == "derivative"
            else ()
        )

    def above(term: expressions.Expr) -> expressions.Expr:
        if isinstance(term, expressions.Negate):
            return algebra.negate(above(term.operand))
        assert isinstance(term, expressions.Product)
        return algebra.multiply(*term.factors)

    terms: list[expressions.Expr] = []
    for below, group in itertools.groupby(expr.terms, divisors):
        run = list(group)
        if below and len(run) > 1:
            run = [
                algebra.multiply(algebra.add(*map(above, run)), over=below, division="derivative")
            ]
        terms += run
    return algebra.add(*terms)
