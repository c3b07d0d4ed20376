"""A model linearised about its disease-free state, with every check made.

All that reports an R0 starts here, so that all agree on the number and on when there is none.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.engine.evaluator import Evaluator, Point
from compartmentc.model.spec import Spec
from compartmentc.r0.batch import (
    NgmAtParameters,
    dense_r0,
    evaluate_ngm,
    evaluator_for,
    has_people,
    state_at_rest,
)
from compartmentc.r0.checks import require_defined
from compartmentc.r0.generic_values import (
    deciding_slots,
    filled_in,
    lacking_values,
    lacks_a_switch,
    pattern_of,
)
from compartmentc.r0.network import reached, refusal, state_listing
from compartmentc.r0.structure import Structure, find_structure
from compartmentc.r0.warnings import model_warnings, starts_immune, value_warnings, warnings_for
from compartmentc.standalone.next_generation import (
    NextGeneration,
    NoReproductionNumber,
    Transmission,
    time_spent,
)

_STAND_IN_DRAWS = 6
_STRUCTURES_KEPT = 16


@dataclass(frozen=True)
class Linearisation:
    evaluator: Evaluator
    structure: Structure
    given: np.ndarray
    # One if every value is there. Else several with stand-ins, which may or may not agree.
    cases: list[NgmAtParameters]

    @property
    def case(self) -> NgmAtParameters:
        return self.cases[0]

    @property
    def has_value(self) -> bool:
        """A strain with missing values may be the fittest, so every chain has to be known."""
        if lacks_a_switch(self.evaluator, lacking_values(self.evaluator, self.given)):
            return False
        return self.agree(lambda case: case.radii)

    def agree(self, reading: Callable[[NgmAtParameters], Any]) -> bool:
        """Whether something is the same whatever stands in for the missing values."""
        if len(self.cases) == 1:
            return self.case.given is self.given and not self.case.has_stand_ins
        first, *others = map(reading, self.cases)
        return all(
            np.shape(x) == np.shape(first) and np.allclose(x, first, 1e-8, 0) for x in others
        )

    def require_value(self) -> float:
        self.require("R0", lambda case: case.radii)
        return self.case.value

    def require(self, what: str, reading: Callable[[NgmAtParameters], Any]) -> None:
        """Refuse if it hangs on a missing value."""
        if not (self.has_value and self.agree(reading)):
            lack, hint = self.what_is_lacking()
            raise refuse("E710", f"{what} has no number, because {lack}", hint=hint)

    def what_is_lacking(self) -> tuple[str, str]:
        """A reason and a hint."""
        slots, needed = self.evaluator.slots, self.evaluator.kernels.program.needed
        lacking = np.flatnonzero(lacking_values(self.evaluator, self.given))
        names = [slots.name(slot) for slot in lacking[:100] if slots.owner(slot).name in needed]
        if names:
            hint = f"Add a line 'param {names[0]} = ...' to the model, or pass --set {names[0]}=..."
            return f"there is no value for {listing(names)}", hint
        spec, susceptible = self.evaluator.spec, self.structure.susceptible
        hint = f"Add a line such as 'init {spec.state_names[susceptible[0]]} = 1000'."
        return f"it depends on the size of {state_listing(spec, susceptible)}", hint


class Lineariser:
    """For many sets of values. A structure is used again wherever it is sure to be the same."""

    def __init__(self, spec: Spec) -> None:
        self.evaluator = evaluator_for(spec)
        self._deciding = deciding_slots(self.evaluator)
        self._valueless = lacking_values(self.evaluator, self.evaluator.slots.overrides())
        self._structures: dict[bytes, Structure] = {}
        self._warnings: dict[bytes, list[Diagnostic]] = {}

    def at(self, given: np.ndarray) -> Linearisation:
        point = self.evaluator.at(filled_in(self.evaluator, given, 0))
        return _checked(self.evaluator, self._structure(point, given), given)

    def r0_at(self, given: np.ndarray) -> tuple[float, list[Diagnostic]]:
        """R0 alone, and the warnings that go with it."""
        if np.isnan(given[self._valueless]).any():
            invasion = self.at(given)
            return invasion.require_value(), warnings_for(invasion.structure, invasion.case)
        point = self.evaluator.at(given)
        structure = self._structure(point, given)
        signs = _signs(structure, point)
        if signs in self._warnings and (value := dense_r0(structure, point)):
            return value, self._warnings[signs]

        invasion = _checked(self.evaluator, structure, given)
        value, case = invasion.require_value(), invasion.case
        if signs not in self._warnings:
            self._warnings[signs] = model_warnings(structure, case)
        return value, value_warnings(structure, case) + self._warnings[signs]

    def warnings_at(self, given: np.ndarray) -> list[Diagnostic]:
        """Where the start is at rest, those that are known already need no R0."""
        if self._warnings and not np.isnan(given[self._valueless]).any():
            point = self.evaluator.at(given)
            structure = self._structure(point, given)
            known = self._warnings.get(_signs(structure, point))
            is_plain = structure.is_general and state_at_rest(structure, point) is not None
            if known is not None and is_plain:
                return known
        return self.r0_at(given)[1]

    def _structure(self, point: Point, given: np.ndarray) -> Structure:
        pattern = pattern_of(point.slot_values, self._deciding)
        structure = self._structures.get(pattern) or find_structure(self.evaluator, given)
        if len(self._structures) >= _STRUCTURES_KEPT:
            self._structures = {}
        if structure.is_general:
            self._structures[pattern] = structure
        return structure


def linearise(spec: Spec, given: np.ndarray) -> Linearisation:
    """`given` holds the overrides, laid out by `Slots`. Refuses a model that has no R0."""
    return Lineariser(spec).at(given)


def _signs(structure: Structure, point: Point) -> bytes:
    """All that `model_warnings` depends on."""
    return np.r_[np.sign(point.slot_values), starts_immune(structure, point.initial)].tobytes()


def _checked(evaluator: Evaluator, structure: Structure, given: np.ndarray) -> Linearisation:
    try:
        cases = _cases(evaluator, structure, given)
        require_defined(structure, cases[0])
    except NoReproductionNumber as error:
        raise refusal(evaluator.spec, error) from None
    return Linearisation(evaluator, structure, given, cases)


def _cases(evaluator: Evaluator, structure: Structure, given: np.ndarray) -> list[NgmAtParameters]:
    initial = evaluator.at(filled_in(evaluator, given, 0)).initial
    if has_people(structure.transmission, initial) and not lacking_values(evaluator, given).any():
        return [evaluate_ngm(evaluator, structure, given)]

    cases = []
    for seed in range(_STAND_IN_DRAWS):
        # Stand-ins can be unlucky, as when they let infected births outrun deaths.
        with contextlib.suppress(NoReproductionNumber):
            cases.append(
                evaluate_ngm(evaluator, structure, filled_in(evaluator, given, seed), seed)
            )
        if sum(case.disease_free.kind in ("stated", "equilibrium", "shares") for case in cases) > 2:
            break
    if not cases:
        evaluate_ngm(evaluator, structure, filled_in(evaluator, given, 0))
    return sorted(cases, key=lambda case: case.disease_free.kind != "equilibrium")


# MERGED
# The next-generation matrix in full.

_MOST_ROWS = 3000


@dataclass(frozen=True)
class LabelledMatrix:
    """How many new cases in a row's state one new case in a column's state causes.

    `entries` are NaN if they need a missing value. `formulas` are in the language's syntax.
    """

    labels: list[str]
    entries: np.ndarray
    formulas: list[list[str]] | None


def labelled_matrix(
    invasion: Linearisation, formulas: list[list[str]] | None = None
) -> LabelledMatrix:
    """Without `formulas` to show instead, a matrix that needs a missing value is refused."""
    spec, transmission = invasion.evaluator.spec, invasion.structure.transmission
    begins = beginnings(transmission)
    if len(begins) > _MOST_ROWS:
        message = f"the next-generation matrix has {len(begins):,} rows, more than {_MOST_ROWS:,}"
        raise refuse("E709", message, hint="Use fewer strata.")

    def entries_in(case: NgmAtParameters) -> np.ndarray:
        return matrix_on(case.generation, begins)

    try:
        entries = entries_in(invasion.case)
        if formulas is None:
            invasion.require("the next-generation matrix", entries_in)
        elif not (invasion.has_value and invasion.agree(entries_in)):
            entries[:] = np.nan
    except NoReproductionNumber as error:
        raise refusal(spec, error) from None
    labels = [spec.state_names[each] for each in transmission.infected[begins]]
    return LabelledMatrix(labels, entries, formulas)


def beginnings(transmission: Transmission) -> np.ndarray:
    """The rows of F in which infection can begin."""
    return np.flatnonzero(np.isin(transmission.infected, transmission.changed_states))


def leading_to_infection(generation: NextGeneration) -> np.ndarray:
    """The rows of V that count. In the others, people may stay for ever and infect nobody."""
    is_infectious = abs(generation.F).sum(axis=0) > 0
    return np.flatnonzero(reached(abs(generation.V), is_infectious))


def matrix_on(generation: NextGeneration, begins: np.ndarray) -> np.ndarray:
    """F V^-1 in these rows and columns."""
    kept = leading_to_infection(generation)
    if not kept.size:
        return np.zeros((len(begins), len(begins)))
    stay = time_spent(generation.V[kept][:, kept], generation.infected[kept])
    return generation.F[begins][:, kept] @ stay(np.equal.outer(kept, begins).astype(float))
