"""What to say of runs in which a state fell very low and grew again."""

import numpy as np

from compartmentc.diagnostics import Diagnostic, one_of_each
from compartmentc.engine.accuracy import DEFAULT_ATOL, Accuracy
from compartmentc.engine.stepper import limits
from compartmentc.model.spec import Spec


def deepest_of_each_kind(troughs: np.ndarray) -> list[list[float]]:
    """A trough is its kind, its depth, its time and its state."""
    kinds = set(troughs[:, 0].tolist()) - {limits.NO_TROUGH}
    return [min(troughs[troughs[:, 0] == kind].tolist()) for kind in kinds]


def trough_remarks(
    spec: Spec, troughs: list[list[float]], accuracy: Accuracy
) -> tuple[Diagnostic, ...]:
    if not troughs:
        return ()
    remarks = []
    for kind, depth, time, state in sorted(troughs, key=lambda each: each[1:]):
        name, when = spec.state_names[int(state)], spec.clock.describe(time)
        if kind == limits.HIDDEN:
            message = (
                f"{name} falls lower than the solver can follow, by {when}, and grows again. "
                "Its return comes too early, and all that follows is unreliable"
            )
            hint = "Add a small inflow, such as imported cases, or end the run sooner."
            remarks.append(Diagnostic("W627", message, hint=hint))
            continue
        if kind == limits.RECOVERED and accuracy.atol > DEFAULT_ATOL:
            message = (
                f"atol = {accuracy.atol:g} would hide how far {name} falls before it grows again, "
                "so the run was solved again without it"
            )
            remarks.append(Diagnostic("W628", message, hint="Leave atol out."))
        if any(state < spec.state_slices[x.name].stop for x in spec.compartments):
            message = f"{name} falls to {depth:.2g} at {when}, far below one person, and returns"
            hint = "A real population would lose it until a case is imported. Make stochastic runs."
            remarks.append(Diagnostic("N626", message, hint=hint))
    return one_of_each(remarks)
