"""Expressions as text in the model language, with no more brackets than they need.

They are text rather than `Expr` because inlining function definitions can double a formula at each
level. The length and the hash of a string cost nothing, so the limits are checked at every node.
"""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from compartmentc.language.source import RESERVED_WORDS

CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)

_NAME = re.compile(rf"(?<![\w.])(?!(?:{'|'.join(RESERVED_WORDS)})\b)[A-Za-z_]\w*\b(?!\()")
_NUMBER = re.compile(r"-?\d[\d.]*(e[-+]?\d+)?")


class TextExpr(NamedTuple):
    text: str
    precedence: int = ATOM

    def bracketed(self, precedence: int) -> str:
        """The text, for a place that needs at least this precedence."""
        return self.text if self.precedence >= precedence else f"({self.text})"

    @property
    def names(self) -> list[str]:
        return _NAME.findall(self.text)

    @property
    def value(self) -> float | None:
        """The number, if this is no more than one."""
        return float(self.text) if _NUMBER.fullmatch(self.text) else None

    @property
    def is_negated(self) -> bool:
        """Whether a leading minus sign applies to all of it."""
        return self.text[0] == "-" and self.precedence >= PRODUCT

    def renamed(self, new_name: Callable[[str], str]) -> "TextExpr":
        return TextExpr(_NAME.sub(lambda match: new_name(match[0]), self.text), self.precedence)


ZERO, ONE, TIME = TextExpr("0"), TextExpr("1"), TextExpr("t")


def number(value: float) -> TextExpr:
    text = re.sub(r"e\+?(-?)0*", r"e\1", repr(value + 0.0).removesuffix(".0"))
    return TextExpr(text, SIGN if value < 0 else ATOM)


def total(terms: Iterable[TextExpr]) -> TextExpr:
    first, *others = [term for term in terms if term != ZERO] or [ZERO]
    texts = [term.bracketed(SUM) for term in others]
    added = "".join(f" - {text[1:]}" if text[0] == "-" else f" + {text}" for text in texts)
    return TextExpr(first.bracketed(SUM) + added, SUM) if others else first


def negated(formula: TextExpr) -> TextExpr:
    if formula == ZERO:
        return ZERO
    if formula.is_negated:
        rest = formula.text[1:]
        return TextExpr(rest, ATOM if re.fullmatch(r"[\w.]+", rest) else PRODUCT)
    precedence = PRODUCT if formula.precedence == PRODUCT else SIGN
    return TextExpr(f"-{formula.bracketed(PRODUCT)}", precedence)


def difference(first: TextExpr, second: TextExpr) -> TextExpr:
    """Folded, if both are numbers."""
    if first.value is None or second.value is None:
        return total([first, negated(second)])
    return number(first.value - second.value)


def product(factors: Iterable[TextExpr]) -> TextExpr:
    first, *others = [factor for factor in factors if factor != ONE] or [ONE]
    texts = [x.bracketed(ATOM if x.text[0] == "-" else PRODUCT) for x in others]
    return TextExpr("*".join([first.bracketed(PRODUCT), *texts]), PRODUCT) if others else first


def ratio(numerator: TextExpr, denominator: TextExpr) -> TextExpr:
    if denominator == ONE:
        return numerator
    return TextExpr(f"{numerator.bracketed(PRODUCT)}/{denominator.bracketed(POWER)}", PRODUCT)


def power(base: TextExpr, exponent: TextExpr) -> TextExpr:
    return TextExpr(f"{base.bracketed(ATOM)}^{exponent.bracketed(ATOM)}", POWER)


def call(function: str, *arguments: TextExpr) -> TextExpr:
    return TextExpr(f"{function}({', '.join(argument.text for argument in arguments)})")


def comparison(operator: str, *operands: TextExpr) -> TextExpr:
    return TextExpr(f" {operator} ".join(x.bracketed(SUM) for x in operands), COMPARISON)


def condition(formula: TextExpr) -> TextExpr:
    """SBML takes any number but 0 as true."""
    return formula if OR <= formula.precedence <= COMPARISON else comparison("!=", formula, ZERO)


def logic(word: str, operands: Iterable[TextExpr]) -> TextExpr:
    level = OR if word == "or" else AND
    return TextExpr(f" {word} ".join(condition(x).bracketed(level) for x in operands), level)


def logical_not(formula: TextExpr) -> TextExpr:
    return TextExpr(f"not {condition(formula).bracketed(ATOM)}", NOT)


def if_else(then: TextExpr, test: TextExpr, otherwise: TextExpr) -> TextExpr:
    return TextExpr(f"{then.bracketed(OR)} if {condition(test).text} else {otherwise.text}", CHOICE)
