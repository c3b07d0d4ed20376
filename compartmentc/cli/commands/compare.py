from typing import Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli.destination import NumbersAndPlot


def compare(
    model: options.Model,
    *,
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
    measures: options.Measures = None,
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
    until: options.Until = None,
    max_step: options.MaxStep = None,
    destination: NumbersAndPlot,
) -> None:
    """Compare scenarios or sweep a parameter, with cost-effectiveness."""
    from compartmentc.api.comparison import options_sheet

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
    destination.result(result, options_sheet, is_table=True)
