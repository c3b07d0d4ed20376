from typing import Annotated

from typer import Option

from compartmentc.cli import options, policy_options, work_options
from compartmentc.cli.destination import Destination


def sensitivity(
    model: options.Model,
    vary: work_options.Vary = None,
    measures: policy_options.Measures = None,
    method: Annotated[
        str, Option(metavar="NAME", help="prcc, sobol or both. prcc alone takes far fewer runs.")
    ] = "both",
    samples: Annotated[
        int, Option(metavar="N", help="More samples give narrower intervals.")
    ] = 4096,
    design: work_options.Design = "sobol",
    seed: work_options.Seed = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    paired: work_options.Paired = False,
    until: policy_options.Until = None,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    max_step: policy_options.MaxStep = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Find which parameters matter: rank correlations and Sobol indices."""
    from compartmentc.api.sensitivity import sensitivity_sheet

    destination = Destination(output, force, json, plot)
    result = model.sensitivity(
        options.params_of(settings),
        vary=work_options.ranges(vary),
        measures=options.joined(measures),
        method=method,
        samples=samples,
        design=design,
        seed=seed,
        scenario=scenario,
        paired=paired,
        until=until,
        threads=threads,
        client=scheduler,
        max_step=max_step,
    )
    if destination.wants_json:
        destination.json(result.to_dict())
    elif destination.is_terminal or destination.suffix == ".txt":
        destination.text(result.summary(warnings=not destination.is_terminal))
    else:
        destination.table(sensitivity_sheet(result))
    destination.plot(result.plot)
