"""Match one statement's subscripts to another's, and rewrite its expressions to suit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from compartmentc.model import expressions
from compartmentc.model.evaluation import evaluate
from compartmentc.model.expressions import free_variables, map_children, walk
from compartmentc.model.spec import Spec
from compartmentc.symbolic import algebra
from compartmentc.symbolic.algebra import label_condition

Binding = Mapping[str, expressions.Subscript]


def conjuncts(condition: expressions.Expr | None) -> list[expressions.Expr]:
    if isinstance(condition, expressions.Logic) and condition.operator == "and":
        return [part for operand in condition.operands for part in conjuncts(operand)]
    return [] if condition is None else [condition]


def all_of(tests: Sequence[expressions.Expr]) -> expressions.Expr | None:
    return algebra.logical_and(*dict.fromkeys(tests)) if tests else None


def denied(test: expressions.Expr) -> expressions.Expr:
    match test:
        case expressions.LabelTest("==" | "!=" as operator):
            return replace(test, operator="!=" if operator == "==" else "==")
        case expressions.Logic("and"):
            return algebra.logical_or(*map(denied, test.operands))
    return algebra.logical_not(test)


def undecided_tests(
    spec: Spec,
    tests: Sequence[expressions.Expr],
    loops: Sequence[expressions.Loop],
    given: expressions.Expr | None = None,
) -> list[expressions.Expr] | None:
    """The tests on labels that can still fail, or None if they cannot all hold."""
    known = conjuncts(given)
    used = set().union(*map(free_variables, [*tests, *known]))
    loops = [loop for loop in loops if loop.variable in used]

    def holds(test: expressions.Expr) -> np.ndarray:
        return evaluate(test, loops, spec.dimensions) != 0

    possible, open_tests = holds(given or algebra.ONE), []
    for test in tests:
        if (possible & ~(passed := holds(test))).any():
            possible = possible & passed
            open_tests.append(test)
    return [_reworded(spec, test) for test in open_tests] if possible.any() else None


def _reworded(spec: Spec, test: expressions.Expr) -> expressions.Expr:
    """`age+1 <= senior` is `age != senior` in the language, where labels have no order."""
    if not (isinstance(test, expressions.LabelTest) and test.operator in ("<=", ">=")):
        return test
    (variable,) = free_variables(test)
    passes = evaluate(test, [expressions.Loop(variable, test.dimension)], spec.dimensions)
    return label_condition(
        variable, spec.dimensions[test.dimension], np.flatnonzero(passes).tolist()
    )


def shifted(
    spec: Spec, subscript: expressions.Subscript, offset: int, dimension: str
) -> expressions.Subscript:
    """A label past either end has no text. It is only ever met in a turn that is skipped."""
    if isinstance(subscript, expressions.Index):
        return expressions.Index(subscript.variable, subscript.offset + offset)
    position, labels = subscript.position + offset, spec.dimensions[dimension].labels
    return expressions.Label(position, labels[position] if 0 <= position < len(labels) else "")


def within_range(
    spec: Spec, subscript: expressions.Subscript, dimension: str
) -> list[expressions.Expr]:
    last = len(spec.dimensions[dimension].labels) - 1
    if isinstance(subscript, expressions.Index) and not subscript.offset:
        return []
    return [
        expressions.LabelTest(">=", subscript, expressions.Label(0), dimension),
        expressions.LabelTest("<=", subscript, expressions.Label(last), dimension),
    ]


def matched(
    spec: Spec, pattern: expressions.Ref, target: Sequence[expressions.Subscript], known: Binding
) -> tuple[dict[str, expressions.Subscript], list[expressions.Expr]]:
    """Values for the pattern's variables that make it the target, and what must hold for that."""
    binding = dict(known)
    tests: list[expressions.Expr] = []
    dimensions = spec.quantities[pattern.name].dimensions
    for own, wanted, dimension in zip(pattern.subscripts, target, dimensions, strict=True):
        if isinstance(own, expressions.Index) and own.variable not in binding:
            binding[own.variable] = shifted(spec, wanted, -own.offset, dimension)
            tests += within_range(spec, binding[own.variable], dimension)
        else:
            same = expressions.LabelTest(
                "==", wanted, moved(spec, own, binding, dimension), dimension
            )
            tests.append(_label_test(spec, same, {}))
    return binding, tests


def moved(
    spec: Spec, subscript: expressions.Subscript, binding: Binding, dimension: str
) -> expressions.Subscript:
    if isinstance(subscript, expressions.Index) and subscript.variable in binding:
        return shifted(spec, binding[subscript.variable], subscript.offset, dimension)
    return subscript


def fresh_loops(
    loops: Sequence[expressions.Loop], taken: Collection[str]
) -> tuple[expressions.Loop, ...]:
    renamed: list[expressions.Loop] = []
    for loop in loops:
        while loop.variable in taken or any(loop.variable == x.variable for x in renamed):
            loop = replace(loop, variable=loop.variable + "'")
        renamed.append(loop)
    return tuple(renamed)


