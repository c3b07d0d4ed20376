"""A model's values at the start, for the warnings that go by numbers."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model.elements import covered, positions, turns_of
from compartmentc.model.evaluation import evaluate
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Flow, Parameter, Series, Variable
from compartmentc.model.trees import children, map_children, names_in

_MOST_TERMS = 2_000_000


class StartValues:
    """Parameters, lets and compartments as declared. What cannot be told raises KeyError."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._known: dict[str, np.ndarray] = {}

    def of(self, name: str) -> np.ndarray:
        if name not in self._known:
            self._known[name] = self._work_out(name)
        return self._known[name]

    def evaluate(self, expr: e.Expr, loops: Sequence[e.Loop] = ()) -> np.ndarray:
        for each in [loops, *(inner for _, inner in sums_in(expr, tuple(loops)))]:
            if self.spec.size([loop.dimension for loop in each]) > _MOST_TERMS:
                raise KeyError(expr)
        values = {name: self.of(name) for name in names_in(expr)}
        return evaluate(expr, loops, self.spec.dimensions, values)

    def _work_out(self, name: str) -> np.ndarray:
        spec, quantity = self.spec, self.spec.quantities[name]
        if not isinstance(quantity, Compartment | Variable) and not covered(spec, quantity).all():
            raise KeyError(name)
        values = np.zeros(spec.shape(quantity.dimensions))
        for clause in quantity.clauses:
            places = positions(spec, quantity.dimensions, clause.subscripts, clause.loops)
            values.flat[places] = self.evaluate(clause.value, clause.loops).ravel()
        return values


class StartRates(StartValues):
    """Flows and inputs too, in the model's unit of time. `states` replace initial values."""

    def __init__(self, spec: Spec, states: Mapping[str, np.ndarray] | None = None) -> None:
        super().__init__(spec)
        self._known.update(states or {})

    def evaluate(self, expr: e.Expr, loops: Sequence[e.Loop] = ()) -> np.ndarray:
        def at_start(node: e.Expr) -> e.Expr:
            is_time = isinstance(node, e.Time)
            return e.Number(self.spec.clock.begin) if is_time else map_children(node, at_start)

        return super().evaluate(at_start(expr), loops)

    def _work_out(self, name: str) -> np.ndarray:
        quantity = self.spec.quantities[name]
        if isinstance(quantity, Series):
            return quantity.values.mean(axis=-1)
        if isinstance(quantity, Flow):
            rates = self.evaluate(quantity.rate, quantity.loops)
            return np.where(turns_of(self.spec, quantity).exists.reshape(rates.shape), rates, 0)
        return super()._work_out(name) * (quantity.scale if isinstance(quantity, Parameter) else 1)


def sums_in(expr: e.Expr, loops: tuple[e.Loop, ...]) -> Iterator[tuple[e.Sum, tuple[e.Loop, ...]]]:
    """Each sum, with the loops that its body is in."""
    if isinstance(expr, e.Sum):
        loops += expr.loops
        yield expr, loops
    for child in children(expr):
        yield from sums_in(child, loops)
