"""The next-generation matrix in full."""

from dataclasses import dataclass

import numpy as np

from compartmentc.analysis.reproduction.cases import Case
from compartmentc.analysis.reproduction.invasion import Invasion
from compartmentc.analysis.reproduction.network import reached
from compartmentc.analysis.reproduction.refusals import refusal
from compartmentc.diagnostics import refuse
from compartmentc.standalone.next_generation import (
    NextGeneration,
    NoReproductionNumber,
    Transmission,
    time_spent,
)

_MOST_ROWS = 3000


@dataclass(frozen=True)
class LabelledMatrix:
    """How many new cases in a row's state one new case in a column's state causes.

    `entries` are NaN if they need a missing value. `formulas` are in the language's syntax.
    """

    labels: list[str]
    entries: np.ndarray
    formulas: list[list[str]] | None


def labelled_matrix(invasion: Invasion, formulas: list[list[str]] | None = None) -> LabelledMatrix:
    """Without `formulas` to show instead, a matrix that needs a missing value is refused."""
    spec, transmission = invasion.evaluator.spec, invasion.structure.transmission
    begins = beginnings(transmission)
    if len(begins) > _MOST_ROWS:
        message = f"the next-generation matrix has {len(begins):,} rows, more than {_MOST_ROWS:,}"
        raise refuse("E709", message, hint="Use fewer strata.")

    def entries_in(case: Case) -> np.ndarray:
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
    return np.flatnonzero(np.isin(transmission.infected, transmission.ends))


def leading_to_infection(generation: NextGeneration) -> np.ndarray:
    """The rows of V that count. In the others, people may stay for ever and infect nobody."""
    is_infectious = abs(generation.new).sum(axis=0) > 0
    return np.flatnonzero(reached(abs(generation.transitions), is_infectious))


def matrix_on(generation: NextGeneration, begins: np.ndarray) -> np.ndarray:
    """F V^-1 in these rows and columns."""
    kept = leading_to_infection(generation)
    if not kept.size:
        return np.zeros((len(begins), len(begins)))
    stay = time_spent(generation.transitions[kept][:, kept], generation.infected[kept])
    return generation.new[begins][:, kept] @ stay(np.equal.outer(kept, begins).astype(float))
