"""Exact derivatives of a chain's reproduction number by the parameters.

With F u = R V u and w F = R w V, the change in R is w (dF - R dV) u / (w V u). At a trace of
infection in the mix u, the rates are F u and (F - V) u to within rounding, so their tangents are
dF u and (dF - dV) u. The disease-free state moves too, which one adjoint solve takes in.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigs

from compartmentc.analysis.reproduction.cases import Case, stated_values
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.kernels import Kernels
from compartmentc.engine.machine import Machine
from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.next_generation import LARGEST_DENSE, NextGeneration, time_spent
from compartmentc.symbolic.derivation import derive
from compartmentc.symbolic.program import given, tangent

_TRACE = 1e-100
_ROUNDING = 1e-13


class Tangents:
    """How a model's initial state, slopes and flows change along a direction in its slots."""

    def __init__(self, evaluator: Evaluator, case: Case) -> None:
        self._evaluator, self._size = evaluator, len(case.initial)
        names = [parameter.name for parameter in evaluator.spec.parameters]
        program = derive(evaluator.spec, outputs=False, probes=evaluator.probes, varied=names)
        self._machine = Machine(Kernels(program, 1), case.given)
        self._half = self._machine.memory.half

    def aim(self, direction: np.ndarray) -> np.ndarray:
        """Take this direction from now on. Returns the change in the initial state."""
        machine = self._machine
        for name, span in self._evaluator.slots.slices.items():
            if tangent(given(name)) in machine.memory.program.arrays:
                machine.work[machine.memory.span(tangent(given(name)))] = direction[span]
        machine.state[:] = 0
        machine.run("setup")
        return machine.state[self._half :][: self._size].copy()

    def slopes(self, state: np.ndarray, change: Any = 0) -> np.ndarray:
        """The change in the slopes if the state changes too. Sets the place for what follows."""
        machine = self._machine
        machine.move_to(machine.start, state)
        if np.any(change):
            machine.state[self._half :][: self._size] = change
            machine.run("rates")
        return machine.slopes[self._half :][: self._size].copy()

    def flows(self) -> np.ndarray:
        return np.concatenate([self._of(flow.name).ravel() for flow in self._evaluator.spec.flows])

    def probed(self) -> dict[str, np.ndarray]:
        self._machine.run("report")
        return {probe.name: self._of(probe.name) for probe in self._evaluator.probes}

    def _of(self, name: str) -> np.ndarray:
        memory = self._machine.memory
        if tangent(name) in memory.program.arrays:
            return self._machine.array(tangent(name))
        return np.zeros(memory.size(name))


class RadiusGradient:
    def __init__(self, tangents: Tangents, structure: Structure, case: Case, chain: int) -> None:
        self._tangents, self._structure, self._case = tangents, structure, case
        transmission, generation = structure.transmission, case.generation
        cycle, radius = generation.cycles()[chain], case.radii[chain]
        left, right = _eigenvectors(generation, cycle)
        states, size = generation.infected[cycle], len(case.initial)

        self._traced = case.disease_free.state.copy()
        self._traced[states] = _TRACE * right
        weights = np.zeros(size)
        weights[states] = left / (_TRACE * left @ (generation.transitions[cycle][:, cycle] @ right))
        # V is F less the growth, so F - R V is (1 - R) F plus R times the growth.
        self._on_slopes = radius * weights
        on_flows = (1 - radius) * weights[transmission.ends] * transmission.counts
        self._on_flows = np.bincount(
            transmission.infections, on_flows, structure.network.is_written.sum()
        )

        point, moving = case.point, transmission.settling
        by_state = self._on_slopes @ point.jacobian(point.start, self._traced, moving)
        by_state += self._on_flows @ point.flow_jacobian(point.start, self._traced, moving)
        self._by_drift, self._by_start = np.zeros(len(moving)), by_state
        if (found := case.disease_free).kind in ("equilibrium", "shares"):
            jacobian = point.jacobian(point.start, found.state, moving).tocsr()[moving]
            projection = sparse.eye_array(len(moving))
            if found.kind == "shares":
                # The shares rest under f - g x with g = sum(f)/sum(x), whose Jacobian is P (J - g).
                members, x = found.populations[:, moving], found.state[moving]
                per_head = sparse.diags_array(1 / (members @ x)) @ members
                growth = per_head @ point.slopes(point.start, found.state)[moving] @ members
                projection -= sparse.diags_array(x) @ members.T @ per_head
                jacobian = (projection @ (jacobian - sparse.diags_array(growth))).tocsr()
            by_drift, self._by_start = _through_rest(jacobian, by_state)
            self._by_drift = by_drift @ projection

    def along(self, direction: np.ndarray) -> float:
        tangents, case = self._tangents, self._case
        moving = self._structure.transmission.settling
        start = self._start(tangents.aim(direction))
        change = self._on_slopes @ tangents.slopes(self._traced) + self._on_flows @ tangents.flows()
        if self._by_drift.any():
            change += self._by_drift @ tangents.slopes(case.disease_free.state)[moving]
        return float(change + self._by_start @ start[moving])

    def _start(self, initial: np.ndarray) -> np.ndarray:
        """The change in the state that is stated, or from which the uninfected settle."""
        start = without_infection(self._structure.transmission, initial)
        if self._case.disease_free.kind != "stated":
            return start
        self._tangents.slopes(self._case.initial, initial)
        stated, line_of = stated_values(self._structure.network.spec, self._tangents.probed())
        return np.where(line_of < 0, start, stated)


def _eigenvectors(generation: NextGeneration, cycle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """w and u, which are positive throughout a chain."""
    new, transitions = (x[cycle][:, cycle] for x in (generation.new, generation.transitions))
    states = generation.infected[cycle]
    return _leading(new.T, transitions.T, states), _leading(new, transitions, states)


def _leading(new: Any, transitions: Any, states: np.ndarray) -> np.ndarray:
    stay = time_spent(transitions, states)
    if len(states) > LARGEST_DENSE:
        matrix = LinearOperator(new.shape, lambda x: stay(new @ x), dtype=float)
        values, vectors = eigs(matrix, 1, which="LR", v0=np.ones(len(states)))
    else:
        values, vectors = np.linalg.eig(stay(new.toarray()))
    return abs(vectors[:, values.real.argmax()])


def _through_rest(jacobian: Any, by_rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn a gradient by the equilibrium into gradients by its slopes and by its start.

    The equilibrium moves by dx with J dx = -d(slopes), while each total that J keeps moves as it
    does at the start.
    """
    by_drift, by_start = np.zeros(len(by_rest)), by_rest.copy()
    count, group = sparse.csgraph.connected_components(abs(jacobian), directed=False)
    for states in (np.flatnonzero(group == each) for each in range(count)):
        block = jacobian[states][:, states].toarray()
        if not block.any():
            continue
        left, sizes, right = linalg.svd(block)
        is_null = sizes < _ROUNDING * sizes[0]
        totals, free = left[:, is_null].T, right[is_null].T
        bordered = np.block([[block, free], [totals, np.zeros((len(totals),) * 2)]])
        adjoint = np.linalg.solve(bordered.T, np.r_[by_rest[states], np.zeros(len(totals))])
        by_drift[states], by_start[states] = (
            -adjoint[: len(states)],
            adjoint[len(states) :] @ totals,
        )
    return by_drift, by_start
