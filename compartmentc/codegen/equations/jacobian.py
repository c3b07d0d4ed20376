"""The Jacobian: entry by entry without strata, and otherwise as its product with a vector."""

from compartmentc.codegen.equations.derivatives import Differentials, Partials, has_explicit_entries
from compartmentc.codegen.equations.document import (
    Block,
    Equation,
    Matrix,
    Section,
    in_a_list,
    say,
    shown,
)
from compartmentc.codegen.equations.system import System
from compartmentc.codegen.notation import marks
from compartmentc.model import expressions as e
from compartmentc.symbolic import algebra as a


def jacobian_section(system: System) -> Section:
    return Section(
        "Jacobian", _explicit(system) if has_explicit_entries(system) else _indexed(system)
    )


def jacobian_entries(system: System) -> tuple[list[list[e.Expr]], list[Equation]]:
    """The rows, and the derivatives of lets that they name."""
    columns = [Partials(system.definitions, system.slopes, x.name) for x in system.spec.states]
    rows = [[column.of(line.right) for column in columns] for line in system.slopes]
    return rows, [line for column in columns for line in column.named]


def _explicit(system: System) -> list[Block]:
    name = system.free_name("J", "Jac")
    states = [e.Ref(state.name) for state in system.spec.states]
    rows, named = jacobian_entries(system)
    entries = (
        Equation(marks.entry(name, changing, by), value)
        for changing, row in zip(states, rows, strict=True)
        for by, value in zip(states, row, strict=True)
        if not a.is_zero(value)
    )
    listed = shown(entries, "The entries that are not zero are") or [say("Every entry is zero.")]
    order = in_a_list((state,) for state in states)
    lead_in = say(
        "Each row is the rate of change of a state, and each column the state that it is "
        "differentiated by, in the order ",
        *order,
        ".",
    )
    return [lead_in, Matrix(name, rows, listed), *shown(named, "where")]


def _indexed(system: System) -> list[Block]:
    states = [state.name for state in system.spec.states]
    rule = Differentials(system.definitions, states, marks.differential)
    lines = [
        line.mapped(lambda x: marks.differential(marks.rate_of(x)), rule.of)
        for line in system.slopes
    ]
    x = system.free_name("x", "y", "z")
    lead_in = (
        "These are the changes in the rates that follow from a small change ",
        marks.differential(x),
        " in each state ",
        x,
        ". The coefficients of the ",
        marks.differential(x),
        " are the entries of the Jacobian.",
    )
    return shown(lines, *lead_in) + shown(rule.behind(lines), "where")
