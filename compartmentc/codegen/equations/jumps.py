"""Where sensitivities jump: at a start, a transfer or a switch."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

from compartmentc.codegen.equations.derivatives import Differentials, is_change
from compartmentc.codegen.equations.document import Block, Display, Equation, say, shown
from compartmentc.codegen.equations.model_sections import equals_time, plus, when
from compartmentc.codegen.equations.system import System, Timing, names_read, needed_for
from compartmentc.codegen.equations.tidying import Tidier
from compartmentc.codegen.notation import marks
from compartmentc.model import expressions as e
from compartmentc.model.trees import children, free_variables
from compartmentc.symbolic import algebra as a


def jump_blocks(system: System, rule: Differentials, p: e.Ref) -> list[Block]:
    blocks = _start(system, rule) + _switches(system, rule)
    for timing in system.transfers:
        blocks += _transfer(system, rule, timing)
    if not blocks:
        return []

    lines = [line for block in blocks if isinstance(block, Display) for line in block.equations]
    x = system.free_name("x", "y", "z")
    key = say(
        *("Here ", p, " is any one parameter, and ", x, " any state. Derivatives by ", p),
        *(" follow the states too. ", marks.before(x), " is the value just before an instant and "),
        *(marks.after(x), " just after it. What has no such mark is read just before."),
    )
    return [key, *blocks, *shown(rule.behind(lines), "In these,")]


def _start(system: System, rule: Differentials) -> list[Block]:
    if a.is_zero(shift := rule.of(system.start)):
        return []
    x = system.free_name("x", "y", "z")
    initial = rule.mark(marks.at(x, system.start))
    delay = a.multiply(marks.after(marks.rate_of(x)), shift)
    jump = Equation(marks.after(rule.mark(x)), a.subtract(initial, delay))
    return shown([jump], "At the start, ", equals_time(system.start), ":")


def _drop_in_rate(state: e.Expr) -> e.Expr:
    return a.subtract(marks.before(marks.rate_of(state)), marks.after(marks.rate_of(state)))


def _transfer(system: System, rule: Differentials, timing: Timing) -> list[Block]:
    first, period = timing
    n = system.free_name("n", "m", "count")
    shift = plus(rule.of(first), period and a.multiply(n, rule.of(period)))
    lines = []
    for line in system.transfers[timing]:
        value = plus(rule.mark(line.left), rule.of(line.right))
        if not a.is_zero(shift):
            drift = marks.rate_of(line.right) if system.moves(line.right) else None
            value = plus(value, a.multiply(plus(_drop_in_rate(line.left), drift), shift))
        lines.append(replace(line, left=marks.after(rule.mark(line.left)), right=value))

    blocks = shown(lines, *when(timing), ":")
    if not a.is_zero(shift):
        x = system.free_name("x", "y", "z")
        other = Equation(
            marks.after(rule.mark(x)), plus(rule.mark(x), a.multiply(_drop_in_rate(x), shift))
        )
        blocks += shown([other], "and for every other state")
    if period and not a.is_zero(rule.of(period)):
        blocks.append(say("The number of intervals gone by is ", n, "."))
    return blocks


def _switches(system: System, rule: Differentials) -> list[Block]:
    x, moment = system.free_name("x", "y", "z"), system.free_name("T", "tau", "T_switch")
    definitions = needed_for(names_read(system.slopes), system.definitions)
    lines = itertools.chain(system.slopes, *definitions.values())
    found = dict.fromkeys(x for line in lines for x in _crossings(line.right, line.loops))

    blocks: list[Block] = []
    for (left, right, is_whole), loops in found:
        gap = a.subtract(left, right)
        if not system.moves(gap) or a.is_zero(rule.of(gap)):
            continue
        shift = _shift(system, rule, left, right)
        cause = (left, " passes a whole number") if is_whole else (marks.equality(left, right),)
        lead_in = tuple(marks.general(c, loops) if not isinstance(c, str) else c for c in cause)
        blocks += shown([Equation(rule.mark(moment), shift, loops)], "Where ", *lead_in, ":")
    if not blocks:
        return []
    jump = plus(rule.mark(x), a.multiply(_drop_in_rate(x), rule.mark(moment)))
    lead = ("At a time ", moment, " at which the rates switch:")
    return shown([Equation(marks.after(rule.mark(x)), jump)], *lead) + blocks


def _shift(system: System, rule: Differentials, left: e.Expr, right: e.Expr) -> e.Expr:
    """The derivative of the time at which the two sides meet."""
    if not system.moves(left):
        left, right = right, left
    change = rule.of(a.subtract(right, left))
    runner = a.subtract(left, right) if system.moves(right) else left
    if runner == e.Time():
        return change
    return Tidier(is_change).tidy(e.Product((change,), (marks.rate_of(runner),)))


def _crossings(
    expr: e.Expr, loops: tuple[e.Loop, ...]
) -> Iterator[tuple[tuple[e.Expr, e.Expr, bool], tuple[e.Loop, ...]]]:
    """The two sides that meet at each switch, whether any whole number will do, and its loops."""
    sides: list[tuple[e.Expr, e.Expr, bool]] = []
    match expr:
        case e.Compare():
            sides = [(left, right, False) for left, right in itertools.pairwise(expr.operands)]
        case e.Call("floor" | "ceil", (value,)):
            sides = [(value, a.ZERO, True)]
        case e.Call("mod", (value, modulus)):
            sides = [(e.Product((value,), (modulus,)), a.ZERO, True)]
        case e.Sum():
            loops += expr.loops
    for side in sides:
        used = free_variables(side[0]) | free_variables(side[1])
        yield side, tuple(loop for loop in loops if loop.variable in used)
    for child in children(expr):
        yield from _crossings(child, loops)
