from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.destination import NumbersAndPlot
from compartmentc.diagnostics import refuse


def chance(
    model: options.Model,
    *,
    runs: Annotated[int, Option(metavar="N", help="How many runs to make.")] = 1000,
    method: Annotated[
        str, Option(metavar="NAME", help="gillespie, which is exact, or tau, which leaps.")
    ] = "gillespie",
    dt: work_options.Dt = None,
    seed: work_options.Seed = None,
    probability: Annotated[
        list[str] | None,
        Option(metavar="CONDITION", help="Give the probability of 'size > 10', say. Repeatable."),
    ] = None,
    measures: options.Measures = None,
    bands: work_options.Bands = False,
    columns: options.Columns = None,
    quantiles: work_options.Quantiles = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    until: options.Until = None,
    times: options.Times = None,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    destination: NumbersAndPlot,
) -> None:
    """Summarise stochastic runs: extinction, size, duration, measures and bands."""
    from compartmentc.api.chance import probabilities_sheet

    # Columns and times mean nothing to the table of measures, so they ask for the bands.
    bands = bands or bool((columns or times) and not (destination.picture and probability))
    if bands and probability and not destination.wants_json:
        hint = "Add --json for both."
        raise refuse("E675", "the probabilities and the bands are two tables", hint=hint)
    shows_bands = bands or destination.picture or destination.wants_json
    result = model.chance(
        options.params_of(settings),
        runs=runs,
        method=method,
        dt=dt,
        seed=seed,
        probability=probability,
        quantiles=quantiles,
        measures=options.joined(measures),
        columns=options.joined(columns) if shows_bands else [],
        scenario=scenario,
        until=until,
        times=options.times_of(times),
        threads=threads,
        scheduler=scheduler,
    )
    if probability:
        destination.result(result, probabilities_sheet, is_table=True)
    else:
        destination.spread(result, bands)
