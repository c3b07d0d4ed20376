"""`index` lines."""

import re
from collections import Counter

from compartmentc.language import limits
from compartmentc.language.context import Context
from compartmentc.language.data_files import Request, read_request
from compartmentc.language.resolver import constant
from compartmentc.language.scope import label_text
from compartmentc.language.syntax import Node
from compartmentc.model.statements import Dimension

_NUMBER = re.compile(r"-?([0-9]{1,30}\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9][0-9]?)?")


def read_dimensions(context: Context) -> None:
    for line in context.lines("index"):
        with context.findings.attempt():
            name = line.name
            if name == "t":
                raise context.error("E106", "'t' is time, so it cannot be a name", line[0])
            if name in context.dimensions:
                raise context.error("E202", f"the dimension '{name}' is already defined", line[0])
            context.dimensions[name] = _dimension(context, line, _labels(context, line[1]))
            context.label_count += len(context.dimensions[name].labels)


def _labels(context: Context, node: Node) -> list[str]:
    if node.kind == "label_range":
        first, last = constant(context, node[0]), constant(context, node[1])
        if not (first.is_integer() and last.is_integer() and first <= last):
            message = "a range runs upwards, from one whole number to another"
            raise context.error("E205", message, node, "Other labels are listed: 0, 0.5, 1")
        _check_room(context, last - first + 1, node)
        return [str(number) for number in range(int(first), int(last) + 1)]

    if len(node.children) == 1 and node[0].calls("labels"):
        return _labels_in_file(context, read_request(context, node[0]))

    labels = []
    for item in node.children:
        if not (label := label_text(item)):
            hint = 'Labels are words, numbers or text in quotes: child, 5, "0-4", "75+".'
            raise context.error("E205", f"'{context.text(item)}' is not a label", item, hint)
        labels.append(label)
    return labels


def _labels_in_file(context: Context, request: Request) -> list[str]:
    table = request.table
    labels = [" ".join(cell.split()) for cell in table.labels(request.column or table.columns[0])]
    if "" in labels:
        place = table.place(labels.index(""))
        raise request.error("E241", "a label is empty", "Fill it in, or remove the row.", place)
    # A long table repeats its labels.
    labels = list(dict.fromkeys(labels))
    request.record("\n".join(labels))
    return labels


def _dimension(context: Context, line: Node, labels: list[str]) -> Dimension:
    _check_room(context, len(labels), line[1])
    if line.name in labels:
        message = f"'{line.name}' is both the dimension and one of its labels"
        raise context.error("E205", message, line[0], "Rename one of them.")

    values = tuple(map(float, labels)) if all(map(_NUMBER.fullmatch, labels)) else None
    keys: list[str | float] = list(values or labels)
    repeated, count = Counter(keys).most_common(1)[0]
    if count > 1:
        message = f"the label '{labels[keys.index(repeated)]}' is listed more than once"
        raise context.error("E205", message, line[1])
    return Dimension(line.name, tuple(labels), values)


def _check_room(context: Context, more: float, node: Node) -> None:
    if context.label_count + more > limits.LABELS:
        message = f"the dimensions have more than the limit of {limits.LABELS:,} labels in all"
        raise context.error("E110", message, node)
