"""A model's values, rates and exact Jacobians at any time and state, without solving it."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from compartmentc.codegen.kernels.memory import Register
from compartmentc.diagnostics import InputError
from compartmentc.engine.failures import initial_value_error
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.engine.overrides import Slots
from compartmentc.model.spec import Spec
from compartmentc.symbolic.lowering import lower_model
from compartmentc.symbolic.program import Probe, tangent

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class Evaluator:
    """The compiled model, from which `at` makes a `Point` for any values."""

    def __init__(self, spec: Spec, probes: Sequence[Probe] = ()) -> None:
        self.spec, self.probes = spec, tuple(probes)
        self.slots = Slots(spec)
        self.kernels = Kernels(lower_model(spec, outputs=False, probes=probes), 1)

    @cached_property
    def tangent_kernels(self) -> Kernels:
        return Kernels(lower_model(self.spec, outputs=False, varied=()), 1)

    def at(self, overrides: np.ndarray, check: bool = True) -> "Point":
        """The model with these overrides."""
        point = Point(self, overrides)
        if check:
            self.slots.require(self.kernels.program.needed, ~np.isnan(overrides))
            if error := initial_value_error(self.spec, point.runner):
                raise InputError(error)
        return point


class Point:
    """The model at one point of parameter space. Not to be shared between threads.

    Conditions are taken as they stand just after `t`.
    """

    def __init__(self, evaluator: Evaluator, overrides: np.ndarray) -> None:
        self.evaluator, self._overrides = evaluator, overrides.copy()
        self._spec = evaluator.spec
        self._count = len(self._spec.state_names)
        self.runner = KernelRunner(evaluator.kernels, overrides)
        self.initial = self.runner.initial[: self._count]
        self.start = self.runner.start

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """In their declared units."""
        values = {}
        for parameter in self._spec.parameters:
            value = self.runner.array(parameter.name) / parameter.scale
            span = self.evaluator.slots.slices[parameter.name]
            overrides = self._overrides[span].reshape(value.shape)
            values[parameter.name] = np.where(np.isnan(overrides), value, overrides)
        return values

    @property
    def slot_values(self) -> np.ndarray:
        return np.concatenate([*map(np.ravel, self.parameters.values()), self.initial])

    def dydt(self, t: float, y: np.ndarray) -> np.ndarray:
        self.runner.evaluate_at(t, y)
        return self.runner.dydt[: self._count].copy()

    def integrands(self, t: float, y: np.ndarray) -> np.ndarray:
        """The derivatives of the `cumulative` integrals that the rates read."""
        self.runner.evaluate_at(t, y)
        return self.runner.dydt[self._count : self.runner.memory.state_count].copy()

    def flows(self, t: float, y: np.ndarray) -> np.ndarray:
        self.runner.evaluate_at(t, y)
        return np.concatenate([[], *(self.runner.array(f.name).ravel() for f in self._spec.flows)])

    def probed(self, t: float, y: np.ndarray) -> dict[str, np.ndarray]:
        self.runner.evaluate_at(t, y)
        self.runner.run("report")
        return {name: self.runner.array(name) for name in self.runner.memory.program.reported}

    def jacobian(
        self, t: float, y: np.ndarray, columns: Iterable[int] | None = None
    ) -> "csc_array":
        runner = self._tangent_runner
        runner.evaluate_at(t, y)
        rows = runner.memory.tangent_offset + np.arange(self._count)
        return runner.jacobian(runner.dydt, rows, self._or_all(columns))

    def flow_jacobian(
        self, t: float, y: np.ndarray, columns: Iterable[int] | None = None
    ) -> "csc_array":
        runner = self._tangent_runner
        runner.evaluate_at(t, y)
        return runner.jacobian(runner.work, self._flow_tangents, self._or_all(columns))

    def _or_all(self, columns: Iterable[int] | None) -> Iterable[int]:
        return range(self._count) if columns is None else columns

    @cached_property
    def _tangent_runner(self) -> KernelRunner:
        return KernelRunner(self.evaluator.tangent_kernels, self._overrides)

    @cached_property
    def _flow_tangents(self) -> np.ndarray:
        """A flow that no state affects has no tangent, so it reads a register that stays 0."""
        memory = self._tangent_runner.memory
        positions = [np.empty(0, dtype=int)]
        for flow in self._spec.flows:
            if tangent(flow.name) in memory.places:
                positions.append(np.r_[memory.span(tangent(flow.name))])
            else:
                positions.append(np.full(memory.size(flow.name), Register.STEPS))
        return np.concatenate(positions)
