from typing import Annotated

from typer import Option

from compartmentc import surveillance
from compartmentc.cli import options
from compartmentc.cli.data_options import (
    DataFile,
    TimedReading,
    Where,
    where_of,
)
from compartmentc.cli.destination import StatisticsAndPlot


def forecast(
    data: DataFile,
    *,
    series: Annotated[
        list[str] | None,
        Option(metavar="A,B", help="The column to forecast by ARIMA, or several for VARMA."),
    ] = None,
    horizon: Annotated[int | None, Option(metavar="N", help="The rows to forecast.")] = None,
    order: Annotated[
        str | None, Option(metavar="p,d,q", help="The order. Chosen if left out.")
    ] = None,
    seasonal: Annotated[str | None, Option(metavar="P,D,Q", help="The seasonal order.")] = None,
    period: Annotated[
        int | None, Option(metavar="N", help="The rows in one season; 1 for no season.")
    ] = None,
    constant: Annotated[
        bool | None,
        Option("--constant/--no-constant", help="Fit a mean, or after differencing a drift."),
    ] = None,
    criterion: Annotated[
        str, Option(metavar="NAME", help="Choose the order by aicc or bic.")
    ] = "aicc",
    log: Annotated[bool, Option("--log", help="Model the logarithms of the series.")] = False,
    inputs: Annotated[
        list[str] | None, Option(metavar="A,B", help="Exogenous columns that act on the series.")
    ] = None,
    input_shape: Annotated[
        list[str] | None,
        Option(
            metavar="INPUT=SHAPE", help="linear, log, or saturating:K for x/(x + K). Repeatable."
        ),
    ] = None,
    sweep: Annotated[
        list[str] | None,
        Option(
            metavar="INPUT=VALUES",
            help="Forecast with an input held at each of 50,100,200 or 50:200:16. Repeatable.",
        ),
    ] = None,
    fade: Annotated[
        float | None,
        Option(
            metavar="SIZE",
            help="An effect has faded where one more unit of input moves the forecast by less. "
            "By default, a tenth of what one does now.",
        ),
    ] = None,
    origins: Annotated[
        int, Option(metavar="N", help="Trial forecasts from earlier rows; 0 for none.")
    ] = 8,
    lags: Annotated[
        int | None, Option(metavar="N", help="Lags in the Granger tests. By default, p or 1.")
    ] = None,
    level: Annotated[float, Option(metavar="P", help="The level of the intervals.")] = 0.95,
    table: Annotated[
        str,
        Option(
            metavar="NAME",
            help="The table for CSV or LaTeX: forecast, coefficients, orders, stationarity, "
            "granger, residuals, errors, sweep or effects.",
        ),
    ] = "forecast",
    where: Where = None,
    reading: TimedReading,
    destination: StatisticsAndPlot,
) -> None:
    """Forecast a series by ARIMA, or several by VARMA."""
    result = surveillance.forecast(
        data,
        options.joined(series) or (),
        horizon=horizon,
        order=order,
        seasonal=seasonal,
        period=period,
        constant=constant,
        criterion=criterion,
        log=log,
        inputs=options.joined(inputs) or (),
        input_shape=options.pairs("--input-shape", input_shape, "sites=log"),
        sweep=options.pairs("--sweep", sweep, "sites=50:200:16"),
        fade=fade,
        origins=origins,
        lags=lags,
        level=level,
        table=table,
        where=where_of(where),
        **reading,
    )
    destination.statistics(result)
