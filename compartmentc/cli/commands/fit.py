from typing import Annotated

from typer import Option

from compartmentc.cli import options, work_options
from compartmentc.cli.data_options import DataFile, Matching
from compartmentc.cli.destination import Destination
from compartmentc.cli.grid_options import Grid, grid_of
from compartmentc.diagnostics import refuse


def fit(
    model: options.Model,
    data: DataFile,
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
    plot: options.Plot = None,
    plot_profiles: Annotated[
        str | None, Option(metavar="FILE", help="Also draw the profiles. Implies --profile.")
    ] = None,
    plot_residuals: Annotated[
        str | None, Option(metavar="FILE", help="Also draw the residuals.")
    ] = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Estimate parameters from data by maximum likelihood."""
    from compartmentc.api.fitting import estimates_sheet

    destination = Destination(output, force, json, plot)
    for_profiles = Destination(None, force, plot=plot_profiles)
    for_residuals = Destination(None, force, plot=plot_residuals)
    pictures = [each.picture for each in (destination, for_profiles, for_residuals)]
    if len(paths := [each.resolve() for each in pictures if each]) > len(set(paths)):
        raise refuse("E507", "two pictures would go to one file", hint="Give each its own name.")

    result = model.fit(
        data,
        grid=grid_of(grid),
        profile=options.joined(profile_of) or profile or plot_profiles is not None,
        starts=starts,
        client=scheduler,
        **matching,
    )
    if destination.wants_json:
        destination.json(result.to_dict())
    elif destination.wants_table:
        destination.table(estimates_sheet(result))
    else:
        # The warnings are on the screen already, but a saved summary must keep them.
        destination.text(result.summary(warnings=not destination.is_terminal))
    destination.plot(result.plot)
    for_profiles.plot(result.plot_profiles)
    for_residuals.plot(result.plot_residuals)
