"""Make a fitting problem one of choosing among the nodes of a grid."""

from dataclasses import replace
from typing import Any

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.engine.overrides import Slots
from compartmentc.inference.grid import grid_of, names_in
from compartmentc.inference.problem import Problem
from compartmentc.model.elements import selected

__all__ = ["names_in", "on_grid"]


def on_grid(problem: Problem, given: Any) -> Problem:
    spec, unknowns, slots = problem.spec, problem.unknowns, Slots(problem.spec)
    grid = grid_of(slots, given).over(unknowns.names)

    marked = (slots.slices[each.name].start + selected(spec, each) for each in spec.fitted)
    held = [slots.name(slot) for part in marked for slot in part if slot not in unknowns.slots]
    remarks = list(problem.remarks)
    if held:
        message = f"the grid replaces the fit line, so {listing(held)} will not be estimated"
        remarks.append(Diagnostic("N466", message, hint="Give each a --grid of its own."))
    return replace(problem, grid=grid, remarks=tuple(remarks))
