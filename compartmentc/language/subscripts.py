"""Index variables and subscripts: their scope, sums, label tests, and offsets within range."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from compartmentc.diagnostics import InputError, listing, suggest
from compartmentc.language.context import Context
from compartmentc.language.source import Node
from compartmentc.model import expressions as e
from compartmentc.model.elements import dimensions_of, in_range
from compartmentc.model.evaluation import depends_on_labels_only, evaluate
from compartmentc.model.expressions import free_variables


@dataclass(frozen=True)
class Scope:
    """Where an expression stands.

    `loops` are all the loops around it, and `variables` those that the user can name. `axes` are
    the loops of a table, `pooled` those of bare names in a sum. `guards` are known to hold.
    """

    role: str
    owner: str = ""
    scenario: str = ""
    loops: tuple[e.Loop, ...] = ()
    variables: Mapping[str, e.Loop] = field(default_factory=dict)
    axes: tuple[e.Loop, ...] | None = None
    pooled: tuple[e.Loop, ...] = ()
    guards: tuple[e.Expr, ...] = ()
    within: tuple[str, ...] = ()

    def guarded(self, *conditions: e.Expr) -> "Scope":
        return replace(self, guards=self.guards + conditions)

    def with_loop(self, context: Context, name: str, dimension: str, named: bool) -> "Scope":
        """One more loop, renamed if an outer one has its name."""
        taken = {loop.variable for loop in self.loops}
        variable = name
        if name in taken:
            taken.update(context.symbols, context.dimensions)
            variable = next(f"{name}{n}" for n in itertools.count(2) if f"{name}{n}" not in taken)
        loop = e.Loop(variable, dimension)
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


def bind_subscripts(
    context: Context, scope: Scope, refs: Sequence[Node], fors: Sequence[Node]
) -> tuple[Scope, list[tuple[e.Subscript, ...]]]:
    """The loops that the left of a line opens, by first appearance, and each name's subscripts."""
    bound = read_fors(context, fors)
    all_subscripts = []
    ambiguous: set[str] = set()
    for ref in refs:
        dimensions = context.symbols[ref.name].dimensions
        check_subscript_count(context, ref, dimensions)
        seen: Counter[str] = Counter()
        subscripts: list[e.Subscript] = []
        for node, dimension in zip(ref.rest, dimensions, strict=True):
            name = split_offset(node)[0]
            seen[name] += 1
            if name == dimension and name not in bound and seen[name] > 1:
                # C[age, age] is every pair, and neither of them can be called age.
                scope = scope.with_loop(context, name, dimension, named=False)
                subscripts.append(e.Index(scope.loops[-1].variable, split_offset(node)[1]))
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
        context.check_size(dimensions_of(scope.loops), (*refs, *fors)[0])
    variables = {name: loop for name, loop in scope.variables.items() if name not in ambiguous}
    return replace(scope, variables=variables), all_subscripts


def check_subscript_count(context: Context, ref: Node, dimensions: Sequence[str]) -> None:
    if len(ref.rest) == len(dimensions):
        return
    name = ref.name
    if not dimensions:
        raise context.error("E211", f"'{name}' has no subscripts", ref, f"Write '{name}' alone.")
    example = f"{name}[{', '.join(dimensions)}]"
    if not ref.rest:
        message = f"'{name}' is stratified by {listing(dimensions)}, so it needs subscripts"
        hint = f"Write {example} for each group's own value, or sum({name}) for the total."
        raise context.error("E210", message, ref, hint)
    count = "1 subscript" if len(dimensions) == 1 else f"{len(dimensions)} subscripts"
    message = f"'{name}' takes {count}, not {len(ref.rest)}"
    raise context.error("E211", message, ref, f"It is {example}.")


def read_subscript(context: Context, scope: Scope, node: Node, dimension: str) -> e.Subscript:
    name, offset = split_offset(node)
    if loop := scope.variables.get(name):
        if loop.dimension != dimension:
            message = (
                f"'{name}' runs over {loop.dimension}, but a label of {dimension} belongs here"
            )
            raise context.error("E213", message, node, "Check the order of the subscripts.")
        return e.Index(loop.variable, offset)

    label = label_text(node)
    position = None if label is None else context.position(dimension, label)
    if position is not None:
        return context.dimensions[dimension].label(position)

    if name == dimension:
        raise unbound_dimension(context, scope, node, name)
    if name in context.dimensions:
        message = f"'{name}' is a dimension, but a label of {dimension} belongs here"
        raise context.error("E213", message, node, "Check the order of the subscripts.")
    if label is None:
        hint = f'A subscript is a label, {dimension} or {dimension}+1. Quote labels such as "0-4".'
        raise context.error("E212", f"'{context.text(node)}' is not a subscript", node, hint)

    labels = context.dimensions[dimension].labels
    known = [] if label.isdigit() else [*labels, dimension, *scope.variables]
    hint = suggest(label, known, f"Its labels are {listing(labels)}.")
    raise context.error("E212", f"'{label}' is not a label of {dimension}", node, hint)


