from typing import Annotated

from typer import Option

import compartmentc as cc
from compartmentc.cli import options
from compartmentc.cli.destination import Destination


def simulate(
    model: options.ModelName,
    until: Annotated[
        str | None, Option(metavar="T", help="Run to this time or date, not the model's own.")
    ] = None,
    times: Annotated[
        list[str] | None, Option(metavar="A,B,C", help="Report at these times or dates.")
    ] = None,
    sensitivities: Annotated[
        list[str] | None, Option(metavar="A,B", help="Add the derivatives by these parameters.")
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    rtol: Annotated[float | None, Option(metavar="X", help="The relative tolerance.")] = None,
    atol: Annotated[float | None, Option(metavar="X", help="The absolute tolerance.")] = None,
    max_step: Annotated[float | None, Option(metavar="H", help="The longest step.")] = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Solve the equations: states and outputs over time."""
    from compartmentc.api.results import sheet_of

    destination = Destination(output, force, json, plot)
    run = cc.load(model).simulate(
        options.params_of(settings),
        scenario=scenario,
        until=until,
        times=",".join(times).split(",") if times else None,
        sensitivities=options.joined(sensitivities),
        rtol=rtol,
        atol=atol,
        max_step=max_step,
    )
    destination.table(sheet_of(run))
    destination.plot(run.plot)
