from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.destination import NumbersAndPlot


def sensitivity(
    model: options.Model,
    *,
    vary: work_options.Vary = None,
    measures: options.Measures = None,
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
    until: options.Until = None,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    max_step: options.MaxStep = None,
    destination: NumbersAndPlot,
) -> None:
    """Find which parameters matter: rank correlations and Sobol indices."""
    from compartmentc.api.sensitivity import sensitivity_sheet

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
        scheduler=scheduler,
        max_step=max_step,
    )
    destination.result(result, sensitivity_sheet, is_table=True)
