"""Collect the assignments that a run needs, and no others: an unused integral costs a state."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from compartmentc.model.elements import loops_over
from compartmentc.model.expressions import Expr
from compartmentc.model.spec import Spec
from compartmentc.model.trees import names_in
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic import definitions as d
from compartmentc.symbolic.arrays import Arrays, Pace
from compartmentc.symbolic.integrals import Integrals
from compartmentc.symbolic.program import Assign, Probe, slope


@dataclass(frozen=True)
class Gathered:
    initial: d.Definitions
    # Parameters, lets, series, flows, transfers, outputs, probes, and slopes other than balances.
    definitions: d.Definitions
    # For each incidence, the width of its period.
    widths: dict[str, float]


def source_of(probe: Probe) -> str:
    """The array that holds the probe's expression."""
    return probe.name if probe.kind in ("series", "peak") else f"{probe.name}'source"


def gather(spec: Spec, arrays: Arrays, outputs: Iterable[str], probes: Sequence[Probe]) -> Gathered:
    written = _written(spec, arrays, probes)
    drivers = [flow.name for flow in spec.flows + spec.transfers]
    drivers += [slope(variable.name) for variable in spec.variables]
    times = [spec.clock.start, *(probe.time for probe in probes)]
    times += [time for transfer in spec.transfers for time in (transfer.at, transfer.period)]
    roots = [*drivers, *outputs, *map(source_of, probes)]
    roots += [quantity.name for quantity in spec.parameters + spec.states]
    roots += [name for time in times if time is not None for name in names_in(time)]
    wanted = d.reachable(written, roots)

    initial = {state.name: written.pop(state.name) for state in spec.states}
    integrals = Integrals(arrays)
    definitions = {
        name: [replace(line, value=integrals.extract(line.value, line.loops)) for line in lines]
        for name, lines in written.items()
        if name in wanted
    }
    for name in sorted(integrals.slopes, key=lambda name: name in integrals.widths):
        line = integrals.slopes[name]
        initial[name] = [Assign(replace(line.target, name=name), line.loops, a.ZERO)]
        definitions[slope(name)] = [line]
        drivers.append(slope(name))

    parameters = {parameter.name for parameter in spec.parameters}
    formulas = {name: lines for name, lines in definitions.items() if name not in parameters}
    for name in d.reachable(formulas, drivers) & formulas.keys():
        definitions[name] = _changed(formulas[name], d.as_rate)
    return Gathered(initial, definitions, integrals.widths)


def _written(spec: Spec, arrays: Arrays, probes: Sequence[Probe]) -> d.Definitions:
    written = {}
    for name, quantity in spec.quantities.items():
        arrays.declare(name, loops_over(quantity.dimensions), Pace.FREE)
        written[name] = d.assignments(spec, quantity)
    for variable in spec.variables:
        slopes = replace(variable, clauses=variable.slopes)
        written[slope(variable.name)] = d.clause_lines(spec, slopes, slope(variable.name), a.ZERO)
    for probe in probes:
        target = arrays.declare(source_of(probe), probe.loops, Pace.FREE)
        written[target.name] = [Assign(target, probe.loops, probe.expr)]
    return {name: _changed(lines, d.without_filters) for name, lines in written.items()}


def _changed(lines: list[Assign], change: Callable[[Expr], Expr]) -> list[Assign]:
    return [replace(line, value=change(line.value)) for line in lines]
