from typing import Annotated

from typer import Argument

from compartmentc.cli import options
from compartmentc.cli.destination import Destination


def data(
    file: Annotated[str, Argument(metavar="FILE", help="A CSV, TSV or Excel file.")],
    time_column: options.TimeColumn = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    dates: options.Dates = None,
    weeks: options.Weeks = None,
    sheet: options.SheetName = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Print a data file as it was understood."""
    from compartmentc.api.data import read_sheet

    destination = Destination(output, force, json)
    reading = {"encoding": encoding, "decimal": decimal, "dates": dates, "weeks": weeks}
    destination.table(read_sheet(file, time_column, reading | {"sheet": sheet}))
