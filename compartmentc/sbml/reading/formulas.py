"""Expressions as text in the model language, with no more brackets than they need."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from compartmentc.language.source import RESERVED_WORDS

CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)

_NAME = re.compile(rf"(?<![\w.])(?!(?:{'|'.join(RESERVED_WORDS)})\b)[A-Za-z_]\w*\b(?!\()")
_NUMBER = re.compile(r"-?\d[\d.]*(e[-+]?\d+)?")


class Formula(NamedTuple):
    text: str
    binding: int = ATOM

    def within(self, binding: int) -> str:
        """The text, for a place that needs at least this binding."""
        return self.text if self.binding >= binding else f"({self.text})"

    @property
    def names(self) -> list[str]:
        return _NAME.findall(self.text)

    @property
    def value(self) -> float | None:
        """The number, if this is no more than one."""
        return float(self.text) if _NUMBER.fullmatch(self.text) else None

    def renamed(self, new_name: Callable[[str], str]) -> "Formula":
        return Formula(_NAME.sub(lambda match: new_name(match[0]), self.text), self.binding)


ZERO, ONE = Formula("0"), Formula("1")


def number(value: float) -> Formula:
    text = re.sub(r"e\+?(-?)0*", r"e\1", repr(value + 0.0).removesuffix(".0"))
    return Formula(text, SIGN if value < 0 else ATOM)


def total(terms: Iterable[Formula]) -> Formula:
    first, *others = [term for term in terms if term != ZERO] or [ZERO]
    texts = [term.within(SUM) for term in others]
    added = "".join(f" - {text[1:]}" if text[0] == "-" else f" + {text}" for text in texts)
    return Formula(first.within(SUM) + added, SUM) if others else first


def negated(formula: Formula) -> Formula:
    if formula == ZERO:
        return ZERO
    if formula.text[0] == "-" and formula.binding >= PRODUCT:
        rest = formula.text[1:]
        return Formula(rest, ATOM if re.fullmatch(r"[\w.]+", rest) else PRODUCT)
    return Formula(f"-{formula.within(PRODUCT)}", PRODUCT if formula.binding == PRODUCT else SIGN)


def difference(first: Formula, second: Formula) -> Formula:
    """Worked out, if both are numbers."""
    if first.value is None or second.value is None:
        return total([first, negated(second)])
    return number(first.value - second.value)


def product(factors: Iterable[Formula]) -> Formula:
    first, *others = [factor for factor in factors if factor != ONE] or [ONE]
    texts = [each.within(ATOM if each.text[0] == "-" else PRODUCT) for each in others]
    return Formula("*".join([first.within(PRODUCT), *texts]), PRODUCT) if others else first


def ratio(top: Formula, bottom: Formula) -> Formula:
    if bottom == ONE:
        return top
    return Formula(f"{top.within(PRODUCT)}/{bottom.within(POWER)}", PRODUCT)


def power(base: Formula, exponent: Formula) -> Formula:
    return Formula(f"{base.within(ATOM)}^{exponent.within(ATOM)}", POWER)


def call(function: str, *arguments: Formula) -> Formula:
    return Formula(f"{function}({', '.join(argument.text for argument in arguments)})")


def comparison(operator: str, *operands: Formula) -> Formula:
    return Formula(f" {operator} ".join(operand.within(SUM) for operand in operands), COMPARISON)


def condition(formula: Formula) -> Formula:
    """SBML takes any number but 0 as true."""
    return formula if OR <= formula.binding <= COMPARISON else comparison("!=", formula, ZERO)


def logic(word: str, operands: Iterable[Formula]) -> Formula:
    binding = OR if word == "or" else AND
    return Formula(f" {word} ".join(condition(each).within(binding) for each in operands), binding)


def denial(formula: Formula) -> Formula:
    return Formula(f"not {condition(formula).within(ATOM)}", NOT)


def choice(then: Formula, test: Formula, otherwise: Formula) -> Formula:
    return Formula(f"{then.within(OR)} if {condition(test).text} else {otherwise.text}", CHOICE)
