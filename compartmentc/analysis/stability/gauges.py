"""The number that has to reach a target, as a function of the overrides."""

import math
from typing import Any

import numpy as np

from compartmentc.analysis.measures import Measurer
from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.reproduction.cases import evaluator_for
from compartmentc.analysis.reproduction.trial_values import filled_in, lacking_values
from compartmentc.diagnostics import (
    CompartmentcError,
    Diagnostic,
    found_in,
    one_of_each,
    only_warnings,
)
from compartmentc.model.spec import Spec

# A crossing is only as accurate as the runs on either side of it.
_RTOL = 1e-10


class Gauge:
    """R0, or one element of a measure. It is NaN where that is undefined or the run fails."""

    def __init__(
        self, spec: Spec, name: str, scenario: str | None, until: Any, max_step: float | None
    ) -> None:
        self._columns = MeasureColumns(spec, [name])
        self.name = self._columns.names[self._columns.single(name, "the measure")]
        self.measure = self._columns.measures[0]
        self.is_r0 = self.measure not in (each.name for each in spec.measures)
        self.measurer = measurer = Measurer(spec, self._columns.measures, scenario)
        self.spec, self.slots, self._until = measurer.spec, measurer.slots, until
        self._accuracy = measurer.accuracy(min(_RTOL, measurer.accuracy().rtol), None, max_step)
        self.evaluator = evaluator_for(self.spec)
        self.first_failure: CompartmentcError | None = None
        self._warnings: tuple[Diagnostic, ...] = ()

    def __call__(self, given: np.ndarray) -> float:
        measured = self.measurer.measure(given, until=self._until, accuracy=self._accuracy)
        self._warnings = one_of_each(self._warnings, only_warnings(measured.remarks))
        if measured.failed[0]:
            self.first_failure = self.first_failure or measured.failures.error(0)
            return math.nan
        return float(self._columns.table(measured.values)[0, 0])

    def remarks_at(self, given: np.ndarray) -> tuple[Diagnostic, ...]:
        """Those on the number with these overrides, and the warnings met anywhere else so far."""
        measured = self.measurer.measure(given, until=self._until, accuracy=self._accuracy)
        return one_of_each(measured.remarks, found_in("some of the runs tried", self._warnings))

    def current_values(self, given: np.ndarray) -> np.ndarray:
        """The value in each slot, or NaN if it hangs on one that is missing."""
        first, second = (
            self.evaluator.at(filled_in(self.evaluator, given, seed), check=False).slot_values
            for seed in (0, 1)
        )
        return np.where((first == second) & ~lacking_values(self.evaluator, given), first, np.nan)
