"""The rate at which infection grows while it is rare."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigs

from compartmentc.standalone.next_generation import LARGEST_DENSE, NextGeneration


def growth_rate(generation: NextGeneration) -> float:
    """The leading eigenvalue of F - V, which is above 0 exactly when R0 is above 1."""
    growth = sparse.csr_array(generation.new - generation.transitions)
    cycles = generation.cycles() or [np.arange(growth.shape[0])]
    rate = max(leading_eigenvalue(growth[cycle][:, cycle]) for cycle in cycles)
    return rate if abs(rate) > 1e-13 * abs(growth.diagonal()).max() else 0.0


def leading_eigenvalue(growth: sparse.csr_array) -> float:
    if growth.shape[0] > LARGEST_DENSE:
        # No eigenvalue lies beyond the largest column sum, so the nearest to it is the leading one.
        beyond = growth.sum(axis=0).max() + 1e-3 * abs(growth.diagonal()).max()
        try:
            start = np.ones(growth.shape[0])
            return float(eigs(growth.tocsc(), 1, sigma=beyond, v0=start, maxiter=100)[0][0].real)
        except (ArpackError, RuntimeError):
            pass  # The leading eigenvalues lie too close together for iteration.
    return float(np.linalg.eigvals(growth.toarray()).real.max())
