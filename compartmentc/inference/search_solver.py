"""The solvers that give the arguments of a model's observations."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

from compartmentc.engine.solver import Solver
from compartmentc.engine.workshop import Workshop
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Observation
from compartmentc.symbolic.program import Probe


class _ExplicitWorkshop(Workshop):
    def solve_stiff(self, *_: Any) -> Any:
        """Leave the run unfinished, which counts as a failure."""


class ExplicitSolver(Solver):
    """For searches, which try absurd values and must not spend seconds on each.

    A stiff run fails at once. Its failures cannot be worded: ask a plain Solver why.
    """

    def __init__(self, spec: Spec, probes: Sequence[Probe], varied: Sequence[int]) -> None:
        super().__init__(spec, outputs=False, probes=probes, varied=varied)
        self._workshop = _ExplicitWorkshop(spec, False, tuple(probes), self._directions.names)


class ObservationSolvers:
    """All have the same columns. Each is built when it is first needed."""

    def __init__(self, spec: Spec, varied: tuple[int, ...]) -> None:
        self._spec, self._varied = spec, varied
        self._probes = [
            Probe(_probe_name(observation, position), "series", argument, observation.loops)
            for observation in spec.observations
            for position, argument in enumerate(observation.arguments)
        ]

    @cached_property
    def patient(self) -> Solver:
        return Solver(self._spec, outputs=False, probes=self._probes, varied=self._varied)

    @cached_property
    def explicit(self) -> Solver:
        return ExplicitSolver(self._spec, self._probes, self._varied)

    @cached_property
    def plain(self) -> Solver:
        """Without derivatives."""
        return Solver(self._spec, outputs=False, probes=self._probes)

    def first_columns(self, observation: Observation) -> list[int]:
        """Where each argument's columns begin."""
        positions = range(len(observation.arguments))
        return [self.patient.spans[_probe_name(observation, each)].start for each in positions]


@lru_cache(maxsize=8)
def solvers_for(spec: Spec, varied: tuple[int, ...]) -> ObservationSolvers:
    """Deriving them takes longer than a small fit, and one model is often fitted many times."""
    return ObservationSolvers(spec, varied)


def _probe_name(observation: Observation, position: int) -> str:
    return f"{observation.name}'argument{position}"
