"""Solve a model for a chunk of drawn values, on a thread here or on a worker elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from compartmentc.analysis.measures import Measurer
from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.spread import Losses, Portion
from compartmentc.analysis.summaries import runs_per_chunk
from compartmentc.diagnostics import Diagnostic
from compartmentc.engine.accuracy import Accuracy
from compartmentc.engine.native.compiled_loop import compiled_loop
from compartmentc.engine.solver import Solver
from compartmentc.model.scenarios import with_scenario
from compartmentc.model.spec import Spec

# Enough chunks to share out and to move a bar, whatever the machine.
_CHUNKS, _FEWEST_IN_CHUNK, _MOST_IN_CHUNK = 64, 32, 1536


@dataclass(frozen=True, eq=False)
class Trials:
    """All that a run needs but its drawn values. It is pickled without its compiled code."""

    spec: Spec
    scenario: str | None
    given: np.ndarray
    slots: Sequence[int]
    accuracy: Accuracy
    measures: MeasureColumns | None
    until: Any
    is_paired: bool
    # The times and columns of the bands, if any are wanted.
    times: np.ndarray | None = None
    kept: Sequence[int] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepared, tuple(getattr(self, field.name) for field in fields(self))

    def prepare(self) -> None:
        """Compile before threads start: one that is compiling cannot be interrupted.

        It also keeps small chunks from NumPy, whose last digits may be others.
        """
        _ = self._measurer, self._solver
        compiled_loop()

    def measured(self, values: np.ndarray) -> tuple[np.ndarray, Losses]:
        """The measures as [run, column]."""
        table, failed, reason, heard = self._measures(values)
        return table, Losses(len(values), int(failed.sum()), reason, heard)

    def summarised(self, values: np.ndarray) -> Portion:
        table, failed, reason, heard = self._measures(values)
        if self._solver is None or self.times is None:
            return Portion.of(np.empty((len(values), 0, 0)), table, failed, reason, heard)
        batch = self._solver.solve(
            self.times,
            self.given,
            self.slots,
            values,
            accuracy=self.accuracy,
            columns=self.kept,
            threads=1,
        )
        reason = reason or next(iter(batch.failures.values()), None)
        return Portion.of(batch.values, table, failed | batch.failed, reason, heard + batch.remarks)

    def _measures(
        self, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Diagnostic | None, tuple[Diagnostic, ...]]:
        if self._measurer is None or self.measures is None:
            return np.empty((len(values), 0)), np.zeros(len(values), dtype=bool), None, ()
        found = self._measurer.measure(
            self.given, self.slots, values, until=self.until, accuracy=self.accuracy, threads=1
        )
        reason = next(iter(found.failures.values()), None)
        return self.measures.table(found.values), found.failed, reason, found.remarks

    @cached_property
    def _measurer(self) -> Measurer | None:
        if self.measures is None:
            return None
        return Measurer(self.spec, self.measures.measures, self.scenario, is_paired=self.is_paired)

    @cached_property
    def _solver(self) -> Solver | None:
        return None if self.times is None else Solver(with_scenario(self.spec, self.scenario))


def chunk_size(runs: int, cells: int) -> int:
    return min(runs_per_chunk(cells, _MOST_IN_CHUNK), max(runs // _CHUNKS, _FEWEST_IN_CHUNK))


def _prepared(*parts: Any) -> Trials:
    trials = Trials(*parts)
    trials.prepare()
    return trials
