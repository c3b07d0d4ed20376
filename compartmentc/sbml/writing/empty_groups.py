"""Where a rate can be 0/0, which is 0 for us and undefined for other tools."""

from functools import cached_property

import numpy as np

from compartmentc.engine.kernels import Kernels
from compartmentc.engine.machine import Machine
from compartmentc.engine.overrides import Slots
from compartmentc.model.expressions import Expr
from compartmentc.model.reach import nodes_reached
from compartmentc.model.spec import Spec
from compartmentc.model.trees import names_in
from compartmentc.sbml.writing.formulas import Turn, evaluate_at
from compartmentc.symbolic.derivation import derive


class EmptyGroups:
    """A guard makes a formula hard to read, so it is kept for divisors that can really be 0."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec

    def __call__(self, divisor: Expr, turn: Turn) -> bool:
        """Flows only ever approach zero, but a transfer can reach it."""
        if self._spec.transfers and self._reads_a_state(divisor):
            return True
        try:
            values = {name: self._at_start.array(name) for name in names_in(divisor)}
            return evaluate_at(self._spec, divisor, turn, values) == 0
        except KeyError:
            return True

    def _reads_a_state(self, expr: Expr) -> bool:
        nodes = nodes_reached(self._spec, [(expr, ())])
        return any(getattr(node, "name", None) in self._spec.state_slices for node, _ in nodes)

    @cached_property
    def _at_start(self) -> Machine:
        spec = self._spec
        machine = Machine(Kernels(derive(spec), 1), Slots(spec).given())
        # Where nobody is at the start, the model has yet to be given its values.
        machine.move_to(
            machine.start, machine.initial if np.any(machine.initial) else 1 + machine.initial
        )
        return machine
