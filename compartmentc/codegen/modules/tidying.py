"""Rewrite a program's statements for a human reader, without changing what they compute."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from compartmentc.model import expressions as e
from compartmentc.model.evaluation import evaluate
from compartmentc.model.trees import map_children, names_in
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic import program as p
from compartmentc.symbolic.instants import has_come, just_after, lookup_time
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


def without_overrides(expr: e.Expr) -> e.Expr:
    """The formula that holds for a parameter or an initial value that is not set."""
    match expr:
        case e.If(e.Call("isnan", (e.Ref(name),)), formula) if name.endswith(p.given("")):
            return formula
        case e.Ref(name) if name.endswith(p.tangent(p.given(""))):
            return a.ZERO
        case e.Add():
            return a.add(*map(without_overrides, expr.terms))
    return expr


def _is_idle(line: Assign) -> bool:
    """Whether this checks a timetable that is all numbers, and sound."""
    is_check = line.target.name == p.START and line.mode == "add"
    return is_check and not names_in(line.value) and not line.loops and evaluate(line.value) == 0


def _stops_move(stages: Stages) -> bool:
    """Whether the time of any stop depends on a parameter or on the state."""
    times = (p.tangent(p.START), p.tangent(p.NEXT_STOP))
    shifts = [x for x in stages["setup"] + stages["decide"] if x.target.name in times]
    return bool(stages["guards"]) or any(map(is_tangent, p.names_read(shifts)))


def _unshifted(lines: Sequence[Assign]) -> tuple[Assign, ...]:
    def plain(expr: e.Expr) -> e.Expr:
        match expr:
            case e.Call("reached_in_turn"):
                expr = a.call("reached", *expr.arguments[:2])
            case e.Call("lookup"):
                expr = a.call("lookup", *expr.arguments[:3])
        return map_children(expr, plain)

    kept = (line for line in lines if line.target.name != p.tangent(p.NEXT_STOP))
    return tuple(replace(line, value=plain(line.value)) for line in kept)


def _as_calls(expr: e.Expr) -> e.Expr:
    """Fold the comparisons of instants back into calls, which the module has functions for."""
    match expr:
        case e.Logic("or", (e.Compare((_, time)), e.Logic("and", (_, e.Compare((_, shift)))))) if (
            expr == has_come(time, shift)
        ):
            expr = a.call("reached_in_turn", e.Time(), time, e.Ref(p.TIME_SHIFT), shift)
        case e.Compare((_, time)) if expr == has_come(time):
            expr = a.call("reached", e.Time(), time)
        case e.Compare((left, right), ("!=",)) if left == right:
            expr = a.call("isnan", left)
        case e.Call("lookup", (knots, table, time)):
            shifts = (e.Ref(p.TIME_SHIFT),) if time == lookup_time(True) else ()
            return a.call("lookup", knots, table, e.Time(), *shifts)
        case e.Add((time, _)) if expr == just_after(time):
            expr = a.call("just_after", time)
        case e.Product((x,), (e.Negate(one),)) if a.is_one(one):
            return _as_calls(a.negate(x))
    return map_children(expr, _as_calls)


def _inlined(lines: Sequence[Assign], kept: set[str]) -> tuple[Assign, ...]:
    """Put a held condition back where it was written, if nothing outside this stage reads it."""
    known: dict[e.Expr, e.Expr] = {}

    def fill(expr: e.Expr) -> e.Expr:
        if isinstance(expr, e.Ref):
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

    def shorten(expr: e.Expr, own: Assign | None) -> e.Expr:
        if own and isinstance(expr, e.Product | e.Call | e.Power) and expr == own.value:
            return own.target
        expr = map_children(expr, lambda child: shorten(child, own))
        return _over_one_line(expr) if isinstance(expr, e.Add) else expr

    def owner(line: Assign) -> Assign | None:
        own = once.get(line.target.name.removesuffix(p.tangent("")))
        return own if own and own.target.name + p.tangent("") == line.target.name else None

    return tuple(
        replace(x, value=shorten(x.value, owner(x))) if is_tangent(x.target.name) else x
        for x in lines
    )


def _over_one_line(expr: e.Add) -> e.Expr:
    def divisors(term: e.Expr) -> tuple[e.Expr, ...]:
        term = term.operand if isinstance(term, e.Negate) else term
        return term.divisors if isinstance(term, e.Product) and term.division == "slope" else ()

    def above(term: e.Expr) -> e.Expr:
        if isinstance(term, e.Negate):
            return a.negate(above(term.operand))
        assert isinstance(term, e.Product)
        return a.multiply(*term.factors)

    terms: list[e.Expr] = []
    for below, group in itertools.groupby(expr.terms, divisors):
        run = list(group)
        if below and len(run) > 1:
            run = [a.multiply(a.add(*map(above, run)), over=below, division="slope")]
        terms += run
    return a.add(*terms)
