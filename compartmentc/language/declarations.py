"""Declare every name and infer its dimensions before any expression is read, so order is free."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from compartmentc.diagnostics import Place, listing, refuse
from compartmentc.language import limits
from compartmentc.language.context import Context, Symbol
from compartmentc.language.source import Node, describe_confusable, skeleton
from compartmentc.language.subscripts import (
    Scope,
    bind_subscripts,
    label_text,
    read_fors,
    split_offset,
)
from compartmentc.model.elements import dimensions_of

# A name with subscripts, and the dimensions of the `for` variables around it.
Mention = tuple[Node, Mapping[str, str]]

_DECLARING = ("compartment", "variable", "param", "input", "let", "output", "measure")
_ONE_LINE_EACH = ("compartment", "variable", "input")


def declare_names(context: Context) -> None:
    for statement in context.lines(*_DECLARING):
        for line in statement.children:
            with context.collector.recover():
                _declare_line(context, line, statement.kind.replace("param", "parameter"))

    for symbol in context.symbols.values():
        with context.collector.recover():
            mentions = [(line[0], read_fors(context, line.all("loop"))) for line in symbol.lines]
            symbol.dimensions = infer_dimensions(context, mentions)
    if not context.lines("compartment"):
        _declare_arrow_ends(context)
    context.collector.stop_on_errors()
    _check_state_count(context)

    for kind, flow in _arrows(context):
        if name := flow.find("NAME"):
            with context.collector.recover():
                symbol = declare(context, name, kind)
                symbol.lines.append(flow)
                for ref in ends_of(flow):
                    context.lookup(ref[0], "compartment")
                scope, _ = bind_subscripts(context, Scope(kind), ends_of(flow), flow.all("loop"))
                symbol.dimensions = dimensions_of(scope.loops)
    context.collector.stop_on_errors()
    _check_element_count(context)


def declare(context: Context, name: Node, kind: str, dimensions: tuple[str, ...] = ()) -> Symbol:
    if name.text == "t":
        raise context.error("E106", "'t' is time, so it cannot be a name", name, "Choose another.")
    if name.text in context.dimensions:
        message = f"'{name.text}' is already the name of a dimension"
        raise context.error("E202", message, name, "Rename one of them.")
    if earlier := context.symbols.get(name.text):
        message = f"{earlier.phrase} is already defined on line {context.place(earlier.node).line}"
        raise context.error("E202", message, name, "Rename one of them, or remove one.")
    context.symbols[name.text] = Symbol(name.text, kind, name, dimensions)
    return context.symbols[name.text]


def _arrows(context: Context) -> Iterator[tuple[str, Node]]:
    for statement in context.lines("flow", "transfer"):
        yield statement.kind, statement if statement.kind == "flow" else statement[-1]


def ends_of(flow: Node) -> list[Node]:
    return [end[-1] for side in flow.all("side") for end in side.all("end")]


def infer_dimensions(context: Context, mentions: Sequence[Mention]) -> tuple[str, ...]:
    """Each subscript's dimension: the one named there, or else the only one with its labels."""
    fullest = max((ref for ref, _ in mentions), key=lambda ref: len(ref.rest))
    alike = [(ref, bound) for ref, bound in mentions if len(ref.rest) == len(fullest.rest)]
    dimensions = tuple(
        _dimension_of(context, [(ref.rest[position], bound) for ref, bound in alike])
        for position in range(len(fullest.rest))
    )
    context.check_size(dimensions, fullest)
    return dimensions


def check_confusables(context: Context) -> None:
    """Without declarations, a letter of another alphabet would quietly make a second name."""
    seen: dict[str, Symbol] = {}
    for symbol in context.symbols.values():
        confusable = seen.setdefault(skeleton(symbol.name), symbol)
        if confusable is not symbol and not (confusable.lines and symbol.lines):
            line = context.place(confusable.node).line
            message = f"'{symbol.name}' only looks like the '{confusable.name}' on line {line}"
            hint = f"{describe_confusable(symbol.name, confusable.name)} Type both in one alphabet."
            context.report("E204", message, symbol.node, hint)


def _dimension_of(context: Context, subscripts: Sequence[Mention]) -> str:
    for node, bound in subscripts:
        name = split_offset(node)[0]
        if name in bound or name in context.dimensions:
            return bound.get(name, name)

    candidates = list(context.dimensions)
    for node, _ in subscripts:
        label = label_text(node) or context.text(node)
        candidates = [name for name in candidates if context.position(name, label) is not None]
        if not candidates:
            labels = [label for x in context.dimensions.values() for label in x.labels]
            word = Node("NAME", node.start, node.end, label)
            hint = "Dimensions are declared as in 'index age = child, adult'."
            raise context.unknown(word, "dimension or label", [*context.dimensions, *labels], hint)
    if len(candidates) > 1:
        message = f"'{context.text(node)}' is a label of several dimensions: {listing(candidates)}"
        hint = f"Add a line for the whole dimension, with {candidates[0]} as the subscript."
        raise context.error("E213", message, node, hint)
    return candidates[0]


def _declare_line(context: Context, line: Node, kind: str) -> None:
    ref = line[0]
    symbol = context.symbols.get(ref.name)
    if not (symbol and symbol.kind == kind and kind not in _ONE_LINE_EACH and ref.rest):
        symbol = declare(context, ref[0], kind)
    symbol.lines.append(line)

    if kind in _ONE_LINE_EACH:
        for node in ref.rest:
            if node.word not in context.dimensions:
                word = Node("NAME", node.start, node.end, context.text(node))
                hint = f"A {kind} is declared over whole dimensions, each from an 'index' line."
                raise context.unknown(word, "dimension", context.dimensions, hint)


def _declare_arrow_ends(context: Context) -> None:
    mentions: dict[str, list[Mention]] = defaultdict(list)
    for _, flow in _arrows(context):
        with context.collector.recover():
            bound = read_fors(context, flow.all("loop"))
            for ref in ends_of(flow):
                mentions[ref.name].append((ref, bound))

    for name, occurrences in mentions.items():
        if name not in context.symbols:
            with context.collector.recover():
                first_ref, dimensions = occurrences[0][0], infer_dimensions(context, occurrences)
                declare(context, first_ref[0], "compartment", dimensions)


def _check_state_count(context: Context) -> None:
    states = context.of_kind("compartment", "variable")
    if not states and not context.lines("flow", "transfer"):
        hint = "A model needs at least one flow, such as 'I -> R : gamma*I'."
        raise refuse("E109", "the model has no compartments", Place(context.source.file), hint)

    count = 0
    for symbol in states:
        count += math.prod(context.shape(symbol.dimensions))
        if count > limits.STATES:
            message = f"the model has more than the limit of {limits.STATES:,} states"
            raise context.error("E110", message, symbol.node, "Use fewer labels.")


def _check_element_count(context: Context) -> None:
    """Quantities that each pass their own limit could still fill the memory together."""
    count = 0
    for symbol in context.symbols.values():
        count += math.prod(context.shape(symbol.dimensions))
        if count > limits.ELEMENTS_IN_ALL:
            message = f"the model holds more than the limit of {limits.ELEMENTS_IN_ALL:,} values"
            hint = "Use fewer labels, or fewer quantities with several subscripts."
            raise context.error("E110", message, symbol.node, hint)
