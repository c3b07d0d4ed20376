from compartmentc.cli import options
from compartmentc.cli.destination import Numbers


def measure(
    model: options.Model,
    *,
    measures: options.Measures = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    until: options.Until = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    max_step: options.MaxStep = None,
    destination: Numbers,
) -> None:
    """Work out the measures: peaks, totals, times and costs."""
    from compartmentc.api.measures import measures_sheet

    result = model.measure(
        options.params_of(settings),
        scenario=scenario,
        measures=options.joined(measures),
        until=until,
        rtol=rtol,
        atol=atol,
        max_step=max_step,
    )
    if destination.wants_json:
        destination.json(result.to_dict(), result.warnings)
    else:
        destination.table(measures_sheet(result), result.warnings)
