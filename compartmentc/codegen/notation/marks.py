"""Display-only notation, such as dx/dt or x(0), as calls that no model can hold."""

from compartmentc.model.expressions import Call, Expr, LabelValue, Loop, Sum

MARKS = (
    *("d/dt", "partial", "differential", "at", "before", "after"),
    *("entry", "equality", "for_all", "index", "constant"),
)

CONSTANT = Call("constant")


def time_derivative(expr: Expr) -> Call:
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


def entry(matrix: Expr, row: Expr, column: Expr) -> Call:
    return Call("entry", (matrix, row, column))


def equality(left: Expr, right: Expr) -> Call:
    return Call("equality", (left, right))


def for_all(expr: Expr, loops: tuple[Loop, ...]) -> Call:
    """An expression that brings its own index variables, to stand outside an equation."""
    return Call("for_all", (Sum(loops, expr),))


def index_of(dimension: str) -> Call:
    """A dimension, with the letter that runs over it."""
    return Call("index", (LabelValue(Loop(dimension, dimension)),))
