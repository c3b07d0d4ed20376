"""The `Model` record of a generated module: all that its solver must know by name."""

import math
from collections.abc import Iterable
from typing import Any

from compartmentc.codegen.modules import layout
from compartmentc.codegen.modules.identifiers import Identifiers
from compartmentc.codegen.modules.layout import Raw
from compartmentc.model.clock import DAYS_IN
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow
from compartmentc.symbolic import program as p
from compartmentc.symbolic.program import Program


def describe(spec: Spec, program: Program, names: Identifiers) -> dict[str, Any]:
    clock = spec.clock
    integrals = [name for name in program.states if name not in spec.quantities]
    public = {name: names.of(name) for name in (*integrals, *program.reported)}
    public |= {name: name for name in spec.quantities}
    spelling = {name: names.of(name) for name in spec.quantities if names.of(name) != name}
    for state in program.states:
        if (slope := names.of(p.slope(state))) != f"d{public[state]}_dt":
            spelling[f"{public[state]}'"] = slope

    def shapes(members: Iterable[str]) -> dict[str, tuple[str, ...]]:
        return {public[name]: program.arrays[name] for name in members}

    calendar = clock.origin and f'Calendar("{clock.origin}", {layout.number(DAYS_IN[clock.unit])})'
    bounded = [x for x in spec.parameters if any(map(math.isfinite, x.bounds))]
    return {
        "time": (clock.begin, math.inf if clock.end is None else clock.end, clock.step),
        "calendar": calendar and Raw(calendar),
        "labels": {name: list(x.labels) for name, x in spec.dimensions.items()},
        "parameters": shapes(x.name for x in spec.parameters),
        "bounds": {x.name: x.bounds for x in bounded},
        "unused": tuple(x.name for x in spec.parameters if x.name not in program.needed),
        "compartments": shapes(program.compartments),
        "variables": shapes(x.name for x in spec.variables),
        "integrals": shapes(integrals),
        "widths": {public[name]: width for name, width in program.tallies.items()},
        "outputs": shapes(program.reported),
        "flows": {x.name: _arrow(x) for x in spec.flows},
        "transfers": {x.name: _arrow(x) for x in spec.transfers},
        "spelling": spelling,
    }


def _arrow(flow: Flow) -> str:
    sides = (" + ".join(x.compartment.name for x in side) for side in (flow.sources, flow.targets))
    return " -> ".join(sides).strip()


def keyword_lines(fields: dict[str, Any], indent: str = layout.INDENT) -> list[str]:
    """The arguments of a call, leaving out those that are empty."""
    given = ((name, value) for name, value in fields.items() if value)
    return [line for name, value in given for line in layout.data(f"{name}=", value, ",", indent)]
