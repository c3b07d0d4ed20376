"""R0 as a reading: one number for each run."""

from functools import cached_property

import numpy as np

from compartmentc.analysis.measures.rounds import Faults, Runs
from compartmentc.analysis.reproduction.cases import evaluator_for, work_out
from compartmentc.analysis.reproduction.checks import refusal, require_defined
from compartmentc.analysis.reproduction.structure import Structure, find_structure
from compartmentc.diagnostics import CompartmentcError
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model.spec import Spec
from compartmentc.standalone.next_generation import NoReproductionNumber


class ReproductionNumbers:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._structure: Structure | None = None

    @cached_property
    def _evaluator(self) -> Evaluator:
        return evaluator_for(self._spec)

    def of(self, runs: Runs, chunk: np.ndarray, faults: Faults) -> np.ndarray:
        numbers = np.full(len(chunk), np.nan)
        for place, run in enumerate(chunk.tolist()):
            try:
                numbers[place] = self._one(runs.given_of(run))
            except CompartmentcError as error:
                faults[run] = error
        return numbers

    def _one(self, given: np.ndarray) -> float:
        evaluator = self._evaluator
        evaluator.at(given)
        try:
            if self._structure is not None:
                return work_out(evaluator, self._structure, given).value
            structure = find_structure(evaluator, given)
            case = work_out(evaluator, structure, given)
            require_defined(structure, case)
        except NoReproductionNumber as error:
            raise refusal(self._spec, error) from None
        self._structure = structure
        return case.value
