"""The elasticities d log R0 / d log p, by eigenvalue perturbation and an adjoint solve.

With F u = R V u and w F = R w V, the change in R is w (dF - R dV) u / (w V u). With the infected at
epsilon u, the rates are F u and (F - V) u to within rounding, so their forward-mode tangents are
dF u and (dF - dV) u. The disease-free equilibrium moves too, which one adjoint solve accounts for.
Central differences check the result, and replace it if they disagree.
"""

import contextlib
import math
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse
from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.r0.generic_values import is_derived
from compartmentc.r0.linearisation import Linearisation
from compartmentc.r0.numeric import NgmAtParameters, declared_dfe_values, evaluate_ngm
from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.next_generation import (
    MAX_DENSE_SIZE,
    NoReproductionNumber,
    v_solver,
)
from compartmentc.symbolic.lowering import lower_model
from compartmentc.symbolic.program import overrides_of, tangent

_EPSILON = 1e-100
_RANK_RTOL = 1e-13
# A parameter with more elements than this is varied as a whole alone.
_MAX_ELEMENTS = 2500
_MAX_DIFFERENCES = 300
_STEP = 1e-4
_TIE_RTOL = 1e-10
_ZERO_ATOL = 1e-11


def elasticities_of(linearisation: Linearisation) -> tuple[dict[str, float], list[Diagnostic]]:
    """The key `C` is for all of a stratified parameter at once, and `C[child,adult]` for a part."""
    if linearisation.require_value() == 0:
        raise refuse("E712", "R0 is 0, so it has no elasticities", hint="Look for a rate of 0.")
    values, diagnostics = _elasticities_at(linearisation.ngm)
    if len(linearisation.ngms) > 1:
        linearisation.require(
            "an elasticity", lambda draw: 1 + np.array([*_elasticities_at(draw)[0].values()])
        )
    if kinked := [name for name, value in values.items() if math.isnan(value)]:
        message = f"R0 has a corner or a jump here, and so no elasticity to {listing(kinked)}"
        hint = "Two strains may tie, or a value may sit on a switch. Move it a little with --set."
        diagnostics.append(Diagnostic("W722", message, hint=hint))
    return values, diagnostics


def _elasticities_at(ngm: NgmAtParameters) -> tuple[dict[str, float], list[Diagnostic]]:
    diagnostics, directions = [], _directions(ngm.point.evaluator, _MAX_ELEMENTS)
    values = None
    with contextlib.suppress(InputError, NoReproductionNumber, ArpackError, np.linalg.LinAlgError):
        values = _by_adjoint(ngm, list(directions.values()))
    if values is None:
        if len(directions) > _MAX_DIFFERENCES:
            directions = _directions(ngm.point.evaluator, 1)
        values = [_by_differences(ngm, slots) for slots in directions.values()]
        message = "the elasticities are finite differences, good to about five decimals"
        diagnostics.append(Diagnostic("N731", message))
    rounded = (0.0 if abs(value) < _ZERO_ATOL else value for value in values)
    return dict(zip(directions, rounded, strict=True)), diagnostics


def _directions(evaluator: Evaluator, max_elements: int) -> dict[str, slice]:
    """The slots that each elasticity scales."""
    spec, slices = evaluator.spec, evaluator.slots.slices
    directions = {}
    for parameter in spec.parameters:
        span = directions[parameter.name] = slices[parameter.name]
        if parameter.dimensions and spec.size(parameter.dimensions) <= max_elements:
            names = spec.element_names(parameter.name, parameter.dimensions)
            directions |= {name: slice(k, k + 1) for k, name in enumerate(names, span.start)}
    return directions


def _by_adjoint(ngm: NgmAtParameters, directions: list[slice]) -> list[float] | None:
    """Exact elasticities, or None unless a central difference in a random direction agrees.

    It does not where infection is imported, or where the equilibrium depends on the path to it.
    """
    tangents, values = _Tangents(ngm), np.nan_to_num(ngm.point.slot_values)
    dominant = [k for k, radius in enumerate(ngm.radii) if radius > (1 - _TIE_RTOL) * ngm.value]
    gradients = [_RadiusGradient(tangents, ngm, index) for index in dominant]

    mix = np.random.default_rng(0).uniform(0.3, 1, len(values)) * _is_free(ngm)
    below, above = (_scaled_ngm(ngm, step * mix) for step in (-_STEP, _STEP))
    if below is None or above is None or {len(below.radii), len(above.radii)} != {len(ngm.radii)}:
        return None
    for index, gradient in zip(dominant, gradients, strict=True):
        difference = (above.radii[index] - below.radii[index]) / (2 * _STEP)
        if not np.isclose(gradient.along(mix * values), difference, 1e-5, 1e-6 * ngm.value):
            return None

    def along(slots: slice) -> float:
        direction = np.zeros(len(values))
        direction[slots] = values[slots]
        if not direction.any():
            return 0.0
        changes = [gradient.along(direction) / ngm.value for gradient in gradients]
        return changes[0] if np.ptp(changes) < 1e-8 else math.nan

    return [along(slots) for slots in directions]


