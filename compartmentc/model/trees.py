"""Walking and rebuilding expressions."""

from collections.abc import Callable, Iterator

from compartmentc.model.expressions import (
    Add,
    Call,
    Compare,
    Each,
    Expr,
    If,
    LabelTest,
    LabelValue,
    Logic,
    Negate,
    Power,
    Product,
    Ref,
    Subscript,
    Sum,
    Time,
    Values,
)


def children(expr: Expr) -> tuple[Expr, ...]:
    match expr:
        case Product():
            return expr.factors + expr.divisors
        case Add():
            return expr.terms
        case Negate():
            return (expr.operand,)
        case Sum():
            return (expr.body,) if expr.where is None else (expr.body, expr.where)
        case Power():
            return (expr.base, expr.exponent)
        case Call():
            return expr.arguments
        case Compare() | Logic():
            return expr.operands
        case If():
            return (expr.condition, expr.then, expr.otherwise)
    return ()


def map_children(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """The same node, with `change` applied to each child."""
    match expr:
        case Product():
            factors, divisors = tuple(map(change, expr.factors)), tuple(map(change, expr.divisors))
            return Product(factors, divisors, expr.division)
        case Add():
            return Add(tuple(map(change, expr.terms)))
        case Negate():
            return Negate(change(expr.operand))
        case Sum():
            return Sum(expr.loops, change(expr.body), expr.where and change(expr.where))
        case Power():
            return Power(change(expr.base), change(expr.exponent))
        case Call():
            return Call(expr.function, tuple(map(change, expr.arguments)))
        case Compare():
            return Compare(tuple(map(change, expr.operands)), expr.operators)
        case Logic():
            return Logic(expr.operator, tuple(map(change, expr.operands)))
        case If():
            return If(change(expr.condition), change(expr.then), change(expr.otherwise))
    return expr


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node, in reading order."""
    pending = [expr]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(reversed(children(node)))


def names_in(expr: Expr) -> list[str]:
    """The quantities that an expression reads, in order of first appearance."""
    return list(dict.fromkeys(node.name for node in walk(expr) if isinstance(node, Ref)))


def mentions_time(expr: Expr) -> bool:
    return any(isinstance(node, Time) for node in walk(expr))


def subscripts_of(expr: Expr) -> tuple[Subscript, ...]:
    """The subscripts on this node itself."""
    match expr:
        case Ref() | Values():
            return expr.subscripts
        case LabelTest():
            return (expr.left, expr.right)
        case LabelValue():
            return (Each(expr.loop.variable),)
    return ()


def free_variables(expr: Expr) -> set[str]:
    """The index variables that an expression uses and does not bind."""
    found = {each.variable for each in subscripts_of(expr) if isinstance(each, Each)}
    for child in children(expr):
        found |= free_variables(child)
    if isinstance(expr, Sum):
        found -= {loop.variable for loop in expr.loops}
    return found
