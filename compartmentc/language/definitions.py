"""States, lets, outputs and measures."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from compartmentc.diagnostics import listing
from compartmentc.language.clauses import read_clauses
from compartmentc.language.context import Context, Symbol, Use
from compartmentc.language.parameters import description_of
from compartmentc.language.scope import Scope
from compartmentc.language.syntax import Node
from compartmentc.model.expressions import Add, Ref
from compartmentc.model.statements import Clause, Compartment, Let, Variable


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
            variables.append(Variable(**parts, slopes=clauses))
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
