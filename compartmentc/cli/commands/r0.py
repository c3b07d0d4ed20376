from typing import Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli.destination import Destination
from compartmentc.diagnostics import refuse


def r0(
    model: options.Model,
    matrix: Annotated[bool, Option("--matrix", help="Add the next-generation matrix.")] = False,
    elasticities: Annotated[
        bool, Option("--elasticities", help="Add the elasticity of R0 to each parameter.")
    ] = False,
    over_time: Annotated[
        bool, Option("--over-time", help="Give R(t) along a run instead.")
    ] = False,
    until: options.Until = None,
    times: options.Times = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    plot: Annotated[
        str | None,
        Option(
            metavar="FILE", help="Draw R(t), or the elasticities if asked for: .png, .svg, .pdf."
        ),
    ] = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Derive R0, and say what it rests on."""
    from compartmentc.api.reproduction import course_sheet, elasticity_sheet, matrix_sheet

    destination = Destination(output, force, json, plot)
    over_time = over_time or until is not None or bool(times)
    if (over_time or destination.wants_table) and over_time + matrix + elasticities != 1:
        message = "a table holds one of --over-time, --matrix and --elasticities"
        raise refuse("E713", message, hint="Ask for one of them at a time.")

    params = options.params_of(settings)
    if over_time:
        course = model.rt(params, scenario=scenario, until=until, times=options.times_of(times))
        destination.table(course_sheet(course), course.warnings)
        destination.plot(course.plot)
        return

    result = model.r0(params, scenario=scenario)
    if destination.wants_json:
        destination.json(result.to_dict(matrix=matrix, elasticities=elasticities))
    elif destination.wants_table:
        destination.table(
            matrix_sheet(result) if matrix else elasticity_sheet(result), result.warnings
        )
    else:
        destination.text(
            result.summary(
                matrix=matrix, elasticities=elasticities, warnings=not destination.is_terminal
            )
        )
    destination.plot(
        result.plot if elasticities else lambda: model.rt(params, scenario=scenario).plot()
    )
