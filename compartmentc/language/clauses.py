"""Lines that give values, ordered so that the more specific one wins."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from compartmentc.diagnostics import listing, refuse
from compartmentc.language.context import Context, Symbol
from compartmentc.language.resolver import finite, resolve
from compartmentc.language.source import Node
from compartmentc.language.subscripts import Scope, bind_subscripts
from compartmentc.model.elements import dimensions_of, indices_of
from compartmentc.model.evaluation import fold_constant
from compartmentc.model.expressions import ArrayLiteral, Expr, Index, Label, Number, Subscript
from compartmentc.model.statements import Clause

_NO_VALUE = Number(math.nan)


def read_clauses(
    context: Context, scope: Scope, lines: Sequence[Node], complete: bool = False
) -> tuple[Clause, ...]:
    """The lines about `scope.owner`. If `complete`, they have to cover all its elements."""
    symbol = context.symbols[scope.owner]
    groups = []
    for line in lines:
        with context.collector.recover():
            inside, subscripts = _bind_target(context, scope, line)
            whole = Clause(subscripts, inside.loops, _NO_VALUE, context.place(line[0]))
            if value := line.find("value"):
                groups.append((whole, list(_clauses(context, inside, whole, value[0]))))
            continue
        complete = False

    # A list with names in it is as general as its line, although it becomes a clause per label.
    groups.sort(key=lambda group: -_size(context, group[0]))
    is_whole = len(groups) == 1 and len(groups[0][0].loops) == len(symbol.dimensions)
    if groups and not is_whole:
        _check_overlap(context, symbol, [whole for whole, _ in groups], complete)
    return tuple(clause for _, clauses in groups for clause in clauses)


def _bind_target(context: Context, scope: Scope, line: Node) -> tuple[Scope, tuple[Subscript, ...]]:
    ref = line[0]
    inside, (subscripts,) = bind_subscripts(context, scope, [ref], line.all("loop"))
    for node, subscript in zip(ref.rest, subscripts, strict=True):
        if isinstance(subscript, Index) and subscript.offset:
            hint = "Move it to the right, as in x[age] = y[age-1]."
            raise context.error("E216", "an offset cannot stand on the left here", node, hint)

    used = {x.variable for x in subscripts if isinstance(x, Index)}
    for loop in line.all("loop"):
        if inside.variables[loop.name].variable not in used:
            message = f"'{loop.name}' is not a subscript of '{ref.name}'"
            hint = "Put it on the left, or add over it: sum(... for ...)."
            raise context.error("E215", message, loop[0], hint)
    return replace(inside, axes=inside.loops), subscripts


def _size(context: Context, clause: Clause) -> int:
    return math.prod(context.shape(dimensions_of(clause.loops)))


def _clauses(context: Context, scope: Scope, whole: Clause, value: Node) -> Iterator[Clause]:
    if value.kind != "list":
        yield replace(whole, value=_value(context, scope, value))
        return

    dimensions = dimensions_of(whole.loops)
    alone = replace(scope, loops=(), variables={}, axes=())
    items = [_value(context, alone, item) for item in _items(context, value, dimensions)]
    shape = context.shape(dimensions)
    numbers = [fold_constant(item) for item in items]
    if all(number is not None and math.isfinite(number) for number in numbers):
        array = np.array(numbers, dtype=float).reshape(shape)
        array.flags.writeable = False
        yield replace(whole, value=ArrayLiteral(array, indices_of(whole.loops)))
        return

    for positions, item in zip(np.ndindex(shape), items, strict=True):
        labels: dict[Subscript, Subscript] = {
            Index(loop.variable): context.dimensions[loop.dimension].label(position)
            for loop, position in zip(whole.loops, positions, strict=True)
        }
        subscripts = tuple(labels.get(subscript, subscript) for subscript in whole.subscripts)
        yield Clause(subscripts, (), item, whole.place)


def _value(context: Context, scope: Scope, node: Node) -> Expr:
    value = resolve(context, scope, node)
    # Elsewhere 0/0 has a meaning.
    must_be_finite = scope.role in ("parameter", "init", "disease_free")
    return finite(context, value, node) if must_be_finite else value


def _items(context: Context, node: Node, dimensions: Sequence[str]) -> Iterator[Node]:
    """The items of a nested list, which has to have the shape of these dimensions."""
    if not dimensions:
        if node.kind == "list":
            hint = "A list needs a dimension on the left, as in pop[age] = [200, 600]."
            raise context.error("E222", "one value is needed here, not a list", node, hint)
        yield node
        return

    labels = context.dimensions[dimensions[0]].labels
    if node.kind != "list" or len(node.children) != len(labels):
        length = f"{len(node.children)}" if node.kind == "list" else "a single one"
        message = f"{dimensions[0]} needs a list of {len(labels)} values, but this is {length}"
        raise context.error("E222", message, node, f"Its labels are {listing(labels)}.")
    for child in node.children:
        yield from _items(context, child, dimensions[1:])


def _check_overlap(context: Context, symbol: Symbol, lines: list[Clause], complete: bool) -> None:
    """Going from general to specific, each line has to lie wholly inside what it overrides."""
    owners = np.full(context.shape(symbol.dimensions), -1, dtype=np.int32)
    for number, line in enumerate(lines):
        grid = np.ix_(*map(range, context.shape(dimensions_of(line.loops))))
        axes = {loop.variable: axis for loop, axis in zip(line.loops, grid, strict=True)}
        where = tuple(
            subscript.position if isinstance(subscript, Label) else axes[subscript.variable]
            for subscript in line.subscripts
        )
        latest = int(owners[where].max())
        is_inside = latest == owners[where].min()
        if latest >= 0 and not (is_inside and _size(context, lines[latest]) > _size(context, line)):
            places = lines[latest].place, line.place
            first, second = sorted(places, key=lambda place: place.line if place else 0)
            assert first is not None
            message = f"this line and line {first.line} both set '{symbol.name}'"
            hint = "Remove one of them."
            if symbol.dimensions:
                message += ", and neither is more specific"
                hint = (
                    "Write them so that they do not overlap, or so that one lies inside the other."
                )
            raise refuse("E223", message, second, hint)
        owners[where] = number

    if complete and len(gaps := np.flatnonzero(owners < 0)):
        whole = f"{symbol.name}[{', '.join(symbol.dimensions)}]"
        hint = f"Add a line for it, or one for all of {whole}."
        message = f"no line defines {context.element_name(symbol, gaps[0])}"
        raise context.error("E224", message, symbol.node, hint)
