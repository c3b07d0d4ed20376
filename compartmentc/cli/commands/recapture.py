from typing import Annotated

from typer import Argument, Option

from compartmentc import surveillance
from compartmentc.cli import options
from compartmentc.cli.data_options import CountColumn, Reading
from compartmentc.cli.destination import StatisticsAndPlot


def recapture(
    data: Annotated[
        str | None,
        Argument(
            metavar="DATA",
            help="A CSV, TSV or Excel file with a column of 1s and 0s for each list or period, "
            "and a row for each person, or for each pattern with its count.",
        ),
    ] = None,
    *,
    method: Annotated[
        str,
        Option(
            metavar="NAME",
            help="For a closed population: petersen, chapman, wittes, loglinear or chao. "
            "For an open one: bailey or jolly-seber.",
        ),
    ] = "loglinear",
    totals: Annotated[
        str | None,
        Option(
            metavar="A,B,C",
            help="Totals in place of a file. petersen and chapman: first,second,both. "
            "chao: seen,once,twice. bailey: s0,s1,n1,m01,n2,r02,r12.",
        ),
    ] = None,
    lists: Annotated[
        list[str] | None, Option(metavar="A,B", help="Use these columns, in this order.")
    ] = None,
    count_column: CountColumn = None,
    interactions: Annotated[
        list[str] | None,
        Option(metavar="A:B,B:C", help="Fit this log-linear model. 'none' is independence."),
    ] = None,
    criterion: Annotated[
        str | None, Option(metavar="NAME", help="Rank log-linear models by aic (default) or bic.")
    ] = None,
    reading: Reading,
    destination: StatisticsAndPlot,
) -> None:
    """Estimate a hidden population from the overlaps between lists."""
    result = surveillance.recapture(
        data,
        method,
        totals=totals,
        lists=options.joined(lists),
        count_column=count_column,
        interactions=options.joined(interactions),
        criterion=criterion,
        **reading,
    )
    destination.statistics(result)
