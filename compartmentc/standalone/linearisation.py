"""A generated model in the form in which the next-generation method wants it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.equations import Equations, call
from compartmentc.standalone.next_generation import Transmission


class Linearisation:
    """Slopes, flows and their derivatives at any state, less its running integrals."""

    def __init__(self, run: Equations) -> None:
        self.run, self.initial = run, run.initial[: run.count]
        self.flow_keys = [run.model.key(name) for name in run.model.flows]

    def slopes(self, t: float, y: np.ndarray) -> np.ndarray:
        return self.run.slopes(t, self.run.point(t, y))[: len(y)]

    def flows(self, t: float, y: np.ndarray) -> np.ndarray:
        values = self.run.evaluate("rates", t, self.run.point(t, y))
        return self.run.pack(values, self.flow_keys)

    def jacobian(self, t: float, y: np.ndarray, columns: Any) -> np.ndarray:
        return self.run.jacobian(t, self.run.point(t, y), columns)[: len(y)]

    def flow_jacobian(self, t: float, y: np.ndarray, columns: Any) -> np.ndarray:
        return self.run.jacobian(t, self.run.point(t, y), columns, self.flow_keys)


def require_people(transmission: Transmission, initial: np.ndarray) -> None:
    """With no one to infect, R0 comes out as 0 whatever the disease."""
    people = without_infection(transmission, initial)[: transmission.first_variable]
    if not people.any():
        raise ValueError("R0 needs a population: set the initial values in params")


def listed_state(function: Callable, run: Equations) -> np.ndarray:
    """The state vector that a function of the initial values lists."""
    values = run.values | {"t": np.float64(run.start)}
    return np.concatenate(call(function, values), axis=None)
