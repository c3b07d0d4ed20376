"""A generated model in the form in which the next-generation method wants it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from compartmentc.standalone.equations import Equations, call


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


def listed_state(function: Callable, run: Equations) -> np.ndarray:
    """The state vector that a function of the initial values lists."""
    values = run.values | {"t": np.float64(run.start)}
    return np.concatenate(call(function, values), axis=None)
