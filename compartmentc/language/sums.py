"""What a sum adds over: its `for` variables, or the dimensions of the bare names in it."""

from collections.abc import Iterator
from dataclasses import replace

from compartmentc.diagnostics import listing
from compartmentc.language.context import Context
from compartmentc.language.scope import Scope, read_fors
from compartmentc.language.syntax import Node


def open_sum(context: Context, scope: Scope, call: Node) -> tuple[Scope, Node]:
    """The scope inside a sum, and what it adds."""
    argument = call[1]
    inside = replace(scope, pooled=())
    if argument.kind == "generator":
        for name, dimension in read_fors(context, argument.all("loop")).items():
            if name in scope.variables:
                hint = f"Give the sum its own variable, as in sum(... for other in {dimension})."
                raise context.error("E215", f"'{name}' is in use outside this sum", call, hint)
            inside = inside.with_loop(context, name, dimension, named=True)
        argument = argument[0]
    else:
        for dimension in _pooled_dimensions(context, call):
            inside = inside.with_loop(context, dimension, dimension, named=False)
        inside = replace(inside, pooled=inside.loops[len(scope.loops) :])

    context.check_size((loop.dimension for loop in inside.loops), call)
    return inside, argument


def check_variables_used(context: Context, node: Node) -> None:
    """A `for` variable that nothing uses repeats one term, which is seldom what was meant."""
    if loops := node.all("loop"):
        used = {inner.word for inner in node.walk()}
        for loop in loops:
            if loop.name not in used:
                message = f"'{loop.name}' is not used, so the same term counts once for each label"
                hint = f"Use {loop.name} as a subscript, or remove this 'for'."
                context.report("W306", message, loop[0], hint)


def _pooled_dimensions(context: Context, call: Node) -> tuple[str, ...]:
    names = list(_bare_names(call[1]))
    known = [(node, context.symbols[node.name]) for node in names if node.name in context.symbols]
    stratified = [(node, symbol) for node, symbol in known if symbol.dimensions]
    if not stratified:
        for node in names:
            is_built_in = node.name in ("t", "pi", "N", *context.dimensions)
            if context.declares_parameters and not (node.name in context.symbols or is_built_in):
                raise context.unknown(node[0], "name", context.symbols, "Check its spelling.")
        hint = "Add over a bare stratified name, as in sum(I), or write sum(I[a] for a in age)."
        raise context.error("E219", "this sum has nothing to add over", call, hint)

    first = stratified[0][1]
    for node, symbol in stratified:
        same_order = symbol.dimensions == first.dimensions
        is_distinct = len(set(first.dimensions)) == len(first.dimensions)
        if not (
            same_order or is_distinct and sorted(symbol.dimensions) == sorted(first.dimensions)
        ):
            message = (
                f"'{first.name}' is stratified by {listing(first.dimensions)} "
                f"but '{symbol.name}' by {listing(symbol.dimensions)}"
            )
            hint = "Write the subscripts out, with a 'for' for each dimension to add over."
            raise context.error("E219", message, node, hint)
    return first.dimensions


def _bare_names(node: Node) -> Iterator[Node]:
    if node.word:
        yield node
    elif node.kind != "ref" and not node.calls("sum"):
        for child in node.children:
            yield from _bare_names(child)
