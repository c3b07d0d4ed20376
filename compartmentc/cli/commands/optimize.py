import re
from typing import Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli.destination import NumbersAndPlot
from compartmentc.diagnostics import refuse


def optimize(
    model: options.Model,
    *,
    minimize: Annotated[
        str | None, Option(metavar="MEASURE", help="Make this measure least.")
    ] = None,
    maximize: Annotated[
        str | None, Option(metavar="MEASURE", help="Make this measure greatest.")
    ] = None,
    free: Annotated[
        list[str] | None,
        Option(
            metavar="NAME[=LOW:HIGH]",
            help="Choose this parameter, within its declared bounds or these. Repeatable.",
        ),
    ] = None,
    budget: Annotated[
        list[str] | None,
        Option(metavar="MEASURE=MOST", help="Keep this measure at or below a limit. Repeatable."),
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    until: options.Until = None,
    max_step: options.MaxStep = None,
    destination: NumbersAndPlot,
) -> None:
    """Find the values that minimise or maximise a measure, within a budget."""
    from compartmentc.api.optimum import params_sheet

    result = model.optimize(
        options.params_of(settings),
        minimize=minimize,
        maximize=maximize,
        free=options.ranges("--free", free),
        budget=_limits(budget),
        scenario=scenario,
        until=until,
        max_step=max_step,
    )
    destination.result(result, params_sheet)


def _limits(budget: list[str] | None) -> dict[str, str] | None:
    entries = [re.sub(r"<=(?=[^\]]*$)", "=", entry) for entry in budget or ()]
    for entry in entries:
        if ">" in entry.rpartition("]")[2]:
            hint = "For a lower limit, give a measure of the shortfall a budget of 0."
            raise refuse(
                "E848", f"a budget is an upper limit, so it cannot be '{entry}'", hint=hint
            )
    return options.pairs("--budget", entries, "cost=1e6")
