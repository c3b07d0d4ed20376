"""What a fit estimates: names, bounds and first guesses."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from compartmentc.diagnostics import listing, refuse
from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.overrides import Slots
from compartmentc.model.elements import selected
from compartmentc.model.expressions import Ref
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Parameter, Quantity
from compartmentc.model.switching import switching_of

MOST_UNKNOWNS = 200

# A comma inside square brackets is part of a name.
_NAME = re.compile(r"(?:[^,\[]|\[[^\]]*\]?)+")

# One model is often fitted many times.
_evaluator_for = lru_cache(maxsize=8)(Evaluator)
_switching_of = lru_cache(maxsize=8)(switching_of)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Each field has one entry for each estimate, in its declared unit. A missing guess is NaN.

    `is_switch`, `is_timed` and `is_time` mark the three sets of `Switching`, and `is_spread` an sd
    or a size.
    """

    slots: np.ndarray
    names: tuple[str, ...]
    owners: tuple[Quantity, ...]
    guess: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_switch: np.ndarray
    is_timed: np.ndarray
    is_time: np.ndarray
    is_spread: np.ndarray

    @property
    def first_point(self) -> np.ndarray:
        """The guesses, with an arbitrary value wherever there is none."""
        return np.clip(np.nan_to_num(self.guess, nan=0.5), self.low, self.high)

    def stepwise(self, information: np.ndarray) -> np.ndarray:
        """The switches in which the likelihood has no slope here, so that it changes by jumps."""
        return self.is_switch & (np.diag(information) == 0)


def choose_unknowns(spec: Spec, given: np.ndarray, free: str | Iterable[str] | None) -> Unknowns:
    slots = Slots(spec)
    chosen = np.array(list(dict.fromkeys(_chosen_slots(spec, slots, free))), dtype=int)
    if not len(chosen):
        known = listing(slots.quantities)
        hint = f"Add a line 'fit NAME' to the model, or pass --free. Choose from {known}."
        raise refuse("E431", "nothing is marked to be estimated", hint=hint)
    if len(chosen) > MOST_UNKNOWNS:
        message = f"{len(chosen):,} values are to be estimated; the limit is {MOST_UNKNOWNS}"
        raise refuse("E432", message, hint="Free single labels, or let strata share a parameter.")

    owners = tuple(slots.owner(slot) for slot in chosen)
    low, high = np.array([_bounds(owner) for owner in owners]).T
    guess = _evaluator_for(spec).at(given, check=False).slot_values[chosen]
    switching, spreads = _switching_of(spec), _names_of_spreads(spec)
    return Unknowns(
        slots=chosen,
        names=tuple(map(slots.name, chosen)),
        owners=owners,
        guess=np.where(np.isfinite(guess), guess, np.nan),
        low=low,
        high=high,
        is_switch=np.array([owner.name in switching.every for owner in owners]) & (low < high),
        is_timed=np.array([owner.name in switching.timed for owner in owners]),
        is_time=np.array([owner.name in switching.times for owner in owners]),
        is_spread=np.array([owner.name in spreads for owner in owners]),
    )


def _chosen_slots(spec: Spec, slots: Slots, free: str | Iterable[str] | None) -> list[int]:
    if free is None:
        parts = [slots.slices[each.name].start + selected(spec, each) for each in spec.fitted]
    else:
        names = _NAME.findall(free) if isinstance(free, str) else free
        parts = [slots.find(str(name).strip()).ravel() for name in names if str(name).strip()]
    return [int(slot) for part in parts for slot in part]


def _bounds(owner: Quantity) -> tuple[float, float]:
    if isinstance(owner, Parameter):
        return float(owner.bounds[0]), float(owner.bounds[1])
    return (0.0 if isinstance(owner, Compartment) else -np.inf, np.inf)


def _names_of_spreads(spec: Spec) -> set[str]:
    spreads = [each.arguments[1:] for each in spec.observations if each.family != "binomial"]
    return {expr.name for spread in spreads for expr in spread if isinstance(expr, Ref)}
