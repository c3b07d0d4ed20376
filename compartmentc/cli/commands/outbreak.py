from compartmentc.cli import options
from compartmentc.cli.destination import NumbersAndPlot


def outbreak(
    model: options.Model,
    *,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    destination: NumbersAndPlot,
) -> None:
    """Give an SIR model's peak and final size in closed form."""
    from compartmentc.api.outbreak import outbreak_sheet

    result = model.outbreak(options.params_of(settings), scenario=scenario)
    destination.result(result, outbreak_sheet)
