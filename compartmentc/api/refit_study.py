"""From the arguments of `refit` to its result."""

from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from compartmentc.analysis.measures import Measurer
from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.analysis.spread import Gathered, Losses, Portion, check_room, gather
from compartmentc.analysis.uncertainty.trials import chunk_size
from compartmentc.api.arguments import Names, name_list, wrong_type
from compartmentc.api.refits import Refits
from compartmentc.api.remarks import announce
from compartmentc.api.running import Runner
from compartmentc.api.saved_fits import named_values
from compartmentc.api.seeds import seed_of
from compartmentc.api.work_arguments import levels_of, run_count
from compartmentc.diagnostics import CompartmentcError, Diagnostic
from compartmentc.engine.overrides import Slots
from compartmentc.inference import refit_cautions as cautions
from compartmentc.inference.data_errors import bootstrap_of, misreporting_of
from compartmentc.inference.grid import Grid, grid_of
from compartmentc.inference.grid_search import check_grid_work, unsolved_remarks
from compartmentc.inference.refit_outcomes import Outcomes
from compartmentc.inference.refitting import Refitted, Refitter, starts_along_switches, starts_of
from compartmentc.inference.result import FitResult
from compartmentc.model.statements import Parameter
from compartmentc.parallel import run_chunks, spans
from compartmentc.report.spread_layout import Layout

_MOST_REFITS = 1_000_000


class RefitStudy:
    """`where` holds `threads` and `scheduler`."""

    def __init__(self, fit: FitResult, where: Mapping[str, Any]) -> None:
        self._fit, self._problem, self._where = fit, fit._problem, where
        self._best = np.array(list(fit.estimates.values()))

    def layout(
        self, measures: Names | None, by: str | None, columns: Names | None, until: Any, times: Any
    ) -> Layout:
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
            return Layout(runner.columns, [], np.empty(0), wanted, estimates)
        params = named_values(runner.slots, problem.given) | self._fit.estimates
        moments = runner.job(params, until, times).times
        return Layout(runner.columns, runner.kept(kept), moments.copy(), wanted, estimates)

    def run(
        self,
        layout: Layout,
        runs: Any,
        factor: Any,
        grid: Any,
        seed: Any,
        quantiles: Any,
        by: str | None,
        until: Any,
    ) -> Refits:
        problem, unknowns = self._problem, self._problem.unknowns
        runs, levels = run_count(runs, least=2, most=_MOST_REFITS), levels_of(quantiles)
        cells = len(layout.series_names) * len(layout.times) + len(layout.measure_names)
        check_room(cells, runs)
        ranking = _ranking(layout, by)
        outcomes = Outcomes(problem, layout.measures, until, layout.times, layout.kept)
        outcomes.prepare()
        # A wrong `until` or a missing value shows now, and not after all the refits.
        outcomes(self._best[None]).gaps.remarks("")

        refitter = self._refitter(factor, self._grid(grid, runs), seed)
        chunks = run_chunks(refitter, refitter.chunks(runs), label="Refits", **self._where)
        refitter.prepare()
        refitted = Refitted(*map(np.concatenate, zip(*chunks, strict=True)))
        remarks = cautions.failure_remarks(refitted)
        points = refitted.points[refitted.converged]

        ends = refitter.grid or unknowns
        shares = cautions.bound_shares(unknowns.names, points, ends.low, ends.high)
        limit = "a bound" if refitter.grid is None else "the grid's edge"
        remarks += cautions.bound_warnings(shares, ends.low, ends.high, limit)
        remarks += cautions.undetermined_warnings(self._fit.standard_errors)
        if refitter.grid is None:
            is_stepwise = unknowns.stepwise(self._fit._optima.score.information[0])
            remarks += cautions.stepwise_warnings(np.array(unknowns.names)[is_stepwise].tolist())
        elif refitter.solved_grid:
            remarks += unsolved_remarks(refitter.solved_grid.unsolved, refitter.grid)

        found, table = self._gathered(outcomes, layout, points, levels, cells)
        announce(remarks := [*remarks, *found.remarks])
        inherited: tuple[Diagnostic, ...] = self._fit.warnings
        losses = Losses(runs, runs - len(points))
        found = replace(found, losses=losses, remarks=(*inherited, *remarks))
        return Refits(found, layout, self._fit, refitter, refitted, table, ranking, shares)

    def _usual_measures(self) -> tuple[str, ...]:
        """The model's own, and R0 if it has one."""
        problem = self._problem
        names = [measure.name for measure in problem.written.measures]
        with suppress(CompartmentcError):
            measurer = Measurer(problem.written, ["R0"], problem.scenario)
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
        return Refitter(problem, errors, seed_of(seed), grid, starts, objective.is_patient)

    def _gathered(
        self,
        outcomes: Outcomes,
        layout: Layout,
        points: np.ndarray,
        levels: tuple[float, ...],
        cells: int,
    ) -> tuple[Gathered, np.ndarray]:
        """The statistics, and the table of each refit's measures and estimates."""
        pieces = spans(len(points), chunk_size(len(points), cells))
        chunks = [points[piece.start : piece.stop] for piece in pieces]
        tables, gaps = [], []

        def portions() -> Iterator[Portion]:
            results: Any = run_chunks(outcomes, chunks, label="Forecasts", **self._where)
            with closing(results):
                for outcome in results:
                    tables.append(outcome.table)
                    gaps.append(outcome.gaps)
                    yield outcome.portion

        found = gather(portions(), levels, layout.measure_names)
        remarks = sum(gaps, Losses()).remarks("so their estimates count but not all that follows")
        return replace(found, remarks=(*remarks, *found.remarks)), np.vstack(tables)


def _ranking(layout: Layout, by: str | None) -> int | None:
    """The column by which the extremes are chosen: that of `by`, or else the first measure."""
    if layout.measures is None:
        return None
    return 0 if by is None else layout.measures.single(by, "the measure to rank by")
