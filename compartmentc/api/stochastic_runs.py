"""From the arguments of `simulate` to stochastic runs, all of which are kept."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.net_flows import net_flows_of
from compartmentc.api.arguments import Names, name_list
from compartmentc.api.remarks import announce
from compartmentc.api.repeats import Recipe, Repeats, Workers, has_no_end
from compartmentc.api.running import Runner
from compartmentc.api.seeds import seed_of
from compartmentc.api.work_arguments import run_count
from compartmentc.diagnostics import fail, only_warnings, refuse
from compartmentc.engine.times import reporting_times
from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of, loops_over
from compartmentc.model.statements import Clause, Measure, Quantity
from compartmentc.report.columns import pick
from compartmentc.report.sheet import Sheet
from compartmentc.report.trajectories import Trajectories

_MOST_KEPT = 100_000_000


@dataclass(frozen=True, eq=False)
class StochasticJob:
    """Everything that settles a set of runs, so that more can be asked of them later."""

    runner: Runner
    recipe: Recipe
    repeats: Repeats
    threads: int | None
    # By run: the measures, and the number of events with the time of the last.
    measured: np.ndarray
    marks: np.ndarray

    @property
    def seed(self) -> int:
        return self.repeats.seed

    def measures_sheet(self) -> Sheet | None:
        if self.repeats.measures is None:
            return None
        names, key = self.repeats.measures.names, "run"
        while key in names:
            key += "_"
        return Sheet([key, *names], [np.arange(len(self.measured)), *self.measured.T])

    def peaks(self, text: str) -> tuple[None, np.ndarray, np.ndarray]:
        """Make the runs again, watching one quantity. Times and heights are [run, *strata]."""
        columns, spec = self.runner.columns, self.recipe.spec
        quantity = columns.quantity(text)
        within = np.asarray(columns.find(text) - columns.slices[quantity.name].start)
        added = _summary("peak_time", quantity), _summary("peak", quantity)
        recipe = replace(self.recipe, spec=replace(spec, measures=spec.measures + added))
        earlier = self.repeats.measures.wanted if self.repeats.measures else ()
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


def make_runs(
    recipe: Recipe,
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
) -> tuple[StochasticJob, Trajectories]:
    runs, given = 1 if runs is None else run_count(runs), runner.slots.given(params)
    recipe, wanted = _with_measures(recipe, given, measures)
    kept = _kept(runner, columns, may_be_empty=wanted is not None)
    width = len(runner.columns.names if kept is None else kept)
    is_endless = times is None and has_no_end(recipe.spec, until)
    times = np.empty(0) if is_endless else reporting_times(runner.spec, until, times)
    end = math.inf if is_endless else float(times[-1])
    _check_room(runs, max(1, len(times)), width, wanted)
    repeats = Repeats(recipe.simulation(wanted), given, seed_of(seed), times, end, kept, wanted)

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

    job = StochasticJob(runner, recipe, repeats, workers.threads, table, marks)
    return job, Trajectories(runner.columns, runner.slots, repeats.times.copy(), values, kept=kept)


def _with_measures(
    recipe: Recipe, given: np.ndarray, measures: Names | None
) -> tuple[Recipe, MeasureColumns | None]:
    names = () if measures is None else name_list("measures", measures)
    own = {"R0", *(each.name for each in recipe.spec.measures)}
    is_built_in = not own.issuperset(name.partition("[")[0].strip() for name in names)
    # A net rate with one end is often a compartment's whole equation, which W658 is about.
    if is_built_in or not all(x.sources and x.targets for x in net_flows_of(recipe.spec)):
        from compartmentc.analysis.extinction import watch_outbreak

        watched = watch_outbreak(recipe.spec, recipe.scenario, given)
        announce(watched.notes if is_built_in else only_warnings(watched.notes))
        if is_built_in:
            recipe = replace(recipe, spec=replace(recipe.spec, measures=watched.spec.measures))
    return recipe, MeasureColumns(recipe.spec, names) if names else None


def _kept(runner: Runner, columns: Names | None, may_be_empty: bool) -> list[int] | None:
    names = None if columns is None else name_list("columns", columns)
    return [] if names == () and may_be_empty else runner.kept(names)


def _collect(
    repeats: Repeats, workers: Workers, runs: int, width: int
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
            marks[part] = np.column_stack([outcomes.events, outcomes.ends])
    return values, table, marks


def _check_room(runs: int, times: int, width: int, measures: MeasureColumns | None) -> None:
    count = runs * (2 + times * width + (len(measures.names) if measures else 0))
    if count > _MOST_KEPT:
        message = f"the runs would hold {count:,} numbers; the limit is {_MOST_KEPT:,}"
        hint = "Ask for fewer --columns or --times. 'chance' summarises runs without keeping them."
        raise refuse("E613", message, hint=hint)


def _summary(kind: str, quantity: Quantity) -> Measure:
    loops = loops_over(quantity.dimensions)
    value = e.Call(kind, (e.Ref(quantity.name, each_of(loops)),))
    clauses = (Clause(each_of(loops), loops, value),)
    # No model can have a name with a prime.
    return Measure(name=f"{kind}'", dimensions=quantity.dimensions, clauses=clauses)
