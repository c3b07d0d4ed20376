"""R0 as a reading: one number for each run."""

from functools import cached_property

import numpy as np

from compartmentc.analysis.measures.rounds import Faults, Runs
from compartmentc.analysis.reproduction.cases import evaluator_for
from compartmentc.analysis.reproduction.invasion import invasion_of
from compartmentc.diagnostics import CompartmentcError
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model.spec import Spec


class ReproductionNumbers:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec

    @cached_property
    def _evaluator(self) -> Evaluator:
        return evaluator_for(self._spec)

    def of(self, runs: Runs, chunk: np.ndarray, faults: Faults) -> np.ndarray:
        """Each run is analysed afresh, since its values can change who counts as infected."""
        numbers = np.full(len(chunk), np.nan)
        for place, run in enumerate(chunk.tolist()):
            try:
                numbers[place] = invasion_of(self._evaluator, runs.given_of(run)).require_value()
            except CompartmentcError as error:
                faults[run] = error
        return numbers
