"""Stochastic runs of one model with one seed, in chunks for threads or for a cluster."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.net_flows import net_flows_of, with_two_directions
from compartmentc.analysis.summaries import runs_per_chunk
from compartmentc.api.remarks import announce
from compartmentc.diagnostics import Diagnostic
from compartmentc.engine.overrides import number_of
from compartmentc.engine.times import reporting_times
from compartmentc.model.spec import Spec
from compartmentc.parallel import run_chunks
from compartmentc.stochastic.simulation import Outcomes, Simulation
from compartmentc.stochastic.solver import compiled_walker

# Enough chunks to share out and to move a bar, whatever the machine. Memory follows their size.
_CHUNKS, _MOST_IN_CHUNK = 64, 1536
# The runs of a small model go side by side, so a few cost as much as one.
_SMALL_MODEL, _SIDE_BY_SIDE = 100, 16
# Runs of few people are over so soon that a chunk of few would be mostly overhead.
_PEOPLE_IN_CHUNK = 400_000
_MOST_NOTED = 3


@dataclass(frozen=True)
class Recipe:
    """`spec` is the model before the scenario, with its net rates split."""

    spec: Spec
    scenario: str | None
    method: str
    dt: float | None

    @staticmethod
    def of(spec: Spec, scenario: str | None, method: str, dt: float | None) -> "Recipe":
        spec = with_two_directions(spec)
        for flow in net_flows_of(spec)[:_MOST_NOTED]:
            message = "this rate is a difference, so events run in both directions"
            hint = "What is subtracted is the rate of the way back, as if it had a line of its own."
            announce([Diagnostic("N657", message, flow.place, hint)])
        return Recipe(spec, scenario, method, dt)

    def simulation(self, measures: MeasureColumns | None) -> Simulation:
        names = measures.measures if measures else ()
        return Simulation(self.spec, self.scenario, self.method, self.dt, names)


@dataclass(frozen=True, eq=False)
class Repeats:
    """Runs go on to `end`, and are reported at `times`, which may stop short of it."""

    simulation: Simulation
    given: np.ndarray
    seed: int
    times: np.ndarray
    end: float
    kept: Sequence[int] | None
    measures: MeasureColumns | None

    def outcomes(self, runs: range) -> Outcomes:
        """The last row of the values is for the end."""
        times = np.union1d(self.times, [self.end])
        return self.simulation.run(times, self.given, self.seed, runs, self.kept)

    def table(self, outcomes: Outcomes) -> np.ndarray:
        """The measures as [run, column]."""
        if self.measures is None:
            return np.empty((len(outcomes.ends), 0))
        return self.measures.table(outcomes.measures)

    def last_event(self, runs: range) -> float:
        return float(self.outcomes(runs).ends.max())

    def covering(self, time: float, most: float = math.inf) -> "Repeats":
        """The same, reported up to this time, with steps skipped if there would be over `most`."""
        spec = self.simulation.spec
        begin, step = spec.clock.begin, spec.clock.step
        steps = max(1, math.ceil((time - begin) / step))
        stride = max(1, math.ceil(steps / most))
        end = begin + math.ceil(steps / stride) * stride * step
        spec = replace(spec, clock=replace(spec.clock, step=stride * step))
        return replace(self, times=reporting_times(spec, until=end))


@dataclass(frozen=True)
class Workers:
    threads: int | None = None
    scheduler: Any = None

    def share(
        self, work: Callable[[range], Any], repeats: Repeats, runs: int, cells: int
    ) -> "closing[Any]":
        """The chunks' results in order. Closing them stops the chunks that are under way."""
        is_small = len(repeats.simulation.spec.state_names) <= _SMALL_MODEL
        size = max(runs // _CHUNKS, 1)
        if is_small:
            people = repeats.simulation.population(repeats.given)
            size = max(size, int(_PEOPLE_IN_CHUNK / max(people, 1)))
            size = math.ceil(size / _SIDE_BY_SIDE) * _SIDE_BY_SIDE
        size = min(size, runs_per_chunk(cells, _MOST_IN_CHUNK))
        chunks = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
        results: Any = run_chunks(
            work, chunks, threads=self.threads, scheduler=self.scheduler, label="Runs"
        )
        if self.scheduler is None:
            # Before threads start, since one that is compiling cannot be interrupted.
            compiled_walker()
        return closing(results)

    def until_over(self, repeats: Repeats, runs: int, most: float = math.inf) -> Repeats:
        """The same, reported until the last of the first `runs` has ended."""
        trial = replace(repeats, times=np.empty(0), kept=[])
        with self.share(trial.last_event, trial, runs, 1) as ends:
            return repeats.covering(max(ends), most)


def has_no_end(spec: Spec, until: Any) -> bool:
    """Whether runs are to go on until no event can happen."""
    end = spec.clock.end if until is None else number_of(spec, until, "the end of the run")
    return end == math.inf
