from compartmentc.cli import options
from compartmentc.cli.destination import Destination


def outbreak(
    model: options.Model,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Give an SIR model's peak and final size in closed form."""
    from compartmentc.api.outbreak import outbreak_sheet

    destination = Destination(output, force, json, plot)
    result = model.outbreak(options.params_of(settings), scenario=scenario)
    if destination.wants_json:
        destination.json(result.to_dict())
    elif destination.wants_table:
        destination.table(outbreak_sheet(result))
    else:
        destination.text(result.summary())
    destination.plot(result.plot)
