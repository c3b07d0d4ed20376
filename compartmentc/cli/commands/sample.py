from typing import Annotated

from typer import Option

from compartmentc.cli import options, policy_options, sampler_options, work_options
from compartmentc.cli.data_options import DataFile, Matching
from compartmentc.cli.destination import Destination


def sample(
    model: options.Model,
    data: DataFile,
    matching: Matching,
    measures: policy_options.Measures = None,
    each: Annotated[bool, Option("--each", help="Give every draw, not the summary.")] = False,
    draws: sampler_options.Draws = 4000,
    steps: sampler_options.Steps = None,
    seed: work_options.Seed = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Sample the posterior of parameters, R0 and measures, from priors and data."""
    from compartmentc.api.posterior import draws_sheet, summary_sheet

    destination = Destination(output, force, json, plot)
    posterior = model.sample(
        data, measures=options.joined(measures), draws=draws, steps=steps, seed=seed, **matching
    )
    if each:
        destination.table(draws_sheet(posterior))
    elif destination.wants_json:
        destination.json(posterior.to_dict())
    elif destination.wants_table:
        destination.table(summary_sheet(posterior))
    else:
        destination.text(posterior.summary(warnings=not destination.is_terminal))
    destination.plot(posterior.plot)
