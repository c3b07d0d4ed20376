"""Declared units, and the power of one unit in a formula.

Pint is asked only about words that are neither times nor counts.
"""

import difflib
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache
from typing import Any

from compartmentc.language import limits
from compartmentc.language.context import Context
from compartmentc.language.resolver import constant
from compartmentc.language.source import Node
from compartmentc.model import expressions as e
from compartmentc.model.evaluation import fold_constant
from compartmentc.model.functions import FUNCTIONS
from compartmentc.model.spec import DAYS_IN

_ABBREVIATIONS = {
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "hr": "hour",
    "d": "day",
    "wk": "week",
    "mo": "month",
    "y": "year",
    "yr": "year",
}
# Times that no model runs in. To Pint a quarter is a mass, and a decade a ratio.
_OTHER_DAYS_IN = {
    "fortnight": 14.0,
    **dict.fromkeys(("quarter", "qtr"), DAYS_IN["year"] / 4),
    "annum": DAYS_IN["year"],
    "decade": 10 * DAYS_IN["year"],
}
_COUNTS = {
    *("person", "people", "individual", "capita", "head", "case", "death", "birth", "infection"),
    *("contact", "partner", "act", "injection", "dose", "test", "bed", "patient", "household"),
    *("host", "vector", "animal", "mosquito", "mosquitoe", "bite", "cell", "virion", "count"),
    "dimensionless",
}
# Pint reads "rats" as ronna-atmospheres, so a prefix is accepted only on these.
_PREFIXED = ("meter", "liter", "gram", "mole", "second")

TIME = "time"

# The power of time and of each other physical unit. Counts have none, and no power is 0.
Powers = dict[str, Fraction]


@dataclass(frozen=True)
class _BaseUnit:
    """A time has `days`. Any other physical unit has a `name` and a `dimensionality`."""

    days: float | None = None
    name: str = ""
    dimensionality: str = ""


def time_unit(word: str) -> str | None:
    singular = word.lower().removesuffix("s")
    if singular in DAYS_IN:
        return singular
    return _ABBREVIATIONS.get(word) or (None if len(singular) < 2 else _ABBREVIATIONS.get(singular))


def _misspelt_time_unit(word: str) -> str | None:
    word = word.lower()
    shuffled = [unit for unit in DAYS_IN if sorted(unit) == sorted(word)]
    close = difflib.get_close_matches(word, DAYS_IN, cutoff=0.74)
    close = close or difflib.get_close_matches(word, _OTHER_DAYS_IN, cutoff=0.85)
    return next(iter(shuffled or close), None)


def _lookup_unit(word: str) -> _BaseUnit | None:
    """None for a word that is not known."""
    if unit := time_unit(word):
        return _BaseUnit(days=DAYS_IN[unit])
    singular = word.lower().removesuffix("s")
    if singular in _OTHER_DAYS_IN:
        return _BaseUnit(days=_OTHER_DAYS_IN[singular])
    if singular in _COUNTS:
        return _BaseUnit()

    # Looking a single name up does not go through Pint's parser of expressions.
    registry = _registry()
    for prefix, name, _ in registry.parse_unit_name(word):
        if prefix and name not in _PREFIXED:
            continue
        name = prefix + name
        dimensionality = str(registry.get_dimensionality(registry.UnitsContainer({name: 1})))
        if dimensionality == "[time]":
            return _BaseUnit(days=registry.convert(1.0, name, "day"))
        return _BaseUnit(name=name, dimensionality=dimensionality)
    return None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@dataclass(frozen=True)
class Unit:
    """A value in this unit, times `scale`, is in the model's unit of time."""

    powers: Powers
    scale: float
    text: str = field(compare=False)
    # The words that it is per and that are not known, such as semester. They are taken as counts.
    per_unknown: tuple[str, ...] = field(default=(), compare=False)


