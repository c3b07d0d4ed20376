"""The next-generation matrix in full, and the growth that goes with it."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigs

from compartmentc.analysis.reproduction.invasion import Invasion
from compartmentc.analysis.reproduction.network import reached
from compartmentc.analysis.reproduction.refusals import refusal
from compartmentc.diagnostics import refuse
from compartmentc.standalone.next_generation import (
    LARGEST_DENSE,
    NextGeneration,
    NoReproductionNumber,
    time_spent,
)

_MOST_ROWS = 3000


def labelled_matrix(invasion: Invasion) -> tuple[list[str], np.ndarray]:
    """The states in which infection begins, and how many cases a column's case causes in a row."""
    spec, transmission = invasion.evaluator.spec, invasion.structure.transmission
    begins = np.flatnonzero(np.isin(transmission.infected, transmission.ends))
    if len(begins) > _MOST_ROWS:
        message = f"the next-generation matrix has {len(begins):,} rows, more than {_MOST_ROWS:,}"
        raise refuse("E709", message, hint="Use fewer strata.")
    try:
        invasion.require("the next-generation matrix", lambda x: _matrix(x.generation, begins))
        matrix = _matrix(invasion.case.generation, begins)
    except NoReproductionNumber as error:
        raise refusal(spec, error) from None
    return [spec.state_names[each] for each in transmission.infected[begins]], matrix


def _matrix(generation: NextGeneration, begins: np.ndarray) -> np.ndarray:
    # People may stay for ever in a state from which they infect nobody.
    is_infectious = abs(generation.new).sum(axis=0) > 0
    kept = np.flatnonzero(reached(abs(generation.transitions), is_infectious))
    if not kept.size:
        return np.zeros((len(begins), len(begins)))
    stay = time_spent(generation.transitions[kept][:, kept], generation.infected[kept])
    return generation.new[begins][:, kept] @ stay(np.equal.outer(kept, begins).astype(float))


def growth_rate(generation: NextGeneration) -> float:
    """The leading eigenvalue of F - V, which is above 0 exactly when R0 is above 1."""
    growth = sparse.csr_array(generation.new - generation.transitions)
    cycles = generation.cycles() or [np.arange(growth.shape[0])]
    rate = max(_leading(growth[cycle][:, cycle]) for cycle in cycles)
    return rate if abs(rate) > 1e-13 * abs(growth.diagonal()).max() else 0.0


def _leading(growth: sparse.csr_array) -> float:
    if growth.shape[0] > LARGEST_DENSE:
        # No eigenvalue lies beyond the largest column sum, so the nearest to it is the leading one.
        beyond = growth.sum(axis=0).max() + 1e-3 * abs(growth.diagonal()).max()
        try:
            start = np.ones(growth.shape[0])
            return float(eigs(growth.tocsc(), 1, sigma=beyond, v0=start, maxiter=100)[0][0].real)
        except (ArpackError, RuntimeError):
            pass  # The leading eigenvalues lie too close together for iteration.
    return float(np.linalg.eigvals(growth.toarray()).real.max())