def _by_differences(ngm: NgmAtParameters, slots: slice) -> float:
    """A central difference, or NaN if the one-sided differences disagree, as at a kink."""
    relative_steps = np.zeros(len(ngm.overrides))
    relative_steps[slots] = _STEP
    below, above = (_scaled_ngm(ngm, sign * relative_steps) for sign in (-1, 1))
    if below is None or above is None:
        return math.nan
    left, right = np.diff([below.value, ngm.value, above.value]) / (_STEP * ngm.value)
    return float(left + right) / 2 if np.isclose(left, right, 0.05, 1e-3) else math.nan


def _is_free(ngm: NgmAtParameters) -> np.ndarray:
    """The parameters' slots that can be overridden without replacing a derived definition."""
    evaluator, is_free = ngm.point.evaluator, np.zeros(len(ngm.overrides), dtype=bool)
    for parameter in evaluator.spec.parameters:
        span = evaluator.slots.slices[parameter.name]
        is_free[span] = ~(is_derived(parameter) & np.isnan(ngm.overrides[span]))
    return is_free


def _scaled_ngm(ngm: NgmAtParameters, relative_steps: np.ndarray) -> NgmAtParameters | None:
    scaled = ngm.point.slot_values * (1 + relative_steps)
    overrides = np.where(relative_steps == 0, ngm.overrides, scaled)
    try:
        return evaluate_ngm(ngm.point.evaluator, ngm.structure, overrides, ngm.seed)
    except (NoReproductionNumber, InputError):
        return None


class _Tangents:
    """Forward-mode derivatives of the initial state, dy/dt and the flows along a direction."""

    def __init__(self, ngm: NgmAtParameters) -> None:
        evaluator = ngm.point.evaluator
        self._evaluator, self._size = evaluator, len(ngm.initial)
        names = [parameter.name for parameter in evaluator.spec.parameters]
        program = lower_model(evaluator.spec, outputs=False, probes=evaluator.probes, varied=names)
        self._runner = KernelRunner(Kernels(program, 1), ngm.overrides)
        self._offset = self._runner.memory.tangent_offset

    def set_direction(self, direction: np.ndarray) -> np.ndarray:
        """Take this direction from now on. Returns the change in the initial state."""
        runner = self._runner
        for name, span in self._evaluator.slots.slices.items():
            if tangent(overrides_of(name)) in runner.memory.program.arrays:
                runner.work[runner.memory.span(tangent(overrides_of(name)))] = direction[span]
        runner.state[:] = 0
        runner.run("setup")
        return runner.state[self._offset :][: self._size].copy()

    def dydt(self, state: np.ndarray, change: Any = 0) -> np.ndarray:
        """The tangent of dy/dt, given that of the state. `flows` and `probed` use this state."""
        runner = self._runner
        runner.evaluate_at(runner.start, state)
        if np.any(change):
            runner.state[self._offset :][: self._size] = change
            runner.run("rates")
        return runner.dydt[self._offset :][: self._size].copy()

    def flows(self) -> np.ndarray:
        flows = self._evaluator.spec.flows
        return np.concatenate([self._tangent_of(flow.name).ravel() for flow in flows])

    def probed(self) -> dict[str, np.ndarray]:
        self._runner.run("report")
        return {probe.name: self._tangent_of(probe.name) for probe in self._evaluator.probes}

    def _tangent_of(self, name: str) -> np.ndarray:
        memory = self._runner.memory
        if tangent(name) in memory.program.arrays:
            return self._runner.array(tangent(name))
        return np.zeros(memory.size(name))


