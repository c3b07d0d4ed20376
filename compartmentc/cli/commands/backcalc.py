from typing import Annotated

from typer import Option

from compartmentc import surveillance
from compartmentc.cli import options
from compartmentc.cli.data_options import (
    DataFile,
    TimedReading,
)
from compartmentc.cli.destination import StatisticsAndPlot


def backcalc(
    data: DataFile,
    *,
    counts: Annotated[
        str | None, Option(metavar="KIND", help="cumulative or per-period. Required.")
    ] = None,
    delay: Annotated[
        str | None,
        Option(metavar="KIND", help="exponential, weibull, gamma, none, or a table. Required."),
    ] = None,
    median: Annotated[float | None, Option(metavar="X", help="The median delay.")] = None,
    mean: Annotated[float | None, Option(metavar="X", help="Or the mean delay.")] = None,
    scale: Annotated[float | None, Option(metavar="X", help="Or the delay's scale.")] = None,
    shape: Annotated[
        float | None, Option(metavar="X", help="The shape of a Weibull or gamma delay.")
    ] = None,
    unit: Annotated[
        str | None,
        Option(metavar="NAME", help="With dates, the delay's unit: day, week, month or year."),
    ] = None,
    method: Annotated[
        str | None,
        Option(metavar="NAME", help="smooth (the default), direct, exponential or quadratic."),
    ] = None,
    weights: Annotated[
        str | None, Option(metavar="COLUMN", help="Take the infections as a multiple of this.")
    ] = None,
    free: Annotated[
        list[str] | None,
        Option(metavar="A,B", help="With a curve, estimate these of the delay: median,shape."),
    ] = None,
    least_squares: Annotated[
        bool, Option("--least-squares", help="Fit a curve so, not by Poisson likelihood.")
    ] = False,
    smoothing: Annotated[
        float | None, Option(metavar="X", help="The penalty on bends. Estimated if left out.")
    ] = None,
    before: Annotated[
        int, Option(metavar="N", help="Periods of infection before the first row.")
    ] = 0,
    horizon: Annotated[int, Option(metavar="N", help="Periods to project.")] = 5,
    mid_period: Annotated[
        bool, Option("--mid-period", help="Date infections from mid-period, not from its start.")
    ] = False,
    column: Annotated[str | None, Option(metavar="NAME", help="The column of cases.")] = None,
    reading: TimedReading,
    destination: StatisticsAndPlot,
) -> None:
    """Work back from cases to earlier infections, and project cases to come."""
    result = surveillance.backcalc(
        data,
        counts=counts,
        delay=delay,
        median=median,
        mean=mean,
        scale=scale,
        shape=shape,
        unit=unit,
        method=method,
        weights=weights,
        free=options.joined(free),
        least_squares=least_squares,
        smoothing=smoothing,
        before=before,
        horizon=horizon,
        mid_period=mid_period,
        column=column,
        **reading,
    )
    destination.statistics(result)
