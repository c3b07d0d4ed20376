"""Solve a model for one set of values or for many."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from compartmentc.diagnostics import CompartmentcError
from compartmentc.engine.batch import Accuracy, Batch, OutputGrid, Request, column_spans
from compartmentc.engine.dispatch import Collector, Directions, Dispatcher
from compartmentc.engine.failures import PostMortem
from compartmentc.engine.overrides import Slots
from compartmentc.engine.threads import thread_count
from compartmentc.model.spec import Spec
from compartmentc.symbolic.program import Probe

__all__ = ["Accuracy", "Batch", "Solver"]

_DEFAULT = Accuracy()


class Solver:
    """`varied` holds the slots to differentiate by. Build it once, and solve often."""

    def __init__(
        self,
        spec: Spec,
        outputs: bool = True,
        probes: Sequence[Probe] = (),
        varied: Sequence[int] | np.ndarray = (),
    ) -> None:
        self.spec, self.slots = spec, Slots(spec)
        self._directions = Directions(self.slots, varied)
        self._dispatcher = Dispatcher(spec, outputs, tuple(probes), self._directions.names)
        self._program = self._dispatcher.program

    @cached_property
    def spans(self) -> dict[str, slice]:
        return column_spans(self.spec, self._dispatcher.memory)

    @cached_property
    def columns(self) -> list[str]:
        arrays = self._program.arrays
        return [each for name in self.spans for each in self.spec.element_names(name, arrays[name])]

    def solve(
        self,
        times: np.ndarray,
        given: np.ndarray,
        slots: Sequence[int] | np.ndarray = (),
        values: np.ndarray | None = None,
        *,
        accuracy: Accuracy = _DEFAULT,
        columns: Sequence[int] | np.ndarray | None = None,
        threads: int | None = None,
    ) -> Batch:
        """One run for each line of `values`, which go into `slots`. `given` holds the rest."""
        slots, times = np.asarray(slots, dtype=int), np.asarray(times, dtype=float)
        values = np.empty((1, 0)) if values is None else np.asarray(values, dtype=float)
        is_set = ~np.isnan(given)
        is_set[slots] = True
        self.slots.require(self._program.needed, is_set)

        grid = OutputGrid(times, self._dispatcher.layout)
        varied = self._directions.slots
        request = Request(grid.times, given, tuple(slots.tolist()), varied, accuracy)
        collector = Collector(self._dispatcher, self._directions, request, grid, values, columns)
        collector.solve_all(thread_count(threads))

        def explain(run: int) -> CompartmentcError:
            job = self._dispatcher.replay(request, collector.failed_line(run))
            own = given.copy()
            own[slots] = values[run]
            return PostMortem(self.spec, self._dispatcher.alone, job, own).error()

        return collector.batch(times, explain)
