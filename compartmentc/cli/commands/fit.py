from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.data_options import (
    DataFile,
    Grid,
    Matching,
    grid_of,
)
from compartmentc.cli.destination import Destination, NumbersAndPlot
from compartmentc.diagnostics import refuse


def fit(
    model: options.Model,
    data: DataFile,
    *,
    matching: Matching,
    grid: Grid = None,
    profile: Annotated[
        bool, Option("--profile", help="Give profile-likelihood intervals, which are surer.")
    ] = False,
    profile_of: Annotated[
        list[str] | None, Option(metavar="A,B", help="Profile these estimates or measures only.")
    ] = None,
    starts: Annotated[int, Option(metavar="N", help="Climb from this many points.")] = 32,
    scheduler: work_options.Scheduler = None,
    plot_profiles: Annotated[
        str | None, Option(metavar="FILE", help="Also draw the profiles. Implies --profile.")
    ] = None,
    plot_residuals: Annotated[
        str | None, Option(metavar="FILE", help="Also draw the residuals.")
    ] = None,
    destination: NumbersAndPlot,
) -> None:
    """Estimate parameters from data by maximum likelihood."""
    from compartmentc.api.fitting import estimates_sheet

    for_profiles = Destination(None, destination.force, plot=plot_profiles)
    for_residuals = Destination(None, destination.force, plot=plot_residuals)
    pictures = [each.picture for each in (destination, for_profiles, for_residuals)]
    if len(paths := [each.resolve() for each in pictures if each]) > len(set(paths)):
        raise refuse("E507", "two pictures would go to one file", hint="Give each its own name.")

    result = model.fit(
        data,
        grid=grid_of(grid),
        profile=options.joined(profile_of) or profile or plot_profiles is not None,
        starts=starts,
        scheduler=scheduler,
        **matching,
    )
    destination.result(result, estimates_sheet)
    for_profiles.plot(result.plot_profiles)
    for_residuals.plot(result.plot_residuals)
