"""Resolved expressions. They keep the order in which the user wrote terms, and stay indexed."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import numpy as np

# Functions of numbers. Only min and max take more than two arguments.
MATH_FUNCTIONS = (
    *("exp", "log", "sqrt", "sin", "cos", "tanh"),
    *("abs", "min", "max", "floor", "ceil", "mod", "factorial"),
)

# cumulative(e) and incidence(e, width), whose width is always there, as a Number.
INTEGRALS = ("cumulative", "incidence")

# Functions of a whole run, found in measures alone. R0 is a Call with no arguments.
SUMMARIES = ("final", "value_at", "peak", "peak_time", "first_time", "R0", "baseline")

# What a division by zero gives: "plain" follows IEEE arithmetic, in a "rate" 0/0 is 0, and in a
# "slope" anything over 0 is 0. A model holds plain divisions; lowering brings in the others.
Division: TypeAlias = Literal["plain", "rate", "slope"]


@dataclass(frozen=True)
class Loop:
    """An index variable that runs over a dimension. In `S[age]` both are called age."""

    variable: str
    dimension: str


@dataclass(frozen=True)
class Each:
    """The label that an index variable stands at, or the one `offset` places further on."""

    variable: str
    offset: int = 0


@dataclass(frozen=True)
class Label:
    """One label, by its position in the dimension."""

    position: int
    text: str = field(default="", compare=False)


Subscript: TypeAlias = Each | Label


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
class Values:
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
    | Values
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
