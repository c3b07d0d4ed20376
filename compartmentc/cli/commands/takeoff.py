from compartmentc.cli import options
from compartmentc.cli.destination import Numbers


def takeoff(
    model: options.Model,
    *,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    destination: Numbers,
) -> None:
    """Give the probability of a major outbreak, by a branching process."""
    from compartmentc.api.takeoff import takeoff_sheet

    result = model.takeoff(options.params_of(settings), scenario=scenario)
    destination.result(result, takeoff_sheet)
