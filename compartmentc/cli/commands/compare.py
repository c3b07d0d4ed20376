from typing import Annotated

from typer import Option

from compartmentc.cli import options, policy_options
from compartmentc.cli.destination import Destination


def compare(
    model: options.Model,
    scenario: Annotated[
        list[str] | None, Option(metavar="A,B", help="Compare these scenarios, not all.")
    ] = None,
    baseline: Annotated[
        str | None, Option(metavar="NAME", help="The scenario that the others are compared with.")
    ] = None,
    sweep: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUES",
            help="Compare values of a parameter: M=0,50,100, or M=0:100:11 for 11 evenly spaced. "
            "With --scenario, compare the scenarios at each value.",
        ),
    ] = None,
    measures: policy_options.Measures = None,
    cost: Annotated[
        str | None, Option(metavar="MEASURE", help="The cost, for cost-effectiveness.")
    ] = None,
    gained: Annotated[
        str | None, Option(metavar="MEASURE", help="The effect, if more is better.")
    ] = None,
    averted: Annotated[
        str | None, Option(metavar="MEASURE", help="The effect, if less is better.")
    ] = None,
    settings: options.Settings = None,
    until: policy_options.Until = None,
    max_step: policy_options.MaxStep = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Compare scenarios or sweep a parameter, with cost-effectiveness."""
    from compartmentc.api.comparison import options_sheet

    destination = Destination(output, force, json, plot)
    result = model.compare(
        options.params_of(settings),
        scenarios=options.joined(scenario),
        baseline=baseline,
        sweep=options.pairs("--sweep", sweep, "M=0:100:11"),
        measures=options.joined(measures),
        cost=cost,
        gained=gained,
        averted=averted,
        until=until,
        max_step=max_step,
    )
    if destination.wants_json:
        destination.json(result.to_dict())
    elif destination.is_terminal or destination.suffix == ".txt":
        destination.text(result.summary(warnings=not destination.is_terminal))
    else:
        destination.table(options_sheet(result))
    destination.plot(result.plot)
