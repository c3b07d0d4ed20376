from typing import Annotated

from typer import Option

from compartmentc.cli import options, policy_options, sampler_options, work_options
from compartmentc.cli.data_options import DataFile, Matching
from compartmentc.cli.destination import Destination


def predict(
    model: options.Model,
    data: DataFile,
    matching: Matching,
    until: policy_options.Until = None,
    times: Annotated[
        list[str] | None, Option(metavar="A,B,C", help="Give bands at these times or dates.")
    ] = None,
    holdout: Annotated[
        int, Option(metavar="N", help="Fit without the last N times, and score the forecast.")
    ] = 0,
    priors: Annotated[
        bool, Option("--priors", help="Forecast from the posterior under the model's priors.")
    ] = False,
    quantiles: work_options.Quantiles = None,
    draws: sampler_options.Draws = 4000,
    steps: sampler_options.Steps = None,
    seed: work_options.Seed = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Fit data and forecast them, with bands for the curve and for new values."""
    from compartmentc.api.prediction import bands_sheet

    destination = Destination(output, force, json, plot)
    prediction = model.predict(
        data,
        until=until,
        times=",".join(times).split(",") if times else None,
        holdout=holdout,
        priors=priors,
        quantiles=quantiles,
        draws=draws,
        steps=steps,
        seed=seed,
        **matching,
    )
    if destination.wants_json:
        destination.json(prediction.to_dict())
    elif destination.wants_table:
        destination.table(bands_sheet(prediction))
    else:
        destination.text(prediction.summary(warnings=not destination.is_terminal))
    destination.plot(prediction.plot)
