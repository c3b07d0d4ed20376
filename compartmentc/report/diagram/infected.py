"""Which boxes to mark: those that R0 counts as infected, whatever their names."""

import numpy as np

from compartmentc.analysis.reproduction.cases import evaluator_for
from compartmentc.analysis.reproduction.structure import find_structure
from compartmentc.diagnostics import CompartmentcError, Diagnostic
from compartmentc.model.elements import selected
from compartmentc.model.spec import Spec
from compartmentc.report.diagram.chart import Kind
from compartmentc.report.diagram.strata import Box
from compartmentc.standalone.next_generation import NoReproductionNumber


def infected_states(spec: Spec) -> tuple[np.ndarray, tuple[Diagnostic, ...]]:
    """A mask over the states, and a note if it could not be worked out."""
    mask = np.zeros(len(spec.state_names), dtype=bool)
    for selection in spec.infected:
        mask[spec.state_slices[selection.name].start + selected(spec, selection)] = True
    if spec.flows and not spec.infected:
        try:
            evaluator = evaluator_for(spec)
            mask[find_structure(evaluator, evaluator.slots.given()).transmission.infected] = True
        except (CompartmentcError, NoReproductionNumber):
            message = "no compartment is marked as infected, since the flows do not show which are"
            hint = "Name them in a line such as 'infected E, I'."
            return mask, (Diagnostic("N555", message, hint=hint),)
    return mask, ()


def kind_of(spec: Spec, box: Box, infected: np.ndarray) -> Kind:
    shape = spec.shape(spec.quantities[box.name].dimensions)
    index = tuple(slice(None) if at is None else at for at in box.positions)
    members = infected[spec.state_slices[box.name]].reshape(shape)[index]
    return "infected" if members.all() else "partly" if members.any() else "uninfected"
