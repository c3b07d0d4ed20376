from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.data_options import (
    DataFile,
    Grid,
    Matching,
    grid_of,
)
from compartmentc.cli.destination import NumbersAndPlot
from compartmentc.diagnostics import refuse


def refit(
    model: options.Model,
    data: DataFile,
    *,
    factor: Annotated[
        list[str] | None,
        Option(
            metavar="[X=]LOW:HIGH",
            help="Multiply each value, or each of X, by a draw from this range. "
            "If left out, data are drawn from the fitted model.",
        ),
    ] = None,
    runs: Annotated[int, Option(metavar="N", help="How many data sets to fit.")] = 1000,
    grid: Grid = None,
    seed: work_options.Seed = None,
    by: Annotated[
        str | None,
        Option(metavar="MEASURE", help="Show the refits with the lowest and the highest of this."),
    ] = None,
    measures: options.Measures = None,
    each: Annotated[bool, Option("--each", help="Give a row for each refit.")] = False,
    bands: work_options.Bands = False,
    columns: options.Columns = None,
    quantiles: work_options.Quantiles = None,
    until: options.Until = None,
    times: options.Times = None,
    matching: Matching,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    destination: NumbersAndPlot,
) -> None:
    """Fit again to many altered data sets: a bootstrap, or an under-reporting envelope."""
    from compartmentc.api.refits import refits_sheet

    if each and bands:
        raise refuse("E505", "give either --each or --bands, not both")
    # Columns and times mean nothing to the table of measures, so they ask for the bands.
    bands = bands or bool(columns or times)
    needs_bands = destination.picture or (not each and (bands or destination.wants_json))
    factors = _factors(factor)
    refits = model.fit(data, grid=grid_of(grid), **matching).refit(
        runs,
        factor=factors,
        seed=seed,
        by=by,
        measures=options.joined(measures),
        columns=options.joined(columns) if needs_bands else [],
        quantiles=quantiles,
        until=until,
        times=options.times_of(times),
        threads=threads,
        scheduler=scheduler,
    )
    if each:
        destination.table(refits_sheet(refits), refits.warnings)
        destination.plot(refits.plot)
    else:
        destination.spread(refits, bands)


def _factors(entries: list[str] | None) -> str | dict[str, str] | None:
    if entries and len(entries) == 1 and "=" not in entries[0]:
        return entries[0]
    return options.pairs("--factor", entries, "cases=1:1.33")
