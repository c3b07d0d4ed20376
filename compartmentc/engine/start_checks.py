"""Why a run cannot start."""

import math

import numpy as np

from compartmentc.diagnostics import Diagnostic, Place
from compartmentc.engine.machine import Machine
from compartmentc.engine.stepper.limits import ROUND_OFF
from compartmentc.model.elements import positions
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Quantity


def start_problem(spec: Spec, machine: Machine) -> Diagnostic | None:
    needed = machine.memory.program.needed
    used = [parameter for parameter in spec.parameters if parameter.name in needed]
    people = machine.initial[: sum(spec.size(c.dimensions) for c in spec.compartments)]
    lowest = -ROUND_OFF * np.abs(people).max(initial=0)

    def values_of(quantity: Quantity) -> np.ndarray:
        if quantity.name in spec.state_slices:
            return machine.initial[spec.state_slices[quantity.name]]
        return machine.array(quantity.name).ravel()

    for quantity in (*used, *spec.states):
        values = values_of(quantity)
        wrong = np.isnan(values) if quantity in used else ~np.isfinite(values)
        if wrong.any():
            name, place = first_wrong(spec, quantity, wrong)
            message = f"the value of {name} comes out as {values[wrong][0]}"
            hint = "Look for a division by zero, or the root or logarithm of a negative number."
            return Diagnostic("E608", message, place, hint)
        if isinstance(quantity, Compartment) and (wrong := values < lowest).any():
            name, place = first_wrong(spec, quantity, wrong)
            message = f"a compartment cannot start below zero: {name} = {values[wrong][0]:.7g}"
            return Diagnostic("E606", message, place, "Check the values that this line reads.")

    if not math.isfinite(machine.start):
        message = (
            "the start, or the time of a transfer, is not a number, or a period is not above 0"
        )
        return Diagnostic("E609", message, spec.transfers[0].place if spec.transfers else None)
    return None


def first_wrong(spec: Spec, quantity: Quantity, wrong: np.ndarray) -> tuple[str, Place | None]:
    """The first wrong element, and the line that gave it its value."""
    position = int(np.argmax(wrong))
    place = quantity.place
    for clause in quantity.clauses:
        if position in positions(spec, quantity.dimensions, clause.subscripts, clause.loops):
            place = clause.place or place
    return spec.element_names(quantity.name, quantity.dimensions)[position], place
