from typing import Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli import options as work_options
from compartmentc.cli.output import Numbers, NumbersAndPlot
from compartmentc.diagnostics import refuse

# JSON is put together in memory, at some 100 bytes for each number.
_MOST_IN_JSON = 10_000_000


def simulate(
    model: options.Model,
    *,
    until: options.Until = None,
    times: options.Times = None,
    columns: options.Columns = None,
    method: Annotated[
        str, Option(metavar="NAME", help="ode, or for stochastic runs gillespie (exact) or tau.")
    ] = "ode",
    runs: Annotated[int, Option(metavar="N", help="How many stochastic runs to make.")] = 1,
    seed: work_options.Seed = None,
    dt: work_options.Dt = None,
    measures: Annotated[
        list[str] | None,
        Option(metavar="A,B", help="Give a row of these for each stochastic run, such as size."),
    ] = None,
    sensitivities: Annotated[
        list[str] | None, Option(metavar="A,B", help="Add the derivatives by these parameters.")
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_step: options.MaxStep = None,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    destination: NumbersAndPlot,
) -> None:
    """Solve the equations, or make stochastic runs: states and outputs over time."""
    from compartmentc.results.base import output_table

    run = model.simulate(
        options.params_of(settings),
        scenario=scenario,
        until=until,
        times=options.times_of(times),
        sensitivities=options.joined(sensitivities),
        rtol=rtol,
        atol=atol,
        max_step=max_step,
        columns=[]
        if measures and not (destination.picture or columns)
        else options.joined(columns),
        method=method,
        runs=None if runs == 1 else runs,
        seed=seed,
        dt=dt,
        measures=options.joined(measures),
        threads=threads,
        scheduler=scheduler,
    )
    sheet = output_table(run, "measures" if measures else None)
    count = sheet.length * len(sheet.headers)
    if destination.wants_json and runs > 1 and count > _MOST_IN_JSON:
        message = f"the JSON would hold {count:,} numbers; the limit is {_MOST_IN_JSON:,}"
        raise refuse("E613", message, hint="Write CSV, which goes out piece by piece.")
    destination.table(sheet, run.warnings)
    destination.plot(run.plot)


def measure(
    model: options.Model,
    *,
    measures: options.Measures = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    until: options.Until = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_step: options.MaxStep = None,
    destination: Numbers,
) -> None:
    """Work out the measures: peaks, totals, times and costs."""
    from compartmentc.results.base import output_table

    result = model.measure(
        options.params_of(settings),
        scenario=scenario,
        measures=options.joined(measures),
        until=until,
        rtol=rtol,
        atol=atol,
        max_step=max_step,
    )
    if destination.wants_json:
        destination.json(result.to_dict(), result.warnings)
    else:
        destination.table(output_table(result), result.warnings)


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
        destination.result(result, "probabilities", is_table=True)
    else:
        destination.spread(result, bands)


def takeoff(
    model: options.Model,
    *,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    destination: Numbers,
) -> None:
    """Give the probability of a major outbreak, by a branching process."""

    result = model.takeoff(options.params_of(settings), scenario=scenario)
    destination.result(result)
