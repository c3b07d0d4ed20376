from typing import Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli.destination import NumbersAndPlot


def equilibria(
    model: options.Model,
    *,
    at: Annotated[
        str | None,
        Option(metavar="T", help="Hold the rates as at this time or date, not the start."),
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    destination: NumbersAndPlot,
) -> None:
    """Find the disease-free and endemic equilibria, and their stability."""
    from compartmentc.api.equilibria import equilibria_sheet

    result = model.equilibria(options.params_of(settings), scenario=scenario, at=at)
    destination.result(result, equilibria_sheet)
