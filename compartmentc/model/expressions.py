"""Resolved expressions. They keep the order in which the user wrote terms, and stay indexed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

# cumulative(e) and incidence(e, width), whose width is always there, as a Number.
INTEGRALS = ("cumulative", "incidence")

# Functions of a whole run, found in measures alone. R0 is a Call with no arguments.
SUMMARIES = ("final", "value_at", "peak", "peak_time", "first_time", "R0", "baseline")

# What a division by zero gives: "plain" follows IEEE arithmetic, in a "rate" 0/0 is 0, and in a
# "derivative" anything over 0 is 0. A model holds plain divisions; lowering brings in the others.
Division: TypeAlias = Literal["plain", "rate", "derivative"]


@dataclass(frozen=True)
class Loop:
    """An index variable that runs over a dimension. In `S[age]` both are called age."""

    variable: str
    dimension: str


@dataclass(frozen=True)
class Index:
    """A subscript that is an index variable plus `offset`, as in `S[age+1]`."""

    variable: str
    offset: int = 0


@dataclass(frozen=True)
class Label:
    """One label, by its position in the dimension."""

    position: int
    text: str = field(default="", compare=False)


Subscript: TypeAlias = Index | Label


@dataclass(frozen=True)
class Number:
    """`text` is the user's spelling, such as 1e6, 2020-04-01 or pi; a derived number has none."""

    value: float
    text: str = field(default="", compare=False)


@dataclass(frozen=True)
class Time:
    pass


@dataclass(frozen=True)
class Ref:
    """A named quantity, with one subscript for each of its dimensions."""

    name: str
    subscripts: tuple[Subscript, ...] = ()


@dataclass(frozen=True, eq=False)
class ArrayLiteral:
    """Numbers from a list or a table, with one axis for each subscript, in label order."""

    numbers: np.ndarray
    subscripts: tuple[Subscript, ...]
    file: str = ""


@dataclass(frozen=True)
class LabelValue:
    """The number that a numeric label stands for."""

    loop: Loop


@dataclass(frozen=True)
class LabelTest:
    """A comparison of two labels of one dimension, by position."""

    operator: str
    left: Subscript
    right: Subscript
    dimension: str


@dataclass(frozen=True)
class Sum:
    loops: tuple[Loop, ...]
    body: "Expr"
    where: "Expr | None" = None


@dataclass(frozen=True)
class Add:
    """`a - b` is Add((a, Negate(b)))."""

    terms: tuple["Expr", ...]


@dataclass(frozen=True)
class Negate:
    operand: "Expr"


@dataclass(frozen=True)
class Product:
    """A chain such as `a/b*c`: all its factors over all its divisors. There is always a factor."""

    factors: tuple["Expr", ...]
    divisors: tuple["Expr", ...] = ()
    division: Division = "plain"


@dataclass(frozen=True)
class Power:
    base: "Expr"
    exponent: "Expr"


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Expr", ...] = ()


@dataclass(frozen=True)
class Compare:
    """A chain such as `a <= t < b`, with one operator fewer than operands."""

    operands: tuple["Expr", ...]
    operators: tuple[str, ...]

    @property
    def links(self) -> Iterator[tuple["Expr", str, "Expr"]]:
        """Each single comparison, as left side, operator and right side."""
        return zip(self.operands, self.operators, self.operands[1:], strict=False)


@dataclass(frozen=True)
class Logic:
    operator: Literal["and", "or", "not"]
    operands: tuple["Expr", ...]


@dataclass(frozen=True)
class If:
    condition: "Expr"
    then: "Expr"
    otherwise: "Expr"


# LabelTest, Compare and Logic are conditions. As numbers they are 1 or 0, and as a condition a
# number holds unless it is 0.
Expr: TypeAlias = (
    Number
    | Time
    | Ref
    | ArrayLiteral
    | LabelValue
    | LabelTest
    | Sum
    | Add
    | Negate
    | Product
    | Power
    | Call
    | Compare
    | Logic
    | If
)


# An expression with the loops around it.
ExprInLoops: TypeAlias = tuple[Expr, tuple[Loop, ...]]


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
    """Every node, in pre-order."""
    stack = [expr]
    while stack:
        node = stack.pop()
        yield node
        stack.extend(reversed(children(node)))


def walk_in_loops(expr: Expr, loops: tuple[Loop, ...] = ()) -> Iterator[ExprInLoops]:
    """As `walk`, with the loops around each node: `loops`, then those of enclosing sums."""
    stack = [(expr, loops)]
    while stack:
        node, loops = stack.pop()
        yield node, loops
        inner = loops_inside(node, loops)
        stack += [(child, inner) for child in reversed(children(node))]


def loops_inside(expr: Expr, loops: tuple[Loop, ...]) -> tuple[Loop, ...]:
    """The loops around the children of a node that stands in `loops`."""
    return loops + expr.loops if isinstance(expr, Sum) else loops


def names_in(expr: Expr) -> list[str]:
    """The quantities that an expression reads, in order of first appearance."""
    return list(dict.fromkeys(node.name for node in walk(expr) if isinstance(node, Ref)))


def mentions_time(expr: Expr) -> bool:
    return any(isinstance(node, Time) for node in walk(expr))


def subscripts_of(expr: Expr) -> tuple[Subscript, ...]:
    """The subscripts on this node itself."""
    match expr:
        case Ref() | ArrayLiteral():
            return expr.subscripts
        case LabelTest():
            return (expr.left, expr.right)
        case LabelValue():
            return (Index(expr.loop.variable),)
    return ()


def free_variables(expr: Expr) -> set[str]:
    """The index variables that an expression uses and does not bind."""
    variables = {x.variable for x in subscripts_of(expr) if isinstance(x, Index)}
    for child in children(expr):
        variables |= free_variables(child)
    if isinstance(expr, Sum):
        variables -= {loop.variable for loop in expr.loops}
    return variables
