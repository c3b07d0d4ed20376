"""A parameter's declared unit, built from the syntax tree, and a unit's power in a formula."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from compartmentc.language import limits
from compartmentc.language.context import Context
from compartmentc.language.folding import folded
from compartmentc.language.resolver import constant
from compartmentc.language.syntax import Node
from compartmentc.language.unit_words import Meaning, meaning_of, misspelt_time_unit
from compartmentc.model import expressions as e
from compartmentc.model.clock import DAYS_IN

TIME = "time"

# The power of time and of each other physical unit. Counts have none, and no power is 0.
Powers = dict[str, Fraction]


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
        meaning = _meaning(context, word)
        if meaning.days is not None:
            ratio = meaning.days / _days_in_model_unit(context, word)
            logarithm += abs(power * math.log10(ratio))
            if logarithm > 100:
                raise context.error("E250", "this unit is too far from the model's own", node)
            powers[TIME] += power
            scale = scale * ratio ** float(power) if power > 0 else scale / ratio ** float(-power)
        elif meaning.name:
            powers[meaning.name] += power
        elif power < 0 and meaning_of(word.word) is None:
            per_unknown.append(word.word)
    text = context.source.code[node.start : node.end].replace(" ", "")
    text = (
        "(" * (text.count(")") - text.count("(")) + text + ")" * (text.count("(") - text.count(")"))
    )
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


def _meaning(context: Context, node: Node) -> Meaning:
    word = node.word
    meaning = meaning_of(word)
    if meaning is None:
        if unit := misspelt_time_unit(word):
            raise context.error("E250", f"'{word}' is not a unit", node, f"Did you mean '{unit}'?")
        message = f"'{word}' is not a known unit, so it is taken as a count and not converted"
        context.report("N304", message, node, "If it is a time, use day, week, month or year.")
        return Meaning()

    if meaning.measures == "dimensionless" or "[time]" in meaning.measures:
        hint = "Give a share as a fraction with 'unit 1', and write a time out, as in km/hour."
        raise context.error("E251", f"'{word}' would need converting", node, hint)
    if meaning.name:
        other = context.physical_units.setdefault(meaning.measures, meaning.name)
        if other != meaning.name:
            message = f"the model uses both {other} and {meaning.name}, and converts only times"
            raise context.error("E251", message, node, f"Give every such value in {other}.")
    return meaning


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
            above = sum(power_in(factor, powers) for factor in expr.factors)
            return above - sum(power_in(divisor, powers) for divisor in expr.divisors)
        case e.Power():
            base, exponent = power_in(expr.base, powers), folded(expr.exponent)
            return base and base * (math.nan if exponent is None else exponent)
        case e.Call("sqrt"):
            return power_in(expr.arguments[0], powers) / 2
        case e.Call("abs" | "min" | "max" | "mod" | "floor" | "ceil"):
            return common_power(expr.arguments, powers)
        case e.Add():
            return common_power(expr.terms, powers)
        case e.If():
            return common_power((expr.then, expr.otherwise), powers)
        case e.Negate(operand) | e.Sum(_, operand):
            return power_in(operand, powers)
    return 0


def common_power(parts: Iterable[e.Expr], powers: Mapping[str, float]) -> float:
    """Zero is the same in every unit."""
    found = {power_in(part, powers) for part in parts if part != e.Number(0)} or {0}
    return found.pop() if len(found) == 1 else math.nan
