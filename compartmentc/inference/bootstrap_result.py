"""What refitting to many data sets gives back."""

from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.arguments import (
    Names,
    name_list,
    quantile_levels,
    resolve_seed,
    run_count,
    wrong_type,
)
from compartmentc.diagnostics import CompartmentcError, Diagnostic, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.engine.overrides import Slots
from compartmentc.inference import bootstrap
from compartmentc.inference.bootstrap import (
    Outcomes,
    Refitted,
    Refitter,
    bootstrap_of,
    misreporting_of,
    starts_along_switches,
    starts_of,
)
from compartmentc.inference.grid_search import check_grid_work, unsolved_remarks
from compartmentc.inference.parameters import Grid, grid_of
from compartmentc.inference.result import FitResult
from compartmentc.inference.saved_fits import named_values
from compartmentc.measures.evaluate import MeasureEvaluator
from compartmentc.measures.plan import MeasureColumns
from compartmentc.model.statements import Parameter
from compartmentc.parallel import chunk_ranges, run_chunks
from compartmentc.results.table import Column, OutputTable, finite_or_none, text_table
from compartmentc.simulation.runner import Runner
from compartmentc.uncertainty.result import Spread
from compartmentc.uncertainty.summaries import (
    ChunkSummary,
    FailureCounts,
    RunSummary,
    SummaryLayout,
    check_summary_size,
    chunk_size,
    merge_chunks,
)

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Refits(Spread):
    """How estimates, measures and curves are spread over fits to made-up data sets.

    `refits["beta"]` gives Statistics, as do measures, columns and `refits["init I"]`.
    """

    def __init__(
        self,
        found: RunSummary,
        layout: SummaryLayout,
        fit: FitResult,
        refitter: Refitter,
        refitted: Refitted,
        table: np.ndarray,
        ranking: int | None,
        on_bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        description = [f"{found.failures.runs:,} refits, with seed {refitter.seed}"]
        description.append(f"  to {refitter.errors.described()}")
        facts = refitter.errors.facts()
        if refitter.grid is not None:
            description.append(f"  on {refitter.grid.described()}")
            facts["grid"] = refitter.grid.axes
        facts |= {
            "estimates": fit.estimates,
            "on_bounds": {k: list(x) for k, x in on_bounds.items()},
        }
        super().__init__(found, layout, seed=refitter.seed, description=description, facts=facts)

        self._fit, self._refitter, self._values, self._ranking = fit, refitter, table, ranking
        self._numbers = np.flatnonzero(refitted.converged)
        self._points, self._loglik = refitted.points[self._numbers], refitted.loglik[self._numbers]

    @property
    def draws(self) -> "pandas.DataFrame":
        """A row of estimates for each refit that succeeded, for `ensemble` or `measure`."""
        import pandas

        return pandas.DataFrame(self._points, columns=list(self._fit.estimates), copy=True)

    @property
    def by(self) -> str | None:
        """The measure by which `lowest` and `highest` are chosen."""
        return None if self._ranking is None else self.measures[self._ranking]

    @property
    def lowest(self) -> dict[str, float]:
        """The estimates under which the measure `by` is lowest. They can be passed as `params`."""
        return self._estimates_of("lowest")

    @property
    def highest(self) -> dict[str, float]:
        """The estimates under which the measure `by` is highest."""
        return self._estimates_of("highest")

    def table(self) -> "pandas.DataFrame":
        """A row for each refit that succeeded: its measures, estimates and log-likelihood."""
        return refits_table(self).to_frame()

    def data(self) -> dict[str, np.ndarray]:
        """The made-up values of each series, as [refit, time], in the order of `draws`."""
        chunks = map(self._refitter.data_sets, self._refitter.chunks(self.runs))
        drawn = (np.vstack(parts)[self._numbers] for parts in zip(*chunks, strict=True))
        return {each.name: values for each, values in zip(self._fit._series, drawn, strict=True)}

    def __repr__(self) -> str:
        return super().__repr__().replace("Spread", "Refits", 1)

    def summary(self, *, warnings: bool = True) -> str:
        """What was refitted, the spread, the two extreme refits, and the warnings."""
        blocks = [super().summary(warnings=False)]
        if extremes := self._extremes():
            columns: list[Column] = [self.measures, *self._values[list(extremes.values())]]
            sheet = OutputTable([f"by {self.by}", *extremes], columns, digits=6, blank="undefined")
            blocks.append(text_table(sheet))
        return "\n\n".join([*blocks, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON: that of a Spread, with the two extreme refits."""
        extremes = {
            end: dict(zip(self.measures, self._values[row].tolist(), strict=True))
            for end, row in self._extremes().items()
        }
        return super().to_dict() | {"by": self.by, "extremes": finite_or_none(extremes)}

    def plot(self, *names: str, ax: "Axes | None" = None) -> Any:
        """Draw the data with the fitted and the extreme forecasts, then histograms and bands.

        With names, draw only those. Returns the Axes, or an array of them if several.
        """
        from compartmentc.inference.plots import plot_refits

        if names:
            return super().plot(*names, ax=ax)
        points = {f"{end} {self.by}": self._points[row] for end, row in self._extremes().items()}
        return plot_refits(self._fit, points, self._summary, self._layout, ax)

    def _extremes(self) -> dict[str, int]:
        if self._ranking is None or np.isnan(values := self._values[:, self._ranking]).all():
            return {}
        return {"lowest": int(np.nanargmin(values)), "highest": int(np.nanargmax(values))}

    def _estimates_of(self, end: str) -> dict[str, float]:
        if not (extremes := self._extremes()):
            hint = "Add a measure to the model, and name it with by=..."
            raise refuse("E801", "no measure has a value by which to rank the refits", hint=hint)
        return dict(zip(self._fit.estimates, self._points[extremes[end]].tolist(), strict=True))


def refits_table(refits: Refits) -> OutputTable:
    headers = ["run", *refits.measures, "log-likelihood"]
    return OutputTable(headers, [refits._numbers, *refits._values.T, refits._loglik])


# MERGED
# From the arguments of `refit` to its result.

_MOST_REFITS = 1_000_000


class RefitStudy:
    """`where` holds `threads` and `scheduler`."""

    def __init__(self, fit: FitResult, where: Mapping[str, Any]) -> None:
        self._fit, self._problem, self._where = fit, fit._problem, where
        self._best = np.array(list(fit.estimates.values()))

    def layout(
        self, measures: Names | None, by: str | None, columns: Names | None, until: Any, times: Any
    ) -> SummaryLayout:
        problem, unknowns = self._problem, self._problem.unknowns
        if not isinstance(by, str | None):
            raise wrong_type("by", by, "the name of a measure")
        names = self._usual_measures() if measures is None else name_list("measures", measures)
        names = (*names, *([by] if by is not None and by not in names else []))
        wanted = MeasureColumns(problem.written, names) if names else None
        # The bare name of a compartment stands for its band.
        estimates = [
            name if isinstance(owner, Parameter) else f"init {name}"
            for name, owner in zip(unknowns.names, unknowns.owners, strict=True)
        ]

        runner = Runner(problem.written, problem.scenario)
        kept = None if columns is None else name_list("columns", columns)
        if kept == () or (problem.spec.clock.end is None and until is None and times is None):
            return SummaryLayout(runner.columns, [], np.empty(0), wanted, estimates)
        params = named_values(runner.slots, problem.given) | self._fit.estimates
        moments = runner.request(params, until, times).times
        return SummaryLayout(
            runner.columns, runner.column_indices(kept), moments.copy(), wanted, estimates
        )

    def run(
        self,
        layout: SummaryLayout,
        runs: Any,
        factor: Any,
        grid: Any,
        seed: Any,
        quantiles: Any,
        by: str | None,
        until: Any,
    ) -> Refits:
        problem, unknowns = self._problem, self._problem.unknowns
        runs, levels = run_count(runs, low=2, high=_MOST_REFITS), quantile_levels(quantiles)
        cells = len(layout.series_names) * len(layout.times) + len(layout.measure_names)
        check_summary_size(cells, runs)
        ranking = _ranking(layout, by)
        outcomes = Outcomes(problem, layout.measures, until, layout.times, layout.selected)
        outcomes.prepare()
        # A wrong `until` or a missing value shows now, and not after all the refits.
        outcomes(self._best[None]).gaps.warnings("")

        refitter = self._refitter(factor, self._grid(grid, runs), seed)
        chunks = run_chunks(refitter, refitter.chunks(runs), label="Refits", **self._where)
        refitter.prepare()
        refitted = Refitted(*map(np.concatenate, zip(*chunks, strict=True)))
        remarks = bootstrap.failure_remarks(refitted)
        points = refitted.points[refitted.converged]

        ends = refitter.grid or unknowns
        shares = bootstrap.bound_shares(unknowns.names, points, ends.low, ends.high)
        limit = "a bound" if refitter.grid is None else "the grid's edge"
        remarks += bootstrap.bound_warnings(shares, ends.low, ends.high, limit)
        remarks += bootstrap.undetermined_warnings(self._fit.standard_errors)
        if refitter.grid is None:
            is_stepwise = unknowns.stepwise(self._fit._optima.score.information[0])
            remarks += bootstrap.stepwise_warnings(np.array(unknowns.names)[is_stepwise].tolist())
        elif refitter.solved_grid:
            remarks += unsolved_remarks(refitter.solved_grid.unsolved, refitter.grid)

        found, table = self._gathered(outcomes, layout, points, levels, cells)
        announce(remarks := [*remarks, *found.warnings])
        inherited: tuple[Diagnostic, ...] = self._fit.warnings
        losses = FailureCounts(runs, runs - len(points))
        found = replace(found, failures=losses, warnings=(*inherited, *remarks))
        return Refits(found, layout, self._fit, refitter, refitted, table, ranking, shares)

    def _usual_measures(self) -> tuple[str, ...]:
        """The model's own, and R0 if it has one."""
        problem = self._problem
        names = [measure.name for measure in problem.written.measures]
        with suppress(CompartmentcError):
            measurer = MeasureEvaluator(problem.written, ["R0"], problem.scenario)
            measurer.measure(problem.given, problem.unknowns.slots, self._best[None]).check()
            names.append("R0")
        return tuple(dict.fromkeys(names))

    def _grid(self, given: Any, runs: int) -> Grid | None:
        problem = self._problem
        grid = problem.grid
        if given is not None:
            grid = grid_of(Slots(problem.spec), given).over(problem.unknowns.names)
        if grid is not None:
            check_grid_work(grid, problem.dataset, runs)
        return grid

    def _refitter(self, factor: Any, grid: Grid | None, seed: Any) -> Refitter:
        problem, best = self._problem, self._best
        objective, data = problem.objective(), problem.dataset
        errors = (
            bootstrap_of(
                data, [x[:, 0] for x in objective.arguments_at_rows(best[None])], len(best)
            )
            if factor is None
            else misreporting_of(data, factor)
        )
        starts = best[None]
        if grid is None:
            along = starts_along_switches(self._fit, objective.times)
            starts = np.vstack([starts_of(problem, objective, best), along])
        if objective.is_patient:
            message = "the model is stiff or slow to solve, so a refit may take many seconds"
            announce([Diagnostic("N470", message, hint="Try a few refits first, with --runs.")])
        return Refitter(problem, errors, resolve_seed(seed), grid, starts, objective.is_patient)

    def _gathered(
        self,
        outcomes: Outcomes,
        layout: SummaryLayout,
        points: np.ndarray,
        levels: tuple[float, ...],
        cells: int,
    ) -> tuple[RunSummary, np.ndarray]:
        """The statistics, and the table of each refit's measures and estimates."""
        pieces = chunk_ranges(len(points), chunk_size(len(points), cells))
        chunks = [points[piece.start : piece.stop] for piece in pieces]
        tables, gaps = [], []

        def portions() -> Iterator[ChunkSummary]:
            results: Any = run_chunks(outcomes, chunks, label="Forecasts", **self._where)
            with closing(results):
                for outcome in results:
                    tables.append(outcome.table)
                    gaps.append(outcome.gaps)
                    yield outcome.portion

        found = merge_chunks(portions(), levels, layout.measure_names)
        remarks = sum(gaps, FailureCounts()).warnings(
            "so their estimates count but not all that follows"
        )
        return replace(found, warnings=(*remarks, *found.warnings)), np.vstack(tables)


def _ranking(layout: SummaryLayout, by: str | None) -> int | None:
    """The column by which the extremes are chosen: that of `by`, or else the first measure."""
    if layout.measures is None:
        return None
    return 0 if by is None else layout.measures.scalar_column(by, "the measure to rank by")
