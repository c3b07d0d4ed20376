from typing import Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli.destination import Destination


def equilibria(
    model: options.Model,
    at: Annotated[
        str | None,
        Option(metavar="T", help="Hold the rates as at this time or date, not the start."),
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Find the disease-free and endemic equilibria, and their stability."""
    from compartmentc.api.equilibria import equilibria_sheet

    destination = Destination(output, force, json, plot)
    result = model.equilibria(options.params_of(settings), scenario=scenario, at=at)
    if destination.wants_json:
        destination.json(result.to_dict())
    elif destination.wants_table:
        destination.table(equilibria_sheet(result))
    else:
        destination.text(result.summary(warnings=not destination.is_terminal))
    destination.plot(result.plot)