def read_unit(context: Context, node: Node) -> Unit:
    powers: Powers = defaultdict(Fraction)
    logarithm = 0.0
    scale = 1.0
    per_unknown = []
    for word, power in _words(context, node[0], Fraction(1)):
        base = _read_word(context, word)
        if base.days is not None:
            ratio = base.days / _days_in_model_unit(context, word)
            logarithm += abs(power * math.log10(ratio))
            if logarithm > 100:
                raise context.error("E250", "this unit is too far from the model's own", node)
            powers[TIME] += power
            scale = scale * ratio ** float(power) if power > 0 else scale / ratio ** float(-power)
        elif base.name:
            powers[base.name] += power
        elif power < 0 and _lookup_unit(word.word) is None:
            per_unknown.append(word.word)
    text = context.source.code[node.start : node.end].replace(" ", "")
    # A node's span leaves out the brackets at its ends.
    unclosed = text.count("(") - text.count(")")
    text = "(" * -unclosed + text + ")" * unclosed
    powers = {name: power for name, power in powers.items() if power}
    return Unit(powers, scale, text, tuple(per_unknown))


def _words(context: Context, node: Node, power: Fraction) -> list[tuple[Node, Fraction]]:
    if abs(power) > limits.UNIT_EXPONENT:
        message = f"a unit's exponent is past the limit of {limits.UNIT_EXPONENT}"
        raise context.error("E250", message, node)
    if node.word:
        return [(node, power)]
    if node.kind == "NUMBER" and float(node.text) == 1:
        return []
    if node.kind == "power":
        exponent = Fraction(constant(context, node[1])).limit_denominator(100)
        return _words(context, node[0], power * exponent)
    if node.kind == "factors":
        signs = [1, *(1 if sign.text == "*" else -1 for sign in node.children[1::2])]
        parts = zip(signs, node.children[::2], strict=True)
        return [word for sign, part in parts for word in _words(context, part, sign * power)]
    hint = "A unit is like day, 1/week or km^2/(person*day). A factor belongs in the value."
    raise context.error("E250", f"'{context.text(node)}' cannot be part of a unit", node, hint)


def _read_word(context: Context, node: Node) -> _BaseUnit:
    word = node.word
    base = _lookup_unit(word)
    if base is None:
        if unit := _misspelt_time_unit(word):
            raise context.error("E250", f"'{word}' is not a unit", node, f"Did you mean '{unit}'?")
        message = f"'{word}' is not a known unit, so it is taken as a count and not converted"
        context.report("N304", message, node, "If it is a time, use day, week, month or year.")
        return _BaseUnit()

    if base.dimensionality == "dimensionless" or "[time]" in base.dimensionality:
        hint = "Give a share as a fraction with 'unit 1', and write a time out, as in km/hour."
        raise context.error("E251", f"'{word}' would need converting", node, hint)
    if base.name:
        other = context.physical_units.setdefault(base.dimensionality, base.name)
        if other != base.name:
            message = f"the model uses both {other} and {base.name}, and converts only times"
            raise context.error("E251", message, node, f"Give every such value in {other}.")
    return base


def _days_in_model_unit(context: Context, node: Node) -> float:
    if not context.clock.unit:
        message = f"'{node.word}' cannot be converted, since the model's time has no unit"
        raise context.error("E252", message, node, "State it, as in 'time 0 to 100 unit day'.")
    return DAYS_IN[context.clock.unit]


def power_in(expr: e.Expr, powers: Mapping[str, float]) -> float:
    """The power of one unit in an expression, from that in each name; NaN if its parts differ."""
    match expr:
        case e.Ref():
            return powers.get(expr.name, 0)
        case e.Product():
            numerator = sum(power_in(factor, powers) for factor in expr.factors)
            return numerator - sum(power_in(divisor, powers) for divisor in expr.divisors)
        case e.Power():
            base, exponent = power_in(expr.base, powers), fold_constant(expr.exponent)
            return base and base * (math.nan if exponent is None else exponent)
        case e.Call(name) if name in FUNCTIONS and FUNCTIONS[name].units != "none":
            power = common_power(expr.arguments, powers)
            return power / 2 if FUNCTIONS[name].units == "root" else power
        case e.Add():
            return common_power(expr.terms, powers)
        case e.If():
            return common_power((expr.then, expr.otherwise), powers)
        case e.Negate(operand) | e.Sum(_, operand):
            return power_in(operand, powers)
    return 0


def common_power(parts: Iterable[e.Expr], powers: Mapping[str, float]) -> float:
    """The power that all parts share, or NaN. Zero is the same in every unit."""
    distinct = {power_in(part, powers) for part in parts if part != e.Number(0)} or {0}
    return distinct.pop() if len(distinct) == 1 else math.nan
