from typing import Annotated

from typer import Option

from compartmentc.cli import options, policy_options
from compartmentc.cli.destination import Destination


def measure(
    model: options.Model,
    measures: policy_options.Measures = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    until: policy_options.Until = None,
    rtol: Annotated[float | None, Option(metavar="X", help="The relative tolerance.")] = None,
    atol: Annotated[float | None, Option(metavar="X", help="The absolute tolerance.")] = None,
    max_step: policy_options.MaxStep = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Work out the measures: peaks, totals, times and costs."""
    from compartmentc.api.measures import measures_sheet

    destination = Destination(output, force, json)
    result = model.measure(
        options.params_of(settings),
        scenario=scenario,
        measures=options.joined(measures),
        until=until,
        rtol=rtol,
        atol=atol,
        max_step=max_step,
    )
    if destination.wants_json:
        destination.json(result.to_dict())
    else:
        destination.table(measures_sheet(result))
