"""Read the expressions of every statement, and assemble the records into a `Spec`."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from compartmentc.diagnostics import listing, refuse
from compartmentc.language.clauses import read_clauses
from compartmentc.language.context import Context, Symbol, Use
from compartmentc.language.data import read_input
from compartmentc.language.declarations import check_confusables
from compartmentc.language.distributions import read_observations, read_prior
from compartmentc.language.flows import FlowReader
from compartmentc.language.headers import at_most_one, read_start
from compartmentc.language.resolver import limit
from compartmentc.language.source import Node
from compartmentc.language.subscripts import Scope, bind_subscripts
from compartmentc.language.units import Unit, read_unit
from compartmentc.model.evaluation import fold_constant
from compartmentc.model.expressions import Add, ArrayLiteral, Index, Ref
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

Item = TypeVar("Item")
T = TypeVar("T")
Formula = TypeVar("Formula", Let, Output, Measure)


def build_spec(context: Context, name: str, title: str) -> tuple[Spec, dict[str, Unit]]:
    """The model, and the units that its parameters declare."""

    def read_all(items: Iterable[Item], read: Callable[[Item], T]) -> tuple[T, ...]:
        records = []
        for item in items:
            with context.collector.recover():
                records.append(read(item))
        return tuple(records)

    def written(kind: str) -> list[Symbol]:
        return [symbol for symbol in context.of_kind(kind) if symbol.lines]

    def implicit(kind: str) -> list[Symbol]:
        symbols = [symbol for symbol in context.of_kind(kind) if not symbol.lines]
        return sorted(symbols, key=lambda symbol: symbol.node.start)

    def formulas(kind: str, record: type[Formula]) -> tuple[Formula, ...]:
        def read(symbol: Symbol) -> Formula:
            clauses = read_clauses(context, Scope(kind, symbol.name), symbol.lines, complete=True)
            return record(**context.quantity_fields(symbol), clauses=clauses)

        return read_all(written(kind), read)

    declared = read_all(written("parameter"), lambda symbol: _read_parameter(context, symbol))
    series = read_all(written("input"), lambda symbol: read_input(context, symbol))
    lets = formulas("let", Let)
    reader = FlowReader(context)
    flows = read_all(context.lines("flow"), reader.flow)
    transfers = read_all(context.lines("transfer"), reader.transfer)
    compartments, variables = _read_states(context)
    with context.collector.recover():
        read_start(context)
    outputs = formulas("output", Output)
    observations = read_observations(context)
    disease_free = _read_disease_free(context)
    # By now an implicit parameter called R0 is known, and shadows the built-in one.
    measures = formulas("measure", Measure)

    _check_scenario_names(context)
    by_name = {parameter.name: parameter for parameter, _ in declared}
    scenarios = read_all(
        context.lines("scenario"), lambda line: _read_scenario(context, line, by_name)
    )
    declared += read_all(implicit("parameter"), lambda symbol: _read_parameter(context, symbol))
    lets += read_all(implicit("let"), lambda symbol: _implicit_population(context, symbol))
    check_confusables(context)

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
        fitted=_read_selections(context, "fit", "parameter"),
        scenarios=scenarios,
        infected=_read_selections(context, "infected", "compartment", "variable"),
        infections=_read_selections(context, "infections", "flow"),
        disease_free=disease_free,
    )
    return spec, {parameter.name: unit for parameter, unit in declared if unit}


def _read_parameter(context: Context, symbol: Symbol) -> tuple[Parameter, Unit | None]:
    clauses = read_clauses(context, Scope("parameter", symbol.name), symbol.lines)
    unit = _shared(context, symbol, "unit", read_unit)
    parameter = Parameter(
        **context.quantity_fields(symbol),
        clauses=clauses,
        bounds=_shared(context, symbol, "bounds", _bounds) or (-math.inf, math.inf),
        prior=_shared(context, symbol, "prior", read_prior),
        unit=unit.text if unit else "",
        scale=unit.scale if unit else 1.0,
    )
    _check_values(context, parameter, clauses, symbol.lines)
    return parameter, unit


def _check_values(
    context: Context, parameter: Parameter, clauses: Sequence[Clause], lines: Sequence[Node]
) -> None:
    """Constant values lie within the bounds, and a parameter that is converted holds no date."""
    name, (low, high) = parameter.name, parameter.bounds
    for clause in clauses if math.isfinite(low) or math.isfinite(high) else ():
        expr = clause.value
        value = expr.numbers if isinstance(expr, ArrayLiteral) else fold_constant(expr)
        numbers = np.ravel([] if value is None else value)
        if len(outside := numbers[(numbers < low) | (numbers > high)]):
            message = f"'{name}' is {outside[0]:g}, outside its bounds {low:g} to {high:g}"
            raise refuse("E225", message, clause.place, "Change the value, or widen the bounds.")
    if parameter.scale != 1:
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
    written = [(line, at_most_one(context, line.all(kind), kind)) for line in symbol.lines]
    stated = [(line, node, read(context, node)) for line, node in written if node]
    if not stated:
        return None

    is_general = any(_is_general(context, line) for line, _, _ in stated)
    for _, node, value in stated:
        if value != stated[0][2] or not (is_general or len(stated) == len(written)):
            message = f"all labels of '{symbol.name}' have to have the same {kind}"
            hint = f"State it once, on a line for {symbol.name}[{', '.join(symbol.dimensions)}]."
            raise context.error("E226", message, node, hint)
    return stated[0][2]


def _is_general(context: Context, line: Node) -> bool:
    variables = {loop.name for loop in line.all("loop")}
    return all(node.word in context.dimensions or node.word in variables for node in line[0].rest)


def _group_by_name(context: Context, lines: Iterable[Node], *kinds: str) -> dict[str, list[Node]]:
    """The lines about each name, which has to be of one of these kinds."""
    groups: dict[str, list[Node]] = defaultdict(list)
    for line in lines:
        with context.collector.recover():
            groups[context.lookup(line[0][0], *kinds).name].append(line)
    return groups


def _read_states(context: Context) -> tuple[tuple[Compartment, ...], tuple[Variable, ...]]:
    settings = (setting for line in context.lines("init") for setting in line.children)
    inits = _group_by_name(context, settings, "compartment", "variable")
    equations = _group_by_name(context, _derivative_lines(context), "variable")

    compartments, variables = [], []
    for symbol in context.of_kind("compartment", "variable"):
        with context.collector.recover():
            name = symbol.name
            parts = context.quantity_fields(symbol)
            parts["clauses"] = read_clauses(context, Scope("init", name), inits[name])
            if symbol.kind == "compartment":
                compartments.append(Compartment(**parts))
                continue
            if not equations[name]:
                hint = f"Add a line such as {name}' = ..."
                raise context.error("E224", f"nothing says how '{name}' changes", symbol.node, hint)
            scope = Scope("derivative", name)
            derivatives = read_clauses(context, scope, equations[name], complete=True)
            variables.append(Variable(**parts, derivatives=derivatives))
    return tuple(compartments), tuple(variables)


def _implicit_population(context: Context, symbol: Symbol) -> Let:
    names = [compartment.name for compartment in context.of_kind("compartment")]
    context.uses += [Use("N", "let", name, symbol.node, ()) for name in names]
    total = " + ".join(names) if len(names) <= 8 else listing(names)
    hint = "It would count the dead too. To change it, define N with 'let' or 'param'."
    context.report("N301", f"N is the sum of all compartments: {total}", symbol.node, hint)

    value = Add(tuple(map(Ref, names))) if len(names) > 1 else Ref(names[0])
    place = context.place(symbol.node)
    return Let(name="N", clauses=(Clause((), (), value, place),), place=place, implicit=True)


def _derivative_lines(context: Context) -> Iterable[Node]:
    for line in context.lines("derivative"):
        symbol = context.symbols.get(line[0].name)
        if symbol and symbol.kind == "compartment":
            message = f"{symbol.phrase} changes by flows, not by an equation of its own"
            hint = f"Write each term as a flow, or declare 'variable {symbol.name}' instead."
            context.report("E104", message, line[0], hint)
        else:
            yield line


def _read_selections(context: Context, statement: str, *kinds: str) -> tuple[Selection, ...]:
    selections: dict[Selection, None] = {}
    for ref in (ref for line in context.lines(statement) for ref in line.children):
        with context.collector.recover():
            if statement == "fit":
                _refuse_a_state(context, ref[0])
            selection = _selection(context, ref, kinds)
            if selection in selections:
                raise context.error("E202", f"'{context.text(ref)}' is listed twice", ref)
            selections[selection] = None
    return tuple(selections)


def _read_disease_free(context: Context) -> tuple[Setting, ...]:
    lines = (setting for line in context.lines("disease_free") for setting in line.children)
    settings: list[Setting] = []
    for name, group in _group_by_name(context, lines, "compartment", "variable").items():
        with context.collector.recover():
            clauses = read_clauses(context, Scope("disease_free", name), group)
            settings += [Setting(name, clause) for clause in clauses]
    return tuple(settings)


def _read_scenario(context: Context, line: Node, parameters: Mapping[str, Parameter]) -> Scenario:
    targets = [_over_all_labels(context, setting) for setting in line.all("setting")]
    settings: list[Setting] = []
    groups = _group_by_name(context, targets, "parameter", "compartment", "variable")
    for name, group in groups.items():
        role = "parameter" if context.symbols[name].kind == "parameter" else "init"
        clauses = read_clauses(context, Scope(role, name, line.name), group)
        if parameter := parameters.get(name):
            _check_values(context, parameter, clauses, group)
        settings += [Setting(name, clause) for clause in clauses]
    return Scenario(line.name, tuple(settings), line.description)


def _check_scenario_names(context: Context) -> None:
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
        raise context.error("E203", f"{symbol.phrase} is not a parameter", name, hint)


def _selection(context: Context, ref: Node, kinds: tuple[str, ...]) -> Selection:
    symbol = context.lookup(ref[0], *kinds)
    if not ref.rest:
        return Selection(symbol.name, (), context.place(ref))
    _, (subscripts,) = bind_subscripts(context, Scope("selection"), [ref], [])
    if any(isinstance(x, Index) and x.offset for x in subscripts):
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
