import compartmentc as cc
from compartmentc.cli.destination import Destination
from compartmentc.cli.options import Force, Json, ModelName, Output, Scenario, Settings, params_of


def r0(
    model: ModelName,
    settings: Settings = None,
    scenario: Scenario = None,
    json: Json = False,
    output: Output = None,
    force: Force = False,
) -> None:
    """Derive R0, and say what it rests on."""
    destination = Destination(output, force, json)
    result = cc.load(model).r0(params_of(settings), scenario=scenario)
    if destination.wants_json:
        destination.json(result.to_dict())
    else:
        destination.text(result.summary())
