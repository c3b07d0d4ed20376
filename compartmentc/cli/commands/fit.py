from compartmentc.cli import options
from compartmentc.cli.data_options import DataFile, Matching
from compartmentc.cli.destination import Destination
from compartmentc.cli.grid_options import Grid, grid_of


def fit(
    model: options.Model,
    data: DataFile,
    matching: Matching,
    grid: Grid = None,
    plot: options.Plot = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Estimate parameters from data by maximum likelihood."""
    from compartmentc.api.fitting import estimates_sheet

    destination = Destination(output, force, json, plot)
    result = model.fit(data, grid=grid_of(grid), **matching)
    if destination.wants_json:
        destination.json(result.to_dict())
    elif destination.wants_table:
        destination.table(estimates_sheet(result))
    else:
        # The warnings are on the screen already, but a saved summary must keep them.
        destination.text(result.summary(warnings=not destination.is_terminal))
    destination.plot(result.plot)
