"""The elasticity of R0 to each parameter: the % change in R0 for a 1% change in it."""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse
from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.r0.batch import NgmAtParameters, evaluate_ngm, stated_values
from compartmentc.r0.generic_values import is_derived
from compartmentc.r0.linearisation import Linearisation
from compartmentc.r0.structure import Structure
from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.next_generation import (
    LARGEST_DENSE,
    NextGeneration,
    NoReproductionNumber,
    time_spent,
)
from compartmentc.symbolic.lowering import lower_model
from compartmentc.symbolic.program import overrides_of, tangent

# MERGED
# Exact derivatives of a chain's reproduction number by the parameters.
#
# With F u = R V u and w F = R w V, the change in R is w (dF - R dV) u / (w V u). At a trace of
# infection in the mix u, the rates are F u and (F - V) u to within rounding, so their tangents are
# dF u and (dF - dV) u. The disease-free state moves too, which one adjoint solve takes in.

_TRACE = 1e-100
_ROUNDING_CLASH_radius_gradient = 1e-13


class Tangents:
    """How a model's initial state, slopes and flows change along a direction in its slots."""

    def __init__(self, evaluator: Evaluator, case: NgmAtParameters) -> None:
        self._evaluator, self._size = evaluator, len(case.initial)
        names = [parameter.name for parameter in evaluator.spec.parameters]
        program = lower_model(evaluator.spec, outputs=False, probes=evaluator.probes, varied=names)
        self._runner = KernelRunner(Kernels(program, 1), case.given)
        self._half = self._runner.memory.tangent_offset

    def aim(self, direction: np.ndarray) -> np.ndarray:
        """Take this direction from now on. Returns the change in the initial state."""
        runner = self._runner
        for name, span in self._evaluator.slots.slices.items():
            if tangent(overrides_of(name)) in runner.memory.program.arrays:
                runner.work[runner.memory.span(tangent(overrides_of(name)))] = direction[span]
        runner.state[:] = 0
        runner.run("setup")
        return runner.state[self._half :][: self._size].copy()

    def slopes(self, state: np.ndarray, change: Any = 0) -> np.ndarray:
        """The change in the slopes if the state changes too. Sets the place for what follows."""
        runner = self._runner
        runner.evaluate_at(runner.start, state)
        if np.any(change):
            runner.state[self._half :][: self._size] = change
            runner.run("rates")
        return runner.dydt[self._half :][: self._size].copy()

    def flows(self) -> np.ndarray:
        return np.concatenate([self._of(flow.name).ravel() for flow in self._evaluator.spec.flows])

    def probed(self) -> dict[str, np.ndarray]:
        self._runner.run("report")
        return {probe.name: self._of(probe.name) for probe in self._evaluator.probes}

    def _of(self, name: str) -> np.ndarray:
        memory = self._runner.memory
        if tangent(name) in memory.program.arrays:
            return self._runner.array(tangent(name))
        return np.zeros(memory.size(name))


class RadiusGradient:
    def __init__(
        self, tangents: Tangents, structure: Structure, case: NgmAtParameters, chain: int
    ) -> None:
        self._tangents, self._structure, self._case = tangents, structure, case
        transmission, generation = structure.transmission, case.generation
        cycle, radius = generation.components()[chain], case.radii[chain]
        left, right = _eigenvectors(generation, cycle)
        states, size = generation.infected[cycle], len(case.initial)

        self._traced = case.disease_free.state.copy()
        self._traced[states] = _TRACE * right
        weights = np.zeros(size)
        weights[states] = left / (_TRACE * left @ (generation.V[cycle][:, cycle] @ right))
        # V is F less the growth, so F - R V is (1 - R) F plus R times the growth.
        self._on_slopes = radius * weights
        on_flows = (1 - radius) * weights[transmission.changed_states] * transmission.stoichiometry
        self._on_flows = np.bincount(
            transmission.infections, on_flows, structure.network.is_written.sum()
        )

        point, moving = case.point, transmission.dfe_unknowns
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
                growth = per_head @ point.dydt(point.start, found.state)[moving] @ members
                projection -= sparse.diags_array(x) @ members.T @ per_head
                jacobian = (projection @ (jacobian - sparse.diags_array(growth))).tocsr()
            by_drift, self._by_start = _through_rest(jacobian, by_state)
            self._by_drift = by_drift @ projection

    def along(self, direction: np.ndarray) -> float:
        tangents, case = self._tangents, self._case
        moving = self._structure.transmission.dfe_unknowns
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
    new, transitions = (x[cycle][:, cycle] for x in (generation.F, generation.V))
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
        is_null = sizes < _ROUNDING_CLASH_radius_gradient * sizes[0]
        totals, free = left[:, is_null].T, right[is_null].T
        bordered = np.block([[block, free], [totals, np.zeros((len(totals),) * 2)]])
        adjoint = np.linalg.solve(bordered.T, np.r_[by_rest[states], np.zeros(len(totals))])
        by_drift[states], by_start[states] = (
            -adjoint[: len(states)],
            adjoint[len(states) :] @ totals,
        )
    return by_drift, by_start


# MERGED

