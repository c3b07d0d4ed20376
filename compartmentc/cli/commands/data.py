from typing import Annotated

from typer import Argument

from compartmentc.cli.data_options import TimedReading
from compartmentc.cli.destination import Numbers


def data(
    file: Annotated[str, Argument(metavar="FILE", help="A CSV, TSV, JSON or Excel file.")],
    *,
    reading: TimedReading,
    destination: Numbers,
) -> None:
    """Print a data file as it was understood."""
    from compartmentc.api.data import read_sheet

    destination.table(read_sheet(file, **reading))
