"""A solver for searches, which try absurd values and must not spend seconds on each."""

from collections.abc import Sequence
from typing import Any

from compartmentc.engine.solver import Solver
from compartmentc.engine.workshop import Workshop
from compartmentc.model.spec import Spec
from compartmentc.symbolic.program import Probe


class _ExplicitWorkshop(Workshop):
    def solve_stiff(self, *_: Any) -> Any:
        """Leave the run unfinished, which counts as a failure."""


class ExplicitSolver(Solver):
    """A stiff run fails at once. Its failures cannot be worded: ask a plain Solver why."""

    def __init__(self, spec: Spec, probes: Sequence[Probe], varied: Sequence[int]) -> None:
        super().__init__(spec, outputs=False, probes=probes, varied=varied)
        self._workshop = _ExplicitWorkshop(spec, False, tuple(probes), self._directions.names)
