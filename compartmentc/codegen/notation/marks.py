"""Notation that equations need and the language lacks, as calls that no model can hold."""

from compartmentc.model.expressions import Call, Expr

MARKS = ("d/dt", "partial", "differential", "at", "before", "after")


def rate_of(expr: Expr) -> Call:
    return Call("d/dt", (expr,))


def partial(expr: Expr, by: Expr) -> Call:
    return Call("partial", (expr, by))


def differential(expr: Expr) -> Call:
    return Call("differential", (expr,))


def at(expr: Expr, time: Expr) -> Call:
    return Call("at", (expr, time))


def before(expr: Expr) -> Call:
    """The value just before a jump."""
    return Call("before", (expr,))


def after(expr: Expr) -> Call:
    return Call("after", (expr,))
