from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.destination import Destination
from compartmentc.diagnostics import refuse

# JSON is put together in memory, at some 100 bytes for each number.
_MOST_IN_JSON = 10_000_000


def simulate(
    model: options.Model,
    until: Annotated[
        str | None, Option(metavar="T", help="Run to this time or date, not the model's own.")
    ] = None,
    times: Annotated[
        list[str] | None, Option(metavar="A,B,C", help="Report at these times or dates.")
    ] = None,
    columns: Annotated[
        list[str] | None, Option(metavar="A,B", help="Report these compartments and outputs only.")
    ] = None,
    method: Annotated[
        str, Option(metavar="NAME", help="ode, or for stochastic runs gillespie (exact) or tau.")
    ] = "ode",
    runs: Annotated[int, Option(metavar="N", help="How many stochastic runs to make.")] = 1,
    seed: work_options.Seed = None,
    dt: Annotated[
        float | None, Option(metavar="H", help="The length of tau's leaps. Fitted if left out.")
    ] = None,
    measures: Annotated[
        list[str] | None,
        Option(metavar="A,B", help="Give a row of these for each stochastic run, such as size."),
    ] = None,
    sensitivities: Annotated[
        list[str] | None, Option(metavar="A,B", help="Add the derivatives by these parameters.")
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    rtol: Annotated[float | None, Option(metavar="X", help="The relative tolerance.")] = None,
    atol: Annotated[float | None, Option(metavar="X", help="The absolute tolerance.")] = None,
    max_step: Annotated[float | None, Option(metavar="H", help="The longest step.")] = None,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Solve the equations, or make stochastic runs: states and outputs over time."""
    from compartmentc.api.results import measures_sheet_of, sheet_of

    destination = Destination(output, force, json, plot)
    run = model.simulate(
        options.params_of(settings),
        scenario=scenario,
        until=until,
        times=",".join(times).split(",") if times else None,
        sensitivities=options.joined(sensitivities),
        rtol=rtol,
        atol=atol,
        max_step=max_step,
        columns=[] if measures and not (plot or columns) else options.joined(columns),
        method=method,
        runs=None if runs == 1 else runs,
        seed=seed,
        dt=dt,
        measures=options.joined(measures),
        threads=threads,
        client=scheduler,
    )
    sheet = measures_sheet_of(run) if measures else sheet_of(run)
    count = sheet.length * len(sheet.headers)
    if destination.wants_json and runs > 1 and count > _MOST_IN_JSON:
        message = f"the JSON would hold {count:,} numbers; the limit is {_MOST_IN_JSON:,}"
        raise refuse("E613", message, hint="Write CSV, which goes out piece by piece.")
    destination.table(sheet)
    destination.plot(run.plot)
