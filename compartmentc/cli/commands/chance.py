from typing import Annotated

from typer import Option

from compartmentc.cli import options, policy_options, work_options
from compartmentc.cli.destination import Destination
from compartmentc.cli.spread_output import send_spread
from compartmentc.diagnostics import refuse


def chance(
    model: options.Model,
    runs: Annotated[int, Option(metavar="N", help="How many runs to make.")] = 1000,
    method: Annotated[
        str, Option(metavar="NAME", help="gillespie, which is exact, or tau, which leaps.")
    ] = "gillespie",
    dt: Annotated[
        float | None, Option(metavar="H", help="The length of tau's leaps. Fitted if left out.")
    ] = None,
    seed: work_options.Seed = None,
    probability: Annotated[
        list[str] | None,
        Option(metavar="CONDITION", help="Give the probability of 'size > 10', say. Repeatable."),
    ] = None,
    measures: policy_options.Measures = None,
    bands: work_options.Bands = False,
    columns: work_options.Columns = None,
    quantiles: work_options.Quantiles = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    until: policy_options.Until = None,
    times: Annotated[
        list[str] | None, Option(metavar="A,B,C", help="Give bands at these times or dates.")
    ] = None,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Summarise stochastic runs: extinction, size, duration, measures and bands."""
    from compartmentc.api.chance import probabilities_sheet

    destination = Destination(output, force, json, plot)
    # Columns and times mean nothing to the table of measures, so they ask for the bands.
    bands = bands or bool((columns or times) and not (plot and probability))
    if bands and probability and not destination.wants_json:
        hint = "Add --json for both."
        raise refuse("E675", "the probabilities and the bands are two tables", hint=hint)
    shows_bands = bands or plot or destination.wants_json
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
        times=",".join(times).split(",") if times else None,
        threads=threads,
        client=scheduler,
    )
    is_read = destination.is_terminal or destination.suffix == ".txt"
    if probability and not (is_read or destination.wants_json):
        destination.table(probabilities_sheet(result))
        destination.plot(result.plot)
    else:
        send_spread(destination, result, bands)
