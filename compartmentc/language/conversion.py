"""Brings a parameter's formula into its declared unit.

Names in a formula give their values in the model's unit of time. So `1/D`, with D in weeks and the
model in days, is per day, and has to be turned back before it can be a value in `1/week`.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from compartmentc.diagnostics import refuse
from compartmentc.language.findings import Findings
from compartmentc.language.units import TIME, Unit, common_power, power_in
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Let, Parameter


def convert_formulas(
    spec: Spec, units: Mapping[str, Unit], order: list[str], findings: Findings
) -> Spec:
    powers: dict[str, float] = {}
    for name in order:
        if unit := units.get(name):
            # A unit such as hour/day is converted although no power of time is left in it.
            powers[name] = float(unit.powers.get(TIME, 0)) or (0 if unit.scale == 1 else math.nan)
        elif isinstance(quantity := spec.quantities.get(name), Parameter | Let):
            powers[name] = common_power((clause.value for clause in quantity.clauses), powers)

    def converted(name: str, clause: Clause) -> Clause:
        unit = units.get(name)
        if unit is None or unit.scale == 1 or (power := power_in(clause.value, powers)) == 0:
            return clause
        if math.isclose(power, powers[name]):
            return replace(clause, value=e.Product((clause.value,), (e.Number(unit.scale),)))
        message = f"it is not clear which parts of this formula are in {unit.text}"
        hint = "Make each number that has a unit a parameter, and declare its unit."
        findings.add(*refuse("E254", message, clause.place, hint).diagnostics)
        return clause

    parameters = tuple(
        replace(each, clauses=tuple(converted(each.name, clause) for clause in each.clauses))
        for each in spec.parameters
    )
    scenarios = tuple(
        replace(
            each,
            settings=tuple(replace(s, clause=converted(s.name, s.clause)) for s in each.settings),
        )
        for each in spec.scenarios
    )
    return replace(spec, parameters=parameters, scenarios=scenarios)
