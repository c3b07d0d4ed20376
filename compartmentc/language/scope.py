"""Index variables, and the subscripts that use them."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from compartmentc.diagnostics import InputError, listing, suggest
from compartmentc.language.context import Context
from compartmentc.language.syntax import Node
from compartmentc.model.expressions import Each, Expr, Label, Loop, Subscript


@dataclass(frozen=True)
class Scope:
    """Where an expression stands.

    `loops` are all the loops around it, and `variables` those that the user can name. `axes` are
    the loops of a table, `pooled` those of bare names in a sum. `guards` are known to hold.
    """

    role: str
    owner: str = ""
    scenario: str = ""
    loops: tuple[Loop, ...] = ()
    variables: Mapping[str, Loop] = field(default_factory=dict)
    axes: tuple[Loop, ...] | None = None
    pooled: tuple[Loop, ...] = ()
    guards: tuple[Expr, ...] = ()
    within: tuple[str, ...] = ()

    def guarded(self, *conditions: Expr) -> "Scope":
        return replace(self, guards=self.guards + conditions)

    def with_loop(self, context: Context, name: str, dimension: str, named: bool) -> "Scope":
        """One more loop, renamed if an outer one has its name."""
        taken = {loop.variable for loop in self.loops}
        variable = name
        if name in taken:
            taken.update(context.symbols, context.dimensions)
            variable = next(f"{name}{n}" for n in itertools.count(2) if f"{name}{n}" not in taken)
        loop = Loop(variable, dimension)
        variables = {**self.variables, name: loop} if named else self.variables
        return replace(self, loops=(*self.loops, loop), variables=variables)


def read_fors(context: Context, fors: Sequence[Node]) -> dict[str, str]:
    """The dimension of each `for` variable."""
    bound: dict[str, str] = {}
    for variable, dimension in (node.children for node in fors):
        name = variable.text
        if dimension.text not in context.dimensions:
            hint = f"Declare it: index {dimension.text} = first, second"
            raise context.unknown(dimension, "dimension", context.dimensions, hint)
        if name in bound:
            problem = "is bound twice"
        elif name == "t":
            problem = "is time"
        elif name in context.dimensions and name != dimension.text:
            problem = "is another dimension"
        elif context.position(dimension.text, name) is not None:
            problem = f"is a label of {dimension.text}"
        else:
            bound[name] = dimension.text
            continue
        hint = "Give the 'for' variable another name."
        raise context.error("E215", f"'{name}' {problem}", variable, hint)
    return bound


def split_offset(node: Node) -> tuple[str, int]:
    """`age+1` as ("age", 1) and `age` as ("age", 0). Anything else has no name."""
    if node.kind == "terms" and len(node.children) == 3 and node[2].text.isdigit():
        return node[0].word, int(node[1].text + node[2].text[:12])
    return node.word, 0


def label_text(node: Node) -> str | None:
    """The label that a word, a string or a number spells."""
    if node.kind in ("STRING", "NUMBER", "DATE"):
        return " ".join(node.text.split())
    if node.kind == "signed" and node[0].kind == "MINUS" and node[1].kind == "NUMBER":
        return "-" + node[1].text
    return node.word or None


def bind_left(
    context: Context, scope: Scope, refs: Sequence[Node], fors: Sequence[Node]
) -> tuple[Scope, list[tuple[Subscript, ...]]]:
    """The loops that the left of a line opens, by first appearance, and each name's subscripts."""
    bound = read_fors(context, fors)
    all_subscripts = []
    ambiguous: set[str] = set()
    for ref in refs:
        dimensions = context.symbols[ref.name].dimensions
        check_count(context, ref, dimensions)
        seen: Counter[str] = Counter()
        subscripts: list[Subscript] = []
        for node, dimension in zip(ref.rest, dimensions, strict=True):
            name = split_offset(node)[0]
            seen[name] += 1
            if name == dimension and name not in bound and seen[name] > 1:
                # C[age, age] is every pair, and neither of them can be called age.
                scope = scope.with_loop(context, name, dimension, named=False)
                subscripts.append(Each(scope.loops[-1].variable, split_offset(node)[1]))
                ambiguous.add(name)
                continue
            if name not in scope.variables and (name in bound or name == dimension):
                scope = scope.with_loop(context, name, bound.get(name, name), named=True)
            subscripts.append(read_subscript(context, scope, node, dimension))
        all_subscripts.append(tuple(subscripts))

    for name, dimension in bound.items():
        if name not in scope.variables:
            scope = scope.with_loop(context, name, dimension, named=True)
    if scope.loops:
        context.check_size((loop.dimension for loop in scope.loops), (*refs, *fors)[0])
    variables = {name: loop for name, loop in scope.variables.items() if name not in ambiguous}
    return replace(scope, variables=variables), all_subscripts


def check_count(context: Context, ref: Node, dimensions: Sequence[str]) -> None:
    if len(ref.rest) == len(dimensions):
        return
    name = ref.name
    if not dimensions:
        raise context.error("E211", f"'{name}' has no subscripts", ref, f"Write '{name}' alone.")
    each = f"{name}[{', '.join(dimensions)}]"
    if not ref.rest:
        message = f"'{name}' is stratified by {listing(dimensions)}, so it needs subscripts"
        hint = f"Write {each} for each group's own value, or sum({name}) for the total."
        raise context.error("E210", message, ref, hint)
    count = "1 subscript" if len(dimensions) == 1 else f"{len(dimensions)} subscripts"
    raise context.error(
        "E211", f"'{name}' takes {count}, not {len(ref.rest)}", ref, f"It is {each}."
    )


def read_subscript(context: Context, scope: Scope, node: Node, dimension: str) -> Subscript:
    name, offset = split_offset(node)
    if loop := scope.variables.get(name):
        if loop.dimension != dimension:
            message = (
                f"'{name}' runs over {loop.dimension}, but a label of {dimension} belongs here"
            )
            raise context.error("E213", message, node, "Check the order of the subscripts.")
        return Each(loop.variable, offset)

    label = label_text(node)
    position = None if label is None else context.position(dimension, label)
    if position is not None:
        return Label(position, context.dimensions[dimension].labels[position])

    if name == dimension:
        raise unbound_dimension(context, scope, node, name)
    if name in context.dimensions:
        message = f"'{name}' is a dimension, but a label of {dimension} belongs here"
        raise context.error("E213", message, node, "Check the order of the subscripts.")
    if label is None:
        hint = f'A subscript is a label, {dimension} or {dimension}+1. Quote labels such as "0-4".'
        raise context.error("E212", f"'{context.text(node)}' is not a subscript", node, hint)

    labels = context.dimensions[dimension].labels
    known = [*labels, dimension, *scope.variables]
    hint = suggest(
        label, known if not label.isdigit() else (), f"Its labels are {listing(labels)}."
    )
    raise context.error("E212", f"'{label}' is not a label of {dimension}", node, hint)


def unbound_dimension(context: Context, scope: Scope, node: Node, name: str) -> InputError:
    if sum(loop.dimension == name for loop in scope.loops) > 1:
        hint = f"Use variables, as in M[i, j] = ... for i in {name} for j in {name}."
        return context.error("E214", f"'{name}' could mean more than one subscript", node, hint)
    hint = f"Put it on the left too, name one label, or add over it: sum(... for a in {name})."
    return context.error("E214", f"'{name}' is on the right but not on the left", node, hint)