class _RadiusGradient:
    """Directional derivatives of one component's spectral radius."""

    def __init__(self, tangents: _Tangents, ngm: NgmAtParameters, index: int) -> None:
        self._tangents, self._ngm = tangents, ngm
        transmission, matrices = ngm.transmission, ngm.matrices
        component, radius = matrices.components()[index], ngm.radii[index]
        F, V = (x[component][:, component] for x in (matrices.F, matrices.V))
        states, size = matrices.infected[component], len(ngm.initial)
        left, right = _perron_vector(F.T, V.T, states), _perron_vector(F, V, states)

        self._perturbed = ngm.dfe.state.copy()
        self._perturbed[states] = _EPSILON * right
        weights = np.zeros(size)
        weights[states] = left / (_EPSILON * left @ (V @ right))
        # V = F - J, so F - R V = (1 - R) F + R J.
        self._rhs_weights = radius * weights
        entries = (1 - radius) * weights[transmission.changed_states] * transmission.stoichiometry
        flow_count = ngm.structure.network.is_written.sum()
        self._flow_weights = np.bincount(transmission.infections, entries, flow_count)

        point, unknowns = ngm.point, transmission.dfe_unknowns
        gradient = self._rhs_weights @ point.jacobian(point.start, self._perturbed, unknowns)
        gradient += self._flow_weights @ point.flow_jacobian(point.start, self._perturbed, unknowns)
        self._rhs_adjoint, self._start_adjoint = np.zeros(len(unknowns)), gradient
        if (dfe := ngm.dfe).kind in ("equilibrium", "shares"):
            jacobian = point.jacobian(point.start, dfe.state, unknowns).tocsr()[unknowns]
            projection = sparse.eye_array(len(unknowns))
            if dfe.kind == "shares":
                # The shares are steady under f - g x, g = sum(f)/sum(x), with Jacobian P (J - g).
                members, x = dfe.populations[:, unknowns], dfe.state[unknowns]
                per_capita = sparse.diags_array(1 / (members @ x)) @ members
                growth = per_capita @ point.dydt(point.start, dfe.state)[unknowns] @ members
                projection -= sparse.diags_array(x) @ members.T @ per_capita
                jacobian = (projection @ (jacobian - sparse.diags_array(growth))).tocsr()
            rhs_adjoint, self._start_adjoint = _steady_state_adjoint(jacobian, gradient)
            self._rhs_adjoint = rhs_adjoint @ projection

    def along(self, direction: np.ndarray) -> float:
        tangents, ngm = self._tangents, self._ngm
        unknowns = ngm.transmission.dfe_unknowns
        start = self._start(tangents.set_direction(direction))
        change = self._rhs_weights @ tangents.dydt(self._perturbed)
        change += self._flow_weights @ tangents.flows()
        if self._rhs_adjoint.any():
            change += self._rhs_adjoint @ tangents.dydt(ngm.dfe.state)[unknowns]
        return float(change + self._start_adjoint @ start[unknowns])

    def _start(self, initial: np.ndarray) -> np.ndarray:
        """The tangent of the declared DFE, or of the state from which the DFE is approached."""
        start = without_infection(self._ngm.transmission, initial)
        if self._ngm.dfe.kind != "stated":
            return start
        self._tangents.dydt(self._ngm.initial, initial)
        declared, line_of = declared_dfe_values(self._ngm.spec, self._tangents.probed())
        return np.where(line_of < 0, start, declared)


def _perron_vector(F: Any, V: Any, states: np.ndarray) -> np.ndarray:
    """The u with F u = R V u, which is positive throughout a component."""
    solve_v = v_solver(V, states)
    if len(states) > MAX_DENSE_SIZE:
        matrix = LinearOperator(F.shape, lambda x: solve_v(F @ x), dtype=float)
        values, vectors = eigs(matrix, 1, which="LR", v0=np.ones(len(states)))
    else:
        values, vectors = np.linalg.eig(solve_v(F.toarray()))
    return abs(vectors[:, values.real.argmax()])


def _steady_state_adjoint(jacobian: Any, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn a gradient by the steady state into gradients by the right-hand side and the start.

    The steady state moves by dx with J dx = -df, while each conserved quantity moves as it does at
    the start. J is singular, so it is bordered with its left and right null vectors.
    """
    rhs_adjoint, start_adjoint = np.zeros(len(gradient)), gradient.copy()
    count, labels = sparse.csgraph.connected_components(abs(jacobian), directed=False)
    for states in (np.flatnonzero(labels == label) for label in range(count)):
        block = jacobian[states][:, states].toarray()
        if not block.any():
            continue
        left, singular_values, right = linalg.svd(block)
        is_null = singular_values < _RANK_RTOL * singular_values[0]
        conserved, null_vectors = left[:, is_null].T, right[is_null].T
        bordered = np.block([[block, null_vectors], [conserved, np.zeros((len(conserved),) * 2)]])
        adjoint = np.linalg.solve(bordered.T, np.r_[gradient[states], np.zeros(len(conserved))])
        rhs_adjoint[states] = -adjoint[: len(states)]
        start_adjoint[states] = adjoint[len(states) :] @ conserved
    return rhs_adjoint, start_adjoint
