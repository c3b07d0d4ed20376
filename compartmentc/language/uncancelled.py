"""Warns of a unit that nothing cancels, as when `1/m` is meant per month and is read per metre.

The checks of dimensions let a product with an undeclared name in it pass. Here such a name is taken
to bring no unit but time. Variables and inputs cannot declare one, so they may bring any.
"""

import math
from collections.abc import Iterator, Mapping

from compartmentc.diagnostics import Diagnostic
from compartmentc.language.reading import formulas_of, names_behind
from compartmentc.language.units import TIME, Unit, common_power, power_in
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.trees import children, mentions_time, walk


def uncancelled_units(
    spec: Spec, units: Mapping[str, Unit], order: list[str]
) -> Iterator[Diagnostic]:
    rates = [flow.rate for flow in spec.flows]
    for word in sorted({word for unit in units.values() for word in unit.powers} - {TIME}):
        declared = {name: float(unit.powers.get(word, 0)) for name, unit in units.items()}
        for name in _left_over(spec, order, declared, [*rates, *_counts_and_times(spec)]):
            message = f"'{name}' is in {units[name].text}, and nothing cancels its {word}"
            hint = (
                "If a time is meant, write it out, as in 'month'. "
                f"If not, declare the unit of what cancels the {word}."
            )
            yield Diagnostic("W311", message, spec.quantities[name].place, hint)

    # Counts need no cancelling, so an unknown word is doubted only in a rate with no other time.
    for word in sorted({word for unit in units.values() for word in unit.per_unknown}):
        timed = {name for name, unit in units.items() if TIME in unit.powers}
        untimed = [rate for rate in rates if timed.isdisjoint(names_behind(spec, [rate]))]
        declared = {name: -float(word in unit.per_unknown) for name, unit in units.items()}
        for name in _left_over(spec, order, declared, untimed):
            message = f"'{name}' is per {word}, which is no known time, so it is not converted"
            hint = "If it is a time, use day, week, month, quarter or year. If not, add the time."
            yield Diagnostic("W311", message, spec.quantities[name].place, hint)


def _counts_and_times(spec: Spec) -> Iterator[e.Expr]:
    """Besides rates, these can have no unit but time."""
    for transfer in spec.transfers:
        yield from filter(None, (transfer.rate, transfer.at, transfer.period))
    yield from (clause.value for each in spec.compartments for clause in each.clauses)
    for formula in (each for owner in spec.lets + spec.flows for each in formulas_of(owner)):
        for node in walk(formula):
            if isinstance(node, e.Compare) and e.Time() in node.operands:
                yield from node.operands
            elif isinstance(node, e.Call) and node.function in ("exp", "sin", "cos", "tanh"):
                yield from filter(mentions_time, node.arguments)


def _left_over(
    spec: Spec, order: list[str], declared: Mapping[str, float], formulas: list[e.Expr]
) -> list[str]:
    """The parameters whose unit is left in one of the formulas. `declared` has its powers."""
    powers = {each.name: math.nan for each in spec.variables + spec.series}
    for name in order:
        if definition := formulas_of(spec.quantities.get(name)):
            powers[name] = common_power(definition, powers)
        if declared.get(name):
            powers[name] = declared[name]

    found: dict[str, None] = {}
    pending, opened = list(formulas), set()
    while pending:
        expr = pending.pop()
        power = power_in(expr, powers)
        if abs(power) > 1e-9:
            found |= {name: None for name in names_behind(spec, [expr]) if declared.get(name)}
        elif math.isnan(power):
            # Its terms differ, so each is judged alone.
            match expr:
                case e.Product():
                    mixed = [x for x in expr.factors if math.isnan(power_in(x, powers))]
                    rest = tuple(x for x in expr.factors if x not in mixed)
                    if len(mixed) == 1 and power_in(e.Product(rest, expr.divisors), powers) == 0:
                        pending += mixed
                case e.Ref(name) if name not in opened:
                    opened.add(name)
                    pending += formulas_of(spec.quantities[name])
                case e.Add() | e.Negate() | e.Sum() | e.If():
                    pending += children(expr)
    return list(found)
