from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.destination import NumbersAndPlot


def uncertainty(
    model: options.Model,
    *,
    vary: work_options.Vary = None,
    runs: Annotated[int, Option(metavar="N", help="How many parameter sets to draw.")] = 1000,
    design: work_options.Design = "lhs",
    seed: work_options.Seed = None,
    measures: options.Measures = None,
    bands: work_options.Bands = False,
    columns: options.Columns = None,
    quantiles: work_options.Quantiles = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    paired: work_options.Paired = False,
    until: options.Until = None,
    times: options.Times = None,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    max_step: options.MaxStep = None,
    destination: NumbersAndPlot,
) -> None:
    """Draw parameters from priors or ranges: bands, and the spread of measures."""
    # Columns and times mean nothing to the table of measures, so they ask for the bands.
    bands = bands or bool(columns or times)
    shows_bands = (
        bands or destination.picture or destination.wants_json or not (measures or model.measures)
    )
    spread = model.uncertainty(
        options.params_of(settings),
        vary=work_options.ranges(vary),
        runs=runs,
        design=design,
        seed=seed,
        quantiles=quantiles,
        measures=options.joined(measures),
        columns=options.joined(columns) if shows_bands else [],
        scenario=scenario,
        paired=paired,
        until=until,
        times=options.times_of(times),
        threads=threads,
        scheduler=scheduler,
        max_step=max_step,
    )
    destination.spread(spread, bands)