def unbound_dimension(context: Context, scope: Scope, node: Node, name: str) -> InputError:
    if sum(loop.dimension == name for loop in scope.loops) > 1:
        hint = f"Use variables, as in M[i, j] = ... for i in {name} for j in {name}."
        return context.error("E214", f"'{name}' could mean more than one subscript", node, hint)
    hint = f"Put it on the left too, name one label, or add over it: sum(... for a in {name})."
    return context.error("E214", f"'{name}' is on the right but not on the left", node, hint)


def open_sum(context: Context, scope: Scope, call: Node) -> tuple[Scope, Node]:
    """The scope inside a sum, and its summand.

    A sum runs over its `for` variables, or else over the dimensions of the bare names in it.
    """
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

    context.check_size(dimensions_of(inside.loops), call)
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
    is_distinct = len(set(first.dimensions)) == len(first.dimensions)
    for node, symbol in stratified:
        is_permutation = is_distinct and sorted(symbol.dimensions) == sorted(first.dimensions)
        if symbol.dimensions != first.dimensions and not is_permutation:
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


def label_comparison(
    context: Context, scope: Scope, operands: tuple[Node, ...], operators: tuple[str, ...]
) -> e.Expr | None:
    """The chain as tests of labels, or None if it compares numbers."""
    loops = [scope.variables.get(split_offset(node)[0]) for node in operands]
    dimensions = [loop.dimension for loop in loops if loop]
    if not dimensions:
        return None

    dimension = dimensions[0]
    is_ordering = not set(operators) <= {"==", "!="}
    if context.dimensions[dimension].values is not None:
        are_labels = all(
            node.word in scope.variables or (not node.word and label_text(node) is not None)
            for node in operands
        )
        if is_ordering or not are_labels or len(set(dimensions)) > 1:
            return None
    elif is_ordering:
        message = f"the labels of {dimension} are not numbers, so they have no order"
        hint = "Compare them with == or !=, and join the tests with 'and' or 'or'."
        raise context.error("E217", message, operands[0], hint)

    sides = [read_subscript(context, scope, node, dimension) for node in operands]
    tests = tuple(
        e.LabelTest(operator, left, right, dimension)
        for operator, left, right in zip(operators, sides, sides[1:], strict=False)
    )
    return tests[0] if len(tests) == 1 else e.Logic("and", tests)


def check_offset(
    context: Context, scope: Scope, node: Node, index: e.Index, dimension: str
) -> None:
    outside = e.Logic("not", (in_range(index, context.dimensions[dimension]),))
    feasible = feasible_indices(context, scope.guarded(outside))
    if not feasible.any():
        return

    axis = [loop.variable for loop in scope.loops].index(index.variable)
    label = context.dimensions[dimension].labels[np.argwhere(feasible)[0][axis]]
    name = split_offset(node)[0]
    spelled = label if label.isidentifier() or label.isdigit() else f'"{label}"'
    message = f"'{context.text(node)}' is outside {dimension} when {name} is {label}"
    hint = f"Leave that label out: '... if {name} != {spelled} else 0', or use 'where'."
    raise context.error("E216", message, node, hint)


def feasible_indices(context: Context, scope: Scope) -> np.ndarray:
    """Which iterations the guards can let through. An unused loop has an axis of length 1."""

    def can_be(condition: e.Expr, wanted: bool) -> np.ndarray:
        if depends_on_labels_only(condition):
            used = free_variables(condition)
            loops = [loop for loop in scope.loops if loop.variable in used]
            unused = [axis for axis, loop in enumerate(scope.loops) if loop.variable not in used]
            holds = evaluate(condition, loops, context.dimensions) != 0
            return np.expand_dims(holds == wanted, unused)
        if not isinstance(condition, e.Logic):
            return np.array(True)
        if condition.operator == "not":
            return can_be(condition.operands[0], not wanted)
        join = np.logical_and if (condition.operator == "and") == wanted else np.logical_or
        return reduce(join, (can_be(operand, wanted) for operand in condition.operands))

    everywhere = np.ones((1,) * len(scope.loops), bool)
    return reduce(np.logical_and, (can_be(guard, True) for guard in scope.guards), everywhere)
