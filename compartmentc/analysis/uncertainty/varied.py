"""Which values are drawn, and from what."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.analysis.policy.ranges import bounds_of
from compartmentc.analysis.priors import Belief, belief_of, has_belief
from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.engine.overrides import Slots
from compartmentc.model.elements import covered
from compartmentc.model.expressions import Ref
from compartmentc.model.reach import nodes_reached
from compartmentc.model.scenarios import find_scenario
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Parameter, Prior

MOST_VARIED = 200


@dataclass(frozen=True)
class Varied:
    """An entry for each drawn value. Each label of a stratified parameter is one."""

    names: tuple[str, ...]
    slots: tuple[int, ...]
    beliefs: tuple[Belief, ...]
    remarks: tuple[Diagnostic, ...]

    def values(self, shares: np.ndarray) -> np.ndarray:
        """From points of the unit cube to [run, slot]."""
        pairs = zip(self.beliefs, shares.T, strict=True)
        return np.column_stack([belief.quantile(column) for belief, column in pairs])

    def medians(self) -> np.ndarray:
        return self.values(np.full((1, len(self.slots)), 0.5))[0]

    def described(self) -> dict[str, str]:
        return dict(zip(self.names, map(str, self.beliefs), strict=True))


def choose_varied(
    slots: Slots, vary: Mapping[str, Any] | None, given: np.ndarray, scenario: str | None
) -> Varied:
    """`vary` gives each name a range, or None for what the model declares."""
    is_fixed = ~np.isnan(given) | _set_by(slots, scenario)
    remarks: list[Diagnostic] = []
    if vary is None:
        names, remarks = _declared(slots, is_fixed)
        vary = dict.fromkeys(names)

    beliefs: dict[int, Belief] = {}
    # A range for one label wins over one for the whole.
    for name in sorted(vary, key=lambda name: -slots.find(name).size):
        places = slots.find(name).ravel()
        if is_fixed[places].all():
            message = f"{name} is to be drawn, but the scenario or --set fixes it"
            hint = "Leave out one of the two, or let the scenario set a factor that multiplies it."
            raise refuse("E693", message, hint=hint)
        belief = _belief(slots, name, vary[name])
        beliefs |= dict.fromkeys(places[~is_fixed[places]].tolist(), belief)

    if not beliefs:
        hint = "Give a parameter a prior or bounds, or name one, as in --vary NAME=0.2:0.5."
        raise refuse("E687", "there is nothing to draw", hint=hint)
    if len(beliefs) > MOST_VARIED:
        message = f"{len(beliefs):,} values are to be drawn; the limit is {MOST_VARIED}"
        raise refuse("E693", message, hint="Vary single labels, or a factor that strata share.")
    chosen = tuple(sorted(beliefs))
    ordered = tuple(beliefs[slot] for slot in chosen)
    return Varied(tuple(map(slots.name, chosen)), chosen, ordered, tuple(remarks))


def _belief(slots: Slots, name: str, ends: Any) -> Belief:
    if ends is not None:
        bounds = bounds_of(slots, name, ends)
        return Belief(Prior("uniform", bounds), bounds)
    owner = slots.owner(slots.find(name).flat[0])
    if not isinstance(owner, Parameter):
        hint = f"Give it one, as in --vary {name}=1:10."
        raise refuse("E687", f"the initial value of {name} has no range", hint=hint)
    return belief_of(owner)


def _declared(slots: Slots, is_fixed: np.ndarray) -> tuple[list[str], list[Diagnostic]]:
    """Bounds often say only what is possible, so they stand in for priors only if none is given."""
    spec = slots.spec
    free = [x for x in spec.parameters if not is_fixed[slots.slices[x.name]].all()]
    bounded = [x.name for x in free if not x.prior and has_belief(x) and not _follows(spec, x)]
    if any(each.prior for each in spec.parameters):
        names = [each.name for each in free if each.prior]
        message = f"only parameters with a prior are drawn, and not {listing(bounded)}"
        hint = "To draw others between their bounds, name all that are to be drawn with --vary."
    else:
        names = bounded
        message = f"with no priors, these are drawn evenly between their bounds: {listing(names)}"
        hint = "If bounds are wider than is plausible, give ranges, as in --vary NAME=0.2:0.5."
    return names, [Diagnostic("N694", message, hint=hint)] if bounded else []


def _follows(spec: Spec, parameter: Parameter) -> bool:
    """Drawing a parameter that is defined from others would cut it loose from them."""
    nodes = nodes_reached(spec, [(clause.value, clause.loops) for clause in parameter.clauses])
    read = (spec.quantities.get(node.name) for node, _ in nodes if isinstance(node, Ref))
    return any(isinstance(quantity, Parameter) for quantity in read)


def _set_by(slots: Slots, scenario: str | None) -> np.ndarray:
    is_set = np.zeros(slots.count, dtype=bool)
    for setting in () if scenario is None else find_scenario(slots.spec, scenario).settings:
        dimensions = slots.quantities[setting.name].dimensions
        alone = Parameter(name=setting.name, dimensions=dimensions, clauses=(setting.clause,))
        is_set[slots.slices[setting.name]] |= covered(slots.spec, alone).ravel()
    return is_set