def renaming(
    old: Sequence[expressions.Loop], new: Sequence[expressions.Loop]
) -> dict[str, expressions.Subscript]:
    return {x.variable: expressions.Index(y.variable) for x, y in zip(old, new, strict=True)}


def substitute_indices(spec: Spec, expr: expressions.Expr, binding: Binding) -> expressions.Expr:
    """A variable read as a number may take an offset only if its labels are evenly spaced."""
    match expr:
        case expressions.Ref():
            pairs = zip(expr.subscripts, spec.quantities[expr.name].dimensions, strict=True)
            return expressions.Ref(
                expr.name, tuple(moved(spec, s, binding, name) for s, name in pairs)
            )
        case expressions.LabelTest():
            return _label_test(spec, expr, binding)
        case expressions.LabelValue(loop) if loop.variable in binding:
            return _label_value(spec, binding[loop.variable], loop.dimension)
        case expressions.Sum():
            taken = {s.variable for s in binding.values() if isinstance(s, expressions.Index)}
            loops = fresh_loops(expr.loops, taken)
            inside = {**binding, **renaming(expr.loops, loops)}
            where = expr.where and substitute_indices(spec, expr.where, inside)
            return expressions.Sum(loops, substitute_indices(spec, expr.body, inside), where)
        case expressions.Logic("and" | "or"):
            return _logic(
                expr, [substitute_indices(spec, operand, binding) for operand in expr.operands]
            )
        case expressions.If():
            condition = substitute_indices(spec, expr.condition, binding)
            if is_fixed(condition) and free_variables(expr.condition):
                return substitute_indices(
                    spec, expr.then if evaluate(condition) else expr.otherwise, binding
                )
            branches = (
                substitute_indices(spec, branch, binding) for branch in (expr.then, expr.otherwise)
            )
            return expressions.If(condition, *branches)
    return map_children(expr, lambda child: substitute_indices(spec, child, binding))


def is_fixed(expr: expressions.Expr) -> bool:
    return not any(
        isinstance(x, expressions.Ref | expressions.Time | expressions.Sum) for x in walk(expr)
    ) and not free_variables(expr)


def spacing(spec: Spec, dimension: str) -> float | None:
    """The step between numeric labels, if it is always the same."""
    steps = set(np.diff(spec.dimensions[dimension].values or ()).tolist())
    return steps.pop() if len(steps) == 1 else None


def _logic(expr: expressions.Logic, operands: Sequence[expressions.Expr]) -> expressions.Expr:
    """Without the operands whose answer is now known."""
    decisive = expr.operator == "or"
    if any(bool(evaluate(x)) == decisive for x in operands if is_fixed(x)):
        return expressions.Number(float(decisive))
    match rest := tuple(x for x in operands if not is_fixed(x)):
        case ():
            return expressions.Number(float(not decisive))
        case (expressions.LabelTest() | expressions.Compare() | expressions.Logic() as only,):
            return only
    return expressions.Logic(expr.operator, rest if len(rest) > 1 else tuple(operands))


def _label_test(spec: Spec, test: expressions.LabelTest, binding: Binding) -> expressions.Expr:
    """Offsets are worked off, since beside numeric labels they would read as arithmetic."""
    name, operator = test.dimension, test.operator
    left, right = (moved(spec, x, binding, name) for x in (test.left, test.right))
    if isinstance(left, expressions.Label):
        left, right = right, left
    if isinstance(left, expressions.Label):
        return expressions.Number(
            float(evaluate(expressions.LabelTest(operator, right, left, name)))
        )

    left, right = expressions.Index(left.variable), shifted(spec, right, -left.offset, name)
    if isinstance(right, expressions.Label) and not 0 <= right.position < spec.size([name]):
        return expressions.Number(float(operator == "!="))
    if (
        isinstance(right, expressions.Label)
        or not right.offset
        or spec.dimensions[name].values is None
    ):
        return expressions.LabelTest(operator, left, right, name)
    if spacing(spec, name):
        return algebra.compare(
            _label_value(spec, left, name), operator, _label_value(spec, right, name)
        )

    def is_at(variable: str, position: int) -> expressions.Expr:
        return expressions.LabelTest(
            "==",
            expressions.Index(variable),
            shifted(spec, expressions.Label(0), position, name),
            name,
        )

    span = range(spec.size([name]))
    pairs = [
        algebra.logical_and(is_at(left.variable, k + right.offset), is_at(right.variable, k))
        for k in span
        if k + right.offset in span
    ]
    equal = algebra.logical_or(*pairs) if pairs else algebra.ZERO
    return equal if operator == "==" else algebra.logical_not(equal)


def _label_value(spec: Spec, subscript: expressions.Subscript, dimension: str) -> expressions.Expr:
    if isinstance(subscript, expressions.Label):
        values = spec.dimensions[dimension].values or ()
        value = values[subscript.position % len(values)]
        return expressions.Number(value, f"{value:.15g}")
    value_here = expressions.LabelValue(expressions.Loop(subscript.variable, dimension))
    step = subscript.offset * (spacing(spec, dimension) or 0)
    return algebra.add(
        value_here,
        expressions.Number(step) if step > 0 else algebra.negate(expressions.Number(-step)),
    )
