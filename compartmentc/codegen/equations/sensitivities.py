"""The forward sensitivity equations, and their initial values."""

from collections.abc import Sequence
from functools import partial

from compartmentc.codegen.equations.derivatives import (
    Differentials,
    Partials,
    has_explicit_entries,
    is_change,
)
from compartmentc.codegen.equations.document import Block, Equation, Section, in_a_list, say, shown
from compartmentc.codegen.equations.jacobian import jacobian_entries
from compartmentc.codegen.equations.jumps import jump_blocks
from compartmentc.codegen.equations.model_sections import plus
from compartmentc.codegen.equations.system import System, in_order, names_read, needed_for
from compartmentc.codegen.equations.tidying import Tidier
from compartmentc.codegen.notation import marks
from compartmentc.model import expressions as e
from compartmentc.model.trees import names_in, walk
from compartmentc.symbolic import algebra as a

# Up to this many equations are written out for each parameter in turn.
_MOST_WRITTEN_OUT = 12


def sensitivity_sections(system: System) -> list[Section]:
    spec = system.spec
    fixed = _without_derivative(system)
    varied = [x.name for x in spec.parameters if x.name not in fixed]
    if not varied:
        return [Section("Sensitivity equations", [say("There is no parameter to vary.")])]

    p = system.free_name("p", "q", "u")
    states = [state.name for state in spec.states]
    rule = Differentials(system.definitions, varied + states, partial(marks.partial, by=p))
    if has_explicit_entries(system):
        blocks = _explicit(system, varied, p) + _explicit_start(system, varied)
    else:
        blocks = _indexed(system, rule, p) + _indexed_start(system, varied, p)

    if fixed:
        names = in_a_list((e.Ref(name),) for name in fixed)
        blocks.append(say("A factorial has no derivative, so these are held fixed: ", *names, "."))
    if any(x.scale != 1 for x in spec.parameters):
        unit = "For a derivative by a parameter in its declared unit, multiply by its factor above."
        blocks.append(say(unit))
    return [
        Section("Sensitivity equations", blocks),
        Section("Jumps in the sensitivities", jump_blocks(system, rule, p)),
    ]


def _without_derivative(system: System) -> list[str]:
    groups = (system.definitions, system.initial, system.transfers)
    lines = system.slopes + [line for group in groups for lines in group.values() for line in lines]
    calls = (x for line in lines for x in walk(line.right) if isinstance(x, e.Call))
    read = {name for x in calls if x.function == "factorial" for name in names_in(x)}
    read.update(*map(names_read, needed_for(read, system.definitions).values()))
    return [x.name for x in system.spec.parameters if x.name in read]


def _explicit(system: System, varied: Sequence[str], p: e.Ref) -> list[Block]:
    states = [e.Ref(state.name) for state in system.spec.states]
    rows, named = jacobian_entries(system)
    forcing = {}
    for name in varied:
        by = Partials(system.definitions, system.slopes, name)
        forcing[e.Ref(name)] = [by.of(line.right) for line in system.slopes]
        named += by.named

    def equations(by: e.Ref, pushes: Sequence[e.Expr]) -> list[Equation]:
        changes = [marks.partial(state, by) for state in states]
        carried = (a.add(*map(a.multiply, row, changes)) for row in rows)
        return [
            Equation(marks.rate_of(change), plus(Tidier(is_change).tidy(terms), push))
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
            if not a.is_zero(push)
        )
        blocks = shown(general, "For each parameter ", p, ":")
        blocks += shown(
            terms,
            "The last terms are the derivatives of the rates by ",
            p,
            " at a fixed state. They are zero but for",
        ) or [say("The last terms are all zero.")]
    return blocks + shown(named, "With every other state and parameter held fixed,")


def _explicit_start(system: System, varied: Sequence[str]) -> list[Block]:
    definitions = in_order(system.definitions | system.initial)
    wanted = [Equation(a.ZERO, e.Ref(name)) for name in system.initial]
    lines = []
    for name in varied:
        by = Partials(definitions, wanted, name)
        found = (Equation(marks.partial(x.right, e.Ref(name)), by.of(x.right)) for x in wanted)
        lines += [x for x in found if x.left != x.right] + by.named
    return _at_start(system, lines)


def _indexed(system: System, rule: Differentials, p: e.Ref) -> list[Block]:
    lines = [line.mapped(lambda x: marks.rate_of(rule.mark(x)), rule.of) for line in system.slopes]
    lead_in = (
        "Let ",
        p,
        " be any one value of a parameter. The derivative of that value by ",
        p,
        " is 1. That of any other is 0, unless a formula for it is given below.",
    )
    return shown(lines, *lead_in) + shown(rule.behind(lines), "where")


def _indexed_start(system: System, varied: Sequence[str], p: e.Ref) -> list[Block]:
    definitions = in_order(system.definitions | system.initial)
    rule = Differentials(definitions, varied, partial(marks.partial, by=p))
    lines = rule.behind(Equation(a.ZERO, rule.mark(e.Ref(name))) for name in system.initial)
    return _at_start(system, lines)


def _at_start(system: System, lines: Sequence[Equation]) -> list[Block]:
    kept = (x.mapped(system.at_start, system.at_start) for x in lines if not a.is_zero(x.right))
    lead_in = "The derivatives of the initial values are zero"
    return shown(kept, f"{lead_in} but for") or [say(f"{lead_in}.")]
