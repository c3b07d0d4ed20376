"""`param` lines: values, bounds, priors and descriptions."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from compartmentc.diagnostics import refuse
from compartmentc.language.clauses import read_clauses
from compartmentc.language.context import Context, Symbol
from compartmentc.language.distributions import read_prior
from compartmentc.language.folding import folded
from compartmentc.language.resolver import limit
from compartmentc.language.scope import Scope
from compartmentc.language.syntax import Node
from compartmentc.language.timeline import only_one
from compartmentc.language.units import Unit, read_unit
from compartmentc.model.expressions import Values
from compartmentc.model.statements import Clause, Parameter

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
