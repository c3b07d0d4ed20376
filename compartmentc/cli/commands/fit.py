from typing import Annotated

from typer import Argument, Option

import compartmentc as cc
from compartmentc.cli import options
from compartmentc.cli.destination import Destination


def fit(
    model: options.ModelName,
    data: Annotated[str, Argument(metavar="DATA", help="A CSV, TSV or Excel file.")],
    free: Annotated[
        list[str] | None, Option(metavar="A,B", help="Estimate these, not the model's fit line.")
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(metavar="X=NAME", help="Read the observed X from the column NAME. Repeatable."),
    ] = None,
    time_column: options.TimeColumn = None,
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Keep only the rows with this value. Repeatable."),
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    dates: options.Dates = None,
    weeks: options.Weeks = None,
    sheet: options.SheetName = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Estimate parameters from data by maximum likelihood."""
    from compartmentc.api.fitting import estimates_sheet

    destination = Destination(output, force, json, plot)
    result = cc.load(model).fit(
        data,
        options.params_of(settings),
        scenario=scenario,
        free=options.joined(free),
        columns=options.pairs("--column", column, "cases=confirmed"),
        time_column=time_column,
        where=options.pairs("--where", where, "region=north"),
        encoding=encoding,
        decimal=decimal,
        dates=dates,
        weeks=weeks,
        sheet=sheet,
    )
    if destination.wants_json:
        destination.json(result.to_dict())
    elif destination.wants_table:
        destination.table(estimates_sheet(result))
    else:
        # The warnings are on the screen already, but a saved summary must keep them.
        destination.text(result.summary(warnings=not destination.is_terminal))
    destination.plot(result.plot)
