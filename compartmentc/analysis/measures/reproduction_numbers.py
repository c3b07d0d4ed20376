"""R0 as a reading: one number for each run."""

import numpy as np

from compartmentc.analysis.measures.rounds import Faults, Runs
from compartmentc.analysis.reproduction.invasion import Invasions
from compartmentc.diagnostics import CompartmentcError, Diagnostic
from compartmentc.engine.cancelling import stop_if_cancelled
from compartmentc.model.spec import Spec


class ReproductionNumbers:
    def __init__(self, spec: Spec) -> None:
        self._invasions = Invasions(spec)

    def of(
        self, runs: Runs, chunk: np.ndarray, faults: Faults, remarks: list[Diagnostic]
    ) -> np.ndarray:
        numbers = np.full(len(chunk), np.nan)
        for place, run in enumerate(chunk.tolist()):
            stop_if_cancelled()
            try:
                numbers[place], warnings = self._invasions.value_at(runs.given_of(run))
                remarks += warnings
            except CompartmentcError as error:
                faults[run] = error
        return numbers
