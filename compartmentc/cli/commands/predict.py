from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.data_options import (
    DataFile,
    Matching,
)
from compartmentc.cli.destination import NumbersAndPlot


def predict(
    model: options.Model,
    data: DataFile,
    *,
    matching: Matching,
    until: options.Until = None,
    times: options.Times = None,
    holdout: Annotated[
        int, Option(metavar="N", help="Fit without the last N times, and score the forecast.")
    ] = 0,
    priors: Annotated[
        bool, Option("--priors", help="Forecast from the posterior under the model's priors.")
    ] = False,
    quantiles: work_options.Quantiles = None,
    draws: work_options.Draws = 4000,
    steps: work_options.Steps = None,
    seed: work_options.Seed = None,
    destination: NumbersAndPlot,
) -> None:
    """Fit data and forecast them, with bands for the curve and for new values."""
    from compartmentc.api.prediction import bands_sheet

    prediction = model.predict(
        data,
        until=until,
        times=options.times_of(times),
        holdout=holdout,
        priors=priors,
        quantiles=quantiles,
        draws=draws,
        steps=steps,
        seed=seed,
        **matching,
    )
    destination.result(prediction, bands_sheet)
