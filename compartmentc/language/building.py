"""Reads the expressions of every statement, and puts the records together."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from compartmentc.language.context import Context, Symbol
from compartmentc.language.declarations import check_lookalikes
from compartmentc.language.definitions import implicit_total, read_formula, read_states
from compartmentc.language.distributions import read_observations
from compartmentc.language.flows import FlowReader
from compartmentc.language.inputs import read_input
from compartmentc.language.parameters import read_parameter
from compartmentc.language.settings import (
    check_scenario_names,
    read_disease_free,
    read_scenario,
    read_selections,
)
from compartmentc.language.timeline import read_start
from compartmentc.language.units import Unit
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Measure, Output

Item = TypeVar("Item")
Record = TypeVar("Record")


def build(context: Context, name: str, title: str) -> tuple[Spec, dict[str, Unit]]:
    """The model, and the units that its parameters declare."""

    def each(items: Iterable[Item], read: Callable[[Item], Record]) -> tuple[Record, ...]:
        records = []
        for item in items:
            with context.findings.attempt():
                records.append(read(item))
        return tuple(records)

    def written(kind: str) -> list[Symbol]:
        return [symbol for symbol in context.of_kind(kind) if symbol.lines]

    def implicit(kind: str) -> list[Symbol]:
        found = [symbol for symbol in context.of_kind(kind) if not symbol.lines]
        return sorted(found, key=lambda symbol: symbol.node.start)

    declared = each(written("parameter"), lambda symbol: read_parameter(context, symbol))
    series = each(written("input"), lambda symbol: read_input(context, symbol))
    lets = each(written("let"), lambda symbol: Let(**read_formula(context, symbol)))
    reader = FlowReader(context)
    flows = each(context.lines("flow"), reader.flow)
    transfers = each(context.lines("transfer"), reader.transfer)
    compartments, variables = read_states(context)
    with context.findings.attempt():
        read_start(context)
    outputs = each(written("output"), lambda symbol: Output(**read_formula(context, symbol)))
    observations = read_observations(context)
    disease_free = read_disease_free(context)
    # By now an implicit parameter called R0 is known, and shadows the built-in one.
    measures = each(written("measure"), lambda symbol: Measure(**read_formula(context, symbol)))

    check_scenario_names(context)
    by_name = {parameter.name: parameter for parameter, _ in declared}
    scenarios = each(context.lines("scenario"), lambda line: read_scenario(context, line, by_name))
    declared += each(implicit("parameter"), lambda symbol: read_parameter(context, symbol))
    lets += each(implicit("let"), lambda symbol: implicit_total(context, symbol))
    check_lookalikes(context)

    spec = Spec(
        name=name,
        title=title,
        text=context.source.text,
        file_digests=context.file_digests,
        clock=context.clock,
        dimensions=context.dimensions,
        compartments=compartments,
        variables=variables,
        parameters=tuple(parameter for parameter, _ in declared),
        series=series,
        lets=lets,
        flows=flows,
        transfers=transfers,
        outputs=outputs,
        measures=measures,
        observations=observations,
        fitted=read_selections(context, "fit", "parameter"),
        scenarios=scenarios,
        infected=read_selections(context, "infected", "compartment", "variable"),
        infections=read_selections(context, "infections", "flow"),
        disease_free=disease_free,
    )
    return spec, {parameter.name: unit for parameter, unit in declared if unit}
