from typing import Annotated

from typer import Option

from compartmentc.cli import options, policy_options, work_options
from compartmentc.cli.destination import Destination
from compartmentc.cli.spread_output import send_spread


def uncertainty(
    model: options.Model,
    vary: work_options.Vary = None,
    runs: Annotated[int, Option(metavar="N", help="How many parameter sets to draw.")] = 1000,
    design: work_options.Design = "lhs",
    seed: work_options.Seed = None,
    measures: policy_options.Measures = None,
    bands: work_options.Bands = False,
    columns: work_options.Columns = None,
    quantiles: work_options.Quantiles = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    paired: work_options.Paired = False,
    until: policy_options.Until = None,
    times: Annotated[
        list[str] | None, Option(metavar="A,B,C", help="Give bands at these times or dates.")
    ] = None,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    max_step: policy_options.MaxStep = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Draw parameters from priors or ranges: bands, and the spread of measures."""
    destination = Destination(output, force, json, plot)
    # Columns and times mean nothing to the table of measures, so they ask for the bands.
    bands = bands or bool(columns or times)
    shows_bands = bands or plot or destination.wants_json or not (measures or model.measures)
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
        times=",".join(times).split(",") if times else None,
        threads=threads,
        client=scheduler,
        max_step=max_step,
    )
    send_spread(destination, spread, bands)
