"""From the arguments of `chance` to a summary of stochastic runs, none of which is kept."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmentc.analysis.conditions import Condition, conditions_of, probability_of
from compartmentc.analysis.extinction import Watched, watch_outbreak
from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.spread import Portion, check_room, gather
from compartmentc.api.arguments import Names, name_list
from compartmentc.api.chance import Chance
from compartmentc.api.remarks import announce
from compartmentc.api.repeats import Recipe, Repeats, Workers, has_no_end
from compartmentc.api.running import Runner
from compartmentc.api.seeds import seed_of
from compartmentc.api.work_arguments import levels_of, run_count
from compartmentc.diagnostics import one_of_each, only_warnings, refuse
from compartmentc.engine.times import end_of_run, reporting_times
from compartmentc.model.spec import Spec
from compartmentc.report import chance_text
from compartmentc.report.spread_layout import Layout

# With `to inf`, the bands go on until this many runs have ended, and skip steps to have few times.
_TRIAL_RUNS, _MOST_STEPS = 1000, 200


@dataclass(frozen=True, eq=False)
class Summariser:
    """The first `width` columns get bands. One more, if there is one, tells of extinction."""

    repeats: Repeats
    width: int
    conditions: tuple[Condition, ...]
    # By column: what a measure is known to exceed where it has no value.
    floors: dict[int, float]

    def __call__(self, runs: range) -> tuple[Portion, np.ndarray]:
        """With the portion come the runs that met and that settled each condition."""
        outcomes = self.repeats.outcomes(runs)
        values, table = outcomes.values, self.repeats.table(outcomes)
        counts = [condition.count(table, self.floors) for condition in self.conditions]
        counts += [(int(is_over.sum()), len(runs)) for is_over in values[:, -1, self.width :].T]
        series = values[:, : len(self.repeats.times) if self.width else 0, : self.width]
        portion = Portion.of(series, table, np.zeros(len(runs), dtype=bool), None)
        return portion, np.array(counts, dtype=int).reshape(-1, 2)


def summarise_runs(
    recipe: Recipe,
    given: np.ndarray,
    workers: Workers,
    *,
    runs: Any,
    seed: Any,
    probability: Names | None,
    quantiles: Any,
    measures: Names | None,
    columns: Names | None,
    until: Any,
    times: Any,
) -> Chance:
    runs, levels = run_count(runs, least=2), levels_of(quantiles)
    times, end = _times_and_end(recipe.spec, until, times)
    watched = watch_outbreak(recipe.spec, recipe.scenario, given)
    announce(each for each in watched.notes if each.severity == "note")
    recipe, runner = replace(recipe, spec=watched.spec), Runner(watched.spec, recipe.scenario)
    wanted = _measures(watched.spec, measures)
    names = list(wanted.names) if wanted else []
    texts = () if probability is None else name_list("probability", probability)
    conditions = conditions_of(watched.spec, (x for x in texts if x != watched.extinct), names)

    extinct = [watched.extinct] if watched.extinct else []
    kept, last = _places(runner, columns), _places(runner, extinct)
    if not (kept or names or last):
        hint = "Add a measure to the model, or ask for --bands."
        raise refuse("E504", "there are no columns and no measures to summarise", hint=hint)
    check_room(len(kept) * len(times) + len(names), runs)
    simulation = recipe.simulation(wanted)
    repeats = Repeats(simulation, given, seed_of(seed), times, end, kept + last, wanted)
    # Leaps stop at the reporting times, so their runs need them even where no band does.
    if not (kept or recipe.method == "tau"):
        repeats = replace(repeats, times=np.empty(0))
    elif not len(times):
        repeats = workers.until_over(repeats, min(runs, _TRIAL_RUNS), _MOST_STEPS)
    check_room(len(kept) * len(repeats.times) + len(names), runs)

    floors = {at: end - watched.start for at, x in enumerate(names) if x == watched.duration}
    work = Summariser(repeats, len(kept), conditions, floors)
    counts = np.zeros((len(conditions) + len(last), 2), dtype=int)
    # An outbreak that has not ended has a warning of its own.
    checked = ["" if name == watched.duration else name for name in names]
    cells = len(kept + last) * len(repeats.times) + len(names)
    with workers.share(work, repeats, runs, cells) as chunks:
        found = gather(_counted(chunks, counts), levels, checked)

    asked = [*(each.text for each in conditions), *extinct]
    shares = {
        text: probability_of(held, runs, runs - settled)
        for text, (held, settled) in zip(asked, counts.tolist(), strict=True)
    }
    unended = sum(runs - int(found.measures.count[at]) for at in floors)
    remarks = chance_text.remarks(watched, end, runs, unended, shares)
    on_r0 = one_of_each(only_warnings(watched.notes), simulation.remarks(given))
    found = replace(found, remarks=(*found.remarks, *remarks, *on_r0))
    announce(found.remarks)

    return Chance(
        found,
        Layout(runner.columns, kept, repeats.times.copy() if kept else np.empty(0), wanted),
        shares,
        watched.extinct,
        seed=repeats.seed,
        description=_description(recipe, watched, repeats, runs, names),
        facts={"method": recipe.method, "dt": recipe.dt, "until": end},
    )


def _counted(chunks: Iterable[tuple[Portion, np.ndarray]], total: np.ndarray) -> Iterator[Portion]:
    for portion, counts in chunks:
        total += counts
        yield portion


def _times_and_end(spec: Spec, until: Any, times: Any) -> tuple[np.ndarray, float]:
    """There are no times yet if they depend on how long the runs last."""
    is_endless = has_no_end(spec, until)
    if times is None:
        if is_endless:
            return np.empty(0), math.inf
        return reporting_times(spec, until), end_of_run(spec, until)

    times = reporting_times(spec, times=times)
    if until is None and spec.clock.end is None:
        return times, float(times[-1])
    end = math.inf if is_endless else end_of_run(spec, until)
    if times[-1] > end:
        message = f"{spec.clock.describe(times[-1])} is after the end, {spec.clock.describe(end)}"
        raise refuse("E611", message, hint="Move the end with --until.")
    return times, end


def _measures(spec: Spec, measures: Names | None) -> MeasureColumns | None:
    names = [x.name for x in spec.measures] if measures is None else name_list("measures", measures)
    return MeasureColumns(spec, names) if names else None


def _places(runner: Runner, columns: Names | None) -> list[int]:
    if columns is None:
        return list(range(len(runner.columns.names)))
    names = name_list("columns", columns)
    return (runner.kept(names) or []) if names else []


def _description(
    recipe: Recipe, watched: Watched, repeats: Repeats, runs: int, names: list[str]
) -> list[str]:
    kind = "exact runs" if recipe.method == "gillespie" else "runs by tau-leaping"
    if recipe.dt:
        kind += f" with dt = {recipe.dt:g}"
    end = f"to {recipe.spec.clock.describe(repeats.end)}"
    if repeats.end == math.inf:
        end = "until no event can happen"
    shown = (each for each in watched.meanings if each[0] in (*names, watched.extinct))
    heading = f"{runs:,} {kind}, {end}, with seed {repeats.seed}"
    return [heading, *(f"  {name}: {meaning}" for name, meaning in shown)]