# A parameter with more elements than this is varied as a whole alone.
_MOST_ELEMENTS = 2500
_MOST_DIFFERENCES = 300
_STEP = 1e-4
_TIE = 1e-10
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Elasticities:
    """`C` stands for all of a stratified parameter at once, and `C[child,adult]` for a part."""

    values: dict[str, float]
    notes: tuple[Diagnostic, ...]


def elasticities_of(invasion: Linearisation) -> Elasticities:
    if invasion.require_value() == 0:
        raise refuse("E712", "R0 is 0, so it has no elasticities", hint="Look for a rate of 0.")
    values, notes = _in_case(invasion, invasion.case)
    if len(invasion.cases) > 1:
        invasion.require(
            "an elasticity", lambda x: 1 + np.array([*_in_case(invasion, x)[0].values()])
        )
    if kinked := [name for name, value in values.items() if math.isnan(value)]:
        message = f"R0 has a corner or a jump here, and so no elasticity to {listing(kinked)}"
        hint = "Two strains may tie, or a value may sit on a switch. Move it a little with --set."
        notes.append(Diagnostic("W722", message, hint=hint))
    return Elasticities(values, tuple(notes))


def _in_case(
    invasion: Linearisation, case: NgmAtParameters
) -> tuple[dict[str, float], list[Diagnostic]]:
    notes, directions = [], _directions(invasion, _MOST_ELEMENTS)
    found = None
    with contextlib.suppress(InputError, NoReproductionNumber, ArpackError, np.linalg.LinAlgError):
        found = _exact(invasion, case, list(directions.values()))
    if found is None:
        if len(directions) > _MOST_DIFFERENCES:
            directions = _directions(invasion, 1)
        found = [_by_differences(invasion, case, slots) for slots in directions.values()]
        message = "the elasticities are finite differences, good to about five decimals"
        notes.append(Diagnostic("N731", message))
    rounded = (0.0 if abs(value) < _ROUNDING else value for value in found)
    return dict(zip(directions, rounded, strict=True)), notes


def _directions(invasion: Linearisation, most_elements: int) -> dict[str, slice]:
    spec, slices = invasion.evaluator.spec, invasion.evaluator.slots.slices
    directions = {}
    for parameter in spec.parameters:
        span = directions[parameter.name] = slices[parameter.name]
        if parameter.dimensions and spec.size(parameter.dimensions) <= most_elements:
            names = spec.element_names(parameter.name, parameter.dimensions)
            directions |= {name: slice(at, at + 1) for at, name in enumerate(names, span.start)}
    return directions


def _exact(
    invasion: Linearisation, case: NgmAtParameters, directions: list[slice]
) -> list[float] | None:
    """None unless a finite difference bears the derivatives out.

    It does not where infection is imported, or where the equilibrium hangs on the way there.
    """
    tangents, values = Tangents(invasion.evaluator, case), np.nan_to_num(case.point.slot_values)
    leading = [k for k, radius in enumerate(case.radii) if radius > (1 - _TIE) * case.value]
    gradients = [RadiusGradient(tangents, invasion.structure, case, chain) for chain in leading]

    mix = np.random.default_rng(0).uniform(0.3, 1, len(values)) * _is_free(invasion, case)
    below, above = (_moved(invasion, case, step * mix) for step in (-_STEP, _STEP))
    if below is None or above is None or {len(below.radii), len(above.radii)} != {len(case.radii)}:
        return None
    for chain, gradient in zip(leading, gradients, strict=True):
        difference = (above.radii[chain] - below.radii[chain]) / (2 * _STEP)
        if not np.isclose(gradient.along(mix * values), difference, 1e-5, 1e-6 * case.value):
            return None

    def along(slots: slice) -> float:
        direction = np.zeros(len(values))
        direction[slots] = values[slots]
        if not direction.any():
            return 0.0
        changes = [gradient.along(direction) / case.value for gradient in gradients]
        return changes[0] if np.ptp(changes) < 1e-8 else math.nan

    return [along(slots) for slots in directions]


def _is_free(invasion: Linearisation, case: NgmAtParameters) -> np.ndarray:
    """The parameters' slots that can be set without cutting them loose from others."""
    is_free = np.zeros(len(case.given), dtype=bool)
    for parameter in invasion.evaluator.spec.parameters:
        span = invasion.evaluator.slots.slices[parameter.name]
        is_free[span] = ~(is_derived(parameter) & np.isnan(case.given[span]))
    return is_free


def _by_differences(invasion: Linearisation, case: NgmAtParameters, slots: slice) -> float:
    shares = np.zeros(len(case.given))
    shares[slots] = _STEP
    below, above = (_moved(invasion, case, sign * shares) for sign in (-1, 1))
    if below is None or above is None:
        return math.nan
    left, right = np.diff([below.value, case.value, above.value]) / (_STEP * case.value)
    return float(left + right) / 2 if np.isclose(left, right, 0.05, 1e-3) else math.nan


def _moved(
    invasion: Linearisation, case: NgmAtParameters, shares: np.ndarray
) -> NgmAtParameters | None:
    given = np.where(shares == 0, case.given, case.point.slot_values * (1 + shares))
    try:
        return evaluate_ngm(invasion.evaluator, invasion.structure, given, case.seed)
    except (NoReproductionNumber, InputError):
        return None
