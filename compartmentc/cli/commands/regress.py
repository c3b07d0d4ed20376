from typing import Annotated

from typer import Argument, Option

from compartmentc import surveillance
from compartmentc.cli.data_options import (
    DataFile,
    Reading,
)
from compartmentc.cli.destination import StatisticsAndPlot


def regress(
    data: DataFile,
    formula: Annotated[
        str, Argument(metavar="FORMULA", help="In quotes, as in 'cases ~ log(density) + region'.")
    ],
    *,
    family: Annotated[
        str, Option(metavar="NAME", help="linear, poisson or quasipoisson.")
    ] = "linear",
    exposure: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The population or person-time behind each count."),
    ] = None,
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Leave out rows with a missing value.")
    ] = False,
    reading: Reading,
    destination: StatisticsAndPlot,
) -> None:
    """Fit a linear or Poisson regression by formula, and check it."""
    result = surveillance.regress(
        data, formula, family=family, exposure=exposure, drop_missing=drop_missing, **reading
    )
    destination.statistics(result)
