from compartmentc.cli import options
from compartmentc.cli.destination import Destination


def takeoff(
    model: options.Model,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Give the probability of a major outbreak, by a branching process."""
    from compartmentc.api.takeoff import takeoff_sheet

    destination = Destination(output, force, json)
    result = model.takeoff(options.params_of(settings), scenario=scenario)
    if destination.wants_json:
        destination.json(result.to_dict())
    elif destination.wants_table:
        destination.table(takeoff_sheet(result))
    else:
        destination.text(result.summary())
