"""The numbers that a written-out model's symbols stand for."""

from typing import Any

import numpy as np
import sympy

from compartmentc.analysis.reproduction.cases import Case, input_name
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.engine.overrides import Slots
from compartmentc.model.evaluation import COMPARISONS
from compartmentc.standalone.next_generation import with_trace
from compartmentc.symbolic.tidying import number_at
from compartmentc.symbolic.written_out import OutOfReach, WrittenOut

# The size of a population that the model leaves open.
TOTAL = sympy.Dummy("N", real=True)


class Branches:
    """The model written out, with each switch, min, max and abs as it is in one case."""

    def __init__(self, structure: Structure, case: Case, lacking: np.ndarray) -> None:
        spec = structure.network.spec
        self.written = WrittenOut(spec, self._decide)
        self._structure = structure
        self._values = self.without_disease(case)
        slices = Slots(spec).slices
        self._unknown = {
            self.written.symbols(parameter.name)[element]
            for parameter in spec.parameters
            for element in np.flatnonzero(lacking[slices[parameter.name]])
        }

    def without_disease(self, case: Case) -> dict[Any, float]:
        """Each symbol's value, with the states in the disease-free state."""
        written, point = self.written, case.point
        state = with_trace(self._structure.transmission, case.disease_free.state)
        inputs = point.probed(point.start, state)
        arrays = {each.name: inputs[input_name(each.name)] for each in written.spec.series}
        for parameter in written.spec.parameters:
            arrays[parameter.name] = point.parameters[parameter.name] * parameter.scale

        values = {written.time: point.start, **dict(zip(written.states, state, strict=True))}
        for name, array in arrays.items():
            values |= dict(zip(written.symbols(name), np.ravel(array), strict=True))
        return values

    def at_the_start(self, case: Case) -> dict[Any, float]:
        """Each symbol's value in a finished formula, where a state stands for its initial size."""
        initial = dict(zip(self.written.states, case.initial, strict=True))
        total = case.initial[self._structure.susceptible].sum()
        return self.without_disease(case) | initial | {TOTAL: total}

    def smooth(self, rate: Any) -> Any:
        return rate.replace(self._is_kink, self._side_taken)

    def _decide(self, relation: Any) -> bool:
        if relation.free_symbols & self._unknown:
            raise OutOfReach
        sides = (number_at(side, self._values) for side in relation.args)
        return bool(COMPARISONS[relation.rel_op](*sides))

    def _is_kink(self, part: Any) -> bool:
        is_kinked = isinstance(part, sympy.Min | sympy.Max | sympy.Abs)
        return is_kinked and part.has(*self.written.states)

    def _side_taken(self, kink: Any) -> Any:
        sides = (*kink.args, -kink.args[0]) if isinstance(kink, sympy.Abs) else kink.args
        pick = min if isinstance(kink, sympy.Min) else max
        return pick(sides, key=lambda side: number_at(side, self._values))
