"""Find transitions written as an outflow and an equal inflow: `A -> : m*A` and `-> B : m*A`.

A model that is copied from its ODEs, with one line for each compartment, has no other kind.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from compartmentc.r0.infected import GenericModel

_MAX_FAMILIES = 8
_RTOL = 1e-9


@dataclass(frozen=True)
class ImpliedMoves:
    # Adjacency matrices, from source to target, of the moves by contact and of the others.
    by_contact: Any
    spontaneous: Any
    # The inflows that only complete a move, and those that may do so or may be births.
    arrivals: np.ndarray
    ambiguous: np.ndarray


def find_implied_moves(generic: GenericModel, infected: np.ndarray) -> ImpliedMoves:
    network, has_target = generic.network, generic.network.has_target
    is_inflow = has_target & (network.source_count == 0) & network.is_written
    by_contact = _contact_moves(generic, infected, is_inflow)

    sizes = np.where(generic.state, generic.state, 1)
    per_capita = sparse.diags_array(1 / sizes) @ generic.contacts.isolated_rates
    gains, losses = (sparse.csr_array(per_capita.multiply(x)) for x in (is_inflow, ~has_target))
    gains.eliminate_zeros()
    total = gains.sum(axis=1)
    is_covered = total <= losses.multiply(network.sources).sum(axis=1) * (1 + _RTOL)
    to_infected, to_itself = network.entering(infected), network.targets.tocsr()
    is_renewed = gains.multiply(network.targets).sum(axis=1) > 0
    renewals, uninfected_gains = (np.unique(total[~infected & x]) for x in (is_renewed, True))

    def are_births(flows: np.ndarray, rates: np.ndarray) -> bool:
        """Whether the uninfected bear as many, or those born infected are taken from the others."""
        is_mixed = to_infected[flows].any() and not to_infected[flows].all()
        others = np.r_[0, uninfected_gains if is_mixed else renewals]
        return _is_close_to_any(rates.sum(), others, abs(rates).max())

    moves = sparse.dok_array(gains.shape, dtype=bool)
    is_unmatched, ambiguous = np.zeros((2, len(is_inflow)), dtype=bool)
    for state in np.flatnonzero((np.diff(gains.indptr) > 0) & ~network.is_variable).tolist():
        flows, rates = _csr_row(gains, state)
        is_own = np.isin(flows, _csr_row(to_itself, state)[0])
        matched = np.zeros(len(flows), dtype=bool)
        for part in _matching_inflows(network.family[flows], rates, _csr_row(losses, state)[1]):
            # Births that make up for deaths match them too. So does diffusion, as m*sum(I[q] - I).
            is_diffusion = is_own[part].any() and to_infected[flows[part]].all()
            if is_diffusion or not are_births(flows[part], rates[part]):
                matched |= part & ~is_own[part].all()
        is_unmatched[flows[~matched]] = True
        if is_covered[state] and not are_births(flows, rates):
            ambiguous[flows[~matched & ~is_own]] |= infected[state]
        # Once infection is written in two lines, whatever else could be a move is taken as one.
        for flow in flows[matched | (rates > 0) & is_covered[state] & bool(by_contact.nnz)]:
            moves[state, flow] = True
    spontaneous = sparse.csr_array(moves.tocsr() @ network.targets.T > 0)
    return ImpliedMoves(by_contact, spontaneous, (gains.sum(axis=0) > 0) & ~is_unmatched, ambiguous)


def _contact_moves(generic: GenericModel, infected: np.ndarray, inflows: np.ndarray) -> Any:
    """From each uninfected state with a loss by contact, to those whose gain needs it."""
    network, contacts = generic.network, generic.contacts
    graph = sparse.dok_array((network.size, network.size), dtype=bool)
    inflows = inflows & contacts.pure & network.entering(infected)
    if inflows.any():
        generic_rates, losses = generic.rates(generic.state), ~network.has_target & contacts.any
        for state in np.flatnonzero(network.sources_of(losses) & ~infected).tolist():
            needs_state = generic.rates_without(state) < generic_rates
            for target in np.flatnonzero(network.targets_of(inflows & needs_state)):
                graph[state, target] = True
    return graph.tocsr()


def _matching_inflows(
    families: np.ndarray, rates: np.ndarray, losses: np.ndarray
) -> list[np.ndarray]:
    """The inflows, singly or by whole statements, whose rates sum to one of the losses."""
    parts = list(np.eye(len(rates), dtype=bool)) if len(rates) <= _MAX_FAMILIES**2 else []
    distinct = np.unique(families)[:_MAX_FAMILIES]
    for count in range(1, len(distinct) + 1):
        parts += [np.isin(families, subset) for subset in itertools.combinations(distinct, count)]
    return [part for part in parts if _is_close_to_any(rates[part].sum(), losses[losses > 0], 0)]


def _is_close_to_any(rate: float, others: np.ndarray, scale: float) -> bool:
    return bool((abs(others - rate) <= _RTOL * (abs(rate) + scale)).any())


def _csr_row(matrix: Any, row: int) -> tuple[np.ndarray, np.ndarray]:
    span = slice(*matrix.indptr[row : row + 2])
    return matrix.indices[span], matrix.data[span]
