"""Reads the expressions of every statement, and puts the records together."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from compartmentc.diagnostics import listing, refuse
from compartmentc.language.clauses import read_clauses
from compartmentc.language.context import Context, Symbol, Use
from compartmentc.language.data import read_input
from compartmentc.language.declarations import check_lookalikes
from compartmentc.language.distributions import read_observations, read_prior
from compartmentc.language.flows import FlowReader
from compartmentc.language.headers import only_one, read_start
from compartmentc.language.resolver import limit
from compartmentc.language.source import Node
from compartmentc.language.subscripts import Scope, bind_left, folded
from compartmentc.language.units import Unit, read_unit
from compartmentc.model.expressions import Add, Index, Ref, Values
from compartmentc.model.spec import Spec
from compartmentc.model.statements import (
    Clause,
    Compartment,
    Let,
    Measure,
    Output,
    Parameter,
    Scenario,
    Selection,
    Setting,
    Variable,
)

# MERGED
# `param` lines: values, bounds, priors and descriptions.

T = TypeVar("T")


def read_parameter(context: Context, symbol: Symbol) -> tuple[Parameter, Unit | None]:
    clauses = read_clauses(context, Scope("parameter", symbol.name), symbol.lines)
    unit = _shared(context, symbol, "unit", read_unit)
    parameter = Parameter(
        name=symbol.name,
        dimensions=symbol.dimensions,
        clauses=clauses,
        description=description_of(symbol),
        place=context.place(symbol.node),
        bounds=_shared(context, symbol, "bounds", _bounds) or (-math.inf, math.inf),
        prior=_shared(context, symbol, "prior", read_prior),
        unit=unit.text if unit else "",
        scale=unit.scale if unit else 1.0,
    )
    check_bounds(parameter, clauses)
    if parameter.scale != 1:
        check_no_dates(context, symbol.lines)
    return parameter, unit


def description_of(symbol: Symbol) -> str:
    return next((line.description for line in symbol.lines if line.description), "")


def check_bounds(parameter: Parameter, clauses: Sequence[Clause]) -> None:
    low, high = parameter.bounds
    if math.isinf(low) and math.isinf(high):
        return
    for clause in clauses:
        value = clause.value.numbers if isinstance(clause.value, Values) else folded(clause.value)
        numbers = np.ravel([] if value is None else value)
        if len(outside := numbers[(numbers < low) | (numbers > high)]):
            message = (
                f"'{parameter.name}' is {outside[0]:g}, outside its bounds {low:g} to {high:g}"
            )
            raise refuse("E225", message, clause.place, "Change the value, or widen the bounds.")


def check_no_dates(context: Context, lines: Sequence[Node]) -> None:
    for node in (node for line in lines for node in line.walk() if node.kind == "DATE"):
        message = "a date is in the model's own unit of time, so it cannot have another"
        raise context.error("E251", message, node, "Leave the parameter's unit out.")


def _bounds(context: Context, node: Node) -> tuple[float, float]:
    low, high = limit(context, node[0]), limit(context, node[1])
    if low >= high:
        raise context.error("E225", "the lower bound has to be below the upper bound", node)
    return low, high


def _shared(
    context: Context, symbol: Symbol, kind: str, read: Callable[[Context, Node], T]
) -> T | None:
    """Bounds, a prior and a unit belong to the whole parameter, so its lines have to agree."""
    written = [(line, only_one(context, line.all(kind), kind)) for line in symbol.lines]
    given = [(line, node, read(context, node)) for line, node in written if node]
    if not given:
        return None

    is_general = any(_is_general(context, line) for line, _, _ in given)
    for _, node, value in given:
        if value != given[0][2] or not (is_general or len(given) == len(written)):
            message = f"all labels of '{symbol.name}' have to have the same {kind}"
            hint = f"State it once, on a line for {symbol.name}[{', '.join(symbol.dimensions)}]."
            raise context.error("E226", message, node, hint)
    return given[0][2]


def _is_general(context: Context, line: Node) -> bool:
    variables = {loop.name for loop in line.all("loop")}
    return all(node.word in context.dimensions or node.word in variables for node in line[0].rest)


# MERGED
# States, lets, outputs and measures.


def group_by_name(context: Context, lines: Iterable[Node], *kinds: str) -> dict[str, list[Node]]:
    """The lines about each name, which has to be of one of these kinds."""
    groups: dict[str, list[Node]] = defaultdict(list)
    for line in lines:
        with context.findings.attempt():
            groups[context.lookup(line[0][0], *kinds).name].append(line)
    return groups


def read_states(context: Context) -> tuple[tuple[Compartment, ...], tuple[Variable, ...]]:
    settings = (setting for line in context.lines("init") for setting in line.children)
    inits = group_by_name(context, settings, "compartment", "variable")
    slopes = group_by_name(context, _slope_lines(context), "variable")

    compartments, variables = [], []
    for symbol in context.of_kind("compartment", "variable"):
        with context.findings.attempt():
            name = symbol.name
            parts = _heading(context, symbol)
            parts["clauses"] = read_clauses(context, Scope("init", name), inits[name])
            if symbol.kind == "compartment":
                compartments.append(Compartment(**parts))
                continue
            if not slopes[name]:
                hint = f"Add a line such as {name}' = ..."
                raise context.error("E224", f"nothing says how '{name}' changes", symbol.node, hint)
            clauses = read_clauses(context, Scope("slope", name), slopes[name], complete=True)
            variables.append(Variable(**parts, derivatives=clauses))
    return tuple(compartments), tuple(variables)


def read_formula(context: Context, symbol: Symbol) -> dict[str, Any]:
    """The fields of a let, an output or a measure."""
    scope = Scope(symbol.kind, symbol.name)
    clauses = read_clauses(context, scope, symbol.lines, complete=True)
    return _heading(context, symbol) | {"clauses": clauses}


def implicit_total(context: Context, symbol: Symbol) -> Let:
    names = [compartment.name for compartment in context.of_kind("compartment")]
    context.uses += [Use("N", "let", name, symbol.node, ()) for name in names]
    total = " + ".join(names) if len(names) <= 8 else listing(names)
    hint = "It would count the dead too. To change it, define N with 'let' or 'param'."
    context.report("N301", f"N is the sum of all compartments: {total}", symbol.node, hint)

    value = Add(tuple(map(Ref, names))) if len(names) > 1 else Ref(names[0])
    place = context.place(symbol.node)
    return Let(name="N", clauses=(Clause((), (), value, place),), place=place, implicit=True)


def _heading(context: Context, symbol: Symbol) -> dict[str, Any]:
    return {
        "name": symbol.name,
        "dimensions": symbol.dimensions,
        "description": description_of(symbol),
        "place": context.place(symbol.node),
    }


def _slope_lines(context: Context) -> Iterable[Node]:
    for line in context.lines("slope"):
        symbol = context.symbols.get(line[0].name)
        if symbol and symbol.kind == "compartment":
            message = f"{symbol.called} changes by flows, not by an equation of its own"
            hint = f"Write each term as a flow, or declare 'variable {symbol.name}' instead."
            context.report("E104", message, line[0], hint)
        else:
            yield line


# MERGED
# Lines that point at other names: `fit`, `scenario`, `infected`, `infections`, `disease_free`.


def read_selections(context: Context, statement: str, *kinds: str) -> tuple[Selection, ...]:
    selections: dict[Selection, None] = {}
    for ref in (ref for line in context.lines(statement) for ref in line.children):
        with context.findings.attempt():
            if statement == "fit":
                _refuse_a_state(context, ref[0])
            selection = _selection(context, ref, kinds)
            if selection in selections:
                raise context.error("E202", f"'{context.text(ref)}' is listed twice", ref)
            selections[selection] = None
    return tuple(selections)


def read_disease_free(context: Context) -> tuple[Setting, ...]:
    lines = (setting for line in context.lines("disease_free") for setting in line.children)
    settings: list[Setting] = []
    for name, group in group_by_name(context, lines, "compartment", "variable").items():
        with context.findings.attempt():
            clauses = read_clauses(context, Scope("disease_free", name), group)
            settings += [Setting(name, clause) for clause in clauses]
    return tuple(settings)


def read_scenario(context: Context, line: Node, parameters: Mapping[str, Parameter]) -> Scenario:
    lines = [_over_all_labels(context, setting) for setting in line.all("setting")]
    settings: list[Setting] = []
    for name, group in group_by_name(
        context, lines, "parameter", "compartment", "variable"
    ).items():
        role = "parameter" if context.symbols[name].kind == "parameter" else "init"
        clauses = read_clauses(context, Scope(role, name, line.name), group)
        if parameter := parameters.get(name):
            check_bounds(parameter, clauses)
            if parameter.scale != 1:
                check_no_dates(context, group)
        settings += [Setting(name, clause) for clause in clauses]
    return Scenario(line.name, tuple(settings), line.description)


def check_scenario_names(context: Context) -> None:
    seen = set()
    for line in context.lines("scenario"):
        if line.name in seen:
            hint = "Put all its settings on one line, with commas between them."
            context.report("E202", f"the scenario '{line.name}' is already defined", line[0], hint)
        seen.add(line.name)


def _refuse_a_state(context: Context, name: Node) -> None:
    symbol = context.symbols.get(name.text)
    if symbol and symbol.kind in ("compartment", "variable"):
        hint = "To estimate its initial value, give that a parameter: init I = I0, and fit I0."
        raise context.error("E203", f"{symbol.called} is not a parameter", name, hint)


def _selection(context: Context, ref: Node, kinds: tuple[str, ...]) -> Selection:
    symbol = context.lookup(ref[0], *kinds)
    if not ref.rest:
        return Selection(symbol.name, (), context.place(ref))
    _, (subscripts,) = bind_left(context, Scope("selection"), [ref], [])
    if any(isinstance(each, Index) and each.offset for each in subscripts):
        raise context.error("E216", "an offset cannot stand here", ref, "List the labels.")
    return Selection(symbol.name, subscripts, context.place(ref))


def _over_all_labels(context: Context, setting: Node) -> Node:
    """As with --set, a bare stratified name on the left means all its labels."""
    ref = setting[0]
    symbol = context.symbols.get(ref.name)
    if ref.rest or symbol is None:
        return setting

    def node(kind: str, *children: Node, text: str = "") -> Node:
        return Node(kind, ref.start, ref.end, text, children)

    subscripts = (node("ref", node("NAME", text=name)) for name in symbol.dimensions)
    return node("setting", node("ref", ref[0], *subscripts), *setting.rest)


# MERGED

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
