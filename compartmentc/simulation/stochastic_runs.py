"""From the arguments of `simulate` to stochastic runs, all of which are kept."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmentc.arguments import Names, name_list, resolve_seed, run_count
from compartmentc.diagnostics import Diagnostic, fail, only_warnings, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.engine.overrides import as_number
from compartmentc.engine.times import reporting_times
from compartmentc.measures.plan import MeasureColumns
from compartmentc.model import expressions
from compartmentc.model.elements import indices_of, loops_over
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Measure, Quantity
from compartmentc.parallel import run_chunks, runs_per_chunk
from compartmentc.r0.net_flows import net_flows_of, with_two_directions
from compartmentc.results.table import OutputTable
from compartmentc.simulation.runner import Runner
from compartmentc.simulation.trajectories import Trajectories, pick
from compartmentc.stochastic.simulation import ReplicateResults, Simulation
from compartmentc.stochastic.solver import compiled_ssa

# MERGED
# Stochastic runs of one model with one seed, in chunks for threads or for a cluster.

# Enough chunks to share out and to move a bar, whatever the machine. Memory follows their size.
_CHUNKS = 64
# The runs of a small model go side by side, so a few cost as much as one.
_SMALL_MODEL, _SIDE_BY_SIDE = 100, 16
# Runs of few people are over so soon that a chunk of few would be mostly overhead.
_PEOPLE_IN_CHUNK = 400_000
_MOST_NOTED = 3


@dataclass(frozen=True)
class StochasticConfig:
    """`spec` is the model before the scenario, with its net rates split."""

    spec: Spec
    scenario: str | None
    method: str
    dt: float | None

    @staticmethod
    def of(spec: Spec, scenario: str | None, method: str, dt: float | None) -> "StochasticConfig":
        spec = with_two_directions(spec)
        for flow in net_flows_of(spec)[:_MOST_NOTED]:
            message = "this rate is a difference, so events run in both directions"
            hint = "What is subtracted is the rate of the way back, as if it had a line of its own."
            announce([Diagnostic("N657", message, flow.place, hint)])
        return StochasticConfig(spec, scenario, method, dt)

    def simulation(self, measures: MeasureColumns | None) -> Simulation:
        names = measures.measures if measures else ()
        return Simulation(self.spec, self.scenario, self.method, self.dt, names)


@dataclass(frozen=True, eq=False)
class Replicates:
    """Runs go on to `end`, and are reported at `times`, which may stop short of it."""

    simulation: Simulation
    given: np.ndarray
    seed: int
    times: np.ndarray
    end: float
    kept: Sequence[int] | None
    measures: MeasureColumns | None

    def outcomes(self, runs: range) -> ReplicateResults:
        """The last row of the values is for the end."""
        times = np.union1d(self.times, [self.end])
        return self.simulation.run(times, self.given, self.seed, runs, self.kept)

    def table(self, outcomes: ReplicateResults) -> np.ndarray:
        """The measures as [run, column]."""
        if self.measures is None:
            return np.empty((len(outcomes.ends), 0))
        return self.measures.table(outcomes.measures)

    def last_event(self, runs: range) -> float:
        return float(self.outcomes(runs).ends.max())

    def covering(self, time: float, most: float = math.inf) -> "Replicates":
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
        self, work: Callable[[range], Any], repeats: Replicates, runs: int, cells: int
    ) -> "closing[Any]":
        """The chunks' results in order. Closing them stops the chunks that are under way."""
        is_small = len(repeats.simulation.spec.state_names) <= _SMALL_MODEL
        size = max(runs // _CHUNKS, 1)
        if is_small:
            people = repeats.simulation.population(repeats.given)
            size = max(size, int(_PEOPLE_IN_CHUNK / max(people, 1)))
            size = math.ceil(size / _SIDE_BY_SIDE) * _SIDE_BY_SIDE
        size = min(size, runs_per_chunk(cells))
        chunks = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
        results: Any = run_chunks(
            work, chunks, threads=self.threads, scheduler=self.scheduler, label="Runs"
        )
        if self.scheduler is None:
            # Before threads start, since one that is compiling cannot be interrupted.
            compiled_ssa.compile()
        return closing(results)

    def until_over(self, repeats: Replicates, runs: int, most: float = math.inf) -> Replicates:
        """The same, reported until the last of the first `runs` has ended."""
        trial = replace(repeats, times=np.empty(0), kept=[])
        with self.share(trial.last_event, trial, runs, 1) as ends:
            return repeats.covering(max(ends), most)


def has_no_end(spec: Spec, until: Any) -> bool:
    """Whether runs are to go on until no event can happen."""
    end = spec.clock.end if until is None else as_number(spec, until, "the end of the run")
    return end == math.inf


# MERGED

_MOST_KEPT = 100_000_000


@dataclass(frozen=True, eq=False)
class StochasticRequest:
    """Everything that settles a set of runs, so that more can be asked of them later."""

    runner: Runner
    recipe: StochasticConfig
    repeats: Replicates
    threads: int | None
    # By run: the measures, and the number of events with the time of the last.
    measured: np.ndarray
    marks: np.ndarray

    @property
    def seed(self) -> int:
        return self.repeats.seed

    def measures_sheet(self) -> OutputTable | None:
        if self.repeats.measures is None:
            return None
        names, key = self.repeats.measures.names, "run"
        while key in names:
            key += "_"
        return OutputTable([key, *names], [np.arange(len(self.measured)), *self.measured.T])

    def peaks(self, text: str) -> tuple[None, np.ndarray, np.ndarray]:
        """Make the runs again, watching one quantity. Times and heights are [run, *strata]."""
        columns, spec = self.runner.columns, self.recipe.spec
        quantity = columns.quantity(text)
        within = np.asarray(columns.find(text) - columns.slices[quantity.name].start)
        added = _summary("peak_time", quantity), _summary("peak", quantity)
        recipe = replace(self.recipe, spec=replace(spec, measures=spec.measures + added))
        earlier = self.repeats.measures.requested if self.repeats.measures else ()
        measures = MeasureColumns(recipe.spec, [*earlier, *(each.name for each in added)])
        repeats = replace(
            self.repeats, simulation=recipe.simulation(measures), kept=[], measures=measures
        )

        _, table, marks = _collect(repeats, Workers(self.threads), len(self.marks), 0)
        (events, ends), (events_then, ends_then) = marks.T, self.marks.T
        if (events != events_then).any() or not np.allclose(ends, ends_then, rtol=1e-6):
            message = f"watching for the peak of {text} would give other runs than these"
            hint = f"Add 'measure top = peak({text})' to the model, and pass measures=['top']."
            raise fail("E679", message, hint=hint)
        times, heights = np.hsplit(table[:, self.measured.shape[1] :], 2)
        return None, pick(times, within), pick(heights, within)


def simulate_stochastic(
    recipe: StochasticConfig,
    runner: Runner,
    workers: Workers,
    params: Any,
    *,
    runs: Any,
    seed: Any,
    until: Any,
    times: Any,
    columns: Names | None,
    measures: Names | None,
) -> tuple[StochasticRequest, Trajectories]:
    runs, given = 1 if runs is None else run_count(runs), runner.slots.overrides(params)
    recipe, wanted = _with_measures(recipe, given, measures)
    kept = _kept(runner, columns, may_be_empty=wanted is not None)
    width = len(runner.columns.names if kept is None else kept)
    is_endless = times is None and has_no_end(recipe.spec, until)
    times = np.empty(0) if is_endless else reporting_times(runner.spec, until, times)
    end = math.inf if is_endless else float(times[-1])
    _check_room(runs, max(1, len(times)), width, wanted)
    repeats = Replicates(
        recipe.simulation(wanted), given, resolve_seed(seed), times, end, kept, wanted
    )

    # Leaps stop at the reporting times, so their runs need them even where no column does.
    needs_times = width > 0 or recipe.method == "tau"
    if not needs_times:
        repeats = replace(repeats, times=np.empty(0))
    elif is_endless:
        repeats = workers.until_over(repeats, runs)
    values, table, marks = _collect(repeats, workers, runs, width)
    # For that reason, too, these runs may outlast those that set the times.
    while is_endless and needs_times and (last := marks[:, 1].max()) > repeats.times[-1]:
        repeats = repeats.covering(last + (last - recipe.spec.clock.begin) / 4)
        values, table, marks = _collect(repeats, workers, runs, width)

    job = StochasticRequest(runner, recipe, repeats, workers.threads, table, marks)
    return job, Trajectories(runner.columns, runner.slots, repeats.times.copy(), values, kept=kept)


def _with_measures(
    recipe: StochasticConfig, given: np.ndarray, measures: Names | None
) -> tuple[StochasticConfig, MeasureColumns | None]:
    names = () if measures is None else name_list("measures", measures)
    own = {"R0", *(each.name for each in recipe.spec.measures)}
    is_built_in = not own.issuperset(name.partition("[")[0].strip() for name in names)
    # A net rate with one end is often a compartment's whole equation, which W658 is about.
    if is_built_in or not all(x.sources and x.targets for x in net_flows_of(recipe.spec)):
        from compartmentc.simulation.extinction import watch_outbreak

        watched = watch_outbreak(recipe.spec, recipe.scenario, given)
        announce(watched.notes if is_built_in else only_warnings(watched.notes))
        if is_built_in:
            recipe = replace(recipe, spec=replace(recipe.spec, measures=watched.spec.measures))
    return recipe, MeasureColumns(recipe.spec, names) if names else None


def _kept(runner: Runner, columns: Names | None, may_be_empty: bool) -> list[int] | None:
    names = None if columns is None else name_list("columns", columns)
    return [] if names == () and may_be_empty else runner.column_indices(names)


def _collect(
    repeats: Replicates, workers: Workers, runs: int, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, the measures and the marks of every run."""
    count = len(repeats.times)
    measures = len(repeats.measures.names) if repeats.measures else 0
    _check_room(runs, count, width, repeats.measures)
    values, table = np.empty((runs, count, width)), np.empty((runs, measures))
    marks, done = np.empty((runs, 2)), 0
    with workers.share(repeats.outcomes, repeats, runs, count * width + measures) as chunks:
        for outcomes in chunks:
            part = slice(done, done := done + len(outcomes.ends))
            values[part], table[part] = outcomes.values[:, :count], repeats.table(outcomes)
            marks[part] = np.column_stack([outcomes.event_counts, outcomes.ends])
    return values, table, marks


def _check_room(runs: int, times: int, width: int, measures: MeasureColumns | None) -> None:
    count = runs * (2 + times * width + (len(measures.names) if measures else 0))
    if count > _MOST_KEPT:
        message = f"the runs would hold {count:,} numbers; the limit is {_MOST_KEPT:,}"
        hint = "Ask for fewer --columns or --times. 'chance' summarises runs without keeping them."
        raise refuse("E613", message, hint=hint)


def _summary(kind: str, quantity: Quantity) -> Measure:
    loops = loops_over(quantity.dimensions)
    value = expressions.Call(kind, (expressions.Ref(quantity.name, indices_of(loops)),))
    clauses = (Clause(indices_of(loops), loops, value),)
    # No model can have a name with a prime.
    return Measure(name=f"{kind}'", dimensions=quantity.dimensions, clauses=clauses)
