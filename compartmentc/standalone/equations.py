"""A generated model's functions, called with one set of parameter values."""

import functools
import inspect
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from compartmentc.standalone.description import ModelInfo, Values
from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.next_generation import Transmission


@functools.cache
def argument_names(function: Callable) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


def call(function: Callable, values: Values, *first: Any) -> Any:
    """Call one of the model's functions with the values that its arguments name."""
    names = argument_names(function)[len(first) :]
    with np.errstate(all="ignore"):
        return function(*first, *[values[name] for name in names])


class Equations:
    """The model at one set of parameter values.

    With `by`, the name of a parameter or an initial value, `d` holds derivatives by
    it (forward mode), and y is twice as long: the states, then their sensitivities.
    `fallback` holds values for parameters that have none; the start goes unchecked.
    """

    def __init__(
        self, model: ModelInfo, params: Any, by: str = "", fallback: dict | None = None
    ) -> None:
        self.model, self.by, self.fallback = model, by, fallback
        self.overrides = model.overrides(params)
        self.settings: Values = {}
        self.states = model.compartments | model.variables | model.integrals
        self.names = list(model.elements(self.states))
        self.size = len(self.names)  # y: compartments, then variables, then integrals
        self.n_comp = len(model.elements(model.compartments))
        self.n_state = self.n_comp + len(model.elements(model.variables))
        self.dydt_keys = [model.dydt_key(name) for name in self.states]
        self.layout, end = {}, 0
        for name, dimensions in self.states.items():
            shape = model.shape(dimensions)
            begin, end = end, end + math.prod(shape)
            self.layout[model.key(name)] = np.arange(begin, end).reshape(shape)[()]

        self.values = call(model.stages["setup"][0], {"given": self._given})
        self.start = self.values.get("start_time", model.time[0])
        self.initial = self.pack(self.values, self.layout)
        self.d = self._zero_tangents()
        if fallback is None:
            self._check_start()
        if by:
            self.by_element = model.find(by, model.settable)
            name, index = self.by_element
            if name in model.without_derivative:
                raise ValueError(f"there is no derivative by {by}: a factorial uses it")
            if self.overrides[name][index].ndim:
                raise ValueError(f"{by} is stratified: name one label, as {by}[...]")
            values = self.values | {"d_given": self._d_given}
            call(model.stages["setup"][1], values, self.d)
            self.initial = np.append(self.initial, self.pack(vars(self.d), self.layout))

    def _given(self, name: str, default: Any = np.nan) -> Any:
        if self.fallback and name in self.fallback:
            default = np.where(np.isnan(default), self.fallback[name], default)
        value = np.where(np.isnan(value := self.overrides[name]), default, value)[()]
        is_needed = name in self.model.parameters and name not in self.model.unused
        if is_needed and np.isnan(value).any():
            raise ValueError(f"{name} has no value: set it in params")
        self.settings[name] = value
        return value

    def _d_given(self, name: str, default: Any = 0.0) -> Any:
        tangent = np.where(np.isnan(self.overrides[name]), default, 0.0)
        if name == self.by_element[0]:
            tangent[self.by_element[1]] += 1
        return tangent[()]

    def _zero_tangents(self) -> SimpleNamespace:
        zeros = {key: np.zeros(np.shape(x))[()] for key, x in self.values.items()}
        return SimpleNamespace(**zeros)

    def _check_start(self) -> None:
        if not np.isfinite(self.start):
            raise ValueError("the start or a transfer has no finite time, or no period")
        floor = -1e-14 * np.abs(self.initial[: self.n_comp]).sum()
        for k, value in enumerate(self.initial):
            if not np.isfinite(value) or (k < self.n_comp and value < floor):
                raise ValueError(f"a run cannot start with {self.names[k]} = {value:g}")

    def pack(self, values: Values, keys: Any) -> np.ndarray:
        parts = [values[key] for key in keys]
        if self.model.labels:
            return np.concatenate(parts, axis=None, dtype=float)
        return np.array(parts, dtype=float)

    def unpack(self, y: np.ndarray) -> Values:
        return {key: y[indices] for key, indices in self.layout.items()}

    def evaluate(self, stage: str, t: float, y: np.ndarray) -> Values:
        """All that is known at a time and state, once this stage has run."""
        values = self.values | self.unpack(y)
        values["t"] = np.float64(t)
        if stage in self.model.stages:
            values.update(call(self.model.stages[stage][0], values))
        return values

    def differentiate(self, stage: str, values: Values, s: Any, d: Any) -> Values:
        """The derivatives of these values, when those of the state are s."""
        vars(d).update(self.unpack(s))
        if stage in self.model.stages:
            call(self.model.stages[stage][1], values, d)
        return vars(d)

    def dydt(self, t: float, y: np.ndarray) -> np.ndarray:
        values = self.evaluate("rates", t, y)
        dydt = self.pack(values, self.dydt_keys)
        if len(y) == self.size:
            return dydt
        tangents = self.differentiate("rates", values, y[self.size :], self.d)
        return np.concatenate([dydt, self.pack(tangents, self.dydt_keys)])

    def jacobian(self, t: float, y: Any, columns: Any = None, rows: Any = None) -> Any:
        values, d, jvps = self.evaluate("rates", t, y), self._zero_tangents(), []
        for column in range(self.size) if columns is None else columns:
            direction = np.arange(self.size) == column
            tangents = self.differentiate("rates", values, 1.0 * direction, d)
            jvps.append(self.pack(tangents, rows or self.dydt_keys))
        return np.transpose(jvps)

    def point(self, t: float, y: Any) -> np.ndarray:
        """The full state vector for a y that leaves out any running integrals."""
        if np.shape(y) != (self.n_state,):
            raise ValueError(f"y must hold the {self.n_state} numbers named in STATES")
        return np.append(y, np.zeros(self.size - self.n_state))


class ModelDynamics:
    """The model for the next-generation method, without its running integrals."""

    def __init__(self, run: Equations) -> None:
        self.run, self.initial = run, run.initial[: run.n_state]
        self.flow_keys = [run.model.key(name) for name in run.model.flows]

    def dydt(self, t: float, y: np.ndarray) -> np.ndarray:
        return self.run.dydt(t, self.run.point(t, y))[: len(y)]

    def flows(self, t: float, y: np.ndarray) -> np.ndarray:
        values = self.run.evaluate("rates", t, self.run.point(t, y))
        return self.run.pack(values, self.flow_keys)

    def jacobian(self, t: float, y: np.ndarray, columns: Any) -> np.ndarray:
        return self.run.jacobian(t, self.run.point(t, y), columns)[: len(y)]

    def flow_jacobian(self, t: float, y: np.ndarray, columns: Any) -> np.ndarray:
        return self.run.jacobian(t, self.run.point(t, y), columns, self.flow_keys)


def require_people(transmission: Transmission, initial: np.ndarray) -> None:
    """With no one to infect, R0 comes out as 0 whatever the disease."""
    counts = without_infection(transmission, initial)[: transmission.first_variable]
    if not counts.any():
        raise ValueError("R0 needs a population: set the initial values in params")


def listed_state(function: Callable, run: Equations) -> np.ndarray:
    """The state vector that a function of the initial values lists."""
    values = run.values | {"t": np.float64(run.start)}
    return np.concatenate(call(function, values), axis=None)
