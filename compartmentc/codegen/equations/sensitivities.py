"""The forward sensitivity equations, and their initial values."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from compartmentc.codegen.equations.derivatives import (
    Differentials,
    Partials,
    Tidier,
    has_explicit_entries,
    is_change,
    jacobian_entries,
)
from compartmentc.codegen.equations.document import (
    Block,
    Display,
    Equation,
    Section,
    comma_separated,
    paragraph,
    shown,
)
from compartmentc.codegen.equations.sections import equals_time, flat_sum, when
from compartmentc.codegen.equations.system import (
    EquationSystem,
    Timing,
    in_order,
    names_read,
    needed_for,
)
from compartmentc.codegen.notation import marks
from compartmentc.model import expressions
from compartmentc.model.expressions import children, free_variables, names_in, walk
from compartmentc.model.functions import as_floor
from compartmentc.symbolic import algebra

# MERGED
# Where sensitivities jump: at a start, a transfer or a switch.


def jump_blocks(system: EquationSystem, rule: Differentials, p: expressions.Ref) -> list[Block]:
    blocks = _start(system, rule) + _switches(system, rule)
    for timing in system.transfers:
        blocks += _transfer(system, rule, timing)
    if not blocks:
        return []

    lines = [line for block in blocks if isinstance(block, Display) for line in block.equations]
    x = system.free_name("x", "y", "z")
    key = paragraph(
        *("Here ", p, " is any one parameter, and ", x, " any state. Derivatives by ", p),
        *(" follow the states too. ", marks.before(x), " is the value just before an instant and "),
        *(marks.after(x), " just after it. What has no such mark is read just before."),
    )
    return [key, *blocks, *shown(rule.behind(lines), "In these,")]


def _start(system: EquationSystem, rule: Differentials) -> list[Block]:
    if algebra.is_zero(shift := rule.of(system.start)):
        return []
    x = system.free_name("x", "y", "z")
    initial = rule.mark(marks.at(x, system.start))
    delay = algebra.multiply(marks.after(marks.rate_of(x)), shift)
    jump = Equation(marks.after(rule.mark(x)), algebra.subtract(initial, delay))
    return shown([jump], "At the start, ", equals_time(system.start), ":")


def _drop_in_rate(state: expressions.Expr) -> expressions.Expr:
    return algebra.subtract(marks.before(marks.rate_of(state)), marks.after(marks.rate_of(state)))


def _transfer(system: EquationSystem, rule: Differentials, timing: Timing) -> list[Block]:
    first, period = timing
    n = system.free_name("n", "m", "count")
    shift = flat_sum(rule.of(first), period and algebra.multiply(n, rule.of(period)))
    lines = []
    for line in system.transfers[timing]:
        value = flat_sum(rule.mark(line.left), rule.of(line.right))
        if not algebra.is_zero(shift):
            drift = marks.rate_of(line.right) if system.moves(line.right) else None
            value = flat_sum(
                value, algebra.multiply(flat_sum(_drop_in_rate(line.left), drift), shift)
            )
        lines.append(replace(line, left=marks.after(rule.mark(line.left)), right=value))

    blocks = shown(lines, *when(timing), ":")
    if not algebra.is_zero(shift):
        x = system.free_name("x", "y", "z")
        other = Equation(
            marks.after(rule.mark(x)),
            flat_sum(rule.mark(x), algebra.multiply(_drop_in_rate(x), shift)),
        )
        blocks += shown([other], "and for every other state")
    if period and not algebra.is_zero(rule.of(period)):
        blocks.append(paragraph("The number of intervals gone by is ", n, "."))
    return blocks


def _switches(system: EquationSystem, rule: Differentials) -> list[Block]:
    x, moment = system.free_name("x", "y", "z"), system.free_name("T", "tau", "T_switch")
    definitions = needed_for(names_read(system.slopes), system.definitions)
    lines = itertools.chain(system.slopes, *definitions.values())
    found = dict.fromkeys(x for line in lines for x in _crossings(line.right, line.loops))

    blocks: list[Block] = []
    for (left, right, is_whole), loops in found:
        gap = algebra.subtract(left, right)
        if not system.moves(gap) or algebra.is_zero(rule.of(gap)):
            continue
        shift = _shift(system, rule, left, right)
        cause = (left, " passes a whole number") if is_whole else (marks.equality(left, right),)
        lead_in = tuple(marks.general(c, loops) if not isinstance(c, str) else c for c in cause)
        blocks += shown([Equation(rule.mark(moment), shift, loops)], "Where ", *lead_in, ":")
    if not blocks:
        return []
    jump = flat_sum(rule.mark(x), algebra.multiply(_drop_in_rate(x), rule.mark(moment)))
    lead = ("At a time ", moment, " at which the rates switch:")
    return shown([Equation(marks.after(rule.mark(x)), jump)], *lead) + blocks


def _shift(
    system: EquationSystem, rule: Differentials, left: expressions.Expr, right: expressions.Expr
) -> expressions.Expr:
    """The derivative of the time at which the two sides meet."""
    if not system.moves(left):
        left, right = right, left
    change = rule.of(algebra.subtract(right, left))
    runner = algebra.subtract(left, right) if system.moves(right) else left
    if runner == expressions.Time():
        return change
    return Tidier(is_change).tidy(expressions.Product((change,), (marks.rate_of(runner),)))


def _crossings(
    expr: expressions.Expr, loops: tuple[expressions.Loop, ...]
) -> Iterator[tuple[tuple[expressions.Expr, expressions.Expr, bool], tuple[expressions.Loop, ...]]]:
    """The two sides that meet at each switch, whether any whole number will do, and its loops."""
    sides: list[tuple[expressions.Expr, expressions.Expr, bool]] = []
    match expr := as_floor(expr):
        case expressions.Compare():
            sides = [(left, right, False) for left, right in itertools.pairwise(expr.operands)]
        case expressions.Call("floor" | "ceil", (value,)):
            sides = [(value, algebra.ZERO, True)]
        case expressions.Call("mod", (value, modulus)):
            sides = [(expressions.Product((value,), (modulus,)), algebra.ZERO, True)]
        case expressions.Sum():
            loops += expr.loops
    for side in sides:
        used = free_variables(side[0]) | free_variables(side[1])
        yield side, tuple(loop for loop in loops if loop.variable in used)
    for child in children(expr):
        yield from _crossings(child, loops)


# MERGED

# Up to this many equations are written out for each parameter in turn.
_MOST_WRITTEN_OUT = 12


def sensitivity_sections(system: EquationSystem) -> list[Section]:
    spec = system.spec
    fixed = _without_derivative(system)
    varied = [x.name for x in spec.parameters if x.name not in fixed]
    if not varied:
        return [Section("Sensitivity equations", [paragraph("There is no parameter to vary.")])]

    p = system.free_name("p", "q", "u")
    states = [state.name for state in spec.states]
    rule = Differentials(system.definitions, varied + states, partial(marks.partial, by=p))
    if has_explicit_entries(system):
        blocks = _explicit(system, varied, p) + _explicit_start(system, varied)
    else:
        blocks = _indexed(system, rule, p) + _indexed_start(system, varied, p)

    if fixed:
        names = comma_separated((expressions.Ref(name),) for name in fixed)
        blocks.append(
            paragraph("A factorial has no derivative, so these are held fixed: ", *names, ".")
        )
    if any(x.scale != 1 for x in spec.parameters):
        unit = "For a derivative by a parameter in its declared unit, multiply by its factor above."
        blocks.append(paragraph(unit))
    return [
        Section("Sensitivity equations", blocks),
        Section("Jumps in the sensitivities", jump_blocks(system, rule, p)),
    ]


def _without_derivative(system: EquationSystem) -> list[str]:
    groups = (system.definitions, system.initial, system.transfers)
    lines = system.slopes + [line for group in groups for lines in group.values() for line in lines]
    calls = (x for line in lines for x in walk(line.right) if isinstance(x, expressions.Call))
    read = {name for x in calls if x.function == "factorial" for name in names_in(x)}
    read.update(*map(names_read, needed_for(read, system.definitions).values()))
    return [x.name for x in system.spec.parameters if x.name in read]


def _explicit(system: EquationSystem, varied: Sequence[str], p: expressions.Ref) -> list[Block]:
    states = [expressions.Ref(state.name) for state in system.spec.states]
    rows, named = jacobian_entries(system)
    forcing = {}
    for name in varied:
        by = Partials(system.definitions, system.slopes, name)
        forcing[expressions.Ref(name)] = [by.of(line.right) for line in system.slopes]
        named += by.named

    def equations(by: expressions.Ref, pushes: Sequence[expressions.Expr]) -> list[Equation]:
        changes = [marks.partial(state, by) for state in states]
        carried = (algebra.add(*map(algebra.multiply, row, changes)) for row in rows)
        return [
            Equation(marks.rate_of(change), flat_sum(Tidier(is_change).tidy(terms), push))
            for change, terms, push in zip(changes, carried, pushes, strict=True)
        ]

    if len(states) * len(varied) <= _MOST_WRITTEN_OUT:
        blocks = [
            x
            for by, pushes in forcing.items()
            for x in shown(equations(by, pushes), "For ", by, ":")
        ]
    else:
        f = system.free_name("f", "g", "h")
        general = equations(p, [marks.entry(f, state, p) for state in states])
        terms = (
            Equation(marks.entry(f, state, by), push)
            for by, pushes in forcing.items()
            for state, push in zip(states, pushes, strict=True)
            if not algebra.is_zero(push)
        )
        blocks = shown(general, "For each parameter ", p, ":")
        blocks += shown(
            terms,
            "The last terms are the derivatives of the rates by ",
            p,
            " at a fixed state. They are zero but for",
        ) or [paragraph("The last terms are all zero.")]
    return blocks + shown(named, "With every other state and parameter held fixed,")


def _explicit_start(system: EquationSystem, varied: Sequence[str]) -> list[Block]:
    definitions = in_order(system.definitions | system.initial)
    wanted = [Equation(algebra.ZERO, expressions.Ref(name)) for name in system.initial]
    lines = []
    for name in varied:
        by = Partials(definitions, wanted, name)
        found = (
            Equation(marks.partial(x.right, expressions.Ref(name)), by.of(x.right)) for x in wanted
        )
        lines += [x for x in found if x.left != x.right] + by.named
    return _at_start(system, lines)


def _indexed(system: EquationSystem, rule: Differentials, p: expressions.Ref) -> list[Block]:
    lines = [line.mapped(lambda x: marks.rate_of(rule.mark(x)), rule.of) for line in system.slopes]
    lead_in = (
        "Let ",
        p,
        " be any one value of a parameter. The derivative of that value by ",
        p,
        " is 1. That of any other is 0, unless a formula for it is given below.",
    )
    return shown(lines, *lead_in) + shown(rule.behind(lines), "where")


def _indexed_start(
    system: EquationSystem, varied: Sequence[str], p: expressions.Ref
) -> list[Block]:
    definitions = in_order(system.definitions | system.initial)
    rule = Differentials(definitions, varied, partial(marks.partial, by=p))
    lines = rule.behind(
        Equation(algebra.ZERO, rule.mark(expressions.Ref(name))) for name in system.initial
    )
    return _at_start(system, lines)


def _at_start(system: EquationSystem, lines: Sequence[Equation]) -> list[Block]:
    kept = (
        x.mapped(system.at_start, system.at_start) for x in lines if not algebra.is_zero(x.right)
    )
    lead_in = "The derivatives of the initial values are zero"
    return shown(kept, f"{lead_in} but for") or [paragraph(f"{lead_in}.")]
