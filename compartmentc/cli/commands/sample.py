from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.data_options import (
    DataFile,
    Matching,
)
from compartmentc.cli.destination import NumbersAndPlot


def sample(
    model: options.Model,
    data: DataFile,
    *,
    matching: Matching,
    measures: options.Measures = None,
    each: Annotated[bool, Option("--each", help="Give every draw, not the summary.")] = False,
    draws: work_options.Draws = 4000,
    steps: work_options.Steps = None,
    seed: work_options.Seed = None,
    destination: NumbersAndPlot,
) -> None:
    """Sample the posterior of parameters, R0 and measures, from priors and data."""
    from compartmentc.api.posterior import draws_sheet, summary_sheet

    posterior = model.sample(
        data, measures=options.joined(measures), draws=draws, steps=steps, seed=seed, **matching
    )
    if each:
        destination.table(draws_sheet(posterior), posterior.warnings)
        destination.plot(posterior.plot)
    else:
        destination.result(posterior, summary_sheet)
