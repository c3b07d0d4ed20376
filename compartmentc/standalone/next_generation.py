"""R0 as the spectral radius of the next-generation matrix F V^-1.

The method is that of van den Driessche and Watmough (2002), Math Biosci 180:29-48.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, splu

# Derivatives are taken with a trace of infection, so that a guard such as `if I > 0` holds.
TRACE = 1e-150
LARGEST_DENSE = 300


class Dynamics(Protocol):
    """A model with its parameters set. The Jacobians are by y[columns], dense or sparse."""

    def dydt(self, t: float, y: np.ndarray, /) -> np.ndarray: ...

    def flows(self, t: float, y: np.ndarray, /) -> np.ndarray: ...

    def jacobian(self, t: float, y: np.ndarray, columns: np.ndarray, /) -> Any: ...

    def flow_jacobian(self, t: float, y: np.ndarray, columns: np.ndarray, /) -> Any: ...


@dataclass(frozen=True)
class Transmission:
    """What R0 rests on, as positions among the states and among the flows."""

    infected: np.ndarray
    # Each event of the flow infections[k] adds counts[k] to the state ends[k].
    infections: np.ndarray
    changed_states: np.ndarray
    stoichiometry: np.ndarray
    # Without disease, whoever is in emptied[k] would be in homes[k], or nowhere if that is -1.
    zero_at_dfe: np.ndarray
    origin_states: np.ndarray
    # The uninfected states that some rate reads, and that must be at rest in an equilibrium.
    dfe_unknowns: np.ndarray
    # The states from this position on are variables, which may be negative.
    first_variable: int
    # The flow births[k] brings people from outside into the settling compartment born[k].
    births: np.ndarray
    birth_targets: np.ndarray
    # The settling compartments that nobody ever leaves.
    absorbing: np.ndarray

    def gains(self, by_flow: Any, size: int) -> Any:
        """What new infections add to each state, from the flows or from their derivatives."""
        shape = (size, by_flow.shape[0])
        return (
            sparse.csr_array((self.stoichiometry, (self.changed_states, self.infections)), shape)
            @ by_flow
        )


class NoReproductionNumber(ValueError):
    """The method does not apply. `states` are the positions of those at fault."""

    def __init__(self, reason: str, states: Any) -> None:
        super().__init__(reason)
        self.reason, self.states = reason, [int(state) for state in states]


NOT_FINITE = "a rate has no finite derivative at the disease-free state"
NEGATIVE_INFECTIONS = "the number of new infections is negative"
NOT_TRANSITIONS = "one infected class removes people from another"
NEVER_ENDS = "infection never ends, so R0 is infinite"
LEFT_OUT = "a state that leads to infection is not among the infected"


@dataclass(frozen=True)
class NextGeneration:
    """New infections F and transitions V. Their rows and columns are the `infected` states."""

    infected: np.ndarray
    F: Any
    V: Any

    def components(self) -> list[np.ndarray]:
        """The groups of rows within which infection passes round, such as strains."""
        links = abs(self.F) + abs(self.V)
        _, group = connected_components(links, connection="strong")
        rows, columns = self.F.nonzero()
        closed = np.unique(group[rows[group[rows] == group[columns]]])
        return sorted((np.flatnonzero(group == each) for each in closed), key=min)

    def spectral_radius(self) -> float:
        return max(map(self.component_radius, self.components()), default=0.0)

    def component_radius(self, cycle: np.ndarray) -> float:
        new = self.F[cycle][:, cycle]
        stay = time_spent(self.V[cycle][:, cycle], self.infected[cycle])
        # Only the states in which infection begins bear on the eigenvalues.
        begins = np.unique(new.nonzero()[0])
        new, entry = new[begins], sparse.identity(len(cycle), format="csc")[:, begins]

        if len(begins) > LARGEST_DENSE:
            shape = (len(begins), len(begins))
            matrix = LinearOperator(shape, lambda x: new @ stay(entry @ x), dtype=float)
            try:
                leading, _ = eigs(matrix, 1, which="LR", v0=np.ones(len(begins)), maxiter=100)
                return float(abs(leading[0]))
            except ArpackError:
                pass  # The leading eigenvalues lie too close together for iteration.
        return float(abs(np.linalg.eigvals(new @ stay(entry.toarray()))).max())


def next_generation(
    model: Dynamics, transmission: Transmission, t: float, state: np.ndarray, trace: Any = TRACE
) -> NextGeneration:
    """Linearise the infected states' equations about any state, at any time."""
    infected = transmission.infected
    state = with_trace(transmission, state, trace)
    by_flow = sparse.csr_array(model.flow_jacobian(t, state, infected))
    new = _without_traces(transmission.gains(by_flow, len(state))[infected])
    growth = _without_traces(sparse.csr_array(model.jacobian(t, state, infected))[infected])

    entries = (abs(new) + abs(growth)).tocoo()
    if (wrong := ~np.isfinite(entries.data)).any():
        raise NoReproductionNumber(NOT_FINITE, infected[np.unique(entries.col[wrong])])
    # What is left where new infections cancel out of the growth is rounding.
    transitions = new - growth
    transitions = transitions.multiply(abs(transitions) > 1e-13 * abs(new)).tocsr()
    if pair := _negative_entry(new, abs(new) + abs(transitions)):
        raise NoReproductionNumber(NEGATIVE_INFECTIONS, infected[pair])
    return NextGeneration(infected, new, transitions)


def with_trace(transmission: Transmission, state: np.ndarray, trace: Any = TRACE) -> np.ndarray:
    """An empty group gets none, or everyone in it would be infected."""
    is_peopled = np.ones(len(state), dtype=bool)
    is_peopled[transmission.zero_at_dfe] = (transmission.origin_states < 0) | (
        state[transmission.origin_states] > 0
    )
    traced = state.copy()
    traced[transmission.infected] += trace * is_peopled[transmission.infected]
    return traced


def _without_traces(matrix: Any) -> Any:
    matrix.data[abs(matrix.data) < TRACE**0.5] = 0
    matrix.eliminate_zeros()
    return matrix


def _negative_entry(matrix: Any, sizes: Any) -> list[int]:
    """The row and column of an entry that is below zero by more than rounding, if there is one."""
    entries = matrix.tocoo()
    wrong = np.flatnonzero(entries.data < -1e-12 * sizes.sum(axis=0)[entries.col])
    return [entries.row[wrong[0]], entries.col[wrong[0]]] if wrong.size else []


def time_spent(transitions: Any, states: np.ndarray) -> Any:
    """Multiplication by V^-1, the time spent in each state. V has to be an M-matrix."""
    exits = sparse.diags_array(transitions.diagonal())
    if pair := _negative_entry(exits - transitions, abs(transitions)):
        raise NoReproductionNumber(NOT_TRANSITIONS, states[pair])
    try:
        # Slowing the exits a little tells a way out from a rounding error.
        stays = splu(sparse.csc_array(transitions - 1e-12 * exits)).solve(np.ones(len(states)))
    except RuntimeError:
        stays = np.zeros(len(states))
    if not (stays > 0).all():
        stuck = transitions.diagonal() <= 0
        raise NoReproductionNumber(NEVER_ENDS, states[stuck if stuck.any() else ~(stays > 0)])
    return splu(sparse.csc_array(transitions)).solve
