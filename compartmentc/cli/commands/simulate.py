from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.destination import NumbersAndPlot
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
    from compartmentc.api.results import measures_sheet_of, sheet_of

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
    sheet = measures_sheet_of(run) if measures else sheet_of(run)
    count = sheet.length * len(sheet.headers)
    if destination.wants_json and runs > 1 and count > _MOST_IN_JSON:
        message = f"the JSON would hold {count:,} numbers; the limit is {_MOST_IN_JSON:,}"
        raise refuse("E613", message, hint="Write CSV, which goes out piece by piece.")
    destination.table(sheet, run.warnings)
    destination.plot(run.plot)
