"""What follows from each refit: its measures, and its curves."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compartmentc.analysis.measures import Measurer
from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.spread import Losses, Portion
from compartmentc.diagnostics import Diagnostic
from compartmentc.engine.batch import Failures
from compartmentc.engine.native.compiled_loop import compiled_loop
from compartmentc.engine.solver import Solver
from compartmentc.inference.problem import Problem


class Outcome(NamedTuple):
    portion: Portion
    # By refit: the measures, then the estimates.
    table: np.ndarray
    # Refits for which some measure or the curves could not be worked out.
    gaps: Losses


@dataclass(frozen=True, eq=False)
class Outcomes:
    """A refit keeps its estimates if its run fails, and its run if it has no R0.

    Otherwise the spread would lose its most extreme members, such as a rate of 0.
    """

    problem: Problem
    measures: MeasureColumns | None
    until: Any
    # Those of the bands. None may be wanted.
    times: np.ndarray
    kept: Sequence[int] | None

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepared, tuple(getattr(self, field.name) for field in fields(self))

    def prepare(self) -> None:
        _ = self._measurers, self._solver
        compiled_loop()

    def __call__(self, points: np.ndarray) -> Outcome:
        distinct, places = _distinct(points)
        runs = self.problem.given, self.problem.unknowns.slots, distinct
        values: dict[str, np.ndarray] = {}
        failures: list[Failures] = []
        heard: tuple[Diagnostic, ...] = ()
        for measurer in self._measurers:
            accuracy = measurer.accuracy()
            measured = measurer.measure(*runs, until=self.until, accuracy=accuracy, threads=1)
            values |= measured.values
            failures.append(measured.failures)
            heard += measured.remarks
        table = points
        if self.measures is not None:
            table = np.hstack([self.measures.table(values)[places], points])

        curves = np.empty((len(points), 0, 0))
        if self._solver is not None:
            batch = self._solver.solve(self.times, *runs, columns=self.kept, threads=1)
            curves = batch.values[places]
            failures.append(batch.failures)
            heard += batch.remarks

        reason = next((x for each in failures for x in each.values()), None)
        has_gap = np.isin(places, [run for each in failures for run in each])
        gaps = Losses(len(points), int(has_gap.sum()), reason, heard)
        return Outcome(Portion.of(curves, table, np.zeros(len(points), bool), None), table, gaps)

    @cached_property
    def _measurers(self) -> list[Measurer]:
        names = self.measures.measures if self.measures else ()
        groups = [x for x in names if x == "R0"], [x for x in names if x != "R0"]
        spec, scenario = self.problem.written, self.problem.scenario
        return [Measurer(spec, group, scenario, is_paired=True) for group in groups if group]

    @cached_property
    def _solver(self) -> Solver | None:
        return Solver(self.problem.spec) if len(self.times) else None


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point once, and where each has gone.

    R0 studies the model anew whenever a value turns to 0 or 1, as on a bound, so those are grouped.
    """
    keys = np.hstack([np.sign(points), points == 1, points])
    _, firsts, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return points[firsts], places.ravel()


def _prepared(*parts: Any) -> Outcomes:
    outcomes = Outcomes(*parts)
    outcomes.prepare()
    return outcomes
