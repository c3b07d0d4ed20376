"""Comparisons of labels, and the check that an offset stays inside its dimension."""

from functools import reduce

import numpy as np

from compartmentc.language.context import Context
from compartmentc.language.folding import depends_on_labels_only, over_labels
from compartmentc.language.scope import Scope, label_text, read_subscript, split_offset
from compartmentc.language.syntax import Node
from compartmentc.model.expressions import Each, Expr, Label, LabelTest, Logic


def label_comparison(
    context: Context, scope: Scope, operands: tuple[Node, ...], operators: tuple[str, ...]
) -> Expr | None:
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
        LabelTest(operator, left, right, dimension)
        for operator, left, right in zip(operators, sides, sides[1:], strict=False)
    )
    return tests[0] if len(tests) == 1 else Logic("and", tests)


def stays_inside(context: Context, subscript: Each, dimension: str) -> LabelTest:
    """The condition that a subscript with an offset names a label."""
    labels = context.dimensions[dimension].labels
    if subscript.offset < 0:
        return LabelTest(">=", subscript, Label(0, labels[0]), dimension)
    return LabelTest("<=", subscript, Label(len(labels) - 1, labels[-1]), dimension)


def check_offset(context: Context, scope: Scope, node: Node, each: Each, dimension: str) -> None:
    outside = Logic("not", (stays_inside(context, each, dimension),))
    turns = possible_turns(context, scope.guarded(outside))
    if not turns.any():
        return

    axis = [loop.variable for loop in scope.loops].index(each.variable)
    label = context.dimensions[dimension].labels[np.argwhere(turns)[0][axis]]
    name = split_offset(node)[0]
    spelled = label if label.isidentifier() or label.isdigit() else f'"{label}"'
    message = f"'{context.text(node)}' is outside {dimension} when {name} is {label}"
    hint = f"Leave that label out: '... if {name} != {spelled} else 0', or use 'where'."
    raise context.error("E216", message, node, hint)


def possible_turns(context: Context, scope: Scope) -> np.ndarray:
    """Which turns the guards can let through. A loop that they do not use has an axis of one."""

    def can_be(condition: Expr, wanted: bool) -> np.ndarray:
        if depends_on_labels_only(condition):
            return (over_labels(condition, scope.loops, context.dimensions) != 0) == wanted
        if not isinstance(condition, Logic):
            return np.array(True)
        if condition.operator == "not":
            return can_be(condition.operands[0], not wanted)
        join = np.logical_and if (condition.operator == "and") == wanted else np.logical_or
        return reduce(join, (can_be(operand, wanted) for operand in condition.operands))

    every_turn = np.ones((1,) * len(scope.loops), bool)
    return reduce(np.logical_and, (can_be(guard, True) for guard in scope.guards), every_turn)
